"""Errors and coverage of the mixture over repeated data: python tests/studies/mixtures.py [data sets]"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from loky import get_reusable_executor
from scipy import special

import gmrfkit as gk

sys.path.append(str(Path(__file__).parents[2] / "examples/sampled"))
import papers


def one(name, seed):
    warnings.simplefilter("ignore", gk.ConvergenceWarning)
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 400)
    if name in papers.CURVES:
        data = papers.mixture(name, rng)
        weights = np.array([1 - data["truth"], data["truth"]])
    else:
        weights = special.softmax([2 - 4 * t, 1 - 8 * (t - 0.5) ** 2, 4 * t - 2], axis=0)
        data = {"t": np.arange(400), "y": rng.normal(2.0 * (rng.random(400) > weights.cumsum(axis=0)).sum(axis=0), 0.5)}
    fit = gk.mcmc(papers.TREND, data, gk.GaussianMixture(len(weights)), chains=1, draws=1000, thin=3, seed=seed)
    parts = {
        "means": (fit.hyper.iloc[: 2 * len(weights) : 2], 2 * np.arange(len(weights))),
        "precisions": (fit.hyper.iloc[1 : 2 * len(weights) : 2], 4),
        "weights": (fit.weights(), weights.ravel()),
    }
    found = {}
    for key, (table, truth) in parts.items():
        found[key, "squared"] = np.mean((table["q0.5"] - truth) ** 2)
        found[key, "covered"] = np.mean((table["q0.025"] < truth) & (truth < table["q0.975"]))
    return found


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 25
    print("| Curve | Means | Precisions | Weights |\n| --- | --- | --- | --- |")
    for name in (*papers.CURVES, "three components"):
        means = pd.DataFrame(get_reusable_executor().map(one, [name] * count, range(count))).mean()
        cells = [
            f"{means[key, 'squared'] ** 0.5:.3f}, {means[key, 'covered']:.0%}"
            for key in ("means", "precisions", "weights")
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
