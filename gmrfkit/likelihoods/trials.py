"""Likelihoods for successes out of `Ntrials`."""

from __future__ import annotations

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.counts import check_counts
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import Derivatives, ProbabilityLink


class Binomial(Likelihood):
    """`binomial`: y ~ Binomial(Ntrials, p), where the link maps eta to p."""

    links = ("logit", "probit", "cloglog")
    size_argument = "Ntrials"
    link: ProbabilityLink

    def check(self, data: Observations) -> None:
        check_counts(data)
        whole = (data.size >= 0) & (data.size == np.round(data.size))
        data.require(whole, "Ntrials must be a whole number that is not negative", "Correct it.", data.size)
        data.require(
            data.y <= data.size, "there are more successes than trials", "Give Ntrials=, which is 1 by default."
        )

    def constant(self, data: Observations, theta: Array) -> Array | float:
        if data.size.max(initial=0) <= 1:
            return 0.0
        return -np.log1p(data.size) - special.betaln(data.y + 1, data.size - data.y + 1)

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        return self.link.bernoulli(eta, data.y, data.size - data.y)

    def slope(self, data: Observations, eta: Array, theta: Array) -> Array:
        if self.link.name == "logit":
            return data.y - data.size * self.link.inverse(eta)
        return super().slope(data, eta, theta)

    def rough_predictor(self, data: Observations) -> Array:
        return self.link.forward((data.y + 0.5) / (data.size + 1))

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return special.bdtr(data.y, data.size.astype(np.int64), self.link.inverse(eta))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(size.astype(np.int64), self.link.inverse(eta))
