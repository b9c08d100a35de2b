"""The constants and functions that formulas know, and how each treats the rows of a column."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from gmrfkit.formula import factors, sequences, transforms
from gmrfkit.formula.operators import OPERATORS, State, as_vector, negated, times_in
from gmrfkit.inputs.columns import as_floats, read_column
from gmrfkit.inputs.options import as_flag

RESERVED: dict[str, Any] = {"TRUE": True, "FALSE": False, "True": True, "False": False, "NULL": None, "None": None}
CONSTANTS: dict[str, Any] = {"T": True, "F": False, "NA": math.nan, "NaN": math.nan, "Inf": math.inf, "pi": math.pi}


class Reads(Enum):
    ROWS = "row by row, in all its arguments"
    FIRST = "row by row in its first argument; the others are settings"
    WHOLE = "whole columns, for all that is known"


@dataclass(frozen=True)
class Function:
    """One that has the parameter `_state` is handed a dict, in which it keeps what it learns from the fit's rows."""

    apply: Callable[..., Any]
    reads: Reads
    is_ours: bool = True
    keeps_dots: bool = False  # in its keywords, which otherwise are Python's names

    @classmethod
    def foreign(cls, apply: Callable[..., Any]) -> Function:
        """NumPy's or the user's."""
        is_rowwise = apply is np.where or apply is np.clip or (isinstance(apply, np.ufunc) and not apply.signature)
        function = cls(apply, Reads.ROWS, is_ours=False)
        return function if is_rowwise or function._learns else cls(apply, Reads.WHOLE, is_ours=False)

    @cached_property
    def _learns(self) -> bool:
        is_python = inspect.isfunction(self.apply) or isinstance(self.apply, partial)
        return is_python and "_state" in inspect.signature(self.apply).parameters

    def __call__(self, arguments: Sequence[Any], keywords: Mapping[str, Any], state: State) -> Any:
        named = dict(keywords) if self.keeps_dots else {key.replace(".", "_"): one for key, one in keywords.items()}
        if self.is_ours:
            return self.apply(*arguments, **named, **{"_state": state} if self._learns else {})
        named = {key: _for_python(one) for key, one in named.items()} | ({"_state": state} if self._learns else {})
        result = self.apply(*map(_for_python, arguments), **named)
        return result if hasattr(result, "__formulaic_metadata__") else read_column(result)


def _for_python(value: Any) -> Any:
    """A copy, so that a function that works in place cannot change the column for other terms."""
    if isinstance(value, pd.arrays.BooleanArray):
        return as_floats(value)
    return value.copy() if type(value) is np.ndarray else value


def _elementary(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(as_floats(x))


def _parallel(plain: np.ufunc, skipping: np.ufunc) -> Callable[..., Any]:
    return lambda *x, na_rm=False: reduce(skipping if as_flag(na_rm, "na.rm") else plain, map(as_floats, x))


def _statistic(statistic: Callable[[pd.Series], Any], takes_many: bool = False) -> Callable[..., Any]:
    def compute(x: Any, *more: Any, na_rm: Any = False) -> Any:
        if more and not takes_many:
            raise TypeError("it takes one column")
        column = as_vector(sequences.combine(x, *more) if more or np.ndim(x) > 1 else x)
        times = times_in(column, {})
        values = pd.Series(as_floats(column) if times is None else times)
        return math.nan if values.hasnans and not as_flag(na_rm, "na.rm") else statistic(values)

    return compute


def _sort(x: Any, decreasing: Any = False) -> Any:
    return read_column(pd.Series(as_vector(x)).dropna().sort_values(ascending=not as_flag(decreasing, "decreasing")))


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: Any = False) -> Any:
    return (np.nanquantile if as_flag(na_rm, "na.rm") else np.quantile)(as_floats(x), as_floats(probs))


def _bind_columns(*columns: Any) -> Any:
    parts = [as_floats(one) if isinstance(one, pd.arrays.BooleanArray) else one for one in columns]
    return np.column_stack(np.broadcast_arrays(*parts) if max(map(np.ndim, parts)) < 2 else parts)


def _as_matrix(x: Any) -> Any:
    """A table keeps the names of its columns."""
    return x.toarray() if sp.issparse(x) else x if np.ndim(x) == 2 else np.reshape(as_floats(x), (-1, 1))


def _colon(left: Any, right: Any, *, _state: State) -> Any:
    """A sequence; or, of two columns, a level for each pair that occurs."""
    if np.size(left) == np.size(right) == 1 and "levels" not in _state:
        return sequences.colon(*(np.ravel(one)[0] for one in (left, right)))
    return factors.interaction(left, right, drop=True, sep=":", lex_order=True, _state=_state)


