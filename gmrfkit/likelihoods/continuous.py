"""Likelihoods for continuous responses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_number
from gmrfkit.likelihoods.gammas import log_beta_series, log_gamma
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import Derivatives, Logit, ProbabilityLink, exp
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.priors.densities import LOG_2PI, make_prior
from gmrfkit.priors.hyperparameters import POSITIVE, Hyper, Scale, precision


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

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        return eta, np.full(eta.shape, math.exp(-theta[0])) / size

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return special.ndtr((self.rough_predictor(data) - eta) * np.sqrt(math.exp(theta[0]) * data.size))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return rng.normal(eta, 1 / np.sqrt(math.exp(theta[0]) * size))


class StudentT(Scaled):
    """`T`: y - eta has Student's distribution with dof > 2, scaled to the variance 1 / (scale prec)."""

    hypers = (
        precision(initial=0.0),
        Hyper("dof", Scale(2), make_prior("pc.dof", (15, 0.5)), 5.0, aliases=("log degrees of freedom",)),
    )
    links = ("identity",)

    @staticmethod
    def _shape(size: Array, theta: Array) -> tuple[float, Array]:
        """The degrees of freedom, and the squared residual at which the density's base has doubled."""
        return 2 + math.exp(theta[1]), math.exp(theta[1] - theta[0]) / size

    def constant(self, data: Observations, theta: Array) -> Array:
        dof, width = self._shape(data.size, theta)
        return -special.betaln(dof / 2, 0.5) - np.log(width) / 2

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        (dof, width), residual = self._shape(data.size, theta), data.y - eta
        square = residual * residual
        rate = 1 / (width + square)
        first = (dof + 1) * residual * rate
        second = (dof + 1) * (square - width) * rate * rate
        return -(dof + 1) / 2 * np.log1p(square / width), first, second, 2 * first * (square - 3 * width) * rate * rate

    def log_density(self, data: Observations, eta: Array, theta: Array) -> Array:
        dof, width = self._shape(data.size, theta)
        return self.constant(data, theta) - (dof + 1) / 2 * np.log1p((data.y - eta) ** 2 / width)

    def slope(self, data: Observations, eta: Array, theta: Array) -> Array:
        (dof, width), residual = self._shape(data.size, theta), data.y - eta
        return (dof + 1) * residual / (width + residual * residual)

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance), 2.0]

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        return eta, np.full(eta.shape, math.exp(-theta[0])) / size

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        dof, width = self._shape(data.size, theta)
        return special.stdtr(dof, (data.y - eta) * np.sqrt(dof / width))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        dof, width = self._shape(size, theta)
        return eta + np.sqrt(width / dof) * rng.standard_t(dof, eta.shape)


class Logistic(Scaled):
    """`logistic`: y - eta is logistic. As in R-INLA, it is its standard deviation that is 1 / (scale prec)."""

    hypers = (precision(initial=1.0, is_precision=False),)
    links = ("identity",)

    @staticmethod
    def _rate(size: Array, theta: Array) -> Array:
        return math.pi / math.sqrt(3) * math.exp(theta[0]) * size

    def constant(self, data: Observations, theta: Array) -> Array:
        return np.log(self._rate(data.size, theta))

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        rate = self._rate(data.size, theta)
        gap, one = rate * (eta - data.y), np.ones(1)
        value, first, second, third = Logit().bernoulli(gap, one, one)
        return value, rate * first, rate * rate * second, rate * rate * rate * third

    def slope(self, data: Observations, eta: Array, theta: Array) -> Array:
        rate = self._rate(data.size, theta)
        return rate * np.tanh(rate / 2 * (data.y - eta))

    def expected_slope(self, data: Observations, mean: Array, variance: Array, theta: Array) -> Array:
        width = (variance * self._rate(data.size, theta) ** 2).max()
        nodes, weights = gauss_hermite(3 if width < 0.2 else 7 if width < 1 else 21 if width < 3 else 61)
        return weights @ self.slope(data, mean + nodes[:, None] * np.sqrt(variance), theta)

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance) / 2]

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        return eta, np.full(eta.shape, math.exp(-2 * theta[0])) / size**2

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return special.expit(self._rate(data.size, theta) * (data.y - eta))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return rng.logistic(eta, 1 / self._rate(size, theta))


def _check_positive(data: Observations) -> None:
    data.require(data.y > 0, "the response must be above 0", "Correct it, or model the zeros apart.")


class LogNormal(Gaussian):
    """`lognormal`: log y ~ N(eta, 1 / (scale prec))."""

    hypers = (precision(initial=0.0),)
    support = (0, np.inf)
    link_gives_mean = False
    mean_depends_on_size = True

    def check(self, data: Observations) -> None:
        super().check(data)
        _check_positive(data)

    def rough_predictor(self, data: Observations) -> Array:
        return np.log(data.y)

    def constant(self, data: Observations, theta: Array) -> Array:
        return super().constant(data, theta) - np.log(data.y)

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        variance = math.exp(-theta[0]) / size
        mean = exp(eta + variance / 2)
        return mean, mean**2 * np.expm1(variance)

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return exp(super().sample(size, eta, theta, rng))


