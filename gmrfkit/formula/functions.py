"""The constants, operators and functions of R that formulas use."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some
from gmrfkit.inputs.labels import as_labels, match
from gmrfkit.inputs.options import as_choice, as_integer

LONGEST_SEQUENCE = 50_000_000

RESERVED: dict[str, Any] = {"TRUE": True, "FALSE": False, "True": True, "False": False, "NULL": None, "None": None}
CONSTANTS: dict[str, Any] = {
    "T": True,
    "F": False,
    "NA": math.nan,
    "NaN": math.nan,
    "Inf": math.inf,
    "pi": math.pi,
}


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


def factor(x: Any, levels: Any = None) -> pd.Categorical:
    codes, found = pd.factorize(pd.Series(x), sort=True)
    if levels is None:
        return pd.Categorical.from_codes(codes, as_labels(found))
    places = match(as_labels(levels), as_labels(found))
    if (places < 0).any():
        raise ModelError(f"the levels do not include {some(found[places < 0])}. Add them.")
    return pd.Categorical.from_codes(np.append(places, -1)[codes], as_labels(levels))


def relevel(x: Any, ref: Any) -> pd.Categorical:
    levels = list(factor(x).categories)
    first = levels.pop(levels.index(ref))
    return factor(x, [first, *levels])


def as_numeric(x: Any) -> Array:
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):  # R gives a factor's codes
        codes = pd.Categorical(x).codes
        return np.where(codes < 0, np.nan, codes + 1.0)
    return np.asarray(x, dtype=float)


def inla_group(x: Any, n: int = 25, method: str = "cut", idx_only: bool = False, *, _state: dict[str, Any]) -> Array:
    """Bin `x`, by equal widths or by quantiles, and give each value the median of its bin."""
    values = np.asarray(x, dtype=float)
    known = ~np.isnan(values)
    if "edges" not in _state:
        shares = np.linspace(0, 1, _length(as_integer(n, "n", 1)) + 1)[1:-1]
        by_width = as_choice(method, "method", ("cut", "quantile")) == "cut"
        low, high = values[known].min(), values[known].max()
        _state["edges"] = low + (high - low) * shares if by_width else np.unique(np.quantile(values[known], shares))
        _state["medians"] = pd.Series(values[known]).groupby(np.searchsorted(_state["edges"], values[known])).median()
    bins = np.searchsorted(_state["edges"], values)
    medians = _state["medians"].reindex(bins).to_numpy()
    return np.where(known, bins + 1.0 if idx_only else np.where(np.isnan(medians), values, medians), np.nan)


def _summary(statistic: Callable[[Any], Any]) -> Callable[..., Any]:
    """A statistic of a column keeps the value that it had in the fit when the formula is used to predict."""

    def summarise(*x: Any, na_rm: bool = False, _state: dict[str, Any]) -> Any:
        values = pd.Series(combine(*x))
        return _state.setdefault("value", statistic((values.dropna() if na_rm else values).to_numpy()))

    return summarise


def _where(test: Any, yes: Any, no: Any) -> Any:
    return pd.Series(np.where(test == 1, yes, no)).mask(np.asarray(pd.isna(test))).to_numpy()


def _logical(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A comparison with a missing value is missing, as in R."""

    def apply(left: Any, right: Any) -> Any:
        missing = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
        result = np.asarray(compare(left, right))
        return np.where(missing, np.nan, result) if missing.any() else result[()]

    return apply


def _arithmetic(apply: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """In floating point, as in R, so that a square of integers cannot overflow and TRUE + TRUE is 2."""

    def real(value: Any) -> Any:
        if sp.issparse(value):
            return sp.csr_array(value)
        return np.asarray(value, dtype=float)[()] if np.asarray(value).dtype.kind in "biuf" else value

    return lambda left, right: apply(real(left), real(right))


_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow}
_ARITHMETIC |= {"**": operator.pow, "%%": operator.mod, "%/%": operator.floordiv, "%*%": operator.matmul}
_LOGICAL = {
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{symbol: _arithmetic(apply) for symbol, apply in _ARITHMETIC.items()},
    **{symbol: _logical(apply) for symbol, apply in _LOGICAL.items()},
    "&": _logical(np.logical_and),
    "|": _logical(np.logical_or),
    "%in%": lambda x, table: pd.Series(x).isin(np.ravel(table)).to_numpy(),
    ":": colon,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "c": combine,
    "list": make_list,
    "dict": dict,
    "[]": lambda *items: list(items),
    "{}": lambda *entries: dict(zip(entries[::2], entries[1::2], strict=True)),
    "rep": rep,
    "seq": seq,
    "seq_len": lambda n: colon(1, n),
    "matrix": matrix,
    "diag": diag,
    "Diagonal": diag,
    "t": lambda x: x.T if np.ndim(x) == 2 else np.atleast_2d(x),
    "kronecker": lambda a, b: sp.kron(a, b, format="csr"),
    "cbind": lambda *columns: np.column_stack(
        np.broadcast_arrays(*columns) if max(map(np.ndim, columns)) < 2 else columns
    ),
    "rbind": lambda *rows: np.vstack(rows),
    "nrow": lambda x: np.shape(x)[0],
    "ncol": lambda x: np.shape(x)[1],
    "length": np.size,
    "unique": lambda x: pd.Series(x).unique(),
    "sort": lambda x: pd.Series(x).dropna().sort_values().to_numpy(),
    "I": lambda x: x,
    "factor": factor,
    "as.factor": factor,
    "relevel": relevel,
    "as.numeric": as_numeric,
    "as.integer": lambda x: np.trunc(as_numeric(x)),
    "is.na": lambda x: np.asarray(pd.isna(x)),
    "ifelse": _where,
    "inla.group": inla_group,
    "log": lambda x, base=math.e: np.log(x) / math.log(base),
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "qlogis": special.logit,
    "plogis": special.expit,
    "sd": _summary(lambda x: np.std(x, ddof=1)),
    "var": _summary(lambda x: np.var(x, ddof=1)),
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "sum", "min", "max")},
    **{
        name: getattr(np, name)
        for name in ("exp", "sqrt", "abs", "log2", "log10", "log1p", "sin", "cos", "tan", "floor")
    },
}
# formulaic's transforms. Those with a state keep their centre or knots for a prediction.
TRANSFORMS = (
    "C",
    "bs",
    "cc",
    "cr",
    "cs",
    "center",
    "poly",
    "scale",
    "standardize",
    "contr",
    "Treatment",
    "Sum",
    "Helmert",
    "Diff",
    "Poly",
)
