"""How far each prior moves the posterior, by raising it to a power (Kallioinen et al., 2023)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.laplace.conflicts import conflicts_near
from gmrfkit.laplace.warnings import coefficients_in_conflict
from gmrfkit.latent.fixed import Coefficients
from gmrfkit.model.model import FIXED, Model
from gmrfkit.model.system import System
from gmrfkit.priors.groups import prior_groups


class Points(NamedTuple):
    """A posterior as weighted points: all of theta, the coefficients' means, and their covariance about those."""

    weights: Array
    thetas: Array
    coefficients: Array
    covariance: Array


def sensitivity(model: Model, points: Points, system: System | None, intervals: Array) -> pd.DataFrame:
    """The derivative of a posterior mean in the power of a prior is its covariance with that prior's log density.

    `intervals` are the free hyperparameters' 95% intervals. Without a `system`, no conflict can be looked for.
    """
    weights, slots, count = points.weights, sorted(model.free), points.coefficients.shape[1]
    values = np.hstack([points.coefficients, points.thetas[:, slots]])
    means = weights @ values
    covariance = (values - means).T @ (weights[:, None] * (values - means))
    covariance[:count, :count] += points.covariance
    sds = np.sqrt(covariance.diagonal()).clip(min=1e-300)
    rows: list[tuple[str, str, bool | None, Array]] = []
    names = [*(model.term(FIXED).labels if count else ()), *(model.hyper_names[slot] for slot in slots)]
    if isinstance(fixed := model.components.get(FIXED), Coefficients):
        at_odds = coefficients_in_conflict(model, means[:count], sds[:count])
        for k in np.flatnonzero(fixed.precisions).tolist():
            moves = -fixed.precisions[k] * (means[k] - fixed.means[k]) * covariance[k] / sds
            rows.append((names[k], fixed.described(k), bool(at_odds[k]), moves))
    centre = weights @ points.thetas
    found = None if system is None else conflicts_near(system, weights, points.thetas[:, model.free], intervals)
    for group in prior_groups(model.hyper_names, model.hypers):
        owner = model.hyper_owners[group.slots[0]]
        moved = np.tile(centre, (len(weights), 1))
        moved[:, list(group.slots)] = points.thetas[:, list(group.slots)]
        log_prior = np.array([model.owners[owner].log_prior(theta) for theta in moved[:, model.slots[owner]]])
        moves = (weights * (log_prior - weights @ log_prior)) @ (values - means) / sds
        is_blamed = None if found is None else any(one.prior == group for one in found)
        rows.append((group.name, str(group.first.prior), is_blamed, moves))
    index = pd.Index([row[0] for row in rows], dtype=object)
    about = {"prior": [row[1] for row in rows], "conflict": pd.array([row[2] for row in rows], "boolean")}
    table = pd.DataFrame(np.reshape([row[3] for row in rows], (len(rows), len(names))), index, names)
    return pd.concat([pd.DataFrame(about, index), table], axis=1)
