"""R's functions that make factors and text, and that turn those into numbers and dates."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import EntryError, ModelError, some, warn
from gmrfkit.formula.operators import State, as_vector, like, times_in, truths
from gmrfkit.inputs.columns import (
    FACTOR,
    LOGICAL,
    NUMBER,
    TIME,
    as_floats,
    distinct_labels,
    kind_of,
    not_numbers,
    read_column,
    with_levels,
)
from gmrfkit.inputs.labels import as_labels, as_text, match
from gmrfkit.inputs.options import as_flag, as_numbers
from gmrfkit.inputs.times import in_days, read_times

_MOST_COMBINATIONS = 1_000_000


def levels_seen(column: Any) -> pd.Index:
    """In a factor's own order, and otherwise sorted."""
    found = pd.factorize(pd.Series(column), sort=True)[1]
    return as_labels(found.astype(bool) if kind_of(column) == LOGICAL else found)


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: Any = None, *, _state: State) -> pd.Categorical:
    """Without `levels`, a label that the fit has not seen becomes a further level."""
    column = as_vector(x)
    if "levels" not in _state:
        _state["levels"] = levels_seen(column) if levels is None else as_labels(as_vector(levels))
    known = _state["levels"]
    is_ordered = levels is not None or labels is not None or bool(getattr(column, "ordered", False))
    found = with_levels(column, known, is_ordered or (ordered is not None and as_flag(ordered, "ordered")))
    if (levels is not None or labels is not None) and len(new := found.categories[len(known) :]):
        raise EntryError.of(new, f"the levels do not include {some(new)}. Add them.")
    if labels is None:
        return found
    if len(names := as_labels(as_vector(labels))) != len(known):
        raise ModelError(f"there are {len(known)} levels ({some(known)}), but {len(names)} labels.")
    merged, distinct = names.factorize()
    return pd.Categorical.from_codes(np.append(merged, -1)[found.codes], distinct, ordered=True)


def as_factor(x: Any, *, _state: State) -> pd.Categorical:
    """Unlike `factor`, it keeps a factor's unused levels."""
    return x if isinstance(x, pd.Categorical) else factor(x, _state=_state)


def relevel(x: Any, ref: Any, *, _state: State) -> pd.Categorical:
    if "levels" not in _state:
        levels = as_labels(x.categories) if isinstance(x, pd.Categorical) else levels_seen(as_vector(x))
        place = _reference(levels, ref)
        _state["levels"] = levels[[place]].append(levels.delete(place))
    return with_levels(as_vector(x), _state["levels"])


def _reference(levels: pd.Index, ref: Any) -> int:
    """As in R, a number is a level's place. One that can be no place is a label."""
    (labelled,) = match(levels, as_labels(as_vector(ref)))
    if kind_of(ref) == NUMBER and ref in range(1, len(levels) + 1):
        if labelled not in (-1, ref - 1):
            warn(
                f"ref={ref:g} of relevel is read as in R, as the place of the level {levels[int(ref) - 1]}. For the "
                f'level {ref:g}, write ref="{ref:g}"; to keep this one, ref="{levels[int(ref) - 1]}".'
            )
        return int(ref) - 1
    if labelled < 0:
        raise ModelError(f"ref is {some([ref])}, which is not among the levels {some(levels)}.")
    return int(labelled)


def as_numeric(x: Any, *, _state: State) -> Any:
    """A factor's codes, a date's days since the start of 1970, or the numbers that text spells."""
    if kind_of(x) == FACTOR:
        levels: pd.Index = _state.setdefault("levels", as_labels(x.categories))
        codes = with_levels(x, levels).codes
        if len(new := x[codes >= len(levels)].unique()):
            raise ModelError(
                f"the fit has no code for {some(new)}. For a level's own effect, use the factor itself as the index "
                "of f(); for the numbers that the levels spell, as.numeric(as.character(x))."
            )
        return np.where(codes < 0, np.nan, codes + 1.0)
    if (times := times_in(x, _state)) is not None:
        return like(x, in_days(times))
    if np.ndim(x) > 1 or kind_of(x) in (NUMBER, LOGICAL):
        return as_floats(x)
    column = as_vector(x)
    numbers = pd.to_numeric(pd.Series(column), errors="coerce").to_numpy(float)
    if (np.isnan(numbers) & ~pd.isna(column)).any():
        if np.isnan(numbers).all() and any(character.isdigit() for character in str(column[0])):
            read_times(distinct_labels(column)[1])  # this names the entry that is no date
        raise not_numbers(column, "it")
    return like(x, numbers)


def as_date(x: Any, format: str | None = None, *, _state: State) -> Any:
    if format is not None and kind_of(x) != TIME:
        return like(x, read_column(pd.to_datetime(as_text(as_vector(x)), format=format)))
    if kind_of(x) == NUMBER:
        return like(x, read_column(pd.to_datetime(as_vector(x), unit="D")))
    if (times := times_in(x, _state)) is None:
        found = read_times(distinct_labels(as_vector(x))[1])[0]
        raise ModelError(f'{some(found, 3)} are no dates. Give their format, as in format="%Y%m%d".')
    return like(x, read_column(times.tz_localize(None).normalize() if isinstance(times, pd.DatetimeIndex) else times))


