"""The numerical work on many mixtures at once: their distribution functions, quantiles, modes and moments.

A component with a mean, a standard deviation and a skewness is a shifted lognormal. Unlike the skew normal it
has a closed distribution function, and its skewness is not bounded. Without skewness it is the normal.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.links import Link
from gmrfkit.linalg.elementary import exponential, logarithm, mills_ratio
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.posterior.marginal import PROBABILITIES
from gmrfkit.runtime.jit import kernel

_MOST_SKEWNESS = 1.2
_BLOCK = 256  # columns at a time, which stay in the nearest cache


def lognormal(skews: Array) -> tuple[Array, Array]:
    """The coefficient of variation and the sd on the log scale, both signed, that give these skewnesses."""
    skews = np.where(np.abs(skews) < 1e-6, 1e-6, skews.clip(-_MOST_SKEWNESS, _MOST_SKEWNESS))
    variation = 2 * np.sinh(np.arcsinh(skews / 2) / 3)
    return variation, np.copysign(np.sqrt(np.log1p(variation**2)), variation)


def standard_quantile(z: Array | float, variation: Array, sigma: Array) -> Array:
    return np.expm1(sigma * z - sigma**2 / 2) / variation


class Standardised:
    """Mixtures standardised to mean 0 and variance 1, with the numerical work on them."""

    def __init__(self, weights: Array, means: Array, sds: Array, skews: Array) -> None:
        self.weights, self.mean = weights, weights @ means
        self.means, self.sds = np.ascontiguousarray(means - self.mean), sds.copy()
        skews = np.ascontiguousarray(skews.clip(-_MOST_SKEWNESS, _MOST_SKEWNESS))
        moments = np.zeros((3, len(self.mean)))
        _standardise(weights, self.mean, self.means, self.sds, skews, moments)
        self.sd, self._skewness, self._excess = moments[0], moments[1], moments[2] - 3
        self._shape = np.array(lognormal(skews)) if skews.any() else np.empty((2, 0, len(self.mean)))

    def value(self, z: float) -> Array:
        """Each component's quantile at the standard normal deviate z."""
        return self.means + self.sds * (standard_quantile(z, *self._shape) if self._shape.size else z)

    def evaluate(self, x: Array, at: Array | slice = slice(None)) -> Array:
        """For the columns `at`, each at its own x: the distribution function, the density, and its two derivatives."""
        found, parts = np.zeros((*x.shape[:-1], 4, x.shape[-1])), (self.means, self.sds, self._shape)
        chosen = [np.ascontiguousarray(part[..., at]) for part in parts]
        for row, own in zip(x.reshape(-1, x.shape[-1]), found.reshape(-1, 4, x.shape[-1]), strict=True):
            _evaluate(self.weights, *chosen, np.ascontiguousarray(row), own)
        return np.swapaxes(found, 0, -2)

    def table(self, link: Link, quantiles: Array | None) -> Array:
        if quantiles is None:
            quantiles = (self.mean + self.sd * self.quantiles(PROBABILITIES)).T
        median = (quantiles[:, 1] - self.mean) / np.maximum(self.sd, 1e-300)
        mode = self.mean + self.sd * self._mode(link, median.clip(-1, 1))
        if link.name == "identity":
            return np.column_stack([self.mean, self.sd, quantiles, mode])
        return np.column_stack([*self._moments(link), link.inverse(quantiles), link.inverse(mode)])

    def _moments(self, link: Link) -> tuple[Array, Array]:
        widest = (self.sd * self.sds.max(axis=0)).max()
        nodes, weights = gauss_hermite(5 if widest < 0.4 else 9 if widest < 1 else 40)
        middle, first, second = link.inverse(self.mean), 0.0, 0.0
        for node, weight in zip(nodes, weights, strict=True):
            values = link.inverse(self.mean + self.sd * self.value(node)) - middle
            first, second = (
                first + weight * (self.weights @ values),
                second + weight * (self.weights @ (values * values)),
            )
        return middle + first, np.sqrt(np.maximum(second - first**2, 0))

    def quantiles(self, probabilities: Array) -> Array:
        """Halley's method from Cornish and Fisher's expansion, within Cantelli's bounds."""
        p = probabilities[:, None]
        z, skewness, excess = special.ndtri(p), self._skewness.clip(-1, 1), self._excess.clip(-1, 2)
        start = z + (z**2 - 1) * skewness / 6 + (z**3 - 3 * z) * excess / 24 - (2 * z**3 - 5 * z) * skewness**2 / 36

        def step(x: Array, at: Array | slice) -> tuple[Array, Array, Array]:
            cumulative, density, slope, _ = self.evaluate(x, at)
            newton = (p - cumulative) / density
            bend = newton * slope / (2 * density)
            return cumulative < p, newton / (1 + bend.clip(-0.5, 0.5)), np.maximum(np.abs(newton), np.abs(bend)) < 0.01

        return _find_root(step, start, -np.sqrt((1 - p) / p), np.sqrt(p / (1 - p)))

    def _mode(self, link: Link, median: Array) -> Array:
        """Of the density after `link.inverse`, as a value before it."""

        def step(x: Array, at: Array | slice) -> tuple[Array, Array, Array]:
            _, density, first, second = self.evaluate(x, at)
            sd = self.sd[at]
            bend, bend_slope = link.bend(self.mean[at] + sd * x)
            slope = first / density - sd * bend
            curvature = (first / density) ** 2 - second / density + sd * sd * bend_slope
            move = np.where(curvature > 0, slope / curvature, np.nan)
            return np.where(density > 0, slope > 0, x < 0), move, np.abs(move * slope) < 1e-4

        return _find_root(step, 1.5 * median - (self.sd * link.bend(self.mean)[0]).clip(-1, 1), -8.0, 8.0)


