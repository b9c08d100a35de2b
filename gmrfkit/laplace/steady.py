"""Prediction from one factorisation, where a large Gaussian fit's own variances show that this is enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.extension import revisit
from gmrfkit.model.system import System

LEAST_WORK = 2e9  # flops of a factorisation
_MOST_CHANGE = 0.02  # the root mean square change of a row's log sd from point to point
_MOST_VAGUENESS = 1.5  # of a new row's sd, over the largest of an observed one


def steadily_extended(system: System, fitted: Approximation, rows: Array) -> Approximation | None:
    """The posterior of the predictors of the last `rows`, if they add no node and the data hold them as they hold
    their own. Their means are exact at every point, and their sds are those at the heaviest.
    """
    model, centre = system.model, int(fitted.weights.argmax())
    is_same = fitted.means.shape[1] == model.size + model.height - len(rows)
    if not (system.is_quadratic and system.work > LEAST_WORK and is_same):
        return None
    own = fitted.sds[centre, model.size + model.observed].clip(min=1e-300)
    squares = np.zeros(len(own))
    for weight, sds in zip(fitted.weights, fitted.sds, strict=True):
        squares += weight * np.log(sds[model.size + model.observed].clip(min=1e-300) / own) ** 2
    if squares.max() > _MOST_CHANGE**2:
        return None
    setting, factor = revisit(system, fitted, centre)
    sds = np.sqrt(
        system.gram.row_variances(setting.design.values, factor.selected_inverse(last_use=True))[rows].clip(min=0)
    )
    if sds.max() > _MOST_VAGUENESS * own.max():
        return None
    means = model.predictors(fitted.thetas, fitted.means[:, : model.size], rows)
    return replace(fitted, means=means, sds=np.tile(sds, (len(means), 1)), skews=np.zeros((1, len(rows))), densities={})
