"""Counts with extra zeros. Their last hyperparameter, prob, is the probability of such a zero."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.counts import Counts, NegativeBinomial, Poisson
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import LINKS, Derivatives, exp, log_complement, log_one_minus_exp
from gmrfkit.likelihoods.trials import Binomial, Trials
from gmrfkit.priors.densities import make_prior, softplus
from gmrfkit.priors.hyperparameters import PROPORTION, Hyper

_PROBABILITY = Hyper(
    "prob", PROPORTION, make_prior("gaussian", (-1, 0.2)), -1.0, aliases=("logit probability",), edge=-1
)


class WithZeros(Likelihood):
    """y is 0 with the probability prob, and otherwise comes from `base`."""

    base_class: ClassVar[type[Likelihood]]
    link_gives_mean = False

    def set_link(self, name: str) -> None:
        super().set_link(name)
        self.base = self.base_class(name)


class ZeroInflated(WithZeros):
    """Type 1: the draw of `base` may be 0 as well."""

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


class ZeroInflatedPoisson(ZeroInflated, Counts):
    """`zeroinflatedpoisson1`."""

    hypers = (_PROBABILITY,)
    base_class = Poisson


class ZeroInflatedNegativeBinomial(ZeroInflated, Counts):
    """`zeroinflatednbinomial1`."""

    hypers = (*NegativeBinomial.hypers, _PROBABILITY)
    base_class = NegativeBinomial


class ZeroInflatedBinomial(ZeroInflated, Trials):
    """`zeroinflatedbinomial1`."""

    hypers = (_PROBABILITY,)
    base_class = Binomial
    mean_link = LINKS["logit"]


def _zeros(data: Observations) -> Observations:
    return replace(data, y=np.zeros(len(data.y)))


class Hurdle(WithZeros):
    """Type 0: the draw of `base` is held above 0."""

    mean_depends_on_size = True

    def constant(self, data: Observations, theta: Array) -> Array:
        return np.where(data.y > 0, self.base.constant(data, theta), theta[-1]) - softplus(theta[-1])

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        eta = np.maximum(eta, -300)
        whole = self.base.derivatives(data, eta, theta)
        cut = log_complement(self.base.derivatives(data.derived(_zeros), eta, theta))  # at y = 0 its constant is 0
        value, first, second, third = ((data.y > 0) * (a - b) for a, b in zip(whole, cut, strict=True))
        return value, first, second, third

    def sensitivity(self, data: Observations, eta: Array, theta: Array, which: int) -> tuple[Array, Array, Array]:
        if which < len(theta) - 1:
            return super().sensitivity(data, eta, theta, which)
        return (data.y == 0) - special.expit(theta[-1]), np.zeros(len(eta)), np.zeros(len(eta))

    def _above_zero(self, size: Array, eta: Array, theta: Array) -> Array:
        """The probability of that under `base`."""
        zeros = Observations(np.zeros(size.shape[-1]), size, pd.RangeIndex(size.shape[-1]))
        return np.maximum(-np.expm1(self.base.derivatives(zeros, eta, theta)[0]), 1e-300)

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        mean, variance = self.base.moments(size, eta, theta)
        raised = special.expit(-theta[-1]) / self._above_zero(size, eta, theta)
        return raised * mean, (raised * (variance + mean**2) - (raised * mean) ** 2).clip(min=0)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        beyond = self._beyond(data.y, data.size, eta, theta) / self._above_zero(data.size, eta, theta)
        return 1 - special.expit(-theta[-1]) * np.minimum(beyond, 1)

    def _beyond(self, y: Array, size: Array, eta: Array, theta: Array) -> Array:
        """P(Y > y) under `base`, exact also where it is tiny."""
        raise NotImplementedError

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        """Drawn from `base`, and where that gives 0, again by inverting its tail."""
        counts = self.base.sample(size, eta, theta, rng).astype(float)
        if (again := counts == 0).any():
            sizes, etas = (np.broadcast_to(one, counts.shape)[again] for one in (size, eta))
            tail = rng.random(len(etas)) * self._above_zero(sizes, etas, theta)
            low, high = np.zeros(len(etas)), np.ones(len(etas))
            while (short := (self._beyond(high, sizes, etas, theta) > tail) & (high < 1e15)).any():
                low, high = np.where(short, high, low), np.where(short, 2 * high, high)
            while (high - low > 1).any():
                middle = np.ceil((low + high) / 2)
                short = self._beyond(middle, sizes, etas, theta) > tail
                low, high = np.where(short, middle, low), np.where(short, high, middle)
            counts[again] = high
        return counts * (rng.random(counts.shape) > special.expit(theta[-1]))


class HurdleNegativeBinomial(Hurdle, Counts):
    """`zeroinflatednbinomial0`."""

    hypers = (*NegativeBinomial.hypers, _PROBABILITY)
    base_class = NegativeBinomial

    def _beyond(self, y: Array, size: Array, eta: Array, theta: Array) -> Array:
        odds = size * exp(eta - theta[0])
        return special.betainc(y + 1, np.exp(theta[0]), odds / (1 + odds))


class HurdleBinomial(Hurdle, Trials):
    """`zeroinflatedbinomial0`."""

    hypers = (_PROBABILITY,)
    base_class = Binomial

    def _beyond(self, y: Array, size: Array, eta: Array, theta: Array) -> Array:
        return special.bdtrc(np.minimum(y, size), size.astype(np.int64), self.link.inverse(eta))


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
