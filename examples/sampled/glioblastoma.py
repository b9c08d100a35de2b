"""Aberrant regions in a glioblastoma's copy numbers: section 5 of Montoril, Correia and Migon."""

import pandas as pd

import gmrfkit as gk
import papers
from script import band, command_line, panels, save

options = command_line(__doc__, "a CSV file of the 193 log ratios in their order, as the column y")
data, axes = pd.read_csv(options.data).assign(t=lambda frame: range(len(frame))), panels(3)
for ax, link in zip(axes[1:], ("logit", "probit"), strict=True):
    # The classes separate, so these vague priors leave the size of the predictor open, and R-hat says so.
    fit = gk.mcmc(papers.TREND, data, gk.GaussianMixture(link=link), **options.run)
    print(f"{link}\n{fit.hyper.iloc[:4].round(3)}\n{fit.runs()}")
    band(ax, fit.fitted, f"weight of the upper component, {link} link")
fit.plot("classes", ax=axes[0])
save(axes[1:], options.out, "glioblastoma")
