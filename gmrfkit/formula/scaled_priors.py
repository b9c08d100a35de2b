"""`priors="scaled"`: wide priors in the data's own units, wherever the user has given none."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.latent.component import Component, Wrapper
from gmrfkit.latent.determinant import intrinsic_variances
from gmrfkit.latent.walks import RandomWalk
from gmrfkit.model.model import FIXED, Model, Response
from gmrfkit.model.plugins import plugins
from gmrfkit.priors.groups import prior_groups
from gmrfkit.priors.hyperparameters import Settings

_BOUND, _TAIL = 3.0, 0.01  # the chance that a term's sd is above so many times the predictor's
_COEFFICIENT = 5.0  # the prior sd of a covariate's effect, as a multiple of the predictor's sd
_ETA = 1.5  # of the correlations' prior, which keeps them off -1 and 1
_SILENT = 14.0  # the log precision at which the other parts of a term add nothing


def scaled_settings(model: Model) -> dict[str, list[Settings]]:
    """For the hyperparameters of each owner."""
    for name in plugins(model):
        raise ModelError(f'priors="scaled" is not implemented beside {name}, whose defaults follow the data already.')
    settings = [Settings.of(hyper) for hyper in model.hypers]
    for group in prior_groups(model.hyper_names, model.hypers):
        first, owner = model.hyper_names.index(group.name), model.hyper_owners[group.slots[0]]
        if group.first.given & {"prior", "param"}:
            continue
        if group.first.has_joint_prior:
            bounds = _BOUND * _spread(model, owner) / _sizes_of_effects(model, owner, group.count)
            settings[first] = replace(settings[first], prior="pc.lkj", param=(*map(_rounded, bounds), _TAIL, _ETA))
        elif group.first.is_precision:
            bound = _BOUND * _spread(model, owner) / _unit_sd(model, first)
            settings[first] = replace(settings[first], prior="pc.prec", param=(_rounded(bound), _TAIL))
    return {name: settings[own] for name, own in model.slots.items()}


def scaled_precisions(model: Model) -> Array:
    """Of the coefficients. Without a flat intercept they must reach the response's level too."""
    design, has_level = sp.csc_array(model.term(FIXED).design), model.components[FIXED].null_space.shape[1] > 0
    found = np.zeros(design.shape[1])
    for response in model.real_responses:
        own, guess = design[response.rows], _guess(model, response)
        means, squares = own.mean(axis=0), own.multiply(own).mean(axis=0)
        variances = np.array([np.var(own[:, [k]].toarray()) for k in range(len(found))]) if has_level else squares
        sizes = np.sqrt(np.where(variances > 1e-20 * squares, variances, means**2))
        reach = math.hypot(_response_spread(model, response), 0.0 if has_level else guess.mean())
        found = np.maximum(found, _COEFFICIENT * reach / np.where(sizes > 0, sizes, np.inf))
    return np.array([_rounded(sd**-2) if sd > 0 else 1.0 for sd in found])


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _guess(model: Model, response: Response) -> Array:
    return response.likelihood.rough_predictor(response.data) - model.offset[response.at]


def _response_spread(model: Model, response: Response) -> float:
    """The sd of the rows' own guesses of their predictor. A bent link has a unit of its own, which is the least."""
    spread = float(np.std(_guess(model, response)))
    return max(spread, 1.0) if response.likelihood.link.name != "identity" else spread or 1.0


def _spread(model: Model, owner: str) -> float:
    """Of the responses that a term enters, or of a likelihood's own."""
    if owner not in model.components:
        return _response_spread(model, model.response(owner))
    entered = [one for one in model.real_responses if model.term(owner).design[one.rows].nnz]
    return max(_response_spread(model, response) for response in entered or model.real_responses)


def _unit_sd(model: Model, slot: int) -> float:
    """The typical sd of what a hyperparameter adds to a row when it, as a precision, is 1."""
    owner = model.hyper_owners[slot]
    if owner not in model.components:
        return math.exp(-np.log(model.response(owner).data.size).mean() / 2)
    component, design = model.components[owner], model.term(owner).design
    squares = sp.csr_array(design.multiply(design))
    rows = squares @ _node_variances(component, slot - model.slots[owner].start)
    weights = squares @ np.ones(component.size)
    if not (seen := rows > 0).any():
        return 1.0
    return math.sqrt(weights[seen].mean() * math.exp(np.log(rows[seen] / weights[seen]).mean()))


def _node_variances(component: Component, which: int) -> Array:
    inner = component
    while isinstance(inner, Wrapper):
        inner = inner.inner
    if isinstance(inner, RandomWalk):
        return np.full(component.size, inner.typical_variance)
    theta = np.array(component.start(1.0))
    theta[[hyper.is_precision for hyper in component.hypers]] = _SILENT
    theta[which] = 0.0
    structure: Sparse = component.precision.matrix(component.coefficients(theta))
    try:
        return intrinsic_variances(structure, component.null_space).clip(min=0)
    except ArithmeticError:  # a long and smooth field
        return np.full(component.size, math.exp(component.start(1.0)[which]))


def _sizes_of_effects(model: Model, owner: str, hypers: int) -> Array:
    """The root mean square of what multiplies each of a level's correlated effects."""
    order, inner = (math.isqrt(8 * hypers + 1) - 1) // 2, model.components[owner]
    while isinstance(inner, Wrapper):
        inner = inner.inner
    design = sp.coo_array(model.term(owner).design)
    effect, seen = design.col % inner.size // (inner.size // order), design.data != 0
    squares, counts = np.bincount(effect, design.data**2, order), np.bincount(effect[seen], minlength=order)
    return np.sqrt(np.where(counts > 0, squares / np.maximum(counts, 1), 1.0))
