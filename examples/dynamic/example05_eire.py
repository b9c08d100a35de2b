"""Example 5: a level and a coefficient in each county of Eire, with spatially correlated innovations."""

import numpy as np

import gmrfkit as gk
from common import area_and_neighbours, parser, save, spatial_noise, structure_matrix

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
