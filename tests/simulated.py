"""Simulations that a test runs small and a study runs at full size."""

import numpy as np
import pandas as pd
from scipy import special


def fold(x):
    return 0.8 + (x + 0.2) * (1 - 5 / (1 + np.exp(-2 * x)))


def folding_map(rng, states, seen):
    """So many states of the map, and the first `seen` of them through noise."""
    x = [0.5]
    for _ in range(states - 1):
        x.append(fold(x[-1]) + rng.normal(0, 0.05))
    return np.array(x), pd.DataFrame({"t": range(seen), "y": rng.normal(x[:seen], 0.2)})


def three_components(rng, gap):
    """The weights at 400 times, each time's component, and the data, in which the means are `gap` apart."""
    t = np.linspace(0, 1, 400)
    weights = special.softmax([2 - 4 * t, 1 - 8 * (t - 0.5) ** 2, 4 * t - 2], axis=0)
    classes = (rng.random(400) > weights.cumsum(axis=0)).sum(axis=0)
    return weights, classes, pd.DataFrame({"t": range(400), "y": rng.normal(gap * classes, 0.5)})


def forced(rng, size=100, frequency=1.2, sd=0.02):
    """Equation (43) of Ghosh, Mukhopadhyay, Roy and Bhattacharya: its g, the states from x0, and them through noise."""

    def g(x, t):
        return 0.05 * x + 0.1 * x / (1 + x * x) + 0.2 * np.cos(frequency * (t - 1))

    x = [0.0]
    for t in range(1, size + 1):
        x.append(rng.normal(g(x[-1], t), sd))
    return g, np.array(x), pd.DataFrame({"t": np.arange(1, size + 1), "y": rng.normal(x[1:], sd)})


def delayed_ricker(rng, size=100):
    """Counts of a population whose growth falls with its size two steps before, so that it cycles."""
    x = [4.0, 4.5]
    for _ in range(size):
        x.append(x[-1] + 1.1 * (1 - np.exp(x[-2] - 4.5)) + rng.normal(0, 0.1))
    return pd.DataFrame({"t": range(size), "y": rng.poisson(np.exp(x[2:]))})


def saturated(rng, size=100):
    """An autoregression, through a sensor that saturates."""
    x = [0.0]
    for _ in range(size):
        x.append(0.8 * x[-1] + rng.normal(0, 0.6))
    return pd.DataFrame({"t": range(size), "y": rng.normal(np.tanh(x[1:]), 0.15)})


def three_sensors(rng, size=60):
    """Two states that turn about each other, through three sensors of which two bend."""
    x = [np.zeros(2)]
    for _ in range(size):
        x.append(np.array([[0.7, 0.5], [-0.5, 0.7]]) @ x[-1] + rng.normal(0, 0.5, 2))
    a, b = np.transpose(x[1:])
    y = rng.normal([np.tanh(a), b + 0.3 * a**2, a - b], 0.2)
    return pd.DataFrame({"t": range(size), "y1": y[0], "y2": y[1], "y3": y[2]})
