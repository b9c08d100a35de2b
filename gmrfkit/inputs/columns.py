"""A column is read once, into one of a few kinds, whatever held it. All that follows sees only those.

| Kind | Held as |
| number | an array of float64 or int64, with NaN for a missing value |
| logical | an array of bool, or a `BooleanArray` if a value is missing |
| factor | a `Categorical`, whose levels have an order |
| text | an array of objects, with None for a missing value |
| time | a pandas array of dates, periods or durations, or an array of `datetime.date` objects |
"""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.errors import EntryError, ModelError, naming_rows, rows_named, some
from gmrfkit.inputs.labels import as_labels, match
from gmrfkit.inputs.times import as_dates, in_days, read_times

NUMBER, LOGICAL, FACTOR, TEXT, TIME = "number", "logical", "factor", "text", "time"
TOTALS = ("total", "totals", "grand total", "sum", "all", "overall", "gesamt", "summe", "insgesamt", "totale", "totaal")
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "integer-na", "empty")
_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


def read_column(value: Any) -> Any:
    """A copy of any library's column, in its kind. What is no column, as a list or a matrix, is left as it is."""
    library = type(value).__module__.partition(".")[0]
    if library == "polars" and hasattr(value, "dtype"):
        if type(value.dtype).__name__ == "Enum":
            return pd.Categorical(value.to_list(), value.dtype.categories.to_list(), ordered=True)
        value = pd.Series(value.to_numpy() if value.dtype.is_numeric() else value.to_list())
    elif library == "pyarrow" and hasattr(value, "type") and hasattr(value, "to_pandas"):
        value = value.to_pandas()
    elif library == "xarray" and np.ndim(value) == 1:
        value = value.to_numpy()
    if isinstance(value, np.ma.MaskedArray) and value.ndim == 1:
        value = pd.Series(value.data).mask(np.ma.getmaskarray(value))
    if not isinstance(value, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray) or value.ndim != 1:
        return value
    if isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf":
        return _numbers(np.asarray(value))
    column = pd.Series(value)
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return column.array.copy()
    if column.dtype.kind in "Mm" and not isinstance(column.dtype, pd.ArrowDtype):
        return column.array.copy()
    if column.dtype.kind in "biuf":
        return _with_gaps(column)
    return _of_objects(column.to_numpy(dtype=object, na_value=None, copy=True))


def _numbers(values: Array) -> Array:
    return values.astype({"b": bool, "f": float}.get(values.dtype.kind, np.int64))


def _with_gaps(column: pd.Series) -> Any:
    if not column.hasnans:
        return _numbers(column.to_numpy())
    return column.astype("boolean").array.copy() if column.dtype.kind == "b" else column.to_numpy(float, True, np.nan)


def _of_objects(values: Array) -> Any:
    kind = pd.api.types.infer_dtype(values)
    if kind == "integer" and not pd.isna(values).any():
        fits = -(2**63) <= values.min() <= values.max() < 2**63
        return values.astype(np.int64) if fits else values
    if kind in _NUMERIC_OBJECTS:
        return np.where(pd.isna(values), np.nan, values).astype(float)
    if kind == "boolean":
        return _with_gaps(pd.Series(values, dtype="boolean"))
    if kind in ("datetime", "datetime64"):
        return as_dates(values).array
    if kind in ("period", "timedelta"):
        return pd.Index(values.tolist()).array
    return np.array([one and one.decode() for one in values], object) if kind == "bytes" else values


def read_sequence(value: Any) -> Any:
    """As `read_column`, where a list, a tuple or a range of single values is a column too."""
    if isinstance(value, range):
        return np.arange(value.start, value.stop, value.step)
    if isinstance(value, list | tuple) and len(value) and all(map(pd.api.types.is_scalar, value)):
        value = np.fromiter(value, object, len(value))
    return read_column(value)


