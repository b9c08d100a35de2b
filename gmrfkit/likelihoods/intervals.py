"""The log probability that a standard variable lies in an interval, with three derivatives as the interval moves.

It is accurate far into both tails.
"""

from __future__ import annotations

import math

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.links import Derivatives
from gmrfkit.linalg.elementary import exponential
from gmrfkit.runtime.jit import kernel

EXTREME, NORMAL, LOGISTIC, GAMMA = range(4)
_Jet = tuple[float, float, float, float]  # a value and three derivatives
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def log_interval(kind: int, shape: float, ends: Array, eta: Array, *line: float) -> Derivatives:
    """For the variable w = power end + pull eta + shift, whose `line` is those three. The derivatives are in eta.

    `ends` has three rows: the lower end; the upper, which gives the density if it is the same; and a value that the
    variable is known to be above.
    """
    whole = eta.shape if eta.shape[-1:] == ends.shape[1:] else np.broadcast(eta, ends[0]).shape
    etas, found = np.full(whole, eta, float), np.empty((4, *whole))
    _log_interval(kind, float(shape), ends, etas.reshape(-1), *map(float, line), found.reshape(4, -1))
    return found[0], found[1], found[2], found[3]


def log_gamma_survival(shape: Array | float, w: Array) -> Array:
    """The log probability that the log of a gamma variable is above w, where each may have its own shape."""
    whole = np.broadcast(shape, w).shape
    shapes, values = (np.full(whole, one, float) for one in (shape, w))
    _log_gamma_survival(shapes.reshape(-1), values.reshape(-1))
    return values


@kernel
def gamma_below(shape: float, x: float) -> float:
    """The distribution function of a gamma variable, for other kernels."""
    density = math.exp(shape * math.log(x) - x - math.lgamma(shape))
    if x > shape + 1:
        return 1 - density / (x - shape + _gamma_fraction(shape, x))
    return density * _gamma_series(shape, x) / shape


@kernel
def _log_gamma_survival(shapes: Array, values: Array) -> None:
    for k in range(len(values)):
        values[k] = _tail((GAMMA, shapes[k], math.lgamma(shapes[k])), values[k], 1.0)[0]


@kernel
def _log_interval(
    kind: int, shape: float, ends: Array, eta: Array, power: float, pull: float, shift: float, found: Array
) -> None:
    count, law = ends.shape[1], (kind, shape, math.lgamma(shape))
    centre = math.log(shape) if kind == GAMMA else -np.inf if kind == EXTREME else 0.0
    for k in range(len(eta)):
        i, move = k % count, pull * eta[k] + shift
        low, high = power * ends[0, i] + move, power * ends[1, i] + move
        if ends[0, i] == ends[1, i]:
            jet = _density(law, low)
        elif ends[1, i] == np.inf:
            jet = _tail(law, low, 1.0)
        elif ends[0, i] == -np.inf:
            jet = _tail(law, high, -1.0)
        else:  # a difference in the nearer tail loses no digits
            near, far, side = (low, high, 1.0) if low > centre else (high, low, -1.0)
            whole = _tail(law, near, side)
            jet = _added(whole, _complement(_added(_tail(law, far, side), whole, -1.0)), 1.0)
        if ends[2, i] > -np.inf:
            jet = _added(jet, _tail(law, power * ends[2, i] + move, 1.0), -1.0)
        found[0, k], found[1, k] = jet[0], pull * jet[1]
        found[2, k], found[3, k] = pull * pull * jet[2], pull * pull * pull * jet[3]


@kernel
def _added(a: _Jet, b: _Jet, sign: float) -> _Jet:
    return a[0] + sign * b[0], a[1] + sign * b[1], a[2] + sign * b[2], a[3] + sign * b[3]


@kernel
def _complement(jet: _Jet) -> _Jet:
    """log(1 - p), from log p."""
    value = min(max(jet[0], -700.0), -1e-280)
    share = exponential(value)
    rest = 1 - share if value < -0.1 else -math.expm1(value)
    pull, bend = share / rest * jet[1], share / rest * jet[2]
    both = jet[1] + pull
    third = -share / rest * jet[3] - (3 * bend + pull * (both + pull)) * both
    return math.log(rest) if share > 1e-3 else math.log1p(-share), -pull, -bend - pull * both, third


@kernel
def _density(law: tuple[int, float, float], w: float) -> _Jet:
    kind, shape, log_gamma = law
    if kind == NORMAL:
        return -w * w / 2 - _LOG_ROOT_2PI, -w, -1.0, 0.0
    if kind == LOGISTIC:
        value, first, second, third = _logistic_above(w)
        return 2 * value + w, 2 * first + 1, 2 * second, 2 * third
    x = exponential(min(max(w, -700.0), 300.0))
    return shape * w - x - log_gamma, shape - x, -x, -x


@kernel
def _logistic_above(w: float) -> _Jet:
    tail = exponential(-min(abs(w), 700.0))
    greater = 1 / (1 + tail)
    below, second = greater if w > 0 else tail * greater, -tail * greater * greater
    return -max(w, 0.0) - math.log1p(tail), -below, second, second * (1 - 2 * below)


@kernel
def _tail(law: tuple[int, float, float], w: float, side: float) -> _Jet:
    """Above w if `side` is 1, and below it if that is -1."""
    kind, shape, _ = law
    if kind == LOGISTIC:
        value, first, second, third = _logistic_above(side * w)
        return value, side * first, second, side * third
    if kind == EXTREME:
        hazard = -exponential(min(max(w, -300.0), 300.0))
        return (hazard, hazard, hazard, hazard) if side > 0 else _complement((hazard, hazard, hazard, hazard))
    # The smaller tail, by the density over it, and the slope of the log of that ratio.
    log_density, slope, bend, _ = _density(law, w)
    if kind == NORMAL:
        smaller = 1.0 if w > 0 else -1.0
        growth = smaller * _normal_excess(abs(w))
    elif -bend > shape + 1:
        smaller, growth = 1.0, _gamma_fraction(shape, -bend)
    else:
        smaller, growth = -1.0, slope - shape / _gamma_series(shape, -bend)
    ratio = smaller * (growth - slope)
    first = -smaller * ratio
    jet = log_density - math.log(ratio), first, first * growth, first * (growth * (growth - first) + bend)
    return jet if side == smaller else _complement(jet)


@kernel
def _normal_excess(w: float) -> float:
    """The hazard of a standard normal variable, less w. Far out it takes Laplace's continued fraction."""
    if w < 12:
        return 2 * math.exp(-w * w / 2 - _LOG_ROOT_2PI) / math.erfc(w / math.sqrt(2)) - w
    rest = 0.0
    for k in range(14, 0, -1):
        rest = k / (w + rest)
    return rest


@kernel
def _gamma_series(shape: float, x: float) -> float:
    term, total = 1.0, 1.0
    for n in range(1, 100_000):
        term *= x / (shape + n)
        total += term
        if not term > 1e-16 * total:
            return total
    return math.nan


@kernel
def _gamma_fraction(shape: float, x: float) -> float:
    """The tail of Legendre's continued fraction for the incomplete gamma function, by Lentz's method."""
    value = upper = x - shape + 3
    lower = 0.0
    for k in range(2, 100_000):
        above, below = k * (shape - k), x - shape + 2 * k + 1
        lower, upper = 1 / (below + above * lower), below + above / upper
        value *= upper * lower
        if not abs(upper * lower - 1) > 1e-15:
            return 1 - (1 - shape) / value
    return math.nan
