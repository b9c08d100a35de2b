"""Gaussian-process state-space models: python tests/studies/processes.py [coverage [data sets] | map]"""

import sys
import warnings

import numpy as np

import gmrfkit as gk
from study import data_sets, repeated, share_covered

# isort: split
import papers
import simulated


def covered(name, seed):
    data, states = papers.system(name, np.random.default_rng(seed))
    fit = gk.mcmc(
        **papers.process_call(name), data=data.iloc[:-1], chains=1, warmup=300, draws=500, seed=seed, progress=False
    )
    pairs = (
        (fit.predict(data.iloc[-1:], "response"), data.iloc[-1, :-1].to_numpy()),
        (fit.random["t"], states[:-1].T.ravel()),
    )
    return [share_covered(*pair) for pair in pairs]


def coverage():
    """Of the 95% intervals, in the paper's simulations with its priors."""
    print("| Simulation | Held-out observation | States |\n| --- | --- | --- |")
    for name in papers.SYSTEMS:
        shares = np.mean(repeated(covered, name, data_sets(20, place=2)), axis=0)
        print(f"| {name} | {shares[0]:.0%} | {shares[1]:.0%} |", flush=True)


def folding_map():
    """With the defaults. Each of 10 further observations is forecast one step ahead, and then added."""
    x, data = simulated.folding_map(np.random.default_rng(7), 310, 310)
    fit = gk.mcmc('y ~ f(t, model="gp_state", time_varying=False) - 1', data[:300], seed=1, progress=False)
    points = np.linspace(min(x[:300]), max(x[:300]), 100)
    print(f"RMSE of g {np.sqrt(np.mean((fit.curve('t', points)['mean'] - simulated.fold(points)) ** 2)):.3f}")
    print(f"largest R-hat of the fitted values {fit.fitted['r_hat'].max():.3f}", flush=True)
    warnings.simplefilter("ignore", gk.ConvergenceWarning)
    errors = []
    for t in range(300, 310):
        fits = fit, gk.inla('y ~ f(t, model="ar1")', data[:t])
        errors.append([one.predict({"t": [t]})["mean"].item() - data["y"][t] for one in fits])
        fit = fit.update(data[t : t + 1], draws=25, warmup=15, seed=t)
    print("RMSE of the forecasts {:.2f}, and of an ar1's {:.2f}".format(*np.sqrt(np.mean(np.square(errors), axis=0))))


if __name__ == "__main__":
    {"coverage": coverage, "map": folding_map}[sys.argv[1] if sys.argv[1:] else "coverage"]()
