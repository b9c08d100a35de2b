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
    formula = papers.LEVEL if name.endswith("default priors") else papers.TREND
    fit = gk.mcmc(formula, data, gk.GaussianMixture(len(weights)), chains=1, warmup=300, draws=1000, seed=seed)
    parts = {
        "means": (fit.hyper.iloc[: 2 * len(weights) : 2], 2 * np.arange(len(weights))),
        "precisions": (fit.hyper.iloc[1 : 2 * len(weights) : 2], 4),
        "weights": (fit.weights(), weights.ravel()),
    }
    found = {("runs", "warned"): not fit.diagnostics.ok}
    for key, (table, truth) in parts.items():
        found[key, "squared"] = np.mean((table["q0.5"] - truth) ** 2)
        found[key, "covered"] = share_covered(table, truth)
    return found


if __name__ == "__main__":
    print("| Curve | Means | Precisions | Weights | Runs that warned |\n| --- | --- | --- | --- | --- |")
    for name in (*papers.CURVES, "three components", "three components, default priors"):
        means = pd.DataFrame(repeated(one, name, data_sets(10))).mean()
        cells = [
            f"{means[key, 'squared'] ** 0.5:.3f}, {means[key, 'covered']:.0%}"
            for key in ("means", "precisions", "weights")
        ]
        print(f"| {name} | {' | '.join(cells)} | {means['runs', 'warned']:.0%} |", flush=True)
