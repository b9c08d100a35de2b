"""Moves of a whole path, through a pool of candidates at each time: Neal's (2003) embedded hidden Markov model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.linalg.elementary import logarithm
from gmrfkit.model.blocks import Random, State
from gmrfkit.model.model import Model
from gmrfkit.processes.paths import Move, Path
from gmrfkit.processes.process import decay
from gmrfkit.runtime.jit import kernel, pointer
from gmrfkit.sampling.adaptation import chance, gain
from gmrfkit.sampling.metropolis import Walk

_SCATTERED, _SPACED = 8, 16  # candidates at each time
_JITTER = 0.5
_SHARES = 2  # proposals in an update


class Filtered(NamedTuple):
    """The forward pass at one theta, in the basis of the states' noise. `log_density` sums over all paths.

    The axes are time, any dimension, and candidate.
    """

    heights: Array
    pool: Array
    means: Array
    halves: Array
    log_density: float

    def draw(self, rng: Random) -> Array:
        """The candidate at each time."""
        chosen = np.empty(len(self.heights), np.int64)
        _backward(*self[:4], -np.log(rng.standard_exponential(self.heights.shape)), chosen)
        return chosen


def _filter(path: Path, state: State, pool: Array, bias: Array | float) -> Callable[[Array, float], Filtered]:
    """The functions are evaluated once. What remains depends on theta through the noises alone."""
    (means, leftover), scorer = path.forecasts(state, pool), path.scorer(state, pool)
    given = [np.ascontiguousarray(one) for one in (pool.transpose(2, 1, 0), means.transpose(1, 2, 0), leftover.T)]
    weights = np.zeros((path.shape[1], len(pool))) + bias
    weights[0] += path.log_initial(pool)[:, 0]

    def at(theta: Array, log_prior: float) -> Filtered:
        basis, heights = path.process.basis(theta[path.learning.own]), weights + scorer(theta)
        arrays = _whiten(heights, *given, np.ascontiguousarray(basis.into), basis.ratios)
        total = _forward(heights, *arrays) + len(path.times) * basis.log_determinant + log_prior
        return Filtered._make([heights, *arrays, total])

    return at


class Pool(Move):
    """For several dimensions: candidates that are scattered round the state (Finke and Thiery, 2023)."""

    def update(self, state: State, rng: Random) -> None:
        path = self.path
        pool = path.of(state.x) + self.offsets(rng) * self.sizes(state, rng)
        chosen = _filter(path, state, pool, 0.0)(state.theta, 0.0).draw(rng)
        state.x, state.eta = path.moved(state, pool[chosen, :, np.arange(len(chosen))].T)
        self.tune(state, (chosen > 0) - 0.5)

    def offsets(self, rng: Random) -> Array:
        """About a centre that is itself drawn, so that nothing shows which candidate is the state."""
        noise = rng.standard_normal((_SCATTERED, *self.path.shape))
        return noise - noise[0]


class Lattice(Move):
    """For one dimension: evenly spaced candidates, among which the state has a random place.

    Sums over them are close to integrals, so the noises move with the states all but integrated out. Given the states
    they would hardly move at all.
    """

    def __init__(self, model: Model, path: Path) -> None:
        super().__init__(path)
        noise = [slot for slot in path.learning.slots if slot == path.learning.own.start]
        self._walk = Walk(f"{path.name}.noises", model, noise + [slot for one in path.evidence for slot in one.slots])
        self._share_key = f"{path.name}.share"
        self._precisions = [slot for slot in self._walk.slots if model.hypers[slot].is_precision]
        self._typical = np.array([model.hypers[slot].initial for slot in self._precisions])
        self._shares = _SHARES * (len(self._precisions) == 2 and self._precisions[0] in noise)
        self._walks = 0 if self._shares and len(self._walk.slots) == 2 else 2
        self.log_weights = -((np.arange(_SPACED) - (_SPACED - 1) / 2) ** 2) / (2 * (_SPACED / 5) ** 2)
        self._chances = np.cumsum(np.exp(self.log_weights)) / np.exp(self.log_weights).sum()

    def start(self, state: State, rng: Random) -> None:
        super().start(state, rng)
        self._walk.start(state)
        state.extra.setdefault(self._share_key, np.zeros(1))

    def _level(self, theta: Array) -> float:
        """The log of the spacing follows the least noise. It is drawn about this, as an auxiliary variable."""
        return -0.4 * float((theta[self._precisions] - self._typical).max()) if self._precisions else 0.0

    def update(self, state: State, rng: Random) -> None:
        path, count = self.path, self.path.shape[1]
        places = self._chances.searchsorted(rng.random(count)).clip(max=_SPACED - 1)
        level = self._level(state.theta) + _JITTER * rng.standard_normal()
        spacing = 0.3 * path.extent.spread * np.exp(state.extra[self._key] + level)
        pool = path.of(state.x) + ((np.arange(_SPACED)[:, None] - places) * spacing)[:, None]
        at = _filter(path, state, pool, self.log_weights)

        def evaluate(theta: Array) -> Filtered:
            return at(theta, self._walk.log_prior(theta) - ((level - self._level(theta)) / _JITTER) ** 2 / 2)

        here = self._walk.run(state, rng, evaluate(state.theta), evaluate, self._walks)
        if self._shares:
            here = self._share(state, rng, here, evaluate, pool)
        chosen = here.draw(rng)
        state.x, state.eta = path.moved(state, pool[chosen, :, np.arange(count)].T)
        self.tune(state, (np.minimum(np.abs(chosen - places), 4) - 1.5) / 3)

    def _share(
        self, state: State, rng: Random, here: Filtered, evaluate: Callable[[Array], Filtered], pool: Array
    ) -> Filtered:
        """Moves variance between the two noises, along the bent ridge on which their sum in the response is fixed.

        The log of the sum and the logit of the share have the same volume as the two log precisions.
        """
        path, slots, log_step = self.path, self._precisions, state.extra[self._share_key]
        number = next(number for number, one in enumerate(path.evidence) if slots[1] in one.slots)
        theta, low, high = state.theta.copy(), *path.predictors(state, number, pool[[_SPACED // 3, -_SPACED // 3]])
        theta[slots] = self._typical
        sites = path.evidence[number].sites(state, theta, (low + high) / 2, (high - low) ** 2 / 4)
        gains = np.array([np.log(sites.precision.mean()) - self._typical[1], 0.0])  # the squared slope of f
        for _ in range(self._shares):
            theta, parts = state.theta.copy(), gains - state.theta[slots]
            moved = parts + [math.exp(log_step[0]) * rng.standard_normal(), 0.0]
            theta[slots] = gains - moved + np.logaddexp(*moved) - np.logaddexp(*parts)
            there = evaluate(theta)
            if rng.random() < (odds := chance(there.log_density - here.log_density)):
                here, state.theta = there, theta
            if state.is_tuning:
                log_step[0] = min(log_step[0] + gain(state) * (odds - 0.4), 1.0)
        return here


@kernel
def _whiten(
    heights: Array, pool: Array, means: Array, leftover: Array, into: Array, ratios: Array
) -> tuple[Array, Array, Array]:
    """The pool and the means in the basis, and half the precisions, whose normalising constants go into `heights`."""
    points, centres, halves = np.zeros(pool.shape), np.zeros(means.shape), np.empty(means.shape)
    count, dimension, size = pool.shape
    for t in range(count):
        for a in range(size):
            heights[t, a] = heights[t, a] if heights[t, a] > -1e300 else -1e300
        for j in range(dimension):
            for i in range(dimension):
                for a in range(size):
                    points[t, j, a] += pool[t, i, a] * into[i, j]
                for a in range(size if t + 1 < count else 0):
                    centres[t, j, a] += means[t, i, a] * into[i, j]
            for a in range(size if t + 1 < count else 0):
                variance = 1 + leftover[t, a] * ratios[j]
                halves[t, j, a] = 0.5 / variance
                heights[t, a] -= logarithm(variance) / 2 if variance < 1e300 else 1e300
    return points, centres, halves


@kernel
def _forward(heights: Array, pool: Array, means: Array, halves: Array) -> float:
    """Makes `heights` the log weight of all paths up to each candidate, and returns that of all paths."""
    count, dimension, size = pool.shape
    room, tops, totals = np.empty(size * size), np.empty(size), np.empty(size)
    links, top, total, points = pointer(room), pointer(tops), pointer(totals), pointer(pool)
    for t in range(count - 1):
        for b in range(size):
            top[b], total[b] = -1e308, 0.0
        for a in range(size):
            for b in range(size):
                links[a * size + b] = heights[t, a]
            for j in range(dimension):
                mean, half, first = means[t, j, a], halves[t, j, a], ((t + 1) * dimension + j) * size
                for b in range(size):
                    links[a * size + b] -= (points[first + b] - mean) ** 2 * half
            for b in range(size):
                top[b] = links[a * size + b] if links[a * size + b] > top[b] else top[b]
        for a in range(size):
            for b in range(size):
                links[a * size + b] -= top[b]
        for entry in range(size * size):
            links[entry] = decay(links[entry])
        for a in range(size):
            for b in range(size):
                total[b] += links[a * size + b]
        for b in range(size):
            heights[t + 1, b] += top[b] + logarithm(total[b])
    highest, whole = -math.inf, 0.0
    for b in range(size):
        highest = max(highest, heights[-1, b])
    for b in range(size):
        whole += math.exp(heights[-1, b] - highest)
    return highest + math.log(whole)


@kernel
def _backward(heights: Array, pool: Array, means: Array, halves: Array, gumbels: Array, chosen: Array) -> None:
    count, dimension, size = pool.shape
    for t in range(count - 1, -1, -1):
        best = -math.inf
        for a in range(size):
            score = gumbels[t, a] + heights[t, a]
            for j in range(dimension if t + 1 < count else 0):
                score -= (pool[t + 1, j, chosen[t + 1]] - means[t, j, a]) ** 2 * halves[t, j, a]
            if a == 0 or score > best:
                best, chosen[t] = score, a
