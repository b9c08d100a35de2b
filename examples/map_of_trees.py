"""Trees on Barro Colorado Island as a log-Gaussian Cox process. The data are from Hubbell, Condit and Foster."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import gmrfkit as gk

trees, plot = gk.datasets.load("bei"), [[0, 0], [1000, 0], [1000, 500], [0, 500]]
process = gk.PointProcess(domain=plot, covariates=gk.datasets.load("bei_terrain"))
fit = gk.inla('~ elevation + slope + f(x, y, model="matern")', trees, process)
print(fit.summary())

pixels = fit.mesh().pixels(200)
figure, (top, bottom) = plt.subplots(2, figsize=(8, 7), layout="constrained")
gk.surface(pixels, fit.predict(pixels), scale="log", label="trees in a square metre", ax=top)
top.plot(trees.x, trees.y, "k.", markersize=1)
fit.plot("x:y", ax=bottom)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "examples/output")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "map_of_trees.png", dpi=100)
print(f"Wrote {folder / 'map_of_trees.png'}")
