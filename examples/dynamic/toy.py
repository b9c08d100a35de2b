"""The toy example: a random walk seen through noise, in the paper's augmented form and in one line."""

import numpy as np

import gmrfkit as gk
from common import band, panels, parser, save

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

axes = panels(2, 2)
for ax, names, truth, title in zip(
    axes, [("gaussian.prec",) * 2, ("t.prec", "l.prec")], (1, 2), ("1 / V", "1 / W"), strict=True
):
    for one, name, style, label in zip((fit, augmented), names, ("-", "--"), ("one line", "augmented"), strict=True):
        x = np.linspace(*one.marginal(name).ppf([0.0005, 0.9995]), 200)
        ax.plot(x, one.marginal(name).pdf(x), style, label=label)
    ax.axvline(truth, color="red", label="true value")
    ax.set_title(title, loc="left", fontsize="medium")
save(axes, out, "toy_precisions")