def kind_of(value: Any) -> str:
    """Of a column that has been read, or of a single value."""
    if isinstance(value, pd.Categorical):
        return FACTOR
    if isinstance(value, datetime.date | datetime.timedelta | pd.Period | pd.arrays.PeriodArray):
        return TIME
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    if dtype.kind == "O" and np.ndim(value) == 1:
        first = next((one for one in value if one is not None), None)
        return TIME if isinstance(first, datetime.date) and pd.api.types.infer_dtype(value) == "date" else TEXT
    return {"b": LOGICAL, "i": NUMBER, "u": NUMBER, "f": NUMBER, "M": TIME, "m": TIME}.get(dtype.kind, TEXT)


def rows_in(value: Any) -> int | None:
    """Of a column, a matrix, or a dict of columns; None for anything else."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Mapping):
        counts = {rows_in(one) for one in value.values()}
        return counts.pop() if len(counts) == 1 else None
    if isinstance(value, list | tuple | range):
        return len(value)
    shape = getattr(value, "shape", None)
    return shape[0] if isinstance(shape, tuple) and shape else None


def as_floats(value: Any) -> Any:
    """Numbers of any shape, for arithmetic. A duration is in days, and a factor of numbers is those numbers."""
    if sp.issparse(value):
        return sp.csr_array(value)
    if isinstance(value, pd.arrays.BooleanArray):
        return value.to_numpy(float, na_value=np.nan)
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        return array.astype(float)[()]
    if array.dtype.kind == "m":
        return in_days(array.ravel()).reshape(array.shape)[()]
    entries = pd.Series(array.ravel(), dtype=object).dropna()
    if pd.api.types.infer_dtype(entries) in (*_NUMERIC_OBJECTS, "boolean"):
        return np.where(pd.isna(array), np.nan, array).astype(float)[()]
    raise not_numbers(value, "it")


def not_numbers(column: Any, what: str) -> ModelError:
    if kind_of(column) == TIME:
        return ModelError(f"{what} must be numbers, but it holds dates. For days, write as.numeric() round it.")
    values = pd.Series(np.asarray(column, dtype=object).ravel()).dropna()
    odd = values[pd.to_numeric(values, errors="coerce").isna()].unique()
    if not len(odd):
        return ModelError(
            f"{what} must be numbers, but it holds them as text or categories. Write as.numeric(as.character()) "
            "round it, or convert it with pd.to_numeric."
        )
    problem = f"{what} must be numbers, but it holds {some(odd, 3)}."
    if 2 * len(odd) < values.nunique():
        return EntryError.of(odd, f"{problem} Correct or drop those rows.")
    return EntryError.of(odd, f"{problem} Compare it, as in y == 'yes'; or take its codes, as.numeric(factor(y)).")


def refuse_stray_text(column: Any, what: str, are_labels: bool) -> None:
    """Text that is numbers but for a few rows is no factor. Among labels, only a total or a header is out of place."""
    counts = pd.Series(column).value_counts()
    odd = counts[pd.to_numeric(pd.Series(counts.index, dtype=object), errors="coerce").isna().to_numpy()]
    if not 0 < len(odd) < len(counts):
        return
    is_rare = len(counts) > 2 * len(odd) and (odd.sum() <= counts.sum() // 20 or odd.max() == 1)
    is_total = all(str(label).strip().lower() in TOTALS for label in odd.index)
    if list(odd.index) == [what] or (is_rare and (is_total or not are_labels)):
        raise EntryError.of(
            odd.index,
            f"{what} is numbers but for {some(odd.index, 3)}. Correct or drop those rows; or, if these are all "
            f"labels, write factor({what}).",
        )


def as_column(value: Any, what: str, rows: int) -> Any:
    """One value for each row. A single value serves for all."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, pd.DataFrame | np.ndarray) and value.ndim == 2 and value.shape[1] == 1:
        value = np.asarray(value)[:, 0]
    column = read_sequence(value)
    if np.ndim(column) > 1 or isinstance(value, Mapping) or callable(value) or value is None:
        raise ModelError(
            f"{what} must be one column of values, not a {type(value).__name__} of shape {np.shape(value)}."
        )
    if not np.ndim(column):
        column = read_column(pd.Series([np.asarray(value)[()]]))[np.zeros(rows, int)]
    if len(column) != rows:
        raise ModelError(f"{what} has {len(column)} values, but there are {rows} rows. Give one for each row.")
    return column