@kernel
def _standardise(weights: Array, mean: Array, means: Array, sds: Array, skews: Array, moments: Array) -> None:
    """Scales the centred `means` and the `sds`. `moments` gets the sd, and then the third and the fourth moment."""
    for k in range(len(weights)):
        for j in range(len(mean)):
            moments[0, j] += weights[k] * (means[k, j] ** 2 + sds[k, j] ** 2)
    for j in range(len(mean)):
        moments[0, j] = math.sqrt(moments[0, j])
    for k in range(len(weights)):
        skew = skews[k % len(skews)]
        for j in range(len(mean)):
            is_known = moments[0, j] <= 1e-15 * abs(mean[j])  # as a row without terms is
            rate = 1.0 if is_known else 1 / moments[0, j]
            means[k, j] = centre = means[k, j] * rate
            sds[k, j] = sd = 1.0 if is_known else max(sds[k, j] * rate, 1e-9)
            moments[1, j] += weights[k] * (centre * (centre**2 + 3 * sd**2) + skew[j] * sd**3)
            moments[2, j] += weights[k] * (centre**2 * (centre**2 + 6 * sd**2) + 3 * sd**4)


@kernel
def _evaluate(weights: Array, means: Array, sds: Array, shape: Array, x: Array, found: Array) -> None:
    """In short loops, each of which the compiler can vectorise."""
    work = np.empty((5, _BLOCK))
    deviates, rates, bends, heights, tails = work[0], work[1], work[2], work[3], work[4]
    for begin in range(0, len(x), _BLOCK):
        count, here = min(_BLOCK, len(x) - begin), x[begin:]
        below, density, first, second = found[0, begin:], found[1, begin:], found[2, begin:], found[3, begin:]
        for k in range(len(weights)):
            mean, sd, weight = means[k, begin:], sds[k, begin:], weights[k]
            for j in range(count):  # the normal deviate z of x, dz/dx, and the logarithmic derivative of that
                rate = 1 / sd[j]
                deviates[j], rates[j], bends[j] = (here[j] - mean[j]) * rate, rate, 0.0
            if shape.shape[1]:
                variation, sigma = shape[0, k % shape.shape[1], begin:], shape[1, k % shape.shape[1], begin:]
                for j in range(count):
                    base, unit = max(1 + variation[j] * deviates[j], 1e-30), 1 / sigma[j]
                    bend = -variation[j] * rates[j] / base
                    deviates[j], rates[j], bends[j] = logarithm(base) * unit + sigma[j] / 2, -bend * unit, bend
            for j in range(count):
                heights[j] = exponential(-0.5 * deviates[j] ** 2)
            for j in range(count):
                tails[j] = heights[j] * mills_ratio(abs(deviates[j]))
            for j in range(count):
                below[j] += weight * (tails[j] if deviates[j] < 0 else 1 - tails[j])
            for j in range(count):
                each, slope = weight / math.sqrt(2 * math.pi) * heights[j] * rates[j], bends[j] - deviates[j] * rates[j]
                density[j] += each
                first[j] += each * slope
                second[j] += each * (slope * (slope + bends[j]) - rates[j] ** 2)


def _find_root(
    step: Callable[[Array, Array | slice], tuple[Array, Array, Array]],
    start: Array,
    low: Array | float,
    high: Array | float,
) -> Array:
    """`step` says whether each root lies above x, the move towards it, and whether that move is the last needed.

    Several rows of roots are sought together, column by column.
    """
    roots = x = start.clip(low, high)
    at: Any = slice(None)
    for turn in range(60):
        with np.errstate(all="ignore"):
            above, move, last = step(x, at)
        low, high, x = np.where(above, x, low), np.where(above, high, x), x + move
        inside = (x >= low - 1e-12) & (x <= high + 1e-12)
        roots[..., at] = x = np.where(inside & (last | (turn % 8 < 7)), x, (low + high) / 2)
        is_open = np.atleast_2d(~(inside & last) & (high - low > 1e-9)).any(axis=0)
        if not is_open.any():
            break
        at = at[is_open] if turn else np.flatnonzero(is_open)
        x, low, high = x[..., is_open], low[..., is_open], high[..., is_open]
    return roots
