"""Gaussian-process state-space models: python tests/studies/processes.py [coverage [data sets] | map]"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from loky import get_reusable_executor

import gmrfkit as gk

sys.path.append(str(Path(__file__).parents[2] / "examples/sampled"))
import papers


def covered(name, seed):
    warnings.simplefilter("ignore", gk.ConvergenceWarning)
    data, states = papers.system(name, np.random.default_rng(seed))
    fit = gk.mcmc(
        **papers.process_call(name), data=data.iloc[:-1], chains=1, warmup=300, draws=500, seed=seed, progress=False
    )
    pairs = (
        (fit.predict(data.iloc[-1:], "response"), data.iloc[-1, :-1].to_numpy()),
        (fit.random["t"], states[:-1].T.ravel()),
    )
    return [np.mean((table["q0.025"] < truth) & (truth < table["q0.975"])) for table, truth in pairs]


def coverage(count=20):
    """Of the 95% intervals, in the paper's simulations with its priors."""
    print("| Simulation | Held-out observation | States |\n| --- | --- | --- |")
    for name in papers.SYSTEMS:
        shares = np.mean(list(get_reusable_executor().map(covered, [name] * int(count), range(int(count)))), axis=0)
        print(f"| {name} | {shares[0]:.0%} | {shares[1]:.0%} |", flush=True)


def folding_map():
    """With the defaults. Each of 10 further observations is forecast one step ahead, and then added."""

    def g(x):
        return 0.8 + (x + 0.2) * (1 - 5 / (1 + np.exp(-2 * x)))

    rng, x = np.random.default_rng(7), [0.5]
    for _ in range(309):
        x.append(g(x[-1]) + rng.normal(0, 0.05))
    data = pd.DataFrame({"t": range(310), "y": rng.normal(x, 0.2)})
    fit = gk.mcmc('y ~ f(t, model="gp_state", time_varying=False) - 1', data[:300], seed=1, progress=False)
    points = np.linspace(min(x[:300]), max(x[:300]), 100)
    print(f"RMSE of g {np.sqrt(np.mean((fit.curve('t', points)['mean'] - g(points)) ** 2)):.3f}")
    print(f"largest R-hat of the fitted values {fit.fitted['r_hat'].max():.3f}", flush=True)
    warnings.simplefilter("ignore", gk.ConvergenceWarning)
    errors = []
    for t in range(300, 310):
        fits = fit, gk.inla('y ~ f(t, model="ar1")', data[:t])
        errors.append([one.predict({"t": [t]})["mean"].item() - data["y"][t] for one in fits])
        fit = fit.update(data[t : t + 1], draws=25, warmup=15, seed=t)
    print("RMSE of the forecasts {:.2f}, and of an ar1's {:.2f}".format(*np.sqrt(np.mean(np.square(errors), axis=0))))


if __name__ == "__main__":
    {"coverage": coverage, "map": folding_map}[sys.argv[1] if sys.argv[1:] else "coverage"](*sys.argv[2:])
