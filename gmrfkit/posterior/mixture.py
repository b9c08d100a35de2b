"""Many posterior marginals at once, each a mixture over the integration points.

A component with a mean, a standard deviation and a skewness is a shifted lognormal. Unlike the skew normal it
has a closed distribution function, and its skewness is not bounded. Without skewness it is the normal.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.laplace.engine import Approximation
from gmrfkit.likelihoods.links import LINKS, Link
from gmrfkit.posterior.marginal import PROBABILITIES, Marginal
from gmrfkit.quadrature import gauss_hermite
from gmrfkit.workers import spread

_MOST_SKEWNESS = 1.2
_CHUNK = 24_000  # numbers at a time, so that the temporaries stay in the cache
_IDENTITY = LINKS["identity"]


@dataclass(frozen=True)
class Mixtures:
    """Rows are integration points, and columns are quantities. `exact` replaces the mixtures of some columns."""

    weights: Array
    means: Array
    sds: Array
    skews: Array  # one row for all points, or one for each
    exact: dict[int, Marginal] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.means.shape[1])

    def __getitem__(self, columns: slice | Array) -> Mixtures:
        numbers = np.arange(len(self))[columns].tolist() if self.exact else []
        exact = {new: self.exact[old] for new, old in enumerate(numbers) if old in self.exact}
        return Mixtures(self.weights, self.means[:, columns], self.sds[:, columns], self.skews[:, columns], exact)

    @classmethod
    def of(cls, approximation: Approximation) -> Mixtures:
        exact = {column: Marginal._tabulate(*density) for column, density in approximation.densities.items()}
        return cls(approximation.weights, approximation.means, approximation.sds, approximation.skews, exact)

    def times(self, factors: Array) -> Mixtures:
        """Each component multiplied by its factor. `factors` has one column for all quantities, or one for each."""
        every = np.broadcast_to(factors, self.means.shape)
        steady = [k for k in self.exact if np.ptp(every[:, k]) == 0 and every[0, k] != 0]
        exact = {k: self.exact[k].transform(partial(np.multiply, every[0, k])) for k in steady}
        skews = self.skews if (factors >= 0).all() else np.sign(factors) * self.skews
        return Mixtures(self.weights, factors * self.means, np.abs(factors) * self.sds, skews, exact)

    def plus(self, shifts: Array) -> Mixtures:
        exact = {k: density.transform(partial(np.add, shifts[k])) for k, density in self.exact.items()}
        return Mixtures(self.weights, self.means + shifts, self.sds, self.skews, exact)

    def quantiles_at(self, z: Array | float, points: Array | slice = slice(None)) -> Array:
        """The value at the standard normal deviate z in the components of these points."""
        skews = self.skews if len(self.skews) == 1 else self.skews[points]
        return self.means[points] + self.sds[points] * _standard_quantile(z, *_lognormal(skews))

    def table(self, link: Link = _IDENTITY, threads: int = 1, quantiles: Array | None = None) -> Array:
        """A row of `COLUMNS` for each quantity, after `link.inverse`. `quantiles` are those before it, if known."""
        width = max(1, _CHUNK // len(self.weights))
        chunks = [slice(begin, begin + width) for begin in range(0, len(self), width)]
        plain = Mixtures(self.weights, self.means, self.sds, self.skews)
        parts = spread(
            lambda chunk: _Chunk(plain[chunk]).table(link, None if quantiles is None else quantiles[chunk]),
            chunks,
            threads if len(chunks) > 3 else 1,
        )
        table = np.vstack(parts or [np.empty((0, 6))])
        for column, density in self.exact.items():
            table[column] = (density if link is _IDENTITY else density.transform(link.inverse))._row()
        return table

    def marginal(self, column: int) -> Marginal:
        if column in self.exact:
            return self.exact[column]
        one = _Chunk(self[np.array([column])])
        (low,), (high,) = one.value(-7.0).min(axis=0), one.value(7.0).max(axis=0)
        scale = 2 * np.exp(self.weights @ np.log(one.sds[:, 0]))
        grid = scale * np.sinh(np.linspace(np.arcsinh(low / scale), np.arcsinh(high / scale), 4001))
        return Marginal._tabulate(one.mean[0] + one.sd[0] * grid, one.density(grid, slice(None))[0])

    def exceedance(self, threshold: float) -> Array:
        """P(quantity > threshold) for each quantity."""
        chunk = _Chunk(self)
        with np.errstate(over="ignore"):
            standard = ((threshold - chunk.mean) / np.maximum(chunk.sd, 1e-300)).clip(-1e6, 1e6)
        below = chunk.distribution(standard, slice(None))[0]
        below[list(self.exact)] = [density.cdf(threshold) for density in self.exact.values()]
        return (1 - below).clip(0, 1)


def _lognormal(skews: Array) -> tuple[Array, Array]:
    """The coefficient of variation and the sd on the log scale, both signed, that give these skewnesses."""
    skews = np.where(np.abs(skews) < 1e-6, 1e-6, skews.clip(-_MOST_SKEWNESS, _MOST_SKEWNESS))
    variation = 2 * np.sinh(np.arcsinh(skews / 2) / 3)
    return variation, np.copysign(np.sqrt(np.log1p(variation**2)), variation)


def _standard_quantile(z: Array | float, variation: Array, sigma: Array) -> Array:
    return np.expm1(sigma * z - sigma**2 / 2) / variation


class _Chunk:
    """Mixtures standardised to mean 0 and variance 1, with the numerical work on them."""

    def __init__(self, mixtures: Mixtures) -> None:
        self.weights = mixtures.weights
        self.mean = self.weights @ mixtures.means
        centred = mixtures.means - self.mean
        self.sd = np.sqrt(self.weights @ (centred * centred + mixtures.sds * mixtures.sds))
        known = self.sd <= 1e-15 * np.abs(self.mean)  # as a row without terms is
        unit = np.where(known, 1.0, self.sd)
        self.means, self.sds = centred / unit, np.where(known, 1.0, np.maximum(mixtures.sds / unit, 1e-9))
        self.skews = mixtures.skews.clip(-_MOST_SKEWNESS, _MOST_SKEWNESS)
        self.is_skewed = bool(self.skews.any())

    @cached_property
    def _shape(self) -> tuple[Array, Array]:
        return _lognormal(self.skews)

    def value(self, z: float) -> Array:
        """Each component's quantile at the standard normal deviate z."""
        return self.means + self.sds * _standard_quantile(z, *self._shape)

    def _deviates(self, x: Array, at: Array | slice) -> tuple[Array, Array, Array | float]:
        """The normal deviate z of x in each component, dz/dx, and the logarithmic derivative of that."""
        rate = 1 / self.sds[:, at]
        z = (x - self.means[:, at]) * rate
        if not self.is_skewed:
            return z, rate, 0.0
        variation, sigma = (part[:, at] for part in self._shape)
        base = np.maximum(1 + variation * z, 1e-30)
        bend = -variation * rate / base
        return np.log(base) / sigma + sigma / 2, -bend / sigma, bend

    def distribution(self, x: Array, at: Array | slice) -> tuple[Array, Array, Array]:
        """The distribution function, the density and its derivative."""
        z, rate, bend = self._deviates(x, at)
        each = np.exp(-0.5 * z * z) * rate
        scaled = self.weights / math.sqrt(2 * math.pi)
        return self.weights @ special.ndtr(z), scaled @ each, scaled @ (each * (bend - z * rate))

    def density(self, x: Array, at: Array | slice) -> tuple[Array, Array, Array]:
        """The density, up to a constant, and its first two derivatives."""
        z, rate, bend = self._deviates(x, at)
        each, slope = np.exp(-0.5 * z * z) * rate, bend - z * rate
        return (
            self.weights @ each,
            self.weights @ (each * slope),
            self.weights @ (each * (slope * (slope + bend) - rate * rate)),
        )

    def table(self, link: Link, quantiles: Array | None) -> Array:
        squares, variances = self.means * self.means, self.sds * self.sds
        skewness = self.weights @ (self.means * (squares + 3 * variances) + self.skews * variances * self.sds)
        if quantiles is None:
            excess = self.weights @ (squares * (squares + 6 * variances) + 3 * variances * variances) - 3
            standard = [self._quantile(p, skewness.clip(-1, 1), excess.clip(-1, 2)) for p in PROBABILITIES]
            quantiles = self.mean[:, None] + self.sd[:, None] * np.column_stack(standard)
        median = (quantiles[:, 1] - self.mean) / np.maximum(self.sd, 1e-300)
        mode = self.mean + self.sd * self._mode(link, median.clip(-1, 1))
        if link is _IDENTITY:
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

    def _quantile(self, p: float, skewness: Array, excess: Array) -> Array:
        """Halley's method from Cornish and Fisher's expansion, within Cantelli's bounds."""
        z = special.ndtri(p)
        start = z + (z**2 - 1) * skewness / 6 + (z**3 - 3 * z) * excess / 24 - (2 * z**3 - 5 * z) * skewness**2 / 36

        def step(x: Array, at: Array | slice) -> tuple[Array, Array, Array]:
            cumulative, density, slope = self.distribution(x, at)
            newton = (p - cumulative) / density
            bend = newton * slope / (2 * density)
            return cumulative < p, newton / (1 + bend.clip(-0.5, 0.5)), np.maximum(np.abs(newton), np.abs(bend)) < 0.01

        return _find_root(step, start, -math.sqrt((1 - p) / p), math.sqrt(p / (1 - p)))

    def _mode(self, link: Link, median: Array) -> Array:
        """Of the density after `link.inverse`, as a value before it."""

        def step(x: Array, at: Array | slice) -> tuple[Array, Array, Array]:
            density, first, second = self.density(x, at)
            sd = self.sd[at]
            bend, bend_slope = link.bend(self.mean[at] + sd * x)
            slope = first / density - sd * bend
            curvature = (first / density) ** 2 - second / density + sd * sd * bend_slope
            move = np.where(curvature > 0, slope / curvature, np.nan)
            return np.where(density > 0, slope > 0, x < 0), move, np.abs(move * slope) < 1e-4

        return _find_root(step, 1.5 * median, -8.0, 8.0)


def _find_root(
    step: Callable[[Array, Array | slice], tuple[Array, Array, Array]], start: Array, low: float, high: float
) -> Array:
    """`step` says whether each root lies above x, the move towards it, and whether that move is the last needed."""
    x = start.clip(low, high)
    lows, highs, active = np.full(len(x), low), np.full(len(x), high), np.arange(len(x))
    for turn in range(60):
        here = x[active]
        with np.errstate(all="ignore"):
            above, move, last = step(here, active if turn else slice(None))
        lows[active], highs[active] = np.where(above, here, lows[active]), np.where(above, highs[active], here)
        inside = (here + move >= lows[active]) & (here + move <= highs[active])
        x[active] = np.where(inside & (last | (turn % 8 < 7)), here + move, (lows[active] + highs[active]) / 2)
        active = active[~(inside & last) & (highs[active] - lows[active] > 1e-9)]
        if not len(active):
            break
    return x
