"""The `inla.*marginal` family. A marginal is a `gk.Marginal`, or a table of x and the density there, as in R."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_integer, as_numbers
from gmrfkit.posterior.marginal import Marginal

_ZPROBABILITIES = (0.025, 0.25, 0.5, 0.75, 0.975)


def _read(marginal: Any) -> Marginal:
    """A table is interpolated on the log scale, without overshoot."""
    if isinstance(marginal, Marginal):
        return marginal
    from scipy.interpolate import Akima1DInterpolator  # it is slow to import

    if isinstance(marginal, Mapping | pd.DataFrame) and "x" in marginal and "y" in marginal:
        x, y = (as_numbers(marginal[key], f"the marginal's {key}") for key in "xy")
    elif np.ndim(marginal) == 2 and np.shape(marginal)[1] == 2:
        x, y = as_numbers(marginal, "the marginal").reshape(-1, 2).T
    else:
        raise ModelError("a marginal is what fit.marginal(name) gives, or a table with the two columns x and y.")
    if len(x) != len(y) or not np.isfinite([x, y]).all() or (y < 0).any() or len(np.unique(x[y > 0])) < 4:
        raise ModelError("a marginal needs finite values, and a positive density y at 4 or more distinct x.")
    x, first = np.unique(x, return_index=True)
    y = y[first]
    if (y[np.flatnonzero(y)[0] : np.flatnonzero(y)[-1]] == 0).any():
        raise ModelError("the marginal's density is 0 between its positive values. Give it a small value there.")
    x, y = x[y > 0], y[y > 0]
    grid = np.interp(np.linspace(0, len(x) - 1, (len(x) - 1) * max(1, 4000 // len(x)) + 1), np.arange(len(x)), x)
    density = np.exp(Akima1DInterpolator(x, np.log(y))(grid))
    between = np.diff(grid) * (density[1:] + density[:-1]) / 2
    total = between.sum()
    mass = density * (np.append(np.diff(grid), 0) + np.append(0, np.diff(grid))) / (2 * total)
    return Marginal(grid, density / total, np.append(0, np.cumsum(between)) / total, mass)


def dmarginal(x: Any, marginal: Any, log: bool = False) -> Any:
    """The density at `x`."""
    with np.errstate(divide="ignore"):
        return np.log(_read(marginal).pdf(x)) if log else _read(marginal).pdf(x)


def pmarginal(q: Any, marginal: Any) -> Any:
    """The probability below `q`."""
    return _read(marginal).cdf(q)


def qmarginal(p: Any, marginal: Any) -> Any:
    """The quantiles at the probabilities `p`."""
    return _read(marginal).ppf(p)


def rmarginal(n: int, marginal: Any, seed: Any = None) -> Array:
    """`n` independent draws."""
    return _read(marginal).rvs(as_integer(n, "n", 1), seed)


def emarginal(fun: Callable[..., Any], marginal: Any, *arguments: Any, **keywords: Any) -> Any:
    """The expectation of fun(x). A function with several values, as `lambda x: (x, x**2)`, gives one for each."""
    own = _read(marginal)
    try:
        values = np.asarray(fun(own.x, *arguments, **keywords), dtype=float)
    except (TypeError, ValueError):  # a function of one number
        values = np.array([fun(x, *arguments, **keywords) for x in own.x], dtype=float).T
    if not values.ndim or values.size % len(own.x):
        raise ModelError("fun must give a value, or several, for each x.")
    each = values.T if values.ndim == 2 and values.shape[1] != len(own.x) else values.reshape(-1, len(own.x))
    means = np.array([own.expect(lambda _, row=row: row) for row in each])  # type: ignore[misc]
    return float(means[0]) if len(means) == 1 else means


def tmarginal(fun: Callable[[Any], Any], marginal: Any) -> Marginal:
    """The marginal of fun(x), for a function that only rises or only falls.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> import numpy as np
    >>> from gmrfkit import rinla
    >>> fit = gk.inla("y ~ belt", gk.datasets.load("vandrivers"), family="poisson")
    >>> rinla.qmarginal([0.025, 0.975], rinla.tmarginal(np.exp, fit.marginal("belt"))).round(2)
    array([0.44, 0.65])
    """
    return _read(marginal).transform(fun)


def hpdmarginal(p: Any, marginal: Any) -> pd.DataFrame:
    """The `low` and `high` end of the shortest interval, for each level in `p`."""
    own, levels = _read(marginal), as_numbers(p, "p")
    return pd.DataFrame([own.hpd(level) for level in levels], pd.Index(levels, name="level"), ["low", "high"])


def mmarginal(marginal: Any) -> float:
    """The mode."""
    return _read(marginal).mode


def smarginal(marginal: Any, log: bool = False) -> pd.DataFrame:
    """The density `y` at many `x`, for a plot."""
    own = _read(marginal)
    x = own.x[slice(*np.searchsorted(own.x, own.ppf([1e-5, 1 - 1e-5])) + np.array([0, 1]))]
    return pd.DataFrame({"x": x, "y": dmarginal(x, own, log)})


def zmarginal(marginal: Any, silent: bool = False) -> dict[str, float]:
    """The mean, the sd and five quantiles, under R-INLA's names. They are printed too, unless `silent`."""
    own = _read(marginal)
    found = {"mean": own.mean, "sd": own.sd} | {f"quant{p}": float(own.ppf(p)) for p in _ZPROBABILITIES}
    if not silent:
        print("\n".join(f"{name:<11}{value:.6g}" for name, value in found.items()))
    return found
