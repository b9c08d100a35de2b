"""Aberrant regions in a glioblastoma's copy numbers: Table 2 and Figures 6 to 8 of Montoril, Correia and Migon."""

import pandas as pd

import gmrfkit as gk
import papers
from mixture_figures import COMPONENTS, LINKS, all_draws, components, weight_band
from script import command_line, panels, save

options = command_line(__doc__, "a CSV file of the 193 log ratios in their order, as the column y")
data = pd.read_csv(options.data).assign(t=lambda frame: range(len(frame)))
# The classes separate, so the paper's vague priors let the predictor range over dozens of orders of magnitude. That
# takes longer runs than the default priors do.
fits = {link: gk.mcmc(papers.TREND, data, gk.GaussianMixture(link=link), thin=6, **options.run) for link in LINKS}
draws = {link: all_draws(fit) for link, fit in fits.items()}
print(f"Table 2\n{pd.concat({link: components(draws[link]) for link in LINKS}, axis=1).round(3)}")

axes = panels(3)
fits["logit"].plot("classes", ax=axes[0]).margins(x=0.01)
for ax, link in zip(axes[1:], LINKS, strict=True):
    print(f"Aberrant rows, {link} link\n{fits[link].runs().round(3)}")
    weight_band(ax, draws[link], f"Figure 8: weight of the upper component, {link} link")
save(axes[1:], options.out, "glioblastoma")

axes = panels(4, 2)
for ax, (name, symbol) in zip(axes[[0, 2, 1, 3]], COMPONENTS.items(), strict=True):
    ax.boxplot([draws[link].hyper[name] for link in LINKS], widths=0.5, flierprops={"markersize": 2})
    ax.set_xticks([1, 2], LINKS)
    ax.set_title(f"Figure 7: {symbol}", loc="left", fontsize="medium")
save(axes, options.out, "glioblastoma_components")
