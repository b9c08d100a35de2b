"""Logs of gamma functions, with their first three derivatives in the log of the argument."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.links import Derivatives
from gmrfkit.runtime.jit import kernel

_SHIFT = 10
_MOST_SUMMED = 200  # factors of a rising product


def _rows(*arrays: Array | float) -> tuple[list[Array], Array]:
    """The arrays, broadcast and flat, and room for a function of them with three derivatives."""
    shape = np.broadcast(*arrays).shape
    return [np.full(shape, array, float).ravel() for array in arrays], np.empty((4, *shape))


def log_gamma(x: Array, added: Array | float = 0.0) -> Derivatives:
    """log gamma(x + added), differentiated in log x."""
    flat, found = _rows(x, added)
    _log_gamma(*flat, found.reshape(4, -1))
    return found[0], found[1], found[2], found[3]


@kernel
def _log_gamma(scales: Array, added: Array, found: Array) -> None:
    """By Stirling's series, after a shift. SciPy's polygammas go through zeta, which is slow."""
    for i in range(len(scales)):
        scale, x = scales[i], scales[i] + added[i]
        found[0, i], first, second, third = math.lgamma(x), 0.0, 0.0, 0.0
        while x < _SHIFT:
            ratio, x = scale / x, x + 1
            first, second, third = first - ratio, second + ratio * ratio, third - 2 * ratio**3
        r = 1 / x
        s, ratio = r * r, scale * r
        first += scale * (math.log(x) - r / 2 - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132)))))
        second += scale * ratio * (1 + r / 2 + s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66)))))
        third -= scale * ratio * ratio * (1 + r + s * (1 / 2 - s * (1 / 6 - s * (1 / 6 - s * (3 / 10 - s * 5 / 6)))))
        found[1, i], found[2, i], found[3, i] = first, first + second, first + 3 * second + third


def log_rising(x: Array, count: Array) -> Derivatives:
    """log of x (x + 1) ... (x + count - 1), differentiated in log x."""
    if count.mean() < 20 and count.max() <= _MOST_SUMMED:
        flat, found = _rows(x, count)
        _log_rising(*flat, found.reshape(4, -1))
        return found[0], found[1], found[2], found[3]
    (_, *upper), (_, *lower), some = log_gamma(x, count), log_gamma(x), np.maximum(count, 1)
    value = np.where(count > 0, special.gammaln(some) - special.betaln(x, some), 0)  # exact also for a huge x
    return value, upper[0] - lower[0], upper[1] - lower[1], upper[2] - lower[2]


@kernel
def _log_rising(starts: Array, counts: Array, found: Array) -> None:
    for i in range(len(starts)):
        x, k, product, value, first, second, third = starts[i], 0.0, 1.0, 0.0, 0.0, 0.0, 0.0
        while k < counts[i]:
            share, product, k = x / (x + k), product * (x + k), k + 1
            bend = share * (1 - share)
            first, second, third = first + share, second + bend, third + bend * (1 - 2 * share)
            if product > 1e100:
                value, product = value + math.log(product), 1.0
        found[0, i], found[1, i], found[2, i], found[3, i] = value + math.log(product), first, second, third


def log_beta_series(a: Array, total: Array, x: float) -> Derivatives:
    """The log of the incomplete beta function B(x; a, b) over x^a (1 - x)^b, differentiated in log a, a + b held."""
    flat, found = _rows(a, total)
    _log_beta_series(*flat, x, found.reshape(4, -1))
    return found[0], found[1], found[2], found[3]


@kernel
def _log_beta_series(shapes: Array, totals: Array, x: float, found: Array) -> None:
    """Term n is x^n (a + b)_n / (a)_(n + 1). `first` to `third` are the derivatives of its log."""
    for i in range(len(shapes)):
        a, term, scale = shapes[i], 1.0, -math.log(shapes[i])
        first, second, third, total, m1, m2, m3 = 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0
        for n in range(1, 200_000):
            share = a / (a + n)
            bend = share * (1 - share)
            first, second, third = first - share, second - bend, third - bend * (1 - 2 * share)
            term *= x * (totals[i] + n - 1) / (a + n)
            total, m1, m2 = total + term, m1 + term * first, m2 + term * (first * first + second)
            m3 += term * (first * (first * first + 3 * second) + third)
            if total > 1e100:
                term, total, m1, m2, m3, scale = (
                    term / total,
                    1.0,
                    m1 / total,
                    m2 / total,
                    m3 / total,
                    scale + math.log(total),
                )
            if not term > 1e-17 * total:
                break
        else:
            total = math.nan
        m1, m2, m3 = m1 / total, m2 / total, m3 / total
        found[0, i], found[1, i], found[2, i] = scale + math.log(total), m1 - 1, m2 - m1 * m1
        found[3, i] = m3 - 3 * m1 * m2 + 2 * m1**3
