"""Gaussian-process state-space models: python tests/studies/processes.py calibration | forecasts [data sets]

Their runs are too short for the convergence check. A chain that had not mixed would count against them here.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import gmrfkit as gk
from study import data_sets

# isort: split
import process_prior
import simulated
from warned import said

TIMES, DRAWS, BINS = 15, 14, 5
AHEAD, SEEN = 10, 100


def ranks(case, seed):
    """Of the true values among the posterior's draws, and for comparison among further draws from the prior."""
    sampler, rng = process_prior.sampler_of(case, TIMES), np.random.default_rng(seed)
    model, (formula, family, more) = sampler.model, process_prior.CASES[case]
    others, truth = [process_prior.state_of(sampler, rng) for _ in range(DRAWS)], process_prior.state_of(sampler, rng)
    y = np.atleast_2d(model.responses[0].data.y)
    data = process_prior.placeholder(TIMES).assign(**dict(zip(["y", "a", "gappy"], y, strict=False)))
    run = {"chains": 1, "warmup": 40, "draws": DRAWS, "thin": 8, "seed": seed, "progress": False}
    draws = said(formula, data, family, engine=gk.mcmc, context=process_prior.CONTEXT, **more, **run)[0].sample(
        DRAWS, seed
    )
    initial, slopes = (draws.parameters.filter(regex=name).iloc[:, 0] for name in (r"^t\.x0", r"^t\.beta1?\.state"))
    hypers, lags = sorted(model.free), model.components["t"].lags

    def quantities(hyper, states, initial, slope):
        return [
            *hyper,
            states[TIMES // 2],
            initial,
            slope,
            np.corrcoef(states[:TIMES], y[0] + 1e-9 * np.arange(TIMES))[0, 1],
        ]

    def of_state(state):
        path = state.x[model.nodes["t"]]
        hyper = [model.hypers[slot].scale(state.theta[slot]) for slot in hypers]
        return quantities(hyper, path[lags:], path[lags - 1], state.cache["coefficients"][2, 0])

    each = zip(draws.hyper.to_numpy(), draws.random["t"].to_numpy(), initial, slopes, strict=True)
    return [
        (np.array(found) < of_state(truth)).sum(axis=0)
        for found in ([quantities(*one) for one in each], list(map(of_state, others)))
    ]


def calibration():
    """Simulation-based calibration (Talts et al., 2018): data come from the prior, so true values have uniform ranks.

    The quantities are the hyperparameters, a state, x0, the slope of g's mean, and the states' correlation with y.
    """
    print(
        "| Model | Quantities | Least p-value, times that number | The same for the prior |\n| --- | --- | --- | --- |"
    )
    for case in sys.argv[3:] or ("gaussian", "counts", "table", "several, exact"):
        found = np.array([ranks(case, seed) for seed in range(data_sets(100, place=2))]) * BINS // (DRAWS + 1)
        counts = (found[..., None] == np.arange(BINS)).sum(axis=0)
        least = np.minimum(stats.chisquare(counts, axis=-1).pvalue.min(axis=1) * counts.shape[1], 1)
        print(f"| {case} | {counts.shape[1]} | {least[0]:.2f} | {least[1]:.0e} |", flush=True)


def logarithms(counts):
    return counts.assign(y=np.log1p(counts["y"]))


# The options of the gp_state, and the data.
SYSTEMS = {
    "folding map": ("time.varying=FALSE", lambda rng, size: simulated.folding_map(rng, size, size)[1]),
    "delayed Ricker, log counts": (
        "time.varying=FALSE, lags=2",
        lambda *how: logarithms(simulated.delayed_ricker(*how)),
    ),
    "saturated autoregression": ("time.varying=FALSE", simulated.saturated),
}


def forecast(name, seed):
    """Each of the last observations is forecast one step ahead, and then added."""
    (options, make), rows = SYSTEMS[name], []
    data, run = make(np.random.default_rng(seed), SEEN + AHEAD), {"draws": 100, "seed": seed, "progress": False}
    fit = said(f'y ~ f(t, model="gp_state", {options}) - 1', data[:SEEN], engine=gk.mcmc, chains=1, warmup=150, **run)[
        0
    ]
    for t in range(SEEN, SEEN + AHEAD):
        linear = said('y ~ f(t, model="ar", order=2)', data[:t], control_family={"prior": "pc.prec"})[0]
        for model, one in (("gp_state", fit), ("ar", linear)):
            rows.append(one.predict({"t": [t]}, "response").assign(model=model, y=data["y"][t]))
        if t + 1 < SEEN + AHEAD:
            fit = said(data[t : t + 1], engine=fit.update, warmup=5, **run)[0]
    return pd.concat(rows)


def forecasts():
    """The interval score (Gneiting and Raftery, 2007) is the width, plus 40 times how far y is outside."""
    print("| System | Model | RMSE | In the 95% interval | Interval score |\n| --- | --- | --- | --- | --- |")
    for name in SYSTEMS:
        for model, table in pd.concat(forecast(name, seed) for seed in range(data_sets(5, place=2))).groupby("model"):
            y, low, high = table["y"], table["q0.025"], table["q0.975"]
            error, missed = np.sqrt(np.mean((table["mean"] - y) ** 2)), np.abs(y - y.clip(low, high))
            score = np.mean(high - low + 40 * missed)
            print(f"| {name} | `{model}` | {error:.2f} | {np.mean(missed == 0):.0%} | {score:.2f} |", flush=True)


if __name__ == "__main__":
    {"calibration": calibration, "forecasts": forecasts}[sys.argv[1] if sys.argv[1:] else "calibration"]()
