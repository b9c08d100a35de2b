"""Example 6: a level and a slope in each county of North Carolina, with spatially correlated innovations.

The maps, Figures 18 and 19, take the counties' outlines from libpysal, and are left out without it.
"""

import importlib.util

import numpy as np

import gmrfkit as gk
from common import area_and_neighbours, long_table, maps, parser, save, spatial_growth, structure_matrix

out = parser(__doc__).parse_args().out
rng, times, counties = np.random.default_rng(6), 30, gk.datasets.load_graph("nc")
C = structure_matrix(counties)
y, level, slope = spatial_growth(C, times, rng)

# Under the paper's default priors the posterior has a second mode, in which the level has no noise of its own.
fit = gk.inla(
    """y ~ f(area, model="generic1", Cmatrix=C, replicate=t, param=c(4, 0.13)) - 1 +
           f(t, model="polynomial", order=2, space=area,
             innovations=list(model="generic1", Cmatrix=C, param=c(4, 0.08)))""",
    long_table(y),
    control_family={"initial": 10, "fixed": True},  # the first term is the noise
)
print(fit.summary())

for name, truth in (("level", level), ("slope", slope)):
    states = fit.random["t"].xs(name, level="part")
    save(area_and_neighbours(counties, 20, states, truth, name.capitalize()), out, f"example06_{name}")

if importlib.util.find_spec("libpysal"):
    import geopandas
    import libpysal

    names = gk.datasets.load("nc_sids").set_index("county")["region"]
    outlines = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).assign(area=lambda map: map.NAME.map(names))
    x1, x2 = (fit.random["t"]["mean"].xs(name, level="part").unstack("area").to_numpy() for name in ("level", "slope"))
    # The noise is a term of this model, so `fitted` would only repeat the data. The prediction of y leaves it out.
    for name, truth, predicted in (("y", y, x1), ("level", level, x1), ("slope", slope, x2)):
        save(maps(outlines, truth, predicted, (2, 7, 15), name), out, f"example06_{name}_maps")
