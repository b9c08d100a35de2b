"""How often the 95% intervals of the states cover the truth, over 100 series of the paper's example 3."""

import sys
import warnings

import numpy as np

import gmrfkit as gk
from study import share_covered

SERIES, TIMES = 100, 150
# The paper's informative priors: gamma, centred on the true precisions, with a coefficient of variation of 0.5.
FORMULA = 'y ~ f(t, model="polynomial", order=2, param=c(4, 1, 4, 0.04)) - 1'


def covered(seed):
    rng = np.random.default_rng(seed)
    slope = np.cumsum(rng.normal(0, 0.1, TIMES))
    level = np.cumsum(np.append(0, slope[:-1]) + rng.normal(0, 0.5, TIMES))
    fit = gk.inla(
        FORMULA, {"t": np.arange(TIMES), "y": level + rng.normal(0, 0.5, TIMES)}, control_family={"param": [4, 1]}
    )
    return [share_covered(fit.random["t"].loc[name], truth) for name, truth in (("level", level), ("slope", slope))]


if __name__ == "__main__":
    warnings.simplefilter("error", gk.ConvergenceWarning)
    shares = np.array([covered(seed) for seed in range(SERIES)])
    for name, column in zip(("level", "slope"), shares.T, strict=True):
        print(f"{name}: {column.mean():.1%} (standard error {column.std(ddof=1) / np.sqrt(SERIES):.1%})")
    sys.exit(not (np.abs(shares.mean(axis=0) - 0.95) <= 0.02).all())
