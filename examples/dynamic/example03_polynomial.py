"""Example 3: a level and a slope."""

import numpy as np

import gmrfkit as gk
from common import band, informative, panels, parser, save

out = parser(__doc__).parse_args().out
rng, n = np.random.default_rng(3), 150
slope = np.cumsum(rng.normal(0, 0.1, n))
level = np.cumsum(np.append(0, slope[:-1]) + rng.normal(0, 0.5, n))
data = {"t": np.arange(1, n + 1), "y": level + rng.normal(0, 0.5, n)}

formula = 'y ~ f(t, model="polynomial", order=2, param=informative(4, 100)) - 1'
fit = gk.inla(formula, data, control_family={"param": informative(4)})
print(fit.summary())

axes = panels(3)
band(axes[0], fit.predict(data, kind="response"), "Observations", data["y"], data["t"])
band(axes[1], fit.random["t"].loc["level"], "Level", level)
band(axes[2], fit.random["t"].loc["slope"], "Slope", slope)
save(axes, out, "example03")
