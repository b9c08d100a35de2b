"""Example 5: a level and a coefficient in each county of Eire, with spatially correlated innovations.

The maps, Figures 15 to 17, are left out without GeoPandas. The counties' outlines are those of the R package
spData 2.2.1 (CC0), in kilometres.
"""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd

import gmrfkit as gk
from common import area_and_neighbours, maps, parser, save, spatial_noise, structure_matrix

out = parser(__doc__).parse_args().out
rng, times, eire = np.random.default_rng(5), 100, gk.datasets.load_graph("eire")
C = structure_matrix(eire)
noise, level_steps, effect_steps = (spatial_noise(C, *true, times, rng) for true in ((30, 0.8), (40, 0.9), (50, 0.9)))
level, effect, cover = (
    np.cumsum(level_steps, axis=0),
    np.cumsum(effect_steps, axis=0),
    spatial_noise(C, 1, 0.9, times, rng),
)
data = {"t": np.repeat(np.arange(1, times + 1), 26), "area": np.tile(np.arange(1, 27), times), "cover": cover.ravel()}
data["y"] = (level + cover * effect + noise).ravel()

fit = gk.inla(
    """y ~ f(area, model="generic1", Cmatrix=C, replicate=t) - 1 +
           f(t, model="statespace", F=cbind(1, cover), G=diag(2), names=c("x", "z"),
             space=area, innovations=list(model="generic1", Cmatrix=C))""",
    data,
    control_family={"initial": 10, "fixed": True},  # the first term is the noise
)
print(fit.summary())

for name, truth in (("x", level), ("z", effect)):
    states = fit.random["t"].xs(name, level="part")
    save(area_and_neighbours(eire, 18, states, truth, f"State {name}"), out, f"example05_{name}")

if importlib.util.find_spec("geopandas"):
    import geopandas

    table = pd.read_csv(Path(__file__).with_name("eire_outlines.csv")).merge(gk.datasets.load("eire"), on="county")
    outlines = geopandas.GeoDataFrame({"area": table.region}, geometry=geopandas.GeoSeries.from_wkt(table.outline))
    x, z = (fit.random["t"]["mean"].xs(name, level="part").unstack("area").to_numpy() for name in "xz")
    y = data["y"].reshape(times, 26)
    # The noise is a term of this model, so `fitted` would only repeat the data. The prediction of y leaves it out.
    for name, truth, predicted in (("y", y, x + cover * z), ("x", level, x), ("z", effect, z)):
        save(maps(outlines, truth, predicted, (34, 64, 91), name), out, f"example05_{name}_maps")
