"""The functions that learn a centre, knots or bins from the fit's rows, and keep them for new rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.formula.factors import factor
from gmrfkit.formula.operators import State, as_vector, times_in
from gmrfkit.inputs.columns import LOGICAL, as_floats, kind_of
from gmrfkit.inputs.options import as_choice, as_flag, as_integer, as_numbers

_MOST_BINS = 10_000_000
BASES = ("bs", "cc", "cr", "cs", "poly")
CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")


def formulaics(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS  # it is slow to import

    return TRANSFORMS[name]


def _numbers(x: Any, state: State) -> Array:
    if (times := times_in(x, state.setdefault("dates", {}))) is not None and times.dtype.kind != "m":
        raise ModelError("it needs numbers, and is given dates. For days, write as.numeric() round them.")
    return np.asarray(as_floats(x))


def basis(name: str) -> Callable[..., Any]:
    def evaluate(x: Any, *arguments: Any, _state: State, **keywords: Any) -> Any:
        return formulaics(name)(_numbers(x, _state), *arguments, _state=_state.setdefault("basis", {}), **keywords)

    return evaluate


def natural_spline(
    x: Any, df: Any = None, knots: Any = None, intercept: Any = False, Boundary_knots: Any = None, *, _state: State
) -> dict[int, Array]:
    """R's `ns`, column for column: cubic B-splines, turned so that they are straight beyond the boundary knots."""
    from scipy.interpolate import BSpline  # it is slow to import

    values, first = _numbers(x, _state), 1 - as_flag(intercept, "intercept")
    if "knots" not in _state:
        known = values[~np.isnan(values)]
        ends = np.sort(
            as_numbers([known.min(), known.max()] if Boundary_knots is None else Boundary_knots, "Boundary.knots")
        )
        if len(ends) != 2 or not ends[0] < ends[1] or not np.isfinite(ends).all():
            raise ModelError("it needs two distinct and finite boundary knots, which by default are the range of x.")
        if knots is None and df is not None:
            if (count := as_integer(df, "df", 2 - first)) > len(known):
                raise ModelError(f"df={count} is more than the {len(known)} rows. Lower it.")
            knots = np.quantile(known[(known >= ends[0]) & (known <= ends[1])], np.linspace(0, 1, count + first)[1:-1])
        inner = np.sort(as_numbers([] if knots is None else knots, "knots"))
        if not ((inner > ends[0]) & (inner < ends[1])).all():
            raise ModelError(f"its knots must lie between {ends[0]:g} and {ends[1]:g}. Lower df, or give knots=.")
        _state["knots"] = np.concatenate([[ends[0]] * 4, inner, [ends[1]] * 4])
    every = _state["knots"]
    splines = BSpline(every, np.eye(len(every) - 4)[:, first:], 3)
    turn = np.linalg.qr(splines(every[[0, -1]], 2).T + 0.0, mode="complete")[0][:, 2:]
    inside = values.clip(every[0], every[-1])
    columns = (splines(inside) + (values - inside)[:, None] * splines(inside, 1)) @ turn
    return dict(enumerate(columns.T, 1))


def categorical(x: Any, *arguments: Any, **keywords: Any) -> Any:
    """formulaic's `C`, which would take a label outside its `levels` for a missing one."""
    if keywords.get("levels") is not None:
        x = factor(x, keywords["levels"], _state={})
        keywords["levels"] = list(x.categories)
    return formulaics("C")(as_vector(x), *arguments, **keywords)


def scale(x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, _state: State) -> Array:
    """As in R, missing values do not count."""
    values = _numbers(x, _state)
    if "centre" not in _state:
        centre = np.nanmean(values, axis=0) * center if kind_of(center) == LOGICAL else as_floats(center)
        spread = np.sqrt(np.nansum((values - centre) ** 2, axis=0) / ((~np.isnan(values)).sum(axis=0) - ddof))
        spread = as_floats(scale) if kind_of(scale) != LOGICAL else spread if scale else 1.0
        if np.any(spread == 0):
            raise ModelError("it is constant, so it cannot be scaled. Leave it out.")
        _state.update(centre=centre, spread=spread)
    return np.asarray((values - _state["centre"]) / _state["spread"])


def center(x: Any, *, _state: State) -> Array:
    return scale(x, scale=False, _state=_state)


def standardize(x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, *, _state: State) -> Array:
    return scale(x, center, rescale, ddof, _state=_state)


def inla_group(x: Any, n: int = 25, method: str = "cut", idx_only: Any = False, *, _state: State) -> Array:
    """Bin `x`, by equal widths or by quantiles, and give each value the median of its bin.

    A new value in a bin that the fit left empty, or beyond its bins, stays as it is, and so gets a node of its own.
    """
    values = _numbers(x, _state)
    if "edges" not in _state:
        known, count = values[~np.isnan(values)], as_integer(n, "n", 1)
        if count > _MOST_BINS:
            raise ModelError(f"n={count:,} is past the limit of {_MOST_BINS:,} bins.")
        if as_choice(method, "method", ("cut", "quantile")) == "cut":
            edges = np.linspace(known.min(), known.max(), count + 1)
        else:
            offset = 3 / 8 if count <= 11 else 1 / 2  # R's ppoints(n - 1)
            edges = np.unique(np.quantile(known, [0, *(np.arange(1, count) - offset) / (count - 2 * offset), 1]))
        medians = pd.Series(known).groupby(np.searchsorted(edges[1:-1], known)).median()
        _state.update(edges=edges, medians=medians.reindex(range(max(len(edges) - 1, 1))).to_numpy())
    edges, slack = _state["edges"], 1e-3 * np.ptp(_state["edges"])  # R's cut reaches this far beyond the data
    bins = np.searchsorted(edges[1:-1], values)
    below, above = (edges[0] - slack - values).clip(min=0), (values - edges[-1] - slack).clip(min=0)
    if as_flag(idx_only, "idx.only"):
        widths = np.diff(edges) if slack else np.ones(1)
        return np.asarray(bins + 1 - np.ceil(below / widths[0]) + np.ceil(above / widths[-1]))
    medians = _state["medians"][bins]
    return np.where((below + above == 0) & ~np.isnan(medians), medians, values)
