"""The criteria of subjects whose times are cut into episodes. A subject is left out, or scored, as a whole."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.criteria.sites import LEAST_REMAINDER, Sites, log_mean_exp, without
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.extension import revisit
from gmrfkit.latent.precision import selection
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.model.model import Response
from gmrfkit.model.system import System

_CHUNK = 1_000_000  # numbers at a time
_STEP = 0.02  # in the power of a likelihood


@dataclass(frozen=True)
class Subjects:
    """Subjects with equally many episodes, which are the last axis. Their weights are within `events` and `lengths`."""

    events: Array
    lengths: Array

    @classmethod
    def of(cls, response: Response, places: Array) -> Subjects:
        weights = 1.0 if response.weights is None else response.weights[places]
        return cls(weights * response.data.y[places], weights * response.data.size[places])

    def log_likelihood(self, etas: Array) -> Array:
        return np.sum(self.events * etas - self.lengths * np.exp(etas), axis=-1)

    def log_mean(self, mean: Array, covariance: Array, power: float = 1.0) -> Array:
        """The log of the mean of a `power` of the likelihood, over Gaussian predictors.

        The event's factor shifts the Gaussian. What is left depends on the log of the cumulative hazard alone, which is
        all but linear in the predictors, since they differ only by the baseline.
        """
        events = power * self.events
        shift = _times(covariance, events)
        logs = mean + shift + np.log(np.maximum(power * self.lengths, 1e-300))
        centre = log_mean_exp(logs, np.ones(1), -1)
        shares = np.exp(logs - centre[..., None])
        variance = np.maximum(np.sum(shares * _times(covariance, shares), axis=-1), 1e-30)
        centre += (np.sum(shares * np.diagonal(covariance, 0, -2, -1), axis=-1) - variance) / 2
        pull = special.wrightomega(centre + np.log(variance)).real  # how far the integrand's peak is below the centre
        nodes, masses = (one.reshape(-1, *[1] * centre.ndim) for one in gauss_hermite(21))
        gaps = np.sqrt(variance / (1 + pull)) * nodes - pull
        values = (nodes**2 - gaps**2 / variance) / 2 - np.exp(centre + gaps)
        return np.sum(events * (mean + shift / 2), axis=-1) + log_mean_exp(values, masses, 0) - np.log1p(pull) / 2

    def moments(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The mean and the variance of the log likelihood, over Gaussian predictors."""
        expected = self.lengths * np.exp(mean + np.diagonal(covariance, 0, -2, -1) / 2)
        of_hazard = expected * _times(np.expm1(covariance), expected)
        variance = np.sum((self.events - 2 * expected) * _times(covariance, self.events) + of_hazard, axis=-1)
        return np.sum(self.events * mean - expected, axis=-1), variance


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class Covariances:
    """Of each subject's episodes, at each point. They follow from the fit's variances and the baseline's covariance."""

    def __init__(self, system: System, fitted: Approximation, response: Response) -> None:
        assert response.episodes is not None
        model, self._episodes, self._response = system.model, response.episodes, response
        self._sds, nodes = fitted.sds[:, model.size :], np.arange(model.size)[model.nodes[response.episodes.field]]
        strata = nodes.reshape(-1, len(response.episodes.cutpoints))
        self._baseline = np.empty((len(fitted.weights), *strata.shape, strata.shape[1]))
        for point, blocks in enumerate(self._baseline):
            factor = revisit(system, fitted, point)[1]
            for block, own in zip(blocks, strata, strict=True):
                block[:] = factor.solve(selection(own, model.size).T.toarray())[own]

    def __call__(self, places: Array) -> Array:
        """`places` has a row of episodes for each subject."""
        episodes = self._episodes
        rows, interval = episodes.subjects.rows[episodes.of[places[:, 0]]], episodes.interval[places]
        stratum = episodes.first[rows] // len(episodes.cutpoints)
        baseline = self._baseline[:, stratum[:, None, None], interval[:, :, None], interval[:, None, :]]
        rest = (self._sds[:, self._response.rows[places]] ** 2 - np.diagonal(baseline, 0, -2, -1)) / 2
        return baseline + rest[..., :, None] + rest[..., None, :]