class Gamma(Scaled):
    """`gamma`: the mean exp(eta), and the shape scale prec."""

    hypers = (
        Hyper("prec", POSITIVE, make_prior("loggamma", (1, 0.01)), math.log(100), aliases=("precision parameter",)),
    )
    links = ("log",)
    support = (0, np.inf)

    def check(self, data: Observations) -> None:
        super().check(data)
        _check_positive(data)

    def constant(self, data: Observations, theta: Array) -> Array:
        shape = math.exp(theta[0]) * data.size
        return shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(data.y)

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        shape, gap = math.exp(theta[0]) * data.size, np.log(data.y) - eta
        pull = shape * exp(gap)
        return shape * (gap + 1) - pull, pull - shape, -pull, pull

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance)]

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        return exp(eta), exp(2 * eta - theta[0]) / size

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        shape = math.exp(theta[0]) * data.size
        return special.gammainc(shape, shape * data.y * exp(-eta))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        shape = math.exp(theta[0]) * size
        return rng.gamma(shape, exp(eta) / shape)


class Exponential(Likelihood):
    """`exponential`: the rate exp(eta), and so the mean exp(-eta)."""

    links = ("log",)
    support = (0, np.inf)
    link_gives_mean = False

    def check(self, data: Observations) -> None:
        data.require(data.y >= 0, "the response is negative", "Correct it.")

    def rough_predictor(self, data: Observations) -> Array:
        return -np.log(data.y + (data.y.mean() or 1.0) / 10)

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        hazard = -data.y * exp(eta)
        return eta + hazard, 1 + hazard, hazard, hazard

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        return exp(-eta), exp(-2 * eta)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return -np.expm1(-data.y * exp(eta))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return rng.exponential(exp(-eta))


class Beta(Scaled):
    """`beta`: the link maps eta to the mean p, and the two shapes sum to scale phi.

    A response within `beta.censor.value` of 0 or 1 is known only to be so. Its `extra` is then -1 or 1.
    """

    hypers = (Hyper("phi", POSITIVE, make_prior("loggamma", (1, 0.1)), math.log(10), aliases=("precision parameter",)),)
    links = ("logit", "probit", "cloglog")
    support = (0, 1)
    options = ("beta.censor.value",)
    link: ProbabilityLink
    _margin = 0.0

    def configure(self, options: Mapping[str, Any]) -> None:
        super().configure(options)
        self._margin = as_number(options.get("beta.censor.value", 0), "beta.censor.value", 0)
        if self._margin >= 0.5:
            raise ModelError(f"beta.censor.value must be below 0.5, not {self._margin:g}.")

    def read(self, data: Observations) -> Observations:
        if not self._margin:
            return data
        data.require((data.y >= 0) & (data.y <= 1), "the response must lie between 0 and 1", "Correct it.")
        sides = (data.y >= 1 - self._margin) * 1.0 - (data.y <= self._margin)
        return replace(data, y=data.y.clip(self._margin, 1 - self._margin), extra=sides[None])

    def has_mass(self, data: Observations) -> Array:
        return super().has_mass(data) if data.extra is None else data.extra[0] != 0

    def check(self, data: Observations) -> None:
        super().check(data)
        data.require(
            (data.y > 0) & (data.y < 1),
            "the response must lie strictly between 0 and 1",
            "Censor 0 and 1, as by control_family={'beta.censor.value': 0.005}.",
        )

    def constant(self, data: Observations, theta: Array) -> Array:
        jacobian = np.where(self.has_mass(data), 0, np.log(data.y) + np.log1p(-data.y))
        return special.gammaln(math.exp(theta[0]) * data.size) - jacobian

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        total = math.exp(theta[0]) * data.size

        def side(log_y: Array, end: int, shape: Array) -> Derivatives:
            found = [shape * log_y - part for part in log_gamma(shape)]
            if data.extra is not None and len(rows := np.flatnonzero(data.extra[0] == end)):
                for part, more in zip(found, log_beta_series(shape[..., rows], total[rows], self._margin), strict=True):
                    part[..., rows] += more
            return found[0], found[1], found[2], found[3]

        return self.link.of_shapes(eta, total, partial(side, np.log(data.y), -1), partial(side, np.log1p(-data.y), 1))

    def log_density(self, data: Observations, eta: Array, theta: Array) -> Array:
        if data.extra is not None:
            return super().log_density(data, eta, theta)
        a, b = (math.exp(theta[0]) * data.size * share for share in self.link.shares(eta))
        return (
            a * np.log(data.y)
            + b * np.log1p(-data.y)
            - special.gammaln(a)
            - special.gammaln(b)
            + self.constant(data, theta)
        )

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        p = self.link.inverse(eta)
        return p, p * (1 - p) / (1 + math.exp(theta[0]) * size)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        a, b = (math.exp(theta[0]) * data.size * share for share in self.link.shares(eta))
        return special.betainc(a, b, data.y if data.extra is None else np.where(data.extra[0] > 0, 1, data.y))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        a, b = (math.exp(theta[0]) * size * share for share in self.link.shares(eta))
        return rng.beta(a, b)
