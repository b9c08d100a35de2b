"""Example 2: a Poisson regression whose three coefficients are random walks."""

import numpy as np

import gmrfkit as gk
from common import band, panels, parser, save

out = parser(__doc__).parse_args().out
rng, n = np.random.default_rng(2), 300
coefficients = np.array([[3.0], [0.5], [-0.5]]) + np.cumsum(rng.normal(0, 0.05, (3, n)), axis=1)
z1, z2 = rng.normal(size=(2, n))
data = {"t": np.arange(1, n + 1), "z1": z1, "z2": z2}
data["y"] = rng.poisson(np.exp(coefficients[0] + coefficients[1] * z1 + coefficients[2] * z2))

formula = 'y ~ f(t, model="statespace", F=cbind(1, z1, z2), G=diag(3), names=c("b0", "b1", "b2")) - 1'
fit = gk.inla(formula, data, family="poisson")
print(fit.summary())

axes = panels(4, 2)
band(axes[0], fit.fitted, "Counts and their means", data["y"], data["t"])
for ax, name, truth in zip(axes[1:], ("b0", "b1", "b2"), coefficients, strict=True):
    band(ax, fit.random["t"].loc[name], f"Coefficient {name}", truth)
save(axes, out, "example02")
