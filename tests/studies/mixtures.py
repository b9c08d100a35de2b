"""Errors and coverage of the mixture over repeated data: python tests/studies/mixtures.py [data sets]"""

import numpy as np
import pandas as pd

import gmrfkit as gk
from study import data_sets, repeated, share_covered

# isort: split
import papers
import simulated


def one(name, seed):
    rng = np.random.default_rng(seed)
    if name in papers.CURVES:
        data = papers.mixture(name, rng)
        weights = np.array([1 - data["truth"], data["truth"]])
    else:
        weights, _, data = simulated.three_components(rng, 2.0)
    fit = gk.mcmc(papers.TREND, data, gk.GaussianMixture(len(weights)), chains=1, draws=1000, thin=3, seed=seed)
    parts = {
        "means": (fit.hyper.iloc[: 2 * len(weights) : 2], 2 * np.arange(len(weights))),
        "precisions": (fit.hyper.iloc[1 : 2 * len(weights) : 2], 4),
        "weights": (fit.weights(), weights.ravel()),
    }
    found = {}
    for key, (table, truth) in parts.items():
        found[key, "squared"] = np.mean((table["q0.5"] - truth) ** 2)
        found[key, "covered"] = share_covered(table, truth)
    return found


if __name__ == "__main__":
    print("| Curve | Means | Precisions | Weights |\n| --- | --- | --- | --- |")
    for name in (*papers.CURVES, "three components"):
        means = pd.DataFrame(repeated(one, name, data_sets(25))).mean()
        cells = [
            f"{means[key, 'squared'] ** 0.5:.3f}, {means[key, 'covered']:.0%}"
            for key in ("means", "precisions", "weights")
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
