"""The toy example: a random walk seen through noise, in the augmented form and in one line.

It draws Figure 1 of Ruiz-Cárdenas, Krainski and Rue, and their Figure 2 with its three priors.
"""

import numpy as np

import gmrfkit as gk
from common import PRIORS, band, densities, panels, parser, save

out = parser(__doc__).parse_args().out
rng, n = np.random.default_rng(0), 300
state = np.cumsum(rng.normal(0, np.sqrt(0.5), n))
data = {"t": np.arange(1, n + 1), "y": state + rng.normal(size=n)}

fit = gk.inla('y ~ f(t, model="polynomial", order=1) - 1', data)
print(fit.summary())

gap, steps = np.full(n, np.nan), np.arange(1, n)
stacked = {
    "Y": np.column_stack([np.append(data["y"], gap[1:]), np.append(gap, np.zeros(n - 1))]),
    "i": np.append(data["t"], steps + 1),
    "j": np.append(gap, steps),
    "w1": np.append(gap, -np.ones(n - 1)),
    "l": np.append(gap, steps),
}
augmented = gk.inla(
    """Y ~ f(i, model="iid", initial=-10, fixed=T) +
           f(j, w1, copy="i") + f(l, model="iid") -1""",
    stacked,
    family=["gaussian", "gaussian"],
    control_data=[{}, {"initial": 10, "fixed": True}],
)
print(f"\nThe augmented form:\n{augmented.hyper}")

axes = panels(2)
band(axes[0], fit.predict(data, kind="response"), "Observations", data["y"], data["t"])
band(axes[1], fit.random["t"].loc["level"], "States", state)
save(axes, out, "toy")

formula = 'y ~ f(t, model="polynomial", order=1, param=prior(2)) - 1'
fits = {
    label: gk.inla(formula, data, control_family={"param": prior(1)}, context={"prior": prior})
    for label, prior in PRIORS.items()
}
axes = panels(2, 2)
for ax, name, truth, title in zip(axes, ("gaussian.prec", "t.prec"), (1, 2), ("1 / V", "1 / W"), strict=True):
    densities(ax, {label: one.marginal(name) for label, one in fits.items()}, title, truth)
save(axes, out, "toy_precisions")
