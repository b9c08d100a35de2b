"""Example 6: a level and a slope in each county of North Carolina, with spatially correlated innovations.

The maps take the counties' outlines from libpysal, and are left out without it.
"""

import importlib.util

import numpy as np
import pandas as pd

import gmrfkit as gk
from common import area_and_neighbours, parser, save, spatial_noise, structure_matrix

out = parser(__doc__).parse_args().out
rng, times, counties = np.random.default_rng(6), 30, gk.datasets.load_graph("nc")
C = structure_matrix(counties)
noise, level_steps, slope_steps = (spatial_noise(C, *true, times, rng) for true in ((30, 0.8), (50, 0.9), (50, 0.9)))
slope = np.cumsum(slope_steps, axis=0)
level = np.cumsum(level_steps + slope - slope_steps, axis=0)
data = pd.DataFrame({"t": np.repeat(np.arange(1, times + 1), 100), "area": np.tile(np.arange(1, 101), times)})
data["y"] = (level + noise).ravel()

# Under the paper's default priors the posterior has a second mode, in which the level has no noise of its own.
fit = gk.inla(
    """y ~ f(area, model="generic1", Cmatrix=C, replicate=t, param=c(4, 0.13)) - 1 +
           f(t, model="polynomial", order=2, space=area,
             innovations=list(model="generic1", Cmatrix=C, param=c(4, 0.08)))""",
    data,
    control_family={"initial": 10, "fixed": True},  # the first term is the noise
)
print(fit.summary())

outlines = None
if importlib.util.find_spec("libpysal"):
    import geopandas
    import libpysal

    names = gk.datasets.load("nc_sids").set_index("county")["region"]
    outlines = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).assign(area=lambda map: map.NAME.map(names))

for name, truth in (("level", level), ("slope", slope)):
    states = fit.random["t"].xs(name, level="part")
    save(area_and_neighbours(counties, 20, states, truth, name.capitalize()), out, f"example06_{name}")
    if outlines is not None:
        both = data.assign(simulated=truth.ravel(), predicted=states["mean"].swaplevel().sort_index().to_numpy())
        both = both[both.t.isin([2, 7, 15])].melt(["area", "t"], ["simulated", "predicted"])
        panel = "time " + both.t.astype(str) + ", " + both.variable
        both["panel"] = pd.Categorical(panel, panel[both.t.argsort(kind="stable").to_numpy()].unique())
        axes = gk.choropleth(outlines, both, "value", area="area", time="panel", columns=2, label=name)
        save(axes, out, f"example06_{name}_maps")
