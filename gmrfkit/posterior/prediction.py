"""The rows that `Fit.predict` is asked for, joined to the fit's model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, rows_named
from gmrfkit.formula.recipe import Recipe
from gmrfkit.formula.syntax import Node, names_in
from gmrfkit.inputs.tables import Table
from gmrfkit.model.model import Model

KINDS = ("linear", "mean", "response")


class NewRows(NamedTuple):
    """A fit's model with further `rows`, their `labels`, and the `E` and the like of all its rows."""

    model: Model
    rows: Array
    labels: pd.Index
    sizes: dict[str, Array]


def new_rows(
    recipe: Recipe,
    table: Table,
    kind: str,
    given: Mapping[str, Any],
    link: Any,
    context: Mapping[str, Any],
    exclude: Any = None,
) -> NewRows:
    """`given` holds those of `E`, `Ntrials`, `scale` and `offset` that the user passed."""
    reading, by_row = recipe.read(table, _row_arguments(recipe, table, kind, given), context, exclude)
    model, first = recipe.assembly.extended(reading, table.aligned(link, "link")), recipe.model.rows
    for number, response in enumerate(model.responses):
        own = response.likelihood.size_argument, response.likelihood.further_argument
        for name in (name for name in by_row if name in own):
            sizes = by_row[name]
            is_whole = (sizes == np.round(sizes)) | (name != "Ntrials") | response.likelihood.takes_fractions
            usable = (sizes > 0 if name == "scale" else sizes >= 0) & is_whole
            if (wrong := ~usable & (model.row_response[first:] == number)).any():
                raise ModelError(f"{name} is missing or impossible in {rows_named(reading.labels, wrong)}. Correct it.")
    every = {name: np.concatenate([np.ones(first), values]) for name, values in by_row.items()}
    return NewRows(model, np.arange(first, model.rows), reading.labels, every)


def _row_arguments(recipe: Recipe, table: Table, kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """What the fit had as a column's name or as one number carries over. An array has to be given anew."""
    likelihoods = [response.likelihood for response in recipe.model.responses]
    further = {one.further_argument for one in likelihoods}
    if unused := set(given) - {"offset", *further, *(likelihood.size_argument for likelihood in likelihoods)}:
        raise ModelError(f"{unused.pop()}= is given, but the fit's likelihood does not use it. Leave it out.")
    needed = {"offset"} | {
        one.size_argument for one in likelihoods if kind == "response" or (kind == "mean" and one.mean_depends_on_size)
    }
    needed |= further if kind == "response" else set()
    arguments = dict(given)
    for name, value in recipe.by_row.items():
        if name in needed and name not in given:
            if isinstance(value, Node) and not names_in(value) & recipe.memory.columns.keys() <= set(table):
                value = None
            if not (value in table if isinstance(value, str) else value is not None):
                column = f"add the column {value!r} to newdata, or " if isinstance(value, str) else ""
                raise ModelError(
                    f"the fit had {name}=, so this prediction needs it too: {column}pass {name}= to predict."
                )
            arguments[name] = value
    return arguments
