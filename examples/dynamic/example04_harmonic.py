"""Example 4: a yearly cycle whose amplitude and phase drift."""

import numpy as np

import gmrfkit as gk
from common import band, informative, panels, parser, save

out = parser(__doc__).parse_args().out
rng, n, angle = np.random.default_rng(4), 120, np.pi / 6
turn, states = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]), [np.array([3.0, 0])]
for _ in range(n - 1):
    states.append(turn @ states[-1] + rng.normal(0, 0.5, 2))
a, b = np.transpose(states)
data = {"t": np.arange(1, n + 1), "y": a + rng.normal(0, 0.5, n)}

formula = 'y ~ f(t, model="harmonic", period=12, separate=TRUE, param=informative(4, 4)) - 1'
fit = gk.inla(formula, data, control_family={"param": informative(4)})
print(fit.summary())

axes = panels(3)
band(axes[0], fit.predict(data, kind="response"), "Observations", data["y"], data["t"])
band(axes[1], fit.random["t"].loc["a1"], "State a", a)
band(axes[2], fit.random["t"].loc["b1"], "State b", b)
save(axes, out, "example04")
