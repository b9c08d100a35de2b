"""Wide priors in the data's own units, wherever the user has given none: for `priors="scaled"` and the short forms."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.formula.terms import Rows
from gmrfkit.latent.component import Component, innermost
from gmrfkit.latent.determinant import intrinsic_variances
from gmrfkit.latent.walks import RandomWalk
from gmrfkit.model.model import FIXED, Model, Response
from gmrfkit.model.plugins import Plugin, plugins
from gmrfkit.priors.groups import prior_groups
from gmrfkit.priors.hyperparameters import Hyper, Settings, rounded, scaled_pc_prior

_COEFFICIENT = 5.0  # the prior sd of a covariate's effect, as a multiple of the predictor's sd
_ETA = 1.5  # of the correlations' prior, which keeps them off -1 and 1
_MOST_INFLATION = 3.0  # of a coefficient's standard error by the other columns, before its prior widens too
_SILENT = 14.0  # the log precision at which the other parts of a term add nothing


def scaled_settings(model: Model, rows: Mapping[str, Rows], terms: Collection[str] | None) -> dict[str, list[Settings]]:
    """For the hyperparameters of each owner. Those of the likelihoods and the `terms` change, or by default all."""
    for name in plugins(model) if terms is None else ():
        raise ModelError(f'priors="scaled" is not implemented beside {name}, whose defaults follow the data already.')
    settings = [Settings.of(hyper) for hyper in model.hypers]
    chosen = model.owners.keys() if terms is None else {*terms, *(one.name for one in model.responses)}
    own_rules: dict[int, Hyper] = {}
    for name, component in model.components.items():
        if (inner := innermost(component)).follows_the_data:
            weights = np.nan_to_num(rows[name].weights[rows[name].present])
            hypers = inner.scaled_hypers(_spread(model, name) / (math.sqrt(np.mean(weights**2)) or 1.0))
            own_rules |= dict(enumerate(hypers, model.slots[name].start))
    for slot, hyper in own_rules.items():
        if not hyper.given & {"prior", "param"}:
            settings[slot] = replace(settings[slot], prior=hyper.prior.name, param=hyper.prior.param)
        if "initial" not in hyper.given:
            settings[slot] = replace(settings[slot], initial=hyper.initial)
    for group in prior_groups(model.hyper_names, model.hypers):
        first, owner = model.hyper_names.index(group.name), model.hyper_owners[group.slots[0]]
        if group.first.given & {"prior", "param"} or first in own_rules or owner not in chosen - plugins(model).keys():
            continue
        if group.first.has_joint_prior:
            each = [
                scaled_pc_prior(_spread(model, owner) / size) for size in _sizes_of_effects(model, owner, group.count)
            ]
            param = (*(bound for bound, _ in each), each[0][1], _ETA)
            settings[first] = replace(settings[first], prior="pc.lkj", param=param)
        elif group.first.is_precision:
            param = scaled_pc_prior(_spread(model, owner) / _unit_sd(model, first))
            settings[first] = replace(settings[first], prior="pc.prec", param=param)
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
        sizes = np.minimum(sizes, _MOST_INFLATION * _left_by_the_others(own))
        reach = math.hypot(_response_spread(model, response), 0.0 if has_level else guess.mean())
        found = np.maximum(found, _COEFFICIENT * reach / np.where(sizes > 0, sizes, np.inf))
    return np.array([rounded(sd**-2) if sd > 0 else 1.0 for sd in found])


def _left_by_the_others(design: Sparse) -> Array:
    """The root mean square of each column after regression on the rest, or infinity where nothing is left.

    Beside year:group, the coefficient of group is a difference in the year 0, and needs room to match.
    """
    products = (design.T @ design).toarray() / design.shape[0]
    sizes = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    is_seen = values > 1e-13 * values.max()
    inflation = (vectors[:, is_seen] ** 2 / values[is_seen]).sum(axis=1).clip(min=1e-300)
    return np.where((vectors[:, ~is_seen] ** 2).sum(axis=1) < 1e-6, sizes / np.sqrt(inflation), np.inf)


def _guess(model: Model, response: Response) -> Array:
    return response.likelihood.rough_predictor(response.data) - model.offset[response.at]


def _response_spread(model: Model, response: Response) -> float:
    """The sd of the rows' own guesses of their predictor. A bent link has a unit of its own, which is the least."""
    if isinstance(response.likelihood, Plugin):  # the predictor is a logit, or a state of no set scale
        return 1.0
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
    component, design = model.components[owner], model.term(owner).design[model.observed]
    squares = sp.csr_array(design.multiply(design))
    rows = squares @ _node_variances(component, slot - model.slots[owner].start)
    weights = squares @ np.ones(component.size)
    if not (seen := rows > 0).any():
        return 1.0
    return math.sqrt(weights[seen].mean() * math.exp(np.log(rows[seen] / weights[seen]).mean()))


def _node_variances(component: Component, which: int) -> Array:
    if isinstance(inner := innermost(component), RandomWalk):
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
    order, inner = (math.isqrt(8 * hypers + 1) - 1) // 2, innermost(model.components[owner])
    design = sp.coo_array(model.term(owner).design[model.observed])
    effect, seen = design.col % inner.size // (inner.size // order), design.data != 0
    squares, counts = np.bincount(effect, design.data**2, order), np.bincount(effect[seen], minlength=order)
    return np.sqrt(np.where(counts > 0, squares / np.maximum(counts, 1), 1.0))
