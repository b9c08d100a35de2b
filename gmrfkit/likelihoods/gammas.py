"""Logs of gamma functions, with their first three derivatives in the log of the argument."""

from __future__ import annotations

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.links import Derivatives

_SHIFT = 10


def _scaled_polygammas(x: Array, scale: Array) -> tuple[Array, Array, Array]:
    """scale^k times the k-th derivative of log gamma at x. SciPy's go through zeta, which is ten times slower."""
    second, third = np.zeros((2, *np.broadcast_shapes(x.shape, scale.shape)))
    for k in range(_SHIFT):
        ratio = scale / (x + k)
        square = ratio * ratio
        second += square
        third -= 2 * square * ratio
    r = 1 / (x + _SHIFT)
    s, ratio = r * r, scale * r
    second += scale * ratio * (1 + r / 2 + s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66)))))
    third -= scale * ratio * ratio * (1 + r + s * (1 / 2 - s * (1 / 6 - s * (1 / 6 - s * (3 / 10 - s * 5 / 6)))))
    return scale * special.digamma(x), second, third


def log_gamma(x: Array, added: Array | float = 0.0) -> Derivatives:
    """log gamma(x + added), differentiated in log x."""
    first, second, third = _scaled_polygammas(x + added, x)
    return special.gammaln(x + added), first, first + second, first + 3 * second + third


def log_rising(x: Array, count: Array) -> Derivatives:
    """log of x (x + 1) ... (x + count - 1), differentiated in log x."""
    (_, *upper), (_, *lower), some = log_gamma(x, count), log_gamma(x), np.maximum(count, 1)
    value = np.where(count > 0, special.gammaln(some) - special.betaln(x, some), 0)  # exact also for a huge x
    return value, upper[0] - lower[0], upper[1] - lower[1], upper[2] - lower[2]
