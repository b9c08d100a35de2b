"""The distribution of a new observation: its likelihood, averaged over the posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.continuous import Gaussian
from gmrfkit.likelihoods.likelihood import Observations
from gmrfkit.likelihoods.links import LINKS
from gmrfkit.linalg.quadrature import even_points
from gmrfkit.posterior.approximate.means import Outcomes
from gmrfkit.posterior.approximate.mixtures import Mixtures
from gmrfkit.posterior.marginal import PROBABILITIES

_STRATA = 2048
_ROWS_AT_ONCE = 200


def response_table(outcomes: Outcomes, threads: int, further: Array) -> Array:
    """A row of `COLUMNS` for each row, and then its `further` quantiles. Those of counts are counts."""
    likelihood, predictors = outcomes.likelihood, outcomes.predictors
    if isinstance(likelihood, Gaussian):  # the noise only widens each component
        sds = np.sqrt(predictors.sds**2 + np.exp(-outcomes.thetas[:, :1]) / outcomes.sizes)
        widened = Mixtures(predictors.weights, predictors.means, sds, predictors.skews * (predictors.sds / sds) ** 3)
        return widened.table(LINKS["identity" if likelihood.link_gives_mean else "log"], threads, further=further)
    table, rows = (
        np.zeros((len(predictors), 6 + len(further))),
        np.flatnonzero(outcomes.sizes > 0),
    )  # with no exposure the count is 0
    for begin in range(0, len(rows), _ROWS_AT_ONCE):
        some = rows[begin : begin + _ROWS_AT_ONCE]
        given = None if outcomes.further is None else outcomes.further[some]
        own = replace(outcomes, predictors=predictors[some], sizes=outcomes.sizes[some], further=given)
        table[some] = _Average(own).table(np.append(PROBABILITIES, further))
    return table


class _Average:
    """The posterior as equally likely values of eta, one from each stratum, dealt out evenly among the points."""

    def __init__(self, outcomes: Outcomes) -> None:
        self._outcomes, self._likelihood = outcomes, outcomes.likelihood.given(outcomes.further)
        self._strata = _STRATA // 8 if self._likelihood.has_costly_cdf else _STRATA
        strata, predictors = np.arange(self._strata) + 0.5, outcomes.predictors
        points = np.searchsorted(np.cumsum(predictors.weights)[:-1], even_points(self._strata, 2)[:, 1])
        etas = predictors.quantiles_at(special.ndtri(strata / self._strata)[:, None], points)
        groups = points if outcomes.thetas.shape[1] else np.zeros_like(points)
        self._groups = [(etas[groups == point], outcomes.thetas[point]) for point in np.unique(groups)]

    def table(self, probabilities: Array) -> Array:
        mean, sd = self._outcomes.response_moments()
        if self._likelihood.fitted_is == "median":  # the moments may be infinite, or too large to bound anything
            quantiles = [
                self._quantile(p, *ends) for ends in [self._sampled_range(probabilities)] for p in probabilities
            ]
        else:
            bounds = [(p, mean - sd * np.sqrt((1 - p) / p), mean + sd * np.sqrt(p / (1 - p))) for p in probabilities]
            quantiles = [self._quantile(*one) for one in bounds]
        return np.column_stack([mean, sd, *quantiles[:3], self._mode(quantiles[0], quantiles[2]), *quantiles[3:]])

    def _sampled_range(self, probabilities: Array) -> Array:
        """It holds those quantiles by a wide margin."""
        rng, sizes = np.random.default_rng(0), self._outcomes.sizes
        draws = np.vstack([self._likelihood.sample(sizes, etas, theta, rng) for etas, theta in self._groups])
        low, high = np.quantile(draws, [0.001, 0.999], axis=0)
        if 0.01 <= probabilities.min() <= probabilities.max() <= 0.99:
            return np.array([low, high])
        return np.array([low - 100 * (high - low), high + 100 * (high - low)])

    def _average(self, function: Callable[[Observations, Array, Array], Array], y: Array) -> Array:
        data = Observations(y, self._outcomes.sizes, pd.RangeIndex(len(y)))
        with np.errstate(all="ignore"):  # at the edge of the support
            return np.nan_to_num(
                sum(function(data, etas, theta).sum(axis=0) for etas, theta in self._groups) / self._strata
            )

    def _quantile(self, p: float, low: Array, high: Array) -> Array:
        """By bisection within bounds, such as Cantelli's. Positive values are halved on the log scale."""
        least, most = self._likelihood.support
        if self._likelihood.is_discrete:
            low, high = np.maximum(np.floor(low), 0) - 1, np.ceil(np.minimum(high, 1e15))
            while (high - low > 1).any():
                middle = np.floor((low + high + 1) / 2)
                reached = self._average(self._likelihood.cdf, middle) >= p
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            return high
        high = np.minimum(high, most)
        low = np.maximum(low, 1e-40 * high) if least == 0 else low
        is_zero = least == 0 and self._average(self._likelihood.cdf, np.zeros(len(low))) >= p
        for _ in range(20):
            middle = np.sqrt(low * high) if least == 0 else (low + high) / 2
            reached = self._average(self._likelihood.cdf, middle) >= p
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(is_zero, 0, (low + high) / 2)

    def _mode(self, low: Array, high: Array) -> Array:
        """Within the central 95%, by a scan that closes in on its best point."""

        def density(data: Observations, etas: Array, theta: Array) -> Array:
            return np.exp(self._likelihood.log_density(data, etas, theta))

        rows = np.arange(len(low))
        for _ in range(4):
            grid = np.linspace(low, high, 11)
            grid = np.round(grid) if self._likelihood.is_discrete else grid
            best = np.argmax([self._average(density, y) for y in grid], axis=0)
            if self._likelihood.is_discrete and (high - low <= 10).all():
                break
            low, high = grid[np.maximum(best - 1, 0), rows], grid[np.minimum(best + 1, 10), rows]
        return grid[best, rows]
