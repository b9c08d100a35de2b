"""The simulations and the priors of the two sampling papers, for the examples, the studies and the benchmark."""

import numpy as np
import pandas as pd

import gmrfkit as gk

# Montoril, Correia and Migon.
TREND = 'y ~ f(t, model="polynomial", order=2, initial.variance=1, param=c(0.01, 0.01, 0.01, 0.01)) - 1'
LEVEL = 'y ~ f(t, model="polynomial") - 1'  # a level alone, with gmrfkit's own priors
CURVES = {
    "linear": lambda t: 0.1 + 0.8 * t,
    "parabolic": lambda t: 3 * (t - 0.5) ** 2 + 0.125,
    "sinusoidal": lambda t: np.cos(2 * np.pi * (t + np.pi)) / 2.5 + 0.5,
    "steps": lambda t: np.select([t < 0.3, t < 0.7], [0.2, 0.8], 0.3),
}


def curve(name, size=400):
    return pd.DataFrame({"t": np.arange(1, size + 1), "truth": CURVES[name](np.arange(1, size + 1) / size)})


def mixture(name, rng, size=400):
    """N(0, 0.25) and N(2, 0.25), the second with the curve as its weight."""
    data = curve(name, size)
    is_upper = rng.random(size) < data["truth"]
    return data.assign(y=rng.normal(2.0 * is_upper, 0.5), is_upper=is_upper)


# Ghosh, Mukhopadhyay, Roy and Bhattacharya. Each simulation has one more time than the fit, to forecast.
def _growth(x, t):
    return 0.05 * x + 0.1 * x / (1 + x**2) + 0.2 * np.cos(1.2 * (t - 1))


def _four(x, t):
    return np.array([_growth(x[0], t), 0.05 * x[1] + 0.1 * x[1] / (1 + x[1] ** 2), 0.05 + 0.1 * x[2], _growth(0, t)])


SYSTEMS = {
    "linear": (100, 1, 0.1, lambda x, t: 1 + 0.1 * x, lambda x: 8 + 0.05 * x),
    "growth": (100, 1, 0.1, _growth, lambda x: x**2 / 20),
    "four": (50, 4, np.sqrt(0.1), _four, lambda x: x**2 / 20),
}


def system(name, rng, size=None):
    """The observations, and the states with a row for each time."""
    times, dimension, sd, g, f = SYSTEMS[name]
    states = [np.zeros(dimension)]
    for t in range(1, (size or times) + 2):
        states.append(rng.normal(g(states[-1], t), sd))
    states = np.array(states[1:])
    data = pd.DataFrame(rng.normal(f(states), sd), columns=["y"] if dimension == 1 else ["y1", "y2", "y3", "y4"])
    return data.assign(t=np.arange(1, len(data) + 1)), states


def variance_priors(noise, process, log_rate=(-0.5, 1)):
    """Inverse gammas with these means and the paper's shape, and a normal for each log r."""
    gammas = {
        name: {"prior": "loggamma", "param": [2.005, 1.005 * mean]}
        for name, mean in (("prec", noise), ("process.prec", process))
    }
    return gammas | {name: {"param": log_rate} for name in ("r.time", "r.state")}


def process_call(name, observation_grid="exact"):
    """The arguments of `gk.mcmc`, but for the data, with the paper's priors and grid."""
    state = 'model="gp_state", grid=100, range=c(-30, 30), beta.variance=1, initial.mean=0, initial.variance=1, hyper=h'
    if name != "four":
        hyper = variance_priors(0.1, 0.5)
        family = gk.GPObservation(grid=observation_grid, beta_variance=1, hyper=hyper)
        return {"formula": f"y ~ f(t, {state}) - 1", "family": family, "context": {"h": hyper}}
    hyper = {rate: {"param": [-0.5, 1]} for rate in ("r.time", "r.state1", "r.state2", "r.state3", "r.state4")}
    wisharts = {"wishart": [4, 0.1], "process_wishart": [4, 0.5]}
    state += ", dim=4, psi=1, wishart=c(4, 0.1), process.wishart=c(4, 0.5)"
    return {
        "formula": f"cbind(y1, y2, y3, y4) ~ f(t, {state}) - 1",
        "family": gk.GPObservation(grid=observation_grid, beta_variance=1, psi=1, hyper=hyper, **wisharts),
        "context": {"h": hyper},
    }
