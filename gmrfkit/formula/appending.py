"""A fitted formula with further rows of data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError, some
from gmrfkit.formula.recipe import Recipe
from gmrfkit.formula.scope import Record
from gmrfkit.inputs.columns import Table


def appended(recipe: Recipe, newdata: Any, context: Mapping[str, Any]) -> Recipe:
    """The old rows and then the new, coded as the old were, and with the defaults that they gave."""
    table, columns, specification = Table(newdata), recipe.record.columns, recipe.specification
    if arrays := [name for name, value in specification.by_row.items() if np.ndim(value)]:
        raise ModelError(f"the fit had {arrays[0]}= as an array, which new rows cannot extend. Give a column's name.")
    if lacking := [name for name in columns if name not in table]:
        raise ModelError(
            f"newdata lacks {some(lacking)}. It needs all the columns that the fit used, the response too."
        )
    old, new = (pd.DataFrame({name: _values(source[name]) for name in columns}) for source in (columns, table))
    data, labels = pd.concat([old, new], ignore_index=True), recipe.model.row_labels
    if table.labels is not None and not (isinstance(labels, pd.RangeIndex) and labels.isin(table.labels).any()):
        data.index = labels.append(table.labels)
    scaled = replace(specification, scaled_on=specification.scaled_on or len(labels))
    # The user's functions of columns are called again, on all the rows.
    calls = {text: value for text, value in recipe.record.calls.items() if np.shape(value)[:1] != (len(labels),)}
    borrowed = {**recipe.record.borrowed, **context}
    result = Recipe.replayed(scaled, Record(dict(data.items()), data.index, borrowed, calls, recipe.record.options))
    was, now = recipe.reading.fixed, result.reading.fixed
    if was.names != now.names or abs(now.design[: len(labels)] - was.design).sum() > 1e-9 * abs(was.design).sum():
        raise ModelError("the new rows change the coding of the fixed effects (a level, a centre, knots). Fit anew.")
    return result


def _values(column: Any) -> Any:
    return column.array if isinstance(column, pd.Series) else column
