"""Counts with extra zeros. Their last hyperparameter, prob, is the probability of such a zero."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.counts import Counts, NegativeBinomial, Poisson
from gmrfkit.likelihoods.likelihood import Observations
from gmrfkit.likelihoods.links import Derivatives, exp, log_one_minus_exp
from gmrfkit.priors.densities import make_prior, softplus
from gmrfkit.priors.hyperparameters import PROPORTION, Hyper

_PROBABILITY = Hyper(
    "prob", PROPORTION, make_prior("gaussian", (-1, 0.2)), -1.0, aliases=("logit probability",), edge=-1
)


class ZeroInflated(Counts):
    """Type 1: y is 0 with the probability prob, and otherwise a draw of `base`, which may be 0 as well."""

    base: ClassVar[Counts]
    link_gives_mean = False

    def constant(self, data: Observations, theta: Array) -> Array:
        return np.where(data.y > 0, self.base.constant(data, theta), 0) - softplus(theta[-1])

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        value, first, second, third = self.base.derivatives(data, eta, theta)  # at y = 0 its constant is 0
        share = np.where(data.y > 0, 1.0, special.expit(value - theta[-1]))  # that the row is a draw of the base
        doubt = share * (1 - share) * first
        return (
            np.where(data.y > 0, value, np.logaddexp(value, theta[-1])),
            share * first,
            share * second + doubt * first,
            share * third + 3 * doubt * second + doubt * (1 - 2 * share) * first * first,
        )

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        (mean, variance), kept = self.base.moments(size, eta, theta), special.expit(-theta[-1])
        return kept * mean, kept * (variance + (1 - kept) * mean**2)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return 1 - special.expit(-theta[-1]) * (1 - self.base.cdf(data, eta, theta))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        counts = self.base.sample(size, eta, theta, rng)
        return counts * (rng.random(counts.shape) > special.expit(theta[-1]))


class ZeroInflatedPoisson(ZeroInflated):
    """`zeroinflatedpoisson1`."""

    hypers = (_PROBABILITY,)
    base = Poisson()


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """`zeroinflatednbinomial1`."""

    hypers = (*NegativeBinomial.hypers, _PROBABILITY)
    base = NegativeBinomial()


class HurdlePoisson(Counts):
    """`zeroinflatedpoisson0`: y is 0 with the probability prob, and otherwise a Poisson count above 0."""

    hypers = (_PROBABILITY,)
    link_gives_mean = False
    mean_depends_on_size = True
    _poisson = Poisson()

    def constant(self, data: Observations, theta: Array) -> Array:
        return np.where(data.y > 0, self._poisson.constant(data, theta), theta[0]) - softplus(theta[0])

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        whole, cut = (
            self._poisson.derivatives(data, eta, theta),
            log_one_minus_exp(data.size * exp(np.maximum(eta, -300))),
        )
        value, first, second, third = ((data.y > 0) * (a - b) for a, b in zip(whole, cut, strict=True))
        return value, first, second, third

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        rate = size * exp(eta)
        mean = special.expit(-theta[0]) / special.exprel(-rate)
        return mean, mean * (1 + rate - mean)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        rate = data.size * exp(eta)
        return 1 + special.expit(-theta[0]) * special.pdtrc(data.y, rate) / np.expm1(-rate)

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        rate = size * exp(eta)
        after_first = rate + np.log1p(rng.random(rate.shape) * np.expm1(-rate))  # the rate left after the first event
        return (1 + rng.poisson(after_first.clip(min=0))) * (rng.random(rate.shape) > special.expit(theta[0]))
