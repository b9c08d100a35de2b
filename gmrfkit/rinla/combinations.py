"""Linear combinations for the argument `lincomb`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_numbers


def make_lincomb(weights: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, dict[str, Any]]:
    """One combination, called "lc". Several are joined by giving `lincomb` a list.

    Each name is a coefficient, with its weight; or a term or "Predictor", with a weight for each of its first rows,
    where NaN is 0. Names that Python does not allow, as "(Intercept)", go in the dict `weights`.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> from gmrfkit import rinla
    >>> after = rinla.make_lincomb({"(Intercept)": 1}, belt=1)
    >>> fit = gk.inla("y ~ belt", gk.datasets.load("vandrivers"), "poisson", lincomb=after)
    >>> print(f"{fit.lincomb.loc['lc', 'mean']:.1f}")
    1.6
    """
    return {"lc": _joined(weights, named)}


def make_lincombs(weights: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, dict[str, Any]]:
    """Several, called "lc1", "lc2", ... A coefficient has a weight for each, and a term a row of a matrix."""
    tables = {}
    for key, given in _joined(weights, named).items():
        dense = given.toarray() if sp.issparse(given) else given
        tables[key] = as_numbers(dense, f"the weights of {key}").reshape(np.shape(dense) or 1)
    if len(counts := {len(table) for table in tables.values()}) > 1:
        listed = ", ".join(f"{key} {len(table)}" for key, table in tables.items())
        raise ModelError(f"each name needs a row for each combination, but their counts differ: {listed}.")
    count = counts.pop()
    width = len(str(count))
    return {f"lc{k + 1:0{width}}": {key: table[k] for key, table in tables.items()} for k in range(count)}


def _joined(weights: Any, named: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(weights, Mapping | None) or not (weights or named):
        raise ModelError("give the weights by name, as in x=2, or in a dict, as in {'(Intercept)': 1}.")
    return {**(weights or {}), **named}
