"""Sudden infant deaths in North Carolina, 1974 to 1978, from county outlines to a map of relative risks.

The data are from Cressie (1993), Statistics for Spatial Data, as libpysal ships them. Needs the extra `geo`.
"""

import sys
from pathlib import Path

import geopandas
import libpysal
import matplotlib.pyplot as plt

import gmrfkit as gk

counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
counties["expected"] = gk.expected_counts(counties, "SID74", "BIR74")["expected"]
print(gk.Graph(counties, labels="NAME"))

fit = gk.inla('SID74 ~ f(NAME, model="bym2", graph=counties)', counties, family="poisson", E="expected")
print(fit.summary())

risks = counties[["NAME", "SID74", "expected"]].join(fit.relative_risk())
print(risks.nlargest(5, "mean").round(2).to_string(index=False))

figure, (top, bottom) = plt.subplots(2, figsize=(8, 5.2), layout="constrained")
gk.choropleth(counties, risks, "mean", area="NAME", label="relative risk", ax=top)
gk.choropleth(counties, risks, "exceedance", area="NAME", label="P(relative risk > 1)", ax=bottom)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "examples/output")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "map_in_space.png", dpi=110)
print(f"Wrote {folder / 'map_in_space.png'}")
