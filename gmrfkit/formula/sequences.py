"""R's functions that make vectors, lists and matrices, mostly for the options of `f()`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some, unknown
from gmrfkit.inputs.options import as_integer

LONGEST_SEQUENCE = 50_000_000


def _length(count: Any) -> int:
    if count > LONGEST_SEQUENCE:
        raise ModelError(f"a sequence of {count:,.0f} values is past the limit of {LONGEST_SEQUENCE:,}.")
    return int(count)


def colon(start: Any, stop: Any) -> Array:
    return seq(start, stop, 1 if stop >= start else -1)


def seq(start: Any = 1, to: Any = None, by: Any = None, length_out: Any = None, **named: Any) -> Array:
    start, length_out = named.pop("from", start), named.pop("length", named.pop("len", length_out))
    if named:
        raise TypeError(f"unexpected argument {some(named)}")
    if length_out is not None:
        count = _length(length_out)
        return start + (by or 1) * np.arange(count) if to is None else np.linspace(start, to, count)
    if by is None:
        return colon(1, start) if to is None else colon(start, to)
    return start + by * np.arange(_length(math.floor((to - start) / by + 1e-10) + 1))


def rep(x: Any, times: Any = 1, each: int = 1, length_out: int | None = None) -> Array:
    _length(np.size(x) * float(each) * float(np.max(times)))
    values = np.repeat(np.ravel(x), int(each))
    if length_out is not None:
        return np.resize(values, _length(length_out))
    return np.tile(values, int(times)) if np.ndim(times) == 0 else np.repeat(values, np.asarray(times, dtype=int))


def combine(*values: Any, **named: Any) -> Any:
    if named:
        return make_list(*values, **named)
    parts = [np.ravel(value) for value in values if value is not None]
    if any(part.dtype.kind not in "biuf" for part in parts):
        parts = [part.astype(object) for part in parts]
    return np.concatenate(parts) if parts else None


def make_list(*values: Any, **named: Any) -> Any:
    if values and named:
        raise ModelError("give a name to every entry of list(), or to none.")
    return list(values) if values else named


def entry_of(whole: Any, key: Any, is_column: bool) -> Any:
    """Of a list, a table or a matrix: by name, or by its place from 1."""
    names = list(whole) if isinstance(whole, Mapping) else list(getattr(whole, "columns", ()))
    if isinstance(key, str):
        if names and key not in names:
            raise unknown("entry", key, names)
        if isinstance(whole, np.ndarray) and not whole.dtype.names:
            raise ModelError("an array has no names. Give a DataFrame, or the column's number from 1.")
        return whole[key]
    if not names and (np.ndim(whole) == 2 and not isinstance(whole, list | tuple)) != is_column:
        raise ModelError("write x[, j] for a column of a matrix, and x[[j]] for an entry of a list.")
    place, count = as_integer(key, "the subscript", 1), len(names) or (whole.shape[1] if is_column else len(whole))
    if place > count:
        raise ModelError(f"the subscript is {place}, but there are {count} to choose from.")
    if names:
        return whole[names[place - 1]]
    if sp.issparse(whole):
        return sp.csc_array(whole)[:, [place - 1]].toarray().ravel()
    return np.asarray(whole)[:, place - 1] if is_column else getattr(whole, "iloc", whole)[place - 1]


def matrix(data: Any = math.nan, nrow: int | None = None, ncol: int | None = None, byrow: bool = False) -> Array:
    values = np.ravel(data, order="F")
    rows = int(nrow) if nrow else -(-len(values) // int(ncol or 1))
    columns = int(ncol) if ncol else -(-len(values) // rows)
    if (rows * columns) % len(values):
        raise ValueError(f"{len(values)} values do not fill {rows} x {columns}")
    return np.resize(values, _length(rows * columns)).reshape((rows, columns), order="C" if byrow else "F")


def diag(x: Any) -> Any:
    if np.ndim(x) == 2:
        return x.diagonal()
    return sp.diags_array(np.ones(_length(x)) if np.ndim(x) == 0 else np.asarray(x, dtype=float), format="csr")
