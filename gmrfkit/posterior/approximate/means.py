"""From the linear predictor to the mean of the response."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.likelihood import Likelihood
from gmrfkit.likelihoods.links import Link
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.posterior.approximate.mixtures import Mixtures


@dataclass(frozen=True)
class Outcomes:
    """Rows of one likelihood: their linear predictors, their `sizes`, and its hyperparameters at each point."""

    likelihood: Likelihood
    predictors: Mixtures
    sizes: Array
    thetas: Array
    further: Array | None = None  # the rows' values of its `further_argument`

    def means(self) -> tuple[Mixtures, Link]:
        """Mixtures, and the link whose inverse turns them into the mean per unit of `E` or `Ntrials`."""
        likelihood, predictors = self.likelihood, self.predictors
        if likelihood.link_gives_mean:
            return predictors, likelihood.link
        if not likelihood.mean_depends_on_size:
            return self._matched(0.0, 1.0), likelihood.mean_link
        # A hurdle bends the mean on any scale, so each point's Gaussian is taken as a mixture of narrower ones.
        centres, shares = gauss_hermite(5)
        parts = [self._matched(0.8 * centre, 0.6) for centre in centres]
        means, sds, skews = (np.vstack([getattr(part, name) for part in parts]) for name in ("means", "sds", "skews"))
        return Mixtures(np.outer(shares, predictors.weights).ravel(), means, sds, skews), likelihood.mean_link

    def _matched(self, centre: float, width: float) -> Mixtures:
        """On the scale of `mean_link` the mean is all but linear in eta, so three moments of it serve at each point."""
        likelihood, (nodes, weights) = self.likelihood, gauss_hermite(9)
        etas = np.stack([self.predictors.quantiles_at(centre + width * node) for node in nodes], axis=1)
        means = [likelihood.unit_mean(self.sizes, *point) for point in zip(etas, self.thetas, strict=True)]
        logs = likelihood.mean_link.forward(np.stack(means, axis=1))
        mean = np.tensordot(weights, logs, 1)
        gaps = logs - mean
        second, third = (np.tensordot(weights, powers, 1) for powers in (gaps * gaps, gaps * gaps * gaps))
        return Mixtures(self.predictors.weights, mean, np.sqrt(second), third / (second**1.5 + 1e-40))

    def mean_table(self, threads: int, predictor_table: Array | None = None) -> Array:
        mixtures, link = self.means()
        if predictor_table is None or mixtures is not self.predictors:
            return mixtures.table(link, threads)
        return predictor_table if link.name == "identity" else mixtures.table(link, threads, predictor_table[:, 2:5])

    def response_moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of a new observation."""
        nodes, weights = gauss_hermite(21)
        means, variances = np.stack(
            [self._moments(self.predictors.quantiles_at(node), self.sizes) for node in nodes], axis=1
        )
        masses = np.outer(weights, self.predictors.weights)
        mean = np.tensordot(masses, means, 2)
        gaps = np.where(np.isinf(mean), np.inf, means - np.nan_to_num(mean))
        return mean, np.sqrt(np.tensordot(masses, variances + gaps**2, 2))

    def _moments(self, etas: Array, sizes: Array) -> Array:
        """Means and variances, each with a row for each point."""
        moments = self.likelihood.given(self.further).moments
        return np.stack([moments(sizes, eta, theta) for eta, theta in zip(etas, self.thetas, strict=True)], axis=1)
