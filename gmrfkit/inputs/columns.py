"""Data as users hold them, read a column at a time and never changed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, rows_named, some
from gmrfkit.inputs.labels import as_labels


class Table(Mapping[str, Any]):
    """A pandas or polars DataFrame, or a mapping. `labels` is the index of the rows, if there is one."""

    def __init__(self, data: Any, labels: pd.Index | None = None) -> None:
        self._data, self.labels = {} if data is None else data, labels
        self.is_frame = hasattr(data, "columns") or labels is not None
        if isinstance(data, pd.DataFrame):
            self.labels = data.index
        elif hasattr(data, "columns"):
            self.labels = pd.RangeIndex(len(data))
        elif not isinstance(self._data, Mapping):
            raise ModelError(
                f"data must be a pandas or polars DataFrame or a dict of arrays, not a {type(data).__name__}."
            )
        self._keys = {str(key): key for key in getattr(data, "columns", self._data)}

    def __getitem__(self, name: str) -> Any:
        value = self._data[self._keys[name]]
        if self.is_frame and isinstance(value, pd.DataFrame):
            raise ModelError(f"the data have more than one column called {name!r}. Rename or drop one.")
        if (
            isinstance(value, list | tuple | range)
            and len(value)
            and all(isinstance(one, int | float) for one in value)
        ):
            return np.array(value)  # so that 2 * x is arithmetic
        return plain(value)

    def __contains__(self, name: object) -> bool:
        return name in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


def plain(value: Any) -> Any:
    """A column of any library as a NumPy array, or as a pandas array if it holds categories, dates or periods."""
    if type(value).__module__.startswith("polars") and hasattr(value, "dtype"):
        if type(value.dtype).__name__ == "Enum":
            return pd.Categorical(value.to_list(), categories=value.dtype.categories.to_list())
        value = pd.Series(value.to_numpy() if value.dtype.is_numeric() else value.to_list())
    if not isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return value
    if isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf":
        return _numbers(value.to_numpy())
    column = pd.Series(value)
    if column.dtype == object:
        try:
            kind = pd.api.types.infer_dtype(column)
            column = column.astype("Float64") if kind in _NUMERIC_OBJECTS else column
        except (TypeError, ValueError):
            pass
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype) or column.dtype.kind == "M":
        return column.array.copy()
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, True, np.nan) if column.hasnans else _numbers(column.to_numpy())
    return column.to_numpy(dtype=object, na_value=None, copy=True)


def _numbers(values: Array) -> Array:
    return values.astype({"b": bool, "f": float}.get(values.dtype.kind, np.int64))


_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "integer-na", "empty")


def as_column(value: Any, what: str, rows: int) -> Any:
    """One value for each row. A single value serves for all."""
    if type(value) is np.ndarray and value.shape == (rows,) and value.dtype.kind in "biuf":
        return _numbers(value)
    if isinstance(value, pd.DataFrame | np.ndarray) and value.ndim == 2 and value.shape[1] == 1:
        value = np.asarray(value)[:, 0]
    if np.ndim(value) > 1 or isinstance(value, Mapping) or callable(value) or value is None:
        raise ModelError(
            f"{what} must be one column of values, not a {type(value).__name__} of shape {np.shape(value)}."
        )
    column = plain(
        value if hasattr(value, "dtype") and not isinstance(value, np.ndarray | np.generic) else _series(value, rows)
    )
    if len(column) != rows:
        raise ModelError(f"{what} has {len(column)} values, but there are {rows} rows. Give one for each row.")
    return column


def _series(value: Any, rows: int) -> pd.Series:
    return pd.Series(value if np.ndim(value) else np.repeat(value, rows))


def as_numeric(value: Any, what: str, labels: pd.Index) -> Array:
    """A column of floats, in which NaN is missing."""
    column = as_column(value, what, len(labels))
    if isinstance(column, pd.Categorical) or column.dtype.kind not in "biuf":
        values = pd.Series(np.asarray(column, dtype=object)).dropna()
        odd = values[pd.to_numeric(values, errors="coerce").isna()].unique()
        found = f"it holds {some(odd, 3)}" if len(odd) else "it holds text or categories"
        raise ModelError(
            f"{what} must be numbers, but {found}. Convert it, with pd.to_numeric or a comparison like y == 'yes'."
        )
    numbers = column.astype(float)
    if np.isinf(numbers).any():
        raise ModelError(
            f"{what} is infinite in {rows_named(labels, np.isinf(numbers))}. Correct it; is it the log of 0?"
        )
    return numbers


def as_codes(value: Any, what: str, rows: int) -> tuple[Array, pd.Index, pd.Index | None]:
    """Each row's place among the distinct labels (-1 if missing), those labels, and a categorical's levels."""
    column = as_column(value, what, rows)
    codes, distinct = pd.factorize(column)
    return codes, as_labels(distinct), as_labels(column.categories) if isinstance(column, pd.Categorical) else None
