"""Estimates as Montoril, Correia and Migon show them: medians, with 90% intervals of highest density."""

import numpy as np
import pandas as pd

LINKS = ("logit", "probit")
COMPONENTS = {"mixture.mean1": "μ₁", "mixture.prec1": "φ₁", "mixture.mean2": "μ₂", "mixture.prec2": "φ₂"}


def all_draws(fit):
    return fit.sample(fit.diagnostics.method["chains"] * fit.diagnostics.method["draws"], seed=1)


def estimates(draws):
    """For each column of a table of draws. The interval is the shortest that holds 90% of them."""
    ordered, columns = np.sort(draws.to_numpy(), axis=0), np.arange(draws.shape[1])
    span = int(0.9 * len(ordered))
    first = (ordered[span:] - ordered[:-span]).argmin(axis=0)
    ends = {"lower": ordered[first, columns], "upper": ordered[first + span, columns]}
    return pd.DataFrame({"median": np.median(ordered, axis=0)} | ends, draws.columns)


def components(draws):
    return estimates(draws.hyper[list(COMPONENTS)]).rename(COMPONENTS)


def weight_band(ax, draws, title, truth=None):
    table, times = estimates(draws.fitted), draws.fitted.columns
    ax.fill_between(times, table["lower"], table["upper"], alpha=0.25, linewidth=0, label="90% interval")
    ax.plot(times, table["median"], linewidth=1.2, label="posterior median")
    if truth is not None:
        ax.plot(times, truth, color="black", linewidth=1, label="true curve")
    ax.set_title(title, loc="left", fontsize="medium")
    ax.margins(x=0.01)
