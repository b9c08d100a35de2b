"""A level that two terms can both carry, as a flat intercept and an unconstrained walk do.

The data fix only their sum. Giving the level to one of them leaves the posterior of the linear predictor as it is.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Sparse
from gmrfkit.formula.terms import Rows
from gmrfkit.latent.component import Component
from gmrfkit.latent.restricted import Constrained, independent
from gmrfkit.linalg.subspaces import unseen
from gmrfkit.model.identification import flat_directions
from gmrfkit.model.model import Model
from gmrfkit.model.plugins import plugins


def terms_to_centre(model: Model, rows: Mapping[str, Rows]) -> list[str]:
    """Those that give their level up, from the last. None do if anything but levels is left open."""
    with_flat_part = [name for name, component in model.components.items() if component.null_space.shape[1]]
    free = [name for name in reversed(list(rows)) if name in with_flat_part and not model.components[name].constraints]
    if len(with_flat_part) < 2 or not free or plugins(model):
        return []
    theta = model.expand(np.sqrt(np.arange(len(model.free)) + 2) / 7)
    basis = unseen(flat_directions(model), model.design(theta)[: model.rows])
    if not 0 < basis.shape[1] <= len(free):
        return []
    chosen: list[str] = []
    directions, shifts = np.linalg.qr(basis.toarray())[0], np.empty((0, basis.shape[1]))
    for name in free:
        design = _at_each_value(rows[name], model.components[name], len(rows[name].weights))
        moves = design @ directions[model.nodes[name]]
        if not len(moves) or (size := np.abs(moves).max()) < 1e-9:
            continue
        if np.ptp(moves, axis=0).max() > 1e-6 * size:
            return []
        if np.linalg.matrix_rank(more := np.vstack([shifts, moves[0] / size]), 1e-6) > len(shifts):
            chosen, shifts = [name, *chosen], more
    return chosen if len(chosen) == basis.shape[1] else []


def centred(component: Component, rows: Rows, count: int) -> Component:
    """It sums to zero over the values of the index that the first `count` rows have."""
    total = sp.csr_array(np.atleast_2d(_at_each_value(rows, component, count).sum(axis=0)))
    return Constrained(component, independent(total, np.zeros(1)))


def _at_each_value(rows: Rows, component: Component, count: int) -> Sparse:
    """The term's design without its weights, in one row for each value of its indices."""
    codes = np.array([index.codes[:count] for index in rows.indices.values()])
    first = np.unique(codes, axis=1, return_index=True)[1]
    return replace(rows, weights=np.ones(len(rows.weights))).design(component)[first[rows.present[first]]]
