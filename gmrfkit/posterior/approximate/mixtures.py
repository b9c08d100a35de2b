"""Many posterior marginals at once, each a mixture over the integration points."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gmrfkit.arrays import Array, even_slices
from gmrfkit.laplace.engine import Approximation
from gmrfkit.likelihoods.links import LINKS, Link
from gmrfkit.posterior.approximate.standardised import Standardised, lognormal, standard_quantile
from gmrfkit.posterior.marginal import Marginal
from gmrfkit.runtime.threads import spread

_CHUNK = 120_000  # numbers at a time, so that the temporaries stay in the cache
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
        return self.means[points] + self.sds[points] * standard_quantile(z, *lognormal(skews))

    def table(
        self, link: Link = _IDENTITY, threads: int = 1, quantiles: Array | None = None, further: Any = ()
    ) -> Array:
        """A row of `COLUMNS` for each quantity, after `link.inverse`, and then the quantiles at any `further`
        probabilities. `quantiles` are the usual ones before the link, if known.
        """
        parts = spread(
            lambda chunk: self._standardised(chunk).table(link, None if quantiles is None else quantiles[chunk]),
            even_slices(len(self), self.means.size / _CHUNK),
            threads,
        )
        table = np.vstack(parts or [np.empty((0, 6))])
        for column, density in self.exact.items():
            table[column] = (density if link is _IDENTITY else density.transform(link.inverse))._row()
        return np.hstack([table, self.quantiles(further, link)]) if len(further) else table

    def quantiles(self, probabilities: Array, link: Link = _IDENTITY) -> Array:
        """A row for each quantity, after `link.inverse`."""
        chunks = map(self._standardised, even_slices(len(self), self.means.size / _CHUNK))
        found = np.vstack([(one.mean + one.sd * one.quantiles(probabilities)).T for one in chunks])
        for column, density in self.exact.items():
            found[column] = density.ppf(probabilities)
        return link.inverse(found)

    def marginal(self, column: int) -> Marginal:
        if column in self.exact:
            return self.exact[column]
        one = self._standardised(np.array([column]))
        (low,), (high,) = one.value(-7.0).min(axis=0), one.value(7.0).max(axis=0)
        scale = 2 * np.exp(self.weights @ np.log(one.sds[:, 0]))
        grid = scale * np.sinh(np.linspace(np.arcsinh(low / scale), np.arcsinh(high / scale), 4001))
        return Marginal._tabulate(one.mean[0] + one.sd[0] * grid, one.evaluate(grid, np.zeros(len(grid), int))[1])

    def exceedance(self, threshold: float) -> Array:
        """P(quantity > threshold) for each quantity."""
        chunk = self._standardised(slice(None))
        with np.errstate(over="ignore"):
            standard = ((threshold - chunk.mean) / np.maximum(chunk.sd, 1e-300)).clip(-1e6, 1e6)
        below = chunk.evaluate(standard)[0]
        below[list(self.exact)] = [density.cdf(threshold) for density in self.exact.values()]
        return (1 - below).clip(0, 1)

    def _standardised(self, columns: slice | Array) -> Standardised:
        return Standardised(self.weights, self.means[:, columns], self.sds[:, columns], self.skews[:, columns])
