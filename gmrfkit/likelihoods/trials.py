"""Likelihoods for successes out of `Ntrials`."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.counts import check_counts
from gmrfkit.likelihoods.gammas import log_rising
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import Derivatives, ProbabilityLink, log_complement
from gmrfkit.linalg.elementary import exponential, log_one_plus
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import PROPORTION, Hyper
from gmrfkit.runtime.jit import kernel


class Trials(Likelihood):
    """What they share: the link maps eta to the probability p of a success."""

    links = ("logit", "probit", "cloglog")
    size_argument = "Ntrials"
    is_discrete = True
    support = (0, np.inf)
    link: ProbabilityLink

    def check(self, data: Observations) -> None:
        check_counts(data)
        whole = (data.size >= 0) & (data.size == np.round(data.size))
        data.require(whole, "Ntrials must be a whole number that is not negative", "Correct it.", data.size)
        data.require(
            data.y <= data.size,
            "there are more successes than trials",
            "Give Ntrials=, which is 1 by default, or correct the failures.",
        )

    def constant(self, data: Observations, theta: Array) -> Array | float:
        if data.size.max(initial=0) <= 1:
            return 0.0
        return -np.log1p(data.size) - special.betaln(data.y + 1, data.size - data.y + 1)

    def rough_predictor(self, data: Observations) -> Array:
        return self.link.forward((data.y + 0.5) / (data.size + 1))


class Binomial(Trials):
    """`binomial`: y ~ Binomial(Ntrials, p)."""

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        return self.link.bernoulli(eta, data.y, data.size - data.y)

    def log_density(self, data: Observations, eta: Array, theta: Array) -> Array:
        if self.link.name != "logit" or not eta.size:
            return super().log_density(data, eta, theta)
        values: Array = np.full(np.broadcast(eta, data.y).shape, eta, float)
        rows = [np.full(values.shape[-1], one, float) for one in (data.y, data.size, self.constant(data, theta))]
        _logit_density(values.reshape(-1, values.shape[-1]), *rows)
        return values

    def slope(self, data: Observations, eta: Array, theta: Array) -> Array:
        if self.link.name == "logit":
            return data.y - data.size * self.link.inverse(eta)
        return super().slope(data, eta, theta)

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        p = self.link.inverse(eta)
        return size * p, size * p * (1 - p)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return special.bdtr(np.minimum(data.y, data.size), data.size.astype(np.int64), self.link.inverse(eta))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(size.astype(np.int64), self.link.inverse(eta))


class Bernoulli(Binomial):
    """`bernoulli`: the binomial with one trial."""

    def check(self, data: Observations) -> None:
        remedy = 'For several trials, use family="binomial", with cbind(successes, failures) or Ntrials=.'
        data.require(data.size == 1, "Ntrials is not 1", remedy, data.size)
        data.require((data.y == 0) | (data.y == 1), "the response is not 0 or 1", f"Compare it, as in y == 2. {remedy}")


@kernel
def _logit_density(values: Array, successes: Array, trials: Array, constant: Array) -> None:
    """From the predictors in `values`, and in their place."""
    tails = np.empty(len(trials))
    for k in range(len(values)):
        eta = values[k]
        for i in range(len(trials)):
            tails[i] = exponential(-abs(eta[i]))
        for i in range(len(trials)):
            against = trials[i] - successes[i] if eta[i] > 0 else successes[i]
            eta[i] = constant[i] - trials[i] * log_one_plus(tails[i]) - abs(eta[i]) * against


class FractionalBinomial(Binomial):
    """`xbinomial`: the binomial's likelihood at the probability scale p, for a y and trials that need not be whole.

    As in R-INLA, its constant is that of their whole parts. So are its draws and its distribution function.
    """

    further_argument = "scale"
    takes_fractions = True

    def check(self, data: Observations) -> None:
        data.require(data.y >= 0, "the response is negative", "Correct it.")
        data.require(
            data.y <= data.size, "there are more successes than trials", "Give Ntrials=, which is 1 by default."
        )
        if data.extra is not None:
            data.require(data.extra[0] <= 1, "scale must be at most 1", "It multiplies a probability.", data.extra[0])

    def constant(self, data: Observations, theta: Array) -> Array | float:
        return super().constant(Observations(np.floor(data.y), np.floor(data.size), data.labels), theta)

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        plain, scale = super().derivatives(data, eta, theta), self.further_of(data)
        if np.all(scale == 1):
            return plain
        won = np.array(self.link.bernoulli(eta, np.ones(1), np.zeros(1)))
        won[0] += np.log(scale)
        value, first, second, third = np.where(
            scale == 1, plain, data.y * won + (data.size - data.y) * np.array(log_complement(won))
        )
        return value, first, second, third

    log_density, slope = Likelihood.log_density, Likelihood.slope

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        p = self.further_of() * self.link.inverse(eta)
        return np.floor(size) * p, np.floor(size) * p * (1 - p)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        p = self.further_of(data) * self.link.inverse(eta)
        return special.bdtr(np.floor(np.minimum(data.y, data.size)), data.size.astype(np.int64), p)

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(size.astype(np.int64), self.further_of() * self.link.inverse(eta))


class BetaBinomial(Trials):
    """`betabinomial`: the probability is drawn from a beta with the mean p; rho correlates any two trials."""

    hypers = (Hyper("rho", PROPORTION, make_prior("gaussian", (0, 0.4)), 0.0, aliases=("overdispersion",), edge=-1),)

    def constant(self, data: Observations, theta: Array) -> Array:
        return super().constant(data, theta) - log_rising(np.exp(-theta), data.size)[0]

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        return self.link.of_shapes(
            eta, math.exp(-theta[0]), lambda a: log_rising(a, data.y), lambda b: log_rising(b, data.size - data.y)
        )

    def log_density(self, data: Observations, eta: Array, theta: Array) -> Array:
        a, b = (math.exp(-theta[0]) * share for share in self.link.shares(eta))
        rising = (
            special.gammaln(a + data.y)
            - special.gammaln(a)
            + special.gammaln(b + data.size - data.y)
            - special.gammaln(b)
        )
        return rising + self.constant(data, theta)

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        p = self.link.inverse(eta)
        return size * p, size * p * (1 - p) * (1 + (size - 1) * special.expit(theta[0]))

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        a, b = (math.exp(-theta[0]) * share for share in self.link.shares(eta))
        total, trials = np.zeros(np.broadcast_shapes(eta.shape, data.y.shape)), data.size
        log_mass = special.betaln(a, b + trials) - special.betaln(a, b)
        for count in range(int(np.minimum(data.y, trials).max()) + 1):
            total += np.where(count <= np.minimum(data.y, trials), np.exp(log_mass), 0)
            left = np.maximum(trials - count, 1)
            log_mass = np.minimum(log_mass + np.log(left * (count + a) / ((count + 1) * (left - 1 + b))), 0)
        return total

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        a, b = (math.exp(-theta[0]) * share for share in self.link.shares(eta))
        return rng.binomial(size.astype(np.int64), rng.beta(a, b))
