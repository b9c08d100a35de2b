"""Four curves as a mixture's weights, under both links: Table 1, Figures 4 and 5 of Montoril, Correia and Migon."""

import numpy as np
import pandas as pd

import gmrfkit as gk
import papers
from mixture_figures import LINKS, all_draws, components, weight_band
from script import command_line, panels, save

options, rng = command_line(__doc__), np.random.default_rng(1)
observed, fitted, table = panels(4, 2), panels(8, 2), {}
for row, name in enumerate(papers.CURVES):
    data = papers.mixture(name, rng)
    for is_upper, rows in data.groupby("is_upper"):
        observed[row].plot(rows["t"], rows["y"], ".", markersize=4, label=f"component {1 + is_upper}")
    observed[row].set_title(name, loc="left", fontsize="medium")
    for place, link in enumerate(LINKS, 2 * row):
        thin = 2 if link == "probit" else 1  # its auxiliary variables let the predictor move less
        draws = all_draws(gk.mcmc(papers.TREND, data, gk.GaussianMixture(link=link), thin=thin, **options.run))
        table[name, link] = components(draws).apply(lambda one: "{:.3f} ({:.3f}, {:.3f})".format(*one), axis=1)
        weight_band(fitted[place], draws, f"{name}, {link} link", data["truth"])
print(f"Table 1. The true means are 0 and 2, and the precisions 4.\n{pd.DataFrame(table).T.to_string()}")
save(observed, options.out, "mixture_weights_data")  # Figure 4
save(fitted, options.out, "mixture_weights")  # Figure 5
