"""What takes joint draws of all the rows, a few at a time: means over groups, and shares of the variance."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, rows_named, some
from gmrfkit.formula.recipe import Recipe
from gmrfkit.inputs.columns import as_column, as_numeric, distinct_labels
from gmrfkit.inputs.tables import aligned
from gmrfkit.model.model import Model

QUANTITIES = ("fitted", "relative_risk", "linear_predictor")
Batches = Iterable[tuple[Array, Array]]  # theta and x, a row for each draw


def batch_size(model: Model) -> int:
    return max(16, 8_000_000 // (model.size + model.height))


def averaging(recipe: Recipe, by: Any, weights: Any, of: str) -> tuple[Sparse, pd.Index]:
    """The matrix that takes the rows to their groups' weighted means, and those groups."""
    model = recipe.model
    if model.width > 1:
        raise ModelError("aggregate is not implemented for a likelihood with several predictors a row. Use sample().")
    if of == "relative_risk" and any(response.likelihood.link.name != "log" for response in model.responses):
        raise ModelError('relative risks need a log link. For other models, use of="fitted".')
    codes, groups = _groups(recipe, by)
    weights = _exposures(recipe, of) if weights is None else _column(recipe, weights, "weights")
    weights = as_numeric(weights, "weights", model.row_labels)
    if (wrong := ~(weights >= 0)).any():
        raise ModelError(f"weights is missing or negative in {rows_named(model.row_labels, wrong)}. Give those rows 0.")
    totals, counted = np.bincount(codes, weights, len(groups)), weights > 0
    if not totals.all():
        raise ModelError(f"the weights are all 0 in the groups {some(groups[totals == 0])}. Join those to others.")
    if len(np.unique(codes[counted] * len(model.responses) + model.row_response[counted])) > len(groups):
        raise ModelError("a group has rows of several likelihoods. Add a column that tells them apart to by=.")
    entries = weights / totals[codes], (codes, np.arange(model.rows))
    return sp.csr_array(entries, (len(groups), model.rows)), groups


def _column(recipe: Recipe, given: Any, what: str) -> Any:
    if isinstance(given, str):
        sizes = {name: recipe.sizes[key] for key, name in recipe.by_row.items() if key in recipe.sizes}
        if given not in (known := {**sizes, **recipe.memory.columns}):
            raise ModelError(f"the fit has no column {given!r}, since the formula does not use it. Pass its values.")
        given = known[given]
    return as_column(aligned(given, recipe.model.row_labels, what), what, recipe.model.rows)


def _groups(recipe: Recipe, by: Any) -> tuple[Array, pd.Index]:
    labels = recipe.model.row_labels
    if by is None:
        return np.zeros(len(labels), int), pd.Index(["all"])
    if isinstance(by, pd.DataFrame):
        by = [column for _, column in by.items()]
    are_several = isinstance(by, list | tuple) and (len(by) != len(labels) or any(map(np.ndim, by)))
    columns = {}
    for number, given in enumerate(by if are_several else [by]):
        column = _column(recipe, given, "by")
        if (lost := distinct_labels(column)[0] < 0).any():
            raise ModelError(f"by is missing in {rows_named(labels, lost)}. Give those rows a label of their own.")
        name = given if isinstance(given, str) else getattr(given, "name", None)
        columns[number] = pd.Series(column, name=name)
    if not columns:
        raise ModelError("by is empty. For one mean over all the rows, leave it out.")
    grouped = columns[0].groupby(list(columns.values()), observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def _exposures(recipe: Recipe, of: str) -> Array:
    """Each row's `E` or `Ntrials`, so that a group's mean is its total over their total."""
    model, found = recipe.model, np.ones(recipe.model.rows)
    for number, response in enumerate(model.responses):
        if (name := response.likelihood.size_argument) in ("E", "Ntrials") and name in recipe.sizes:
            found = np.where(model.row_response == number, recipe.sizes[name], found)
    return found * np.exp(model.offset[: model.rows]) if of == "relative_risk" else found


def group_means(recipe: Recipe, batches: Batches, averages: Sparse, of: str) -> Array:
    """A row for each draw."""
    model, found = recipe.model, []
    for thetas, fields in batches:
        values = model.predictors(thetas, fields, np.arange(model.rows))
        if of == "relative_risk":
            values = np.exp(values - model.offset[: model.rows])
        for number, response in enumerate(model.responses) if of == "fitted" else ():
            rows, likelihood = np.flatnonzero(model.row_response == number), response.likelihood
            sizes = recipe.sizes.get(likelihood.size_argument or "", np.ones(model.rows))[rows]
            for own, theta in zip(values, thetas[:, model.slots[response.name]], strict=True):
                own[rows] = likelihood.unit_mean(sizes, own[rows], theta)
        found.append((averages @ values.T).T)
    return np.vstack(found)


def variance_shares(model: Model, batches: Batches) -> tuple[Array, pd.Index]:
    """A row for each draw, and a column for each term that varies over a likelihood's rows."""
    if model.width > 1:
        raise ModelError("variance_shares is not implemented for a likelihood with several predictors a row.")
    parts = [
        (response.name, term, design)
        for response in model.real_responses
        for term in model.terms
        if _varies(design := sp.csr_array(term.design)[response.rows])
    ]
    if not parts:
        raise ModelError("no term varies from row to row, so there is no variance to share.")
    found = []
    for thetas, fields in batches:
        each = (
            model.beta(term.betas, thetas) ** 2 * np.var(design @ fields[:, model.nodes[term.field]].T, axis=0)
            for _, term, design in parts
        )
        found.append(np.column_stack(list(each)))
    variances, owners = np.vstack(found), np.array([name for name, *_ in parts])
    labels = pd.MultiIndex.from_tuples([(name, term.name) for name, term, _ in parts], names=["likelihood", "term"])
    shares = variances / (variances @ (owners[:, None] == owners))
    return shares, labels if len(model.real_responses) > 1 else labels.droplevel(0)


def _varies(design: Sparse) -> bool:
    return bool(np.ptp(design @ (2 + np.cos(np.arange(design.shape[1])))) > 0)