def _each(reads: Reads, functions: Mapping[str, Callable[..., Any]], keeps_dots: bool = False) -> dict[str, Function]:
    return {name: Function(apply, reads, keeps_dots=keeps_dots) for name, apply in functions.items()}


_ELEMENTARY = ("exp", "sqrt", "abs", "log2", "log10", "log1p", "sin", "cos", "tan", "floor")
_BY_ROW: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "cbind": _bind_columns,
    "interaction": factors.interaction,
    "paste": factors.paste,
    "paste0": partial(factors.paste, sep=""),
    "file.path": lambda *parts, fsep="/": factors.paste(*parts, sep=fsep),
    "tolower": partial(factors.in_case, str.lower),
    "toupper": partial(factors.in_case, str.upper),
    "as.matrix": _as_matrix,
    "as.character": factors.as_character,
    "as.numeric": factors.as_numeric,
    "as.integer": lambda x, *, _state: np.trunc(factors.as_numeric(x, _state=_state)),
    "is.na": lambda x: np.asarray(pd.isna(x))[()],
    "ifelse": factors.ifelse,
    "log": lambda x, base=math.e: np.log(as_floats(x)) / np.log(as_floats(base)),
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "rowSums": lambda x: np.ravel(as_floats(x).sum(axis=1)),
    "ceiling": _elementary(np.ceil),
    "qlogis": _elementary(special.logit),
    "plogis": _elementary(special.expit),
    **{name: _elementary(getattr(np, name)) for name in _ELEMENTARY},
}
_WITH_SETTINGS: dict[str, Callable[..., Any]] = {
    "factor": factors.factor,
    "ordered": partial(factors.factor, ordered=True),
    "as.factor": factors.as_factor,
    "relevel": factors.relevel,
    "as.Date": factors.as_date,
    "round": lambda x, digits=0: np.round(as_floats(x), int(digits)),
    "cut": factors.cut,
    "ns": transforms.natural_spline,
    "inla.group": transforms.inla_group,
    "scale": transforms.scale,
    "center": transforms.center,
    "standardize": transforms.standardize,
    "C": transforms.categorical,
    **{name: transforms.basis(name) for name in transforms.BASES},
}
_OF_WHOLE_COLUMNS: dict[str, Callable[..., Any]] = {
    "rep": sequences.rep,
    "seq": sequences.seq,
    "seq_len": lambda n: sequences.colon(1, n),
    "matrix": sequences.matrix,
    "diag": sequences.diag,
    "Diagonal": sequences.diag,
    "t": lambda x: x.T if np.ndim(x) == 2 else np.atleast_2d(x),
    "kronecker": lambda a, b: sp.kron(a, b, format="csr"),
    "rbind": lambda *rows: np.vstack(rows),
    "nrow": lambda x: np.shape(x)[0],
    "ncol": lambda x: np.shape(x)[1],
    "length": np.size,
    "unique": lambda x: read_column(pd.Series(as_vector(x)).unique()),
    "sort": _sort,
    "quantile": _quantile,
    "range": lambda x, na_rm=False: _quantile(x, [0, 1], na_rm),
    "sd": _statistic(pd.Series.std),
    "var": _statistic(pd.Series.var),
    **{name: _statistic(getattr(pd.Series, name)) for name in ("mean", "median")},
    **{name: _statistic(getattr(pd.Series, name), takes_many=True) for name in ("sum", "min", "max")},
}
_CONTAINERS: dict[str, Callable[..., Any]] = {
    "list": sequences.make_list,
    "dict": dict,
    "[]": lambda *items: list(items),
    "{}": lambda *entries: dict(zip(entries[::2], entries[1::2], strict=True)),
}
FUNCTIONS = {
    **_each(Reads.ROWS, _BY_ROW),
    **_each(Reads.FIRST, _WITH_SETTINGS),
    **_each(Reads.WHOLE, _OF_WHOLE_COLUMNS),
    **_each(Reads.ROWS, _CONTAINERS, keeps_dots=True),
    "c": Function(sequences.combine, Reads.WHOLE, keeps_dots=True),
}
BINARY = _each(Reads.ROWS, OPERATORS | {":": _colon}) | _each(Reads.FIRST, {s: OPERATORS[s] for s in ("%in%", "%*%")})
UNARY = _each(Reads.ROWS, {"(": lambda x: x, "+": lambda x: x, "-": lambda x: -1 * as_floats(x), "!": negated})