def as_numeric(value: Any, what: str, labels: pd.Index) -> Array:
    """A column of floats, in which NaN is missing."""
    column = as_column(value, what, len(labels))
    if isinstance(column, pd.Categorical) or column.dtype.kind not in "biufm":
        with naming_rows(labels, lambda: {"It": column}):
            raise not_numbers(column, what)
    numbers = as_floats(column)
    if np.isinf(numbers).any():
        raise ModelError(
            f"{what} is infinite in {rows_named(labels, np.isinf(numbers))}. Correct it; is it the log of 0?"
        )
    return numbers


def distinct_labels(column: Any) -> tuple[Array, pd.Index]:
    """Each row's place among the distinct labels, or -1 if it is missing; and those labels."""
    codes, distinct = pd.factorize(column)
    return codes, as_labels(distinct.astype(bool) if kind_of(column) == LOGICAL else distinct)


def with_levels(column: Any, levels: pd.Index, ordered: bool = False) -> pd.Categorical:
    """Labels that are not among the `levels` become further ones, after them."""
    codes, distinct = distinct_labels(column)
    places = match(levels, distinct) if len(distinct) else np.empty(0, int)
    if (new := places < 0).any():
        places[new], levels = len(levels) + np.arange(new.sum()), levels.append(distinct[new])
    return pd.Categorical.from_codes(np.append(places, -1)[codes], levels, ordered)


@dataclass(frozen=True)
class Kind:
    """What a column was in the fit, so that new rows mean the same however they are held.

    `labels` are a factor's levels, the distinct texts, or one time.
    """

    name: str
    labels: pd.Index | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: Any) -> Kind:
        name = kind_of(column) if np.ndim(column) == 1 else "matrix"
        if name == FACTOR:
            return cls(name, as_labels(column.categories), bool(column.ordered))
        if name == TEXT:
            return cls(name, distinct_labels(column)[1])
        return cls(name, pd.Index(column).dropna()[:1] if name == TIME else None)

    def conformed(self, column: Any) -> Any:
        """As far as that can be done. What cannot be is refused where it is used, or is a new label."""
        kind = kind_of(column) if np.ndim(column) == 1 else "matrix"
        if "matrix" in (kind, self.name) or (kind == self.name and self.labels is None):
            return column
        if self.labels is not None and self.name != TIME:
            factor = with_levels(column, self.labels, self.ordered)
            return factor if self.name == FACTOR else pd.Series(factor).astype(object).to_numpy(object, na_value=None)
        codes, distinct = distinct_labels(column)
        converted = self._converted(distinct)
        values = distinct if converted is None else converted
        return read_column(pd.Series(values).reindex(codes)) if len(values) else np.full(len(codes), np.nan)

    def _converted(self, labels: pd.Index) -> pd.Index | None:
        if self.name == LOGICAL:
            truths = [_TRUTHS.get(str(label).strip().lower()) for label in labels]
            return None if None in truths else pd.Index(truths, dtype="boolean")
        if self.name == NUMBER:
            if labels.dtype.kind in "Mm":
                return None
            numbers = pd.Index(pd.to_numeric(labels.astype(object), errors="coerce"))
            return None if numbers.hasnans else numbers.astype(float if numbers.dtype == bool else numbers.dtype)
        sample, times = self.labels, labels if labels.dtype.kind == "m" else read_times(labels)[0]
        if sample is None or not isinstance(times, pd.DatetimeIndex):
            return times
        if isinstance(sample, pd.PeriodIndex):
            return times.to_period(sample.freq)
        if sample.dtype == object:
            return pd.Index(times.date) if (times == times.normalize()).all() else times
        if (zone := getattr(sample, "tz", None)) is None and times.tz is None:
            return times
        if zone is None:
            raise ModelError("dates with a time zone are mixed with dates without one. Use one kind.")
        return times.tz_localize(zone) if times.tz is None else times.tz_convert(zone)
