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
