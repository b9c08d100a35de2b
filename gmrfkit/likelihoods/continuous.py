"""Likelihoods for continuous responses."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.hyperparameters import precision
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import Derivatives
from gmrfkit.priors import LOG_2PI


class Scaled(Likelihood):
    """A likelihood whose precision is multiplied, row by row, by `scale`."""

    size_argument = "scale"

    def check(self, data: Observations) -> None:
        data.require(data.size > 0, "scale must be positive", "To leave a row out, set its response to NaN.", data.size)


class Gaussian(Scaled):
    """`gaussian`: y ~ N(eta, 1 / (scale prec))."""

    hypers = (precision(),)
    links = ("identity",)
    is_quadratic = True

    def constant(self, data: Observations, theta: Array) -> Array:
        return (theta[0] - LOG_2PI + np.log(data.size)) / 2

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        residual = self.rough_predictor(data) - eta
        zero = np.zeros(residual.shape)
        weight = math.exp(theta[0]) * data.size
        first = weight * residual
        return -0.5 * first * residual, first, zero - weight, zero

    def sensitivity(self, data: Observations, eta: Array, theta: Array, which: int) -> tuple[Array, Array, Array]:
        value, first, second, _ = self.derivatives(data, eta, theta)
        return value + 0.5, first, second

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return special.ndtr((self.rough_predictor(data) - eta) * np.sqrt(math.exp(theta[0]) * data.size))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return rng.normal(eta, 1 / np.sqrt(math.exp(theta[0]) * size))
