"""Links: the maps from the linear predictor to the mean."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.linalg.elementary import exponential, log_one_plus
from gmrfkit.runtime.jit import kernel, pointer

Derivatives = tuple[Array, Array, Array, Array]  # a function of the linear predictor and three derivatives


def exp(eta: Array) -> Array:
    """The exponential, held finite so that a wild Newton step is refused rather than turned into NaN."""
    values = np.array(eta, dtype=float, order="C")
    _exp(values.ravel())
    return values[()]


@kernel
def _exp(values: Array) -> None:
    for i in range(len(values)):
        values[i] = exponential(300.0 if values[i] > 300.0 else values[i])


class Link:
    """The identity link, and the contract of the others."""

    name = "identity"
    # Beyond this variance of eta, averages over a Gaussian are ruled by a tail that the posterior does not have.
    widest = math.inf

    def inverse(self, eta: Array) -> Array:
        return eta

    def forward(self, mean: Array) -> Array:
        return mean

    def bend(self, eta: Array) -> tuple[Array | float, Array | float]:
        """The first two derivatives of the log of the slope of `inverse`."""
        return 0.0, 0.0


class Log(Link):
    name = "log"
    widest = 5.0

    def inverse(self, eta: Array) -> Array:
        return exp(eta)

    def forward(self, mean: Array) -> Array:
        return np.log(mean)

    def bend(self, eta: Array) -> tuple[Array | float, Array | float]:
        return 1.0, 0.0


class ProbabilityLink(Link):
    """A link to a probability p."""

    widest = 25.0

    def bernoulli(self, eta: Array, successes: Array, failures: Array) -> Derivatives:
        """successes log(p) + failures log(1 - p), accurate far into both tails."""
        raise NotImplementedError

    def log_odds(self, eta: Array) -> Array:
        return self.bernoulli(eta, np.ones(1), -np.ones(1))[0]

    def shares(self, eta: Array) -> tuple[Array, Array]:
        """p and 1 - p, neither of them 0."""
        p, q = (np.exp(self.bernoulli(eta, *sides)[0].clip(min=-200)) for sides in np.eye(2))
        return p, q

    def of_shapes(self, eta: Array, total: Array | float, *functions: Callable[[Array], Derivatives]) -> Derivatives:
        """f(total p) + g(total (1 - p)), for two functions that give their derivatives in the log of the argument."""
        result: Any = 0.0
        for function, sides in zip(functions, np.eye(2), strict=True):
            log_share, u1, u2, u3 = self.bernoulli(eta, *sides)
            value, f1, f2, f3 = function(total * np.exp(log_share.clip(min=-200)))
            result = result + np.array(
                [value, f1 * u1, f2 * u1 * u1 + f1 * u2, (f3 * u1 * u1 + 3 * f2 * u2) * u1 + f1 * u3]
            )
        return result[0], result[1], result[2], result[3]


class Logit(ProbabilityLink):
    name = "logit"

    def inverse(self, eta: Array) -> Array:
        return 1 / (1 + exp(-eta))

    def forward(self, mean: Array) -> Array:
        return special.logit(mean)

    def log_odds(self, eta: Array) -> Array:
        return eta

    def bend(self, eta: Array) -> tuple[Array, Array]:
        p = self.inverse(eta)
        return 1 - 2 * p, -2 * p * (1 - p)

    def bernoulli(self, eta: Array, successes: Array, failures: Array) -> Derivatives:
        shape = np.broadcast(eta, successes, failures).shape
        rows, found = shape[-1:] or (1,), np.empty((4, *shape))
        counts = (np.full(rows, one, float) for one in (successes, failures))
        _logit_bernoulli(np.full(shape, eta, float).reshape(-1, *rows), *counts, found.reshape(4, -1, *rows))
        return found[0], found[1], found[2], found[3]


@kernel
def _logit_bernoulli(etas: Array, successes: Array, failures: Array, found: Array) -> None:
    eta, count = pointer(etas), len(successes)
    value, first, second, third = pointer(found[0]), pointer(found[1]), pointer(found[2]), pointer(found[3])
    for k in range(etas.size):
        first[k] = exponential(-abs(eta[k]))
    for k in range(etas.size):
        value[k] = log_one_plus(first[k])
    for node in range(len(etas)):
        for i in range(count):
            k, won, lost = node * count + i, successes[i], failures[i]
            greater = 1 / (1 + first[k])
            p, q = (greater, first[k] * greater) if eta[k] > 0 else (first[k] * greater, greater)
            value[k] = -(won + lost) * value[k] - abs(eta[k]) * (lost if eta[k] > 0 else won)
            first[k], second[k], third[k] = won * q - lost * p, -(won + lost) * p * q, -(won + lost) * p * q * (q - p)


class Probit(ProbabilityLink):
    name = "probit"

    def inverse(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def forward(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def log_odds(self, eta: Array) -> Array:
        odds = np.empty(eta.shape)
        _probit_log_odds(eta.ravel(), odds.reshape(-1))
        return odds

    def bend(self, eta: Array) -> tuple[Array, float]:
        return -eta, -1.0

    def bernoulli(self, eta: Array, successes: Array, failures: Array) -> Derivatives:
        (a, b, c, d), (e, f, g, h) = log_normal_cdf(eta), log_normal_cdf(-eta)
        s, r = successes, failures
        return s * a + r * e, s * b - r * f, s * c + r * g, s * d - r * h


def log_normal_cdf(eta: Array) -> Derivatives:
    hazard = math.sqrt(2 / math.pi) / special.erfcx(-eta / math.sqrt(2))
    second = -hazard * (eta + hazard)
    return special.log_ndtr(eta), hazard, second, -second * (eta + 2 * hazard) - hazard


@kernel
def _probit_log_odds(eta: Array, odds: Array) -> None:
    for i in range(len(eta)):
        size = abs(eta[i])
        if size < 35:
            odds[i] = math.log(2 / math.erfc(size / math.sqrt(2)) - 1)
        else:  # where erfc underflows
            odds[i] = size * size / 2 + math.log(size * math.sqrt(2 * math.pi)) + 1 / size**2
        odds[i] = math.copysign(odds[i], eta[i])


class ComplementaryLogLog(ProbabilityLink):
    name = "cloglog"
    widest = 5.0

    def inverse(self, eta: Array) -> Array:
        return -np.expm1(-exp(eta))

    def forward(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def bend(self, eta: Array) -> tuple[Array, Array]:
        return 1 - exp(eta), -exp(eta)

    def bernoulli(self, eta: Array, successes: Array, failures: Array) -> Derivatives:
        rate = exp(np.maximum(eta, -300))
        value, first, second, third = log_one_minus_exp(rate)
        lost = failures * rate
        return successes * value - lost, successes * first - lost, successes * second - lost, successes * third - lost


def log_one_minus_exp(rate: Array) -> Derivatives:
    """log(1 - exp(-rate)), with its derivatives in log(rate)."""
    rate = np.minimum(rate, 700.0)
    first = rate / np.expm1(rate)
    slope = np.where(rate < 1e-4, -rate / 2 - rate**2 / 12, 1 - rate - first)  # of log(first)
    second = first * slope
    return np.log(-np.expm1(-rate)), first, second, second * slope - first * (rate + second)


def log_complement(log_probability: Any) -> Derivatives:
    """log(1 - p), from log p and its three derivatives."""
    value, first, second, third = log_probability
    value = np.clip(value, -700, -1e-280)
    odds = 1 / np.expm1(-value)
    pull = odds * first
    both = first + pull
    bend = odds * second
    return (
        np.where(value < -1, np.log1p(-np.exp(np.minimum(value, -1))), np.log(-np.expm1(value))),
        -pull,
        -bend - pull * both,
        -odds * third - (3 * bend + pull * (both + pull)) * both,
    )


class Between(Logit):
    """The logit of a mean's place between two bounds."""

    def __init__(self, low: float, high: float) -> None:
        self._low, self._width = low, high - low

    def inverse(self, eta: Array) -> Array:
        return self._low + self._width * super().inverse(eta)

    def forward(self, mean: Array) -> Array:
        return special.logit(np.clip((mean - self._low) / self._width, 1e-15, 1 - 1e-15))

    def bend(self, eta: Array) -> tuple[Array, Array]:
        return Logit().bend(eta)


LINKS: dict[str, Link] = {link.name: link for link in (Link(), Log(), Logit(), Probit(), ComplementaryLogLog())}
