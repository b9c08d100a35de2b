"""R's operators, on columns of any kind. Text that spells dates is dates here, as it is in an index."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import EntryError, ModelError, some
from gmrfkit.inputs.columns import (
    FACTOR,
    LOGICAL,
    NUMBER,
    TEXT,
    TIME,
    as_floats,
    distinct_labels,
    kind_of,
    read_column,
    read_sequence,
)
from gmrfkit.inputs.labels import as_labels, as_text, match
from gmrfkit.inputs.times import NUMBERS, AmbiguousDates, in_days, read_times

State = dict[str, Any]  # what one call in a formula has learnt from the fit's rows
Binary = Callable[[Any, Any], Any]


def as_vector(value: Any) -> Any:
    """A column, or a single value as a column of one row."""
    return read_sequence(value if np.ndim(value) else [np.asarray(value, dtype=object)[()]])


def like(value: Any, column: Any) -> Any:
    """The `column`, or its one entry if `value` is a single value."""
    return column if np.ndim(value) else column[0]


def times_in(value: Any, state: State, key: str = "spelling", hint: str | None = None) -> pd.Index | None:
    """The value as dates, periods or durations, if it is or spells such. The fit's rows decide that."""
    if np.ndim(value) > 1 or kind_of(value) in (NUMBER, LOGICAL) or state.get(key) is False:
        return None
    column = as_vector(value)
    if kind_of(column) == TIME and not isinstance(column, np.ndarray):
        return pd.Index(column)
    codes, labels = distinct_labels(column)
    try:
        if key not in state and not any(character.isdigit() for label in labels[:9] for character in str(label)):
            raise EntryError
        times, spelling = read_times(labels, state.get(key) or hint)
    except EntryError:
        if key in state:
            raise
        times, spelling = labels, NUMBERS
    state.setdefault(key, spelling != NUMBERS and times.dtype.kind not in "if" and spelling)
    return None if state[key] is False else times.take(codes, allow_fill=True, fill_value=pd.NaT)


def truths(value: Any) -> Array:
    """1, 0 or NaN. As in R, any number but 0 is true."""
    numbers = np.asarray(as_floats(value))
    return np.where(np.isnan(numbers), np.nan, numbers != 0)


def logical(values: Any, missing: Any) -> Any:
    values, missing = np.broadcast_arrays(np.asarray(values, bool), missing)
    if not missing.any():
        return values.copy()[()]
    return (
        pd.arrays.BooleanArray(values.copy(), missing.copy())
        if values.ndim == 1
        else np.where(missing, np.nan, values)[()]
    )


def _both_times(left: Any, right: Any, state: State) -> list[pd.Index | None]:
    """A single date is read as the column's dates are spelt, if it can be."""
    sides = {"left": left, "right": right}
    first, second = sorted(sides, key=lambda side: -np.ndim(sides[side]))
    found = {first: times_in(sides[first], state, first)}
    found[second] = times_in(sides[second], state, second, state.get(first) or None)
    return [found["left"], found["right"]]


def _in_common(left: pd.Index, right: pd.Index) -> list[Array]:
    """In days. Beside a period a date is its period, and beside a date without a time zone, the local time."""
    pair = [left, right]
    for own, other in ((0, 1), (1, 0)):
        if getattr(pair[own], "tz", None) is not None and getattr(pair[other], "tz", None) is None:
            pair[own] = pair[own].tz_localize(None)
        if isinstance(pair[own], pd.DatetimeIndex) and isinstance(pair[other], pd.PeriodIndex):
            pair[own] = pair[own].to_period(pair[other].freq)
    return [in_days(one) for one in pair]


def _comparable(left: Any, right: Any, state: State, is_ordering: bool) -> list[Any]:
    """Two arrays of numbers, or of text, that compare as the values do."""
    kinds = {kind_of(left), kind_of(right)}
    if kinds <= {NUMBER, LOGICAL}:
        return [as_floats(left), as_floats(right)]
    ranked = [one for one in (left, right) if isinstance(one, pd.Categorical) and one.ordered]
    if is_ordering and ranked and kinds != {FACTOR, TIME}:
        return [_ranks(one, as_labels(ranked[0].categories)) for one in (left, right)]
    try:
        times = _both_times(left, right, state)
    except AmbiguousDates:
        typed = [as_text(as_vector(one)) for one in sorted((left, right), key=np.size)]
        if is_ordering or not pd.Index(typed[0]).isin(typed[1]).all():
            raise
        state["left"] = state["right"] = False  # both are spelt alike, so it does not matter how
        times = [None, None]
    dates = [one for one in times if one is not None and one.dtype.kind != "m"]
    if len(dates) == 2:
        return [like(value, days) for value, days in zip((left, right), _in_common(*dates), strict=True)]
    if dates and (is_ordering or TIME in kinds):
        other = right if times[0] is not None else left
        odd = read_times(distinct_labels(as_vector(other))[1])[0]  # this raises for the entry that is no date
        raise ModelError(f'dates cannot be compared with {some(odd, 2)}. Write a date, as in "2020-03-15".')
    if TIME in kinds:
        return [as_floats(left), as_floats(right)]
    if is_ordering and FACTOR in kinds:
        raise ModelError(
            "a factor without an order has no < or >. Give it one with factor(x, levels=c(...)), or compare "
            "as.numeric(as.character(x))."
        )
    if NUMBER in kinds:
        return [_spelt_numbers(one, is_ordering) for one in (left, right)]
    return [like(one, as_text(as_vector(one), "")) for one in (left, right)]


