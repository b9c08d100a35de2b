"""Example 1: a cosine whose amplitude is a random walk."""

import numpy as np

import gmrfkit as gk
from common import band, informative, panels, parser, save

out = parser(__doc__).parse_args().out
rng, t = np.random.default_rng(1), np.arange(1, 121)
amplitude, cosine = 3 + np.cumsum(rng.normal(0, 0.5, 120)), np.cos(np.pi * (t - 1) / 6)
data = {"t": t, "cosine": cosine, "y": amplitude * cosine + rng.normal(0, 0.5, 120)}

fit = gk.inla(
    'y ~ f(t, cosine, model="rw1", constr=F, param=informative(4)) - 1', data, control_family={"param": informative(4)}
)
print(fit.summary())

axes = panels(2)
band(axes[0], fit.predict(data, kind="response"), "Observations", data["y"], t)
band(axes[1], fit.random["t"], "Amplitude", amplitude)
save(axes, out, "example01")
