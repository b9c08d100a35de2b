"""The posterior for new rows, from a Laplace fit and without a new one."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.extension import extend
from gmrfkit.model.identification import identify
from gmrfkit.model.system import System
from gmrfkit.posterior.approximate.means import Outcomes
from gmrfkit.posterior.approximate.mixtures import Mixtures
from gmrfkit.posterior.approximate.predictive import response_table
from gmrfkit.posterior.prediction import NewRows
from gmrfkit.runtime.progress import Progress


def predict(new: NewRows, fitted: Approximation, kind: str, threads: int) -> Array:
    model = new.model
    system = System(model, identify(model, quiet=True), "auto", threads)
    with closing(Progress("auto")) as progress:
        predictors = Mixtures.of(extend(system, fitted, model.size + new.rows, progress))
    if kind == "linear":
        return predictors.table(threads=threads)
    table = np.empty((len(predictors), 6))
    for number, response in enumerate(model.responses):
        if len(rows := np.flatnonzero(model.row_response[new.rows] == number)):
            sizes = new.sizes.get(response.likelihood.size_argument or "", np.ones(model.rows))[new.rows[rows]]
            thetas = fitted.thetas[:, model.slots[response.name]]
            outcomes = Outcomes(response.likelihood, predictors[rows], sizes, thetas)
            table[rows] = outcomes.mean_table(threads) if kind == "mean" else response_table(outcomes, threads)
    return table
