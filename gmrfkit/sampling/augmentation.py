"""Auxiliary variables given which a binomial likelihood is Gaussian in the linear predictor."""

from __future__ import annotations

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.trials import Bernoulli, Binomial
from gmrfkit.model.blocks import Evidence, Random, Sites, State
from gmrfkit.sampling.variates import polya_gamma, signed_normal_sums

_MOST_TRIALS = 1e7


class Augmented(Evidence):
    """`inner`, which is binomial, given one more variable for each row."""

    is_steady = False

    def __init__(self, inner: Evidence) -> None:
        self.inner, self.response, self.likelihood = inner, inner.response, inner.likelihood
        self.slots = inner.slots
        self.at, self.own, self.is_exact, self._key = inner.at, inner.own, True, f"{inner.response.name}.auxiliary"


class PolyaGamma(Augmented):
    """For the logit link (Polson, Scott and Windle, 2013)."""

    def refresh(self, state: State, rng: Random) -> None:
        state.extra[self._key] = polya_gamma(self.inner.data(state).size, state.eta[self.at], rng)

    def sites(self, state: State, theta: Array, mean: Array, variance: Array) -> Sites:
        data = self.inner.data(state)
        return Sites(None, data.y - 0.5 * data.size, state.extra[self._key])


class AlbertChib(Augmented):
    """For the probit link (Albert and Chib, 1993): each trial succeeds if its own N(eta, 1) is above 0."""

    def refresh(self, state: State, rng: Random) -> None:
        data = self.inner.data(state)
        state.extra[self._key] = signed_normal_sums(data.y, data.size, state.eta[self.at], rng)

    def sites(self, state: State, theta: Array, mean: Array, variance: Array) -> Sites:
        return Sites(None, state.extra[self._key], self.inner.data(state).size)


def augmented(evidence: Evidence) -> Evidence | None:
    """The same evidence with exact sites, if it can have them."""
    if evidence.is_exact:
        return evidence
    kind = {"logit": PolyaGamma, "probit": AlbertChib}.get(evidence.likelihood.link.name)
    response = evidence.response
    if (
        type(evidence.likelihood) in (Binomial, Bernoulli)
        and response.weights is None
        and response.data.size.sum() < _MOST_TRIALS
    ):
        return kind and kind(evidence)
    return None
