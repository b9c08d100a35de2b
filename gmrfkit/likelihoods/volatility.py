"""Stochastic volatility: a response of mean 0, whose log variance is eta."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import Derivatives, exp
from gmrfkit.priors.densities import LOG_2PI, make_prior
from gmrfkit.priors.hyperparameters import Hyper, Scale, precision


class Volatility(Likelihood):
    links = ("log",)
    fitted_is = "variance"

    def rough_predictor(self, data: Observations) -> Array:
        return np.log(data.y**2 + (np.mean(data.y**2) or 1.0) / 5)


class GaussianVolatility(Volatility):
    """`stochvol`: y ~ N(0, exp(eta) + 1 / prec). By default prec is fixed, and so large that it adds nothing."""

    hypers = (precision(param=(1, 0.005), initial=500.0, fixed=True),)
    _least = 1.0

    @property
    def link_gives_mean(self) -> bool:  # type: ignore[override]
        return self.hypers[0].fixed and self.hypers[0].initial > 200

    def read(self, data: Observations) -> Observations:
        self._least = float(np.mean(data.y**2) or 1.0) / 10
        return data

    def start(self, variance: float) -> list[float]:
        return [-math.log(self._least)]

    def constant(self, data: Observations, theta: Array) -> float:
        return -LOG_2PI / 2

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        own = exp(np.maximum(eta, -300))
        variance = own + math.exp(-theta[0])
        share, square = own / variance, data.y**2 / (2 * variance)
        first, curve = share * (square - 0.5), share * share * square
        second = (1 - share) * first - curve
        third = (1 - share) * (second - share * first) + curve * (3 * share - 2)
        return -np.log(variance) / 2 - square, first, second, third

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        return np.zeros(eta.shape), self.unit_mean(size, eta, theta)

    def unit_mean(self, size: Array, eta: Array, theta: Array) -> Array:
        return exp(eta) + math.exp(-theta[0])

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return special.ndtr(data.y / np.sqrt(self.unit_mean(data.size, eta, theta)))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return rng.normal(0, np.sqrt(self.unit_mean(size, eta, theta)))


class StudentVolatility(Volatility):
    """`stochvol_t`: y has Student's distribution with dof > 2, scaled to the variance exp(eta)."""

    hypers = (Hyper("dof", Scale(2), make_prior("pc.dof", (15, 0.5)), 4.0, aliases=("log degrees of freedom",)),)

    def start(self, variance: float) -> list[float]:
        return [2.0]

    def constant(self, data: Observations, theta: Array) -> float:
        return float(-special.betaln(1 + math.exp(theta[0]) / 2, 0.5) - theta[0] / 2)

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        power, odds = (3 + math.exp(theta[0])) / 2, data.y**2 * exp(-eta - theta[0])
        rest = 1 / (1 + odds)
        second = -power * (odds * rest) * rest
        return -eta / 2 - power * np.log1p(odds), power * odds * rest - 0.5, second, second * (1 - 2 * rest)

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        return np.zeros(eta.shape), exp(eta)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        dof = 2 + math.exp(theta[0])
        return special.stdtr(dof, data.y * math.sqrt(dof) * exp(-(eta + theta[0]) / 2))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        dof = 2 + math.exp(theta[0])
        return rng.standard_t(dof, eta.shape) * exp((eta + theta[0]) / 2) / math.sqrt(dof)
