"""The binomial, normal and mixture studies of Montoril, Correia and Migon, on their four weight curves."""

import numpy as np

import gmrfkit as gk
import papers
from script import band, command_line, panels, save

options, rng, axes = command_line(__doc__), np.random.default_rng(1), panels(20, 4)
axes[0].figure.set_size_inches(14, 11)
for column, name in enumerate(papers.CURVES):
    data = papers.curve(name)
    calls = {
        f"binomial, n = {n}": {
            "data": data.assign(y=rng.binomial(n, data["truth"])),
            "family": "binomial",
            "Ntrials": n,
        }
        for n in (1, 15, 30)
    }
    calls["normal"] = {"data": data.assign(y=rng.normal(data["truth"], 0.1)), "control_family": {"param": [0.01, 0.01]}}
    calls["mixture"] = {"data": papers.mixture(name, rng), "family": gk.GaussianMixture()}
    for row, (study, call) in enumerate(calls.items()):
        fitted = gk.mcmc(papers.TREND, **call, **options.run).fitted
        print(f"{name:<11}{study:<17} RMSE {np.sqrt(np.mean((fitted['mean'] - data['truth']) ** 2)):.3f}")
        band(axes[4 * row + column], fitted, f"{name}: {study}", data["truth"], label="true curve")
save(axes, options.out, "weight_curves")
