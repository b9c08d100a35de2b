"""The mixture's own update: each observation's class, and then the components given the classes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.likelihood import Observations
from gmrfkit.likelihoods.trials import Binomial
from gmrfkit.model.blocks import Block, Evidence, Random, State, free_slots
from gmrfkit.model.model import Model, Response
from gmrfkit.runtime.jit import kernel
from gmrfkit.sampling.conditional import log_gamma_draw
from gmrfkit.sampling.metropolis import Score, Walk
from gmrfkit.sampling.restriction import is_moderate


class Classes(Evidence):
    """Given the classes, each predictor sees one binomial trial, or none if the class is below its own."""

    is_steady, prefers_augmentation = False, True

    def __init__(self, model: Model, response: Response) -> None:
        super().__init__(model, replace(response, likelihood=Binomial(response.likelihood.link.name)))
        self.own, self.slots, self._key = slice(0, 0), [], f"{response.name}.trials"

    def data(self, state: State) -> Observations:
        trials, known = state.extra[self._key], state.cache.get(self._key)
        if known is None or known[0] is not trials:
            known = state.cache[self._key] = trials, Observations(trials[0], trials[1], self.response.data.labels)
        return known[1]

    def value_and_slopes(self, state: State, theta: Array, eta: Array) -> tuple[float, Array]:
        """Each gradient step refuses to leave the region of `Restricted`, since together they are not reversible."""
        value, slopes = super().value_and_slopes(state, theta, eta)
        return value if is_moderate(eta) else -math.inf, slopes


def truncated_normal(mean: float, sd: float, low: float, high: float, rng: Random) -> float:
    if low < (draw := mean + sd * rng.standard_normal()) < high:
        return draw
    sign = -1.0 if low > mean else 1.0  # work in the lower tail, where the distribution function keeps its digits
    below, above = special.log_ndtr(sorted([sign * (low - mean) / sd, sign * (high - mean) / sd]))
    z = special.ndtri_exp(above + math.log1p(rng.random() * math.expm1(below - above)))
    return min(max(mean + sign * sd * float(z), math.nextafter(low, high)), math.nextafter(high, low))


class Allocation(Block):
    """A mean is drawn between its neighbours. Priors other than normal and gamma ones take a random walk."""

    def __init__(self, model: Model, response: Response) -> None:
        self._response, self._own, self._name = response, model.slots[response.name], response.name
        self._link: Any = response.likelihood.link
        self._at: Any = response.at if model.width == 1 else model.widened(response.rows)
        self._hypers, self.slots = response.likelihood.hypers, free_slots(model, response.name)
        self._conjugate = [
            not hyper.fixed and hyper.prior.name in (("loggamma",) if hyper.is_precision else ("normal", "gaussian"))
            for hyper in self._hypers
        ]
        self._walk = Walk(self._name, model, [s for s in self.slots if not self._conjugate[s - self._own.start]])

    def scatter(self, state: State, rng: Random) -> None:
        y = self._response.data.y
        means, variances, counts = _clusters(y, len(self._hypers) // 2)
        means = np.sort(means + rng.standard_normal(len(means)) * np.sqrt(variances / (counts + 1)))
        own = np.column_stack([means, rng.normal(-np.log(variances), 0.3)]).ravel()
        is_set = np.array([hyper.fixed or "initial" in hyper.given for hyper in self._hypers])
        own[is_set] = np.array([hyper.initial for hyper in self._hypers])[is_set]
        for j in np.flatnonzero(~is_set[::2]):  # the free means go between those that the user set
            low, high = own[: 2 * j : 2].max(initial=-np.inf), own[2 * j :: 2][is_set[2 * j :: 2]].min(initial=np.inf)
            own[2 * j] = truncated_normal(own[2 * j], y.std() / 100, low, high, rng)
        state.theta = np.concatenate([state.theta[: self._own.start], own, state.theta[self._own.stop :]])

    def start(self, state: State, rng: Random) -> None:
        self._walk.start(state)
        self._allocate(state, rng)

    def update(self, state: State, rng: Random) -> None:
        counts, centres, squares = self._allocate(state, rng).tolist()
        own = state.theta[self._own].tolist()
        for j, (count, centre, square) in enumerate(zip(counts, centres, squares, strict=True)):
            if self._conjugate[2 * j]:
                prior_mean, prior_precision = self._hypers[2 * j].prior.param
                weight = count * math.exp(own[2 * j + 1]) if count else 0.0
                total = prior_precision + weight
                low, high = own[2 * j - 2] if j else -math.inf, own[2 * j + 2] if j + 1 < len(counts) else math.inf
                mean = (prior_precision * prior_mean + weight * centre) / total
                own[2 * j] = truncated_normal(mean, total**-0.5, low, high, rng)
            if self._conjugate[2 * j + 1]:
                shape, rate = self._hypers[2 * j + 1].prior.param
                rate += (square + count * (centre - own[2 * j]) ** 2) / 2
                own[2 * j + 1] = log_gamma_draw(shape + count / 2, rate, rng)
        state.theta = state.theta.copy()
        state.theta[self._own] = own

        def score(theta: Array) -> Score:
            means, log_precisions = theta[self._own].reshape(-1, 2).T
            misfits = np.exp(log_precisions) @ (squares + counts * (centres - means) ** 2)
            return Score(self._walk.log_prior(theta) + float(log_precisions @ counts - misfits) / 2)

        if len(self._walk.slots):
            self._walk.run(state, rng, score(state.theta), score, 2 * len(self._walk.slots))

    def is_stranded(self, state: State) -> bool:
        """An empty component is drawn from its vague prior, and its weight sinks: it seldom finds data again."""
        return not state.extra[f"{self._name}.counts"].all()

    def keep(self, state: State, rng: Random) -> dict[str, Array]:
        return {f"{self._name}.counts": state.extra[f"{self._name}.counts"]}

    def _allocate(self, state: State, rng: Random) -> Array:
        """Returns each class's count, mean, and sum of squares about that mean."""
        y, odds = self._response.data.y, state.eta[self._at]
        trials, moments = np.empty((2, len(odds))), np.zeros((3, len(self._hypers) // 2))
        _draw_classes(y, self._link.log_odds(odds), state.theta[self._own], rng.random(len(y)), trials, moments)
        state.extra[f"{self._name}.trials"], state.extra[f"{self._name}.counts"] = trials, moments[0]
        return moments


@kernel
def _draw_classes(y: Array, odds: Array, theta: Array, uniforms: Array, trials: Array, moments: Array) -> None:
    rows, k = len(y), len(theta) // 2
    precisions, shares = np.exp(theta[1::2]), np.empty(k)
    for i in range(rows):
        reached, top = 0.0, -math.inf
        for j in range(k):
            own = odds[j * rows + i] if j < k - 1 else 0.0
            # The first predictor's normaliser is common to all classes, and is left out.
            normaliser = max(own, 0.0) + math.log1p(math.exp(-abs(own))) if 0 < j < k - 1 else 0.0
            shares[j] = reached - normaliser + (theta[2 * j + 1] - precisions[j] * (y[i] - theta[2 * j]) ** 2) / 2
            reached, top = reached + own - normaliser, max(top, shares[j])
        total = 0.0
        for j in range(k):
            total += 1.0 if shares[j] == top else math.exp(shares[j] - top)
            shares[j] = total
        chosen = 0
        for j in range(k - 1):
            trials[1, j * rows + i] = chosen == j
            chosen += uniforms[i] * total > shares[j]
            trials[0, j * rows + i] = chosen > j
        gap = y[i] - moments[1, chosen]
        moments[0, chosen] += 1
        moments[1, chosen] += gap / moments[0, chosen]
        moments[2, chosen] += gap * (y[i] - moments[1, chosen])


def _clusters(y: Array, k: int) -> tuple[Array, Array, Array]:
    """Means, variances and counts by k-means, from the better of two starts.

    EM would let one wide component take the outliers on both sides, which a chain is slow to undo.
    """
    places, found = (np.arange(k) + 0.5) / k, []
    for means in (np.quantile(y, places), y.min() + places * np.ptp(y)):
        for _ in range(30):
            nearest = np.searchsorted((means[1:] + means[:-1]) / 2, y)
            counts = np.bincount(nearest, minlength=k)
            means = np.sort((np.bincount(nearest, y, k) + 1e-9 * means) / (counts + 1e-9))
        squares = np.bincount(nearest, (y - means[nearest]) ** 2, k)
        found.append((squares.sum(), means, (squares + y.var() / k**2 / 4) / (counts + 1), counts))
    return min(found, key=lambda one: one[0])[1:]