def _ranks(value: Any, levels: pd.Index) -> Any:
    codes, labels = distinct_labels(as_vector(value))
    if ((places := match(levels, labels)) < 0).any():
        raise ModelError(f"{some(labels[places < 0])} is not among the ordered levels {some(levels)}.")
    return like(value, np.append(places, np.nan)[codes])


def _spelt_numbers(value: Any, is_ordering: bool) -> Any:
    """A label that spells no number equals none."""
    codes, labels = distinct_labels(as_vector(value))
    numbers = np.asarray(pd.to_numeric(labels.astype(object), errors="coerce"), dtype=float)
    if is_ordering and np.isnan(numbers).any():
        odd = labels[np.isnan(numbers)]
        raise EntryError.of(odd, f"{some(odd, 3)} cannot be compared with a number. Correct or drop those rows.")
    return like(value, np.append(numbers, np.nan)[codes])


def _compare(compare: Binary, left: Any, right: Any, *, _state: State) -> Any:
    """A comparison with a missing value is missing."""
    left, right = read_sequence(left), read_sequence(right)
    pair = _comparable(left, right, _state, compare not in (operator.eq, operator.ne))
    return logical(compare(*pair), np.asarray(pd.isna(left)) | np.asarray(pd.isna(right)))


def _is_in(x: Any, table: Any, *, _state: State) -> Any:
    column = as_vector(x)
    listed = as_vector(np.ravel(table) if np.ndim(table) > 1 else table)
    own, others = _comparable(column, listed[~np.asarray(pd.isna(listed))], _state, False)
    return like(x, np.where(pd.isna(column), pd.isna(listed).any(), pd.Index(own).isin(pd.Index(others).dropna())))


def _connect(decisive: float, left: Any, right: Any) -> Any:
    """FALSE & NA is FALSE, and TRUE | NA is TRUE."""
    first, second = truths(left), truths(right)
    is_decided = (first == decisive) | (second == decisive)
    return logical(is_decided == bool(decisive), ~is_decided & (np.isnan(first) | np.isnan(second)))


def negated(value: Any) -> Any:
    values = truths(value)
    return logical(values == 0, np.isnan(values))


def _compute(compute: Binary, left: Any, right: Any) -> Any:
    """In floating point, so that a square of integers cannot overflow and TRUE + TRUE is 2."""
    return compute(as_floats(left), as_floats(right))


def _add(sign: int, left: Any, right: Any, *, _state: State) -> Any:
    """Dates differ by days, and move by days. Two texts add up to a longer one, as in Python."""
    left, right = read_sequence(left), read_sequence(right)
    if sign > 0 and kind_of(left) == kind_of(right) == TEXT and not np.any(pd.isna(left) | pd.isna(right)):
        return left + right
    first, second = (None if one is None or one.dtype.kind == "m" else one for one in _both_times(left, right, _state))
    if first is not None and second is not None and sign < 0:
        days = operator.sub(*_in_common(first, second))
        return days if np.ndim(left) or np.ndim(right) else days[0]
    if first is None and (second is None or sign < 0):
        return as_floats(left) + sign * as_floats(right)
    dates, shift = (second, as_floats(left)) if first is None else (first, sign * as_floats(right))
    assert dates is not None
    dates = dates.repeat(np.size(shift)) if len(dates) == 1 else dates
    moved = read_column(
        dates + (np.asarray(shift, int) if isinstance(dates, pd.PeriodIndex) else pd.to_timedelta(shift, "D"))
    )
    return moved if np.ndim(left) or np.ndim(right) else moved[0]


_ARITHMETIC = {"*": operator.mul, "/": operator.truediv, "^": operator.pow, "**": operator.pow}
_ARITHMETIC |= {"%%": operator.mod, "%/%": operator.floordiv, "%*%": operator.matmul}
_COMPARISONS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_COMPARISONS |= {"==": operator.eq, "!=": operator.ne}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": partial(_add, 1),
    "-": partial(_add, -1),
    **{symbol: partial(_compute, compute) for symbol, compute in _ARITHMETIC.items()},
    **{symbol: partial(_compare, compare) for symbol, compare in _COMPARISONS.items()},
    "&": partial(_connect, 0.0),
    "|": partial(_connect, 1.0),
    "%in%": _is_in,
}
