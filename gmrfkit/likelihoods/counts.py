"""Likelihoods for counts of events, with the expected count `E` as exposure."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import Derivatives, exp
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import POSITIVE, Hyper


def check_counts(data: Observations) -> None:
    data.require(data.y >= 0, "a count is negative", "Correct it, or set it to NaN if it is a code for missing.")
    data.require(data.y == np.round(data.y), "a count is not a whole number", "Give the counts, not rates or shares.")


class Counts(Likelihood):
    """What count likelihoods share: the mean is E exp(eta)."""

    links = ("log",)
    size_argument = "E"
    is_discrete = True
    support = (0, np.inf)

    def check(self, data: Observations) -> None:
        check_counts(data)
        data.require(data.size >= 0, "E is negative", "E is an expected count, not its logarithm.", data.size)
        data.require((data.size > 0) | (data.y == 0), "E is 0 where the count is not", "Correct E or the count.")

    def rough_predictor(self, data: Observations) -> Array:
        return np.log((data.y + 0.5) / np.where(data.size > 0, data.size, 0.5))


class Poisson(Counts):
    """`poisson`: y ~ Poisson(E exp(eta))."""

    def constant(self, data: Observations, theta: Array) -> Array:
        return special.xlogy(data.y, data.size) - special.gammaln(data.y + 1)

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        minus_mean = -data.size * exp(eta)
        return data.y * eta + minus_mean, data.y + minus_mean, minus_mean, minus_mean

    def log_density(self, data: Observations, eta: Array, theta: Array) -> Array:
        return data.y * eta - data.size * exp(eta) + self.constant(data, theta)

    def expected_slope(self, data: Observations, mean: Array, variance: Array, theta: Array) -> Array:
        return data.y - data.size * exp(mean + variance / 2)

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        return size * exp(eta), size * exp(eta)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return special.pdtr(data.y, data.size * exp(eta))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(size * exp(eta))


class NegativeBinomial(Counts):
    """`nbinomial`: the mean m = E exp(eta), and the variance m + m^2 / size.

    In variant 1 each row's size is multiplied by its `E`, and in variant 2 by its `scale`.
    """

    hypers = (Hyper("size", POSITIVE, make_prior("pc.mgamma", (7,)), math.log(10), aliases=("log size",), edge=1),)
    variants = (0, 1, 2)

    def configure(self, options: Mapping[str, Any]) -> None:
        super().configure(options)
        self.further_argument = "scale" if self.variant == 2 else None

    def _size(self, exposure: Array, theta: Array, data: Observations | None = None) -> Array | float:
        return math.exp(theta[0]) * (np.maximum(exposure, 1e-300) if self.variant == 1 else self.further_of(data))

    def constant(self, data: Observations, theta: Array) -> Array:
        size = self._size(data.size, theta, data)
        return special.xlogy(data.y, data.size / size) - np.log(data.y + size) - special.betaln(size, data.y + 1)

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        size = self._size(data.size, theta, data)
        odds, total = data.size / size * exp(eta), data.y + size
        rest = 1 / (1 + odds)
        second = -total * (odds * rest) * rest
        return data.y * eta - total * np.log1p(odds), (data.y - size * odds) * rest, second, second * (2 * rest - 1)

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        mean = size * exp(eta)
        return mean, mean + mean**2 / self._size(size, theta)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        size = self._size(data.size, theta, data)
        return special.betainc(size, data.y + 1, 1 / (1 + data.size / size * exp(eta)))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        shape = self._size(size, theta)
        return rng.poisson(rng.gamma(shape, size / shape * exp(eta)))
