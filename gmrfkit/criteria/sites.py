"""Observations as the Gaussian approximation sees them.

At each integration point, an observation's likelihood is stood in for by a *site*,
exp(slope (eta - mean) - curvature (eta - mean)^2 / 2). Dividing the Gaussian by it leaves the *cavity*: the
posterior of eta without that observation. The cavity times the true likelihood is a better posterior than
the Gaussian, and its integral is the leave-one-out predictive density.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.engine import Approximation
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.model.model import Model, Response

LEAST_REMAINDER = 1e-7  # below this, rounding rules


@dataclass(frozen=True)
class Sites:
    """Some observations of one likelihood. The arrays have a row for each point, and a column for each of them."""

    response: Response
    thetas: Array
    mean: Array
    variance: Array
    slope: Array
    curvature: Array
    is_matched: bool = False  # whether they match the likelihoods' moments, as in a corrected fit

    @classmethod
    def of(cls, model: Model, fitted: Approximation, response: Response, chosen: Array | slice = slice(None)) -> Sites:
        own, thetas = response.subset(chosen), fitted.thetas[:, model.slots[response.name]]
        data, likelihood = own.data, own.likelihood
        mean, variance = fitted.means[:, model.size :][:, own.at], fitted.sds[:, model.size :][:, own.at] ** 2
        if likelihood.is_quadratic:
            slope, second = np.stack(
                [likelihood.derivatives(data, *point)[1:3] for point in zip(mean, thetas, strict=True)], axis=1
            )
            return cls(own, thetas, mean, variance, own.weighted(slope), -own.weighted(second))
        if fitted.is_corrected:
            return cls(own, thetas, mean, variance, fitted.slopes[:, own.at], fitted.curvatures[:, own.at], True)
        capped = np.minimum(variance, likelihood.link.widest)
        slope = np.array([likelihood.expected_slope(data, *point) for point in zip(mean, capped, thetas, strict=True)])
        return cls(own, thetas, mean, variance, own.weighted(slope), fitted.curvatures[:, own.at])

    @cached_property
    def remainder(self) -> Array:
        """The share of each eta's precision that is left without its own site."""
        return np.maximum(1 - self.variance * self.curvature, LEAST_REMAINDER)

    @cached_property
    def cavity_variance(self) -> Array:
        return self.variance / self.remainder

    @property
    def cavity_mean(self) -> Array:
        return self.mean - self.slope * self.cavity_variance

    @property
    def log_site_mean(self) -> Array:
        """The log of the site's mean under its cavity."""
        return (np.log(self.remainder) - self.slope**2 * self.cavity_variance) / 2

    def log_likelihood(self, etas: Array) -> Array:
        """At `etas`, whose first axis is the points and whose last is the observations."""
        likelihood, data = self.response.likelihood, self.response.data
        if not self.thetas.shape[1]:
            return self.response.weighted(likelihood.log_density(data, etas, self.thetas[0]))
        return self.response.weighted(
            np.array([likelihood.log_density(data, *point) for point in zip(etas, self.thetas, strict=True)])
        )

    def log_site(self, etas: Array) -> Array:
        gap = etas - self.mean[:, None]
        return gap * (self.slope[:, None] - self.curvature[:, None] * gap / 2)

    def log_predictive(self, mean: Array, variance: Array, count: int = 21) -> Array:
        """The log of the likelihood's mean under N(`mean`, `variance`), with nodes placed where both have mass."""
        curvature = self.curvature.clip(min=0)
        narrow = variance / (1 + variance * curvature)
        centre = mean + narrow * (self.slope - curvature * (mean - self.mean))
        nodes, weights = gauss_hermite(count)
        etas = centre[:, None] + np.sqrt(narrow)[:, None] * nodes[:, None]
        ratios = (nodes[:, None] ** 2 - (etas - mean[:, None]) ** 2 / np.maximum(variance, 1e-300)[:, None]) / 2
        return (
            log_mean_exp(self.log_likelihood(etas) + ratios, weights[:, None], 1) - np.log1p(variance * curvature) / 2
        )


def log_mean_exp(values: Array, weights: Array, axis: int) -> Array:
    top = values.max(axis=axis, keepdims=True)
    return np.log(np.sum(weights * np.exp(values - top), axis=axis)) + np.squeeze(top, axis)


def without(weights: Array, log_predictive: Array) -> tuple[Array, Array]:
    """The points' weights once observations with these predictive densities are left out; and where that is unsafe.

    It is when the new weights fall on so few of the old that the points no longer cover theta's posterior.
    """
    raised = weights[:, None] * np.exp(log_predictive.min(axis=0) - log_predictive)
    raised /= raised.sum(axis=0)
    return raised, (1 / weights) @ raised**2 > 3
