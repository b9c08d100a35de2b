"""The operators and functions as version 0.1 had them, faults and all. Those that have not changed are borrowed."""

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
from gmrfkit.formula import functions, sequences
from gmrfkit.inputs.labels import as_labels, match


def factor(x: Any, levels: Any = None) -> pd.Categorical:
    codes, found = pd.factorize(pd.Series(x), sort=True)
    if levels is None:
        return pd.Categorical.from_codes(codes, as_labels(found))
    places = match(as_labels(levels), as_labels(found))
    if (places < 0).any():
        raise ModelError(f"the levels do not include {some(found[places < 0])}. Add them.")
    return pd.Categorical.from_codes(np.append(places, -1)[codes], as_labels(levels))


def _relevel(x: Any, ref: Any) -> pd.Categorical:
    """`ref` is always a label. New rows need not have it, since the fixed effects keep their own levels."""
    levels = list(factor(x).categories)
    return factor(x, sorted(levels, key=lambda level: level != ref))


def _as_numeric(x: Any) -> Array:
    """A date is the ticks of its resolution."""
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        codes = pd.Categorical(x).codes
        return np.where(codes < 0, np.nan, codes + 1.0)
    return np.asarray(x, dtype=float)


def _inla_group(x: Any, n: int = 25, method: str = "cut", idx_only: bool = False, *, _state: dict[str, Any]) -> Array:
    """Its quantiles are at k / n, and its outer bins have no end."""
    values = np.asarray(x, dtype=float)
    known = ~np.isnan(values)
    if "edges" not in _state:
        shares, low, high = np.linspace(0, 1, int(n) + 1)[1:-1], values[known].min(), values[known].max()
        by_width = method.lower() == "cut"
        _state["edges"] = low + (high - low) * shares if by_width else np.unique(np.quantile(values[known], shares))
        _state["medians"] = pd.Series(values[known]).groupby(np.searchsorted(_state["edges"], values[known])).median()
    bins = np.searchsorted(_state["edges"], values)
    medians = _state["medians"].reindex(bins).to_numpy()
    return np.where(known, bins + 1.0 if idx_only else np.where(np.isnan(medians), values, medians), np.nan)


def _summary(statistic: Callable[[Any], Any]) -> Callable[..., Any]:
    def summarise(*x: Any, na_rm: bool = False, _state: dict[str, Any]) -> Any:
        values = pd.Series(sequences.combine(*x))
        return _state.setdefault("value", statistic((values.dropna() if na_rm else values).to_numpy()))

    return summarise


def _logical(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def apply(left: Any, right: Any) -> Any:
        missing = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
        result = np.asarray(compare(left, right))
        return np.where(missing, np.nan, result) if missing.any() else result[()]

    return apply


def _arithmetic(apply: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def real(value: Any) -> Any:
        if sp.issparse(value):
            return sp.csr_array(value)
        return np.asarray(value, dtype=float)[()] if np.asarray(value).dtype.kind in "biuf" else value

    return lambda left, right: apply(real(left), real(right))


_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "truediv", "^": "pow", "**": "pow"}
_ARITHMETIC |= {"%%": "mod", "%/%": "floordiv", "%*%": "matmul"}
_COMPARISONS = {"<": "lt", ">": "gt", "<=": "le", ">=": "ge", "==": "eq", "!=": "ne"}
OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{symbol: _arithmetic(getattr(operator, name)) for symbol, name in _ARITHMETIC.items()},
    **{symbol: _logical(getattr(operator, name)) for symbol, name in _COMPARISONS.items()},
    "&": _logical(np.logical_and),
    "|": _logical(np.logical_or),
    "%in%": lambda x, table: pd.Series(x).isin(np.ravel(table)).to_numpy(),
    ":": sequences.colon,
}
_UNCHANGED = (
    *("c", "list", "dict", "[]", "{}", "rep", "seq", "seq_len", "matrix", "diag", "Diagonal", "t", "kronecker"),
    *("cbind", "rbind", "nrow", "ncol", "length", "I"),
)
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: functions.FUNCTIONS[name].apply for name in _UNCHANGED},
    "unique": lambda x: pd.Series(x).unique(),
    "sort": lambda x: pd.Series(x).dropna().sort_values().to_numpy(),
    "factor": factor,
    "as.factor": factor,
    "relevel": _relevel,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "is.na": lambda x: np.asarray(pd.isna(x)),
    "ifelse": lambda test, yes, no: pd.Series(np.where(test == 1, yes, no)).mask(np.asarray(pd.isna(test))).to_numpy(),
    "inla.group": _inla_group,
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
TRANSFORMS = ("C", "bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")  # formulaic's
