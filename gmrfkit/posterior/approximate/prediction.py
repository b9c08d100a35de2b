"""The posterior for new rows, from a Laplace fit and without a new one."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.condensation import condensed
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.extension import extend
from gmrfkit.laplace.steady import steadily_extended
from gmrfkit.model.identification import identify
from gmrfkit.model.system import System
from gmrfkit.posterior.approximate.means import Outcomes
from gmrfkit.posterior.approximate.mixtures import Mixtures
from gmrfkit.posterior.approximate.predictive import response_table
from gmrfkit.posterior.prediction import NewRows
from gmrfkit.runtime.progress import Progress


def predict(
    new: NewRows, fitted: Approximation, kind: str, threads: int, threshold: float | None, further: Array
) -> tuple[Array, Array | None]:
    """The table, whose last columns are the `further` quantiles; and the probability of being above `threshold`."""
    model, smaller = new.model, condensed(new.model, len(new.rows))
    solved = smaller.model if smaller else model
    system = System(solved, identify(solved, quiet=True), "auto", threads)
    with closing(Progress("auto")) as progress:
        if smaller:
            predictors = Mixtures.of(smaller.extended(system, fitted, new.rows, progress))
        else:
            found = steadily_extended(system, fitted, new.rows)
            predictors = Mixtures.of(found or extend(system, fitted, model.size + new.rows, progress))
    if kind == "linear":
        table = predictors.table(threads=threads, further=further)
        return table, None if threshold is None else predictors.exceedance(threshold)
    table, above = np.empty((len(predictors), 6 + len(further))), np.empty(len(predictors))
    for number, response in enumerate(model.responses):
        if len(rows := np.flatnonzero(model.row_response[new.rows] == number)):
            sizes = new.sizes.get(response.likelihood.size_argument or "", np.ones(model.rows))[new.rows[rows]]
            thetas = fitted.thetas[:, model.slots[response.name]]
            own = new.sizes.get(response.likelihood.further_argument or "")
            own = None if own is None else own[new.rows[rows]]
            outcomes = Outcomes(response.likelihood, predictors[rows], sizes, thetas, own)
            if kind == "mean":
                mixtures, link = outcomes.means()
                table[rows] = mixtures.table(link, threads, further=further)
            else:
                table[rows] = response_table(outcomes, threads, further)
            if threshold is not None:
                with np.errstate(divide="ignore"):
                    bound = link.forward(np.clip(threshold, *link.inverse(np.array([-np.inf, np.inf]))))
                    above[rows] = mixtures.exceedance(float(bound))
    return table, None if threshold is None else above
