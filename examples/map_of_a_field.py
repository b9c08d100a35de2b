"""Zinc in the topsoil by the Meuse, from 155 samples to maps. The data are from Rikken and van Rijn (1993)."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gmrfkit as gk

meuse = gk.datasets.load("meuse")
mesh = gk.mesh(meuse[["x", "y"]], hull="nonconvex", max_edge=(0.12, 1), offset=(0.1, 4))
fit = gk.inla('log(zinc) ~ f(x, y, model="matern", mesh=mesh)', meuse)
print(fit.summary())

pixels = mesh.pixels(200)
field = fit.predict(pixels, threshold=np.log(500))

figure, axes = plt.subplots(1, 4, figsize=(14, 3.6), layout="constrained")
mesh.plot(axes[0]).plot(meuse.x, meuse.y, "k.", markersize=2)
axes[0].set(xlim=(177.8, 182.2), ylim=(329, 334.3))
gk.surface(pixels, field, "mean", label="log zinc (ppm)", ax=axes[1])
gk.surface(pixels, field, "sd", ax=axes[2])
gk.surface(pixels, field, "exceedance", label="P(zinc > 500 ppm)", ax=axes[3])
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "examples/output")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "map_of_a_field.png", dpi=80)
print(f"Wrote {folder / 'map_of_a_field.png'}")