def _alike(response: Response, points: int) -> Iterator[tuple[Array, Array]]:
    """Some subjects with equally many episodes, and the places of those."""
    assert response.episodes is not None
    starts, counts = response.episodes.starts, np.bincount(response.episodes.of)
    for count in np.unique(counts):
        every, width = np.flatnonzero(counts == count), max(1, _CHUNK // (points * max(count * count, 21)))
        for begin in range(0, len(every), width):
            own = every[begin : begin + width]
            yield own, starts[own, None] + np.arange(count)


def subject_scores(system: System, fitted: Approximation, response: Response) -> Array:
    """A row of `pointwise.SCORES` for each subject."""
    covariances, table = Covariances(system, fitted, response), np.empty((len(response.whole.rows), 7))
    with np.errstate(all="ignore"):  # what is not finite is flagged
        for own, places in _alike(response, len(fitted.weights)):
            sites = Sites.of(system.model, fitted, response, places.ravel())
            table[own] = _scores(response, places, sites, covariances(places), fitted.weights)
    table[:, -1] = np.maximum(table[:, -1], fitted.lacks_correction)
    return table


def _scores(response: Response, places: Array, sites: Sites, covariance: Array, weights: Array) -> Array:
    subjects = Subjects.of(response, places)
    mean, slope, curvature = (one.reshape(-1, *places.shape) for one in (sites.mean, sites.slope, sites.curvature))
    rest = np.eye(places.shape[1]) - covariance * curvature[..., None, :]
    is_lost = ~(np.linalg.det(rest) > LEAST_REMAINDER)
    rest[is_lost] = np.eye(places.shape[1])
    wide = np.linalg.solve(rest, covariance)
    cavity = mean - _times(wide, slope), wide
    each = subjects.log_mean(*cavity)
    (means, variances), log_means = subjects.moments(mean, covariance), subjects.log_mean(mean, covariance)
    if sites.is_matched:  # the cavity times the likelihood is the better posterior
        below, above, twice = (subjects.log_mean(*cavity, power) for power in (1 - _STEP, 1 + _STEP, 2))
        tilted = (above - below) / (2 * _STEP), (above + below - 2 * each) / _STEP**2, twice - each
        means, variances, log_means = np.where(is_lost, (means, variances, log_means), tilted)
    average = weights @ means
    dic_penalty = 2 * (subjects.log_likelihood(np.tensordot(weights, mean, 1)) - average)
    waic_penalty = weights @ (variances + (means - average) ** 2)
    waic = 2 * (waic_penalty - log_mean_exp(log_means, weights[:, None], 0))

    raised, flagged = without(weights, each)
    lost = np.where(np.sum(raised * is_lost, axis=0) > 0.01, np.nan, 0)
    log_cpo = log_mean_exp(each, raised, 0) + lost
    pit = np.sum(raised * _pit(response, places, *cavity), axis=0) + lost
    # The other sites were made for predictors near their means, and do not hold if those move far without it.
    flagged |= np.sum(raised * np.sum(slope * _times(wide, slope), axis=-1), axis=0) > 9
    flagged |= ~np.isfinite(log_cpo + pit)
    return np.column_stack([dic_penalty - 2 * average, dic_penalty, waic, waic_penalty, log_cpo, pit, flagged])


def _pit(response: Response, places: Array, mean: Array, covariance: Array) -> Array:
    """A censored time is taken at the end of its interval, which is infinite."""
    data = response.data
    survival = Subjects(np.zeros(places.shape), data.size[places]).log_mean(mean, covariance)
    return np.where(data.y[places].any(axis=-1), -np.expm1(survival), 1.0)


def left_out_subject(system: System, refit: Approximation, response: Response, places: Array) -> tuple[float, float]:
    """The log CPO and the PIT of the subject with these episodes, from a fit without it."""
    places = places[None]
    gaussian = refit.means[:, system.model.size + response.rows[places]], Covariances(system, refit, response)(places)
    log_cpo = log_mean_exp(Subjects.of(response, places).log_mean(*gaussian), refit.weights[:, None], 0)
    return float(log_cpo[0]), float(refit.weights @ _pit(response, places, *gaussian)[:, 0])