def as_character(x: Any) -> Any:
    return like(x, as_text(as_vector(x)))


def paste(*parts: Any, sep: str = " ") -> Any:
    """A row with a missing part is missing."""
    texts = np.broadcast_arrays(*(as_text(as_vector(part)) for part in parts))
    joined = np.array([None if None in row else sep.join(row) for row in zip(*texts, strict=True)], dtype=object)
    return joined if any(map(np.ndim, parts)) else joined[0]


def in_case(change: Callable[[str], str], x: Any) -> Any:
    return like(x, np.array([one and change(one) for one in as_text(as_vector(x))], dtype=object))


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: int = 3,
    ordered_result: Any = False,
    *,
    _state: State,
) -> Any:
    """The interval that each value is in, or NA. One number as `breaks` is a count of equal intervals."""
    values, is_right = np.asarray(as_floats(x)), as_flag(right, "right")
    if "edges" not in _state:
        _state["edges"] = _edges(values, as_numbers(breaks, "breaks"))
    edges, is_closed = _state["edges"], as_flag(include_lowest, "include.lowest")
    codes = np.searchsorted(edges, values, "left" if is_right else "right") - 1
    if is_closed:
        codes[values == edges[0 if is_right else -1]] = 0 if is_right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is None:
        each = (
            [f"{edge:.{digits}g}".replace("inf", " Inf").replace("- ", "-") for edge in edges + 0.0]
            for digits in range(int(dig_lab), 18)
        )
        ends = next(texts for texts in each if len(set(texts)) == len(edges))
        labels = [f"({a},{b}]" if is_right else f"[{a},{b})" for a, b in pairwise(ends)]
        if is_closed:
            labels[0 if is_right else -1] = f"[{labels[0 if is_right else -1][1:-1]}]"
    if len(names := as_labels(as_vector(labels))) != len(edges) - 1:
        raise ModelError(f"there are {len(edges) - 1} intervals, but {len(names)} labels.")
    merged, distinct = names.factorize()
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, ordered=True)


def _edges(values: Array, breaks: Array) -> Array:
    if len(breaks) != 1:
        if len(edges := np.unique(breaks[~np.isnan(breaks)])) < max(len(breaks), 2):
            raise ModelError("its breaks must be distinct numbers.")
        return edges
    if not 2 <= breaks[0] <= _MOST_COMBINATIONS:
        raise ModelError(f"breaks must be the ends of the intervals, or a count from 2 to {_MOST_COMBINATIONS:,}.")
    low, high = np.nanmin(values), np.nanmax(values)
    margin = (high - low or abs(low) or 1.0) / 1000
    edges = np.linspace(*((low, high) if low < high else (low - margin, high + margin)), int(breaks[0]) + 1)
    edges[[0, -1]] = low - margin, high + margin
    return edges


def interaction(*parts: Any, drop: Any = False, sep: str = ".", lex_order: Any = False, _state: State) -> Any:
    """A level for each combination, in which the first part changes fastest unless `lex_order`."""
    columns = [as_vector(part) for part in parts]
    if "levels" not in _state:
        each = [
            column if isinstance(column, pd.Categorical) else with_levels(column, levels_seen(column))
            for column in columns
        ]
        codes, sizes = np.array([one.codes for one in each]), [len(one.categories) for one in each]
        if as_flag(drop, "drop"):
            combinations = np.unique(codes[:, (codes >= 0).all(axis=0)], axis=1)
        elif math.prod(sizes) > _MOST_COMBINATIONS:
            raise ModelError(f"it has {math.prod(sizes):,} combinations. Keep those that occur, with drop=TRUE.")
        else:
            combinations = np.indices(sizes).reshape(len(sizes), -1)
        combinations = combinations if as_flag(lex_order, "lex.order") else combinations[:, np.lexsort(combinations)]
        levels = pd.Index(paste(*(one.categories[own] for one, own in zip(each, combinations, strict=True)), sep=sep))
        if not levels.is_unique:
            raise ModelError(
                f"two combinations would both be called {some(levels[levels.duplicated()], 1)}. Choose another "
                'separator, as in interaction(a, b, sep="|").'
            )
        _state["levels"] = levels
    return with_levels(paste(*columns, sep=sep), _state["levels"])


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """A factor gives its labels."""
    chosen, sides = truths(test), [as_vector(side) for side in (yes, no)]
    kinds = {kind_of(side) for side in sides if not pd.isna(side).all()}
    if kinds <= {NUMBER, LOGICAL} and kinds != {LOGICAL}:
        values = np.where(np.isnan(chosen), np.nan, np.where(chosen == 1, *map(as_floats, sides)))
    else:
        objects = (pd.Series(side).astype(object).to_numpy() for side in sides)
        values = read_column(np.where(np.isnan(chosen), None, np.where(chosen == 1, *objects)))
    return values if any(map(np.ndim, (test, yes, no))) else values[0]
