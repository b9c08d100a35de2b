"""Moves of a whole path, through a pool of candidates at each time: Neal's (2003) embedded hidden Markov model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Random, State
from gmrfkit.model.model import Model
from gmrfkit.processes.paths import Move, Path
from gmrfkit.processes.process import decay
from gmrfkit.runtime.jit import kernel, pointer
from gmrfkit.sampling.metropolis import Walk

_SCATTERED, _SPACED = 8, 24  # candidates at each time
_JITTER = 0.5


class Filtered(NamedTuple):
    """The forward pass at one theta, in the basis of the states' noise. `log_density` sums over all paths."""

    heights: Array
    pool: Array
    means: Array
    precisions: Array
    log_density: float

    def draw(self, rng: Random) -> Array:
        """The candidate at each time."""
        chosen = np.empty(len(self.heights), np.int64)
        _backward(*self[:4], -np.log(rng.standard_exponential(self.heights.shape)), chosen)
        return chosen


def _filter(path: Path, state: State, pool: Array, bias: Array | float) -> Callable[[Array, float], Filtered]:
    """The functions are evaluated once. What remains depends on theta through the noises alone."""
    (means, leftover), scorer = path.forecasts(state, pool), path.scorer(state, pool)
    candidates, means, leftover = pool.transpose(2, 0, 1), np.swapaxes(means, 0, 1), leftover.T

    def at(theta: Array, log_prior: float) -> Filtered:
        basis, heights = path.process.basis(theta[path.learning.own]), np.nan_to_num(scorer(theta) + bias, nan=-1e300)
        variances = 1 + leftover[..., None] * basis.ratios
        heights[0] += path.log_initial(pool)
        heights[:-1] -= np.log(variances).sum(axis=2) / 2
        arrays = [
            np.ascontiguousarray(one) for one in (heights, candidates @ basis.into, means @ basis.into, 0.5 / variances)
        ]
        _forward(*arrays)
        total = float(np.logaddexp.reduce(arrays[0][-1])) + len(means) * basis.log_determinant + log_prior
        return Filtered._make([*arrays, total])

    return at


class Pool(Move):
    """For several dimensions: candidates that are scattered round the state (Finke and Thiery, 2023)."""

    def update(self, state: State, rng: Random) -> None:
        path = self.path
        noise = rng.standard_normal((_SCATTERED, *path.shape))
        pool = path.of(state.x) + (noise - noise[0]) * self.sizes(state, rng)
        chosen = _filter(path, state, pool, 0.0)(state.theta, 0.0).draw(rng)
        state.x, state.eta = path.moved(state, pool[chosen, :, np.arange(len(chosen))].T)
        self.tune(state, (chosen > 0) - 0.5)


class Lattice(Move):
    """For one dimension: evenly spaced candidates, among which the state has a random place.

    Sums over them are close to integrals, so the noises move with the states all but integrated out. Given the states
    they would hardly move at all.
    """

    def __init__(self, model: Model, path: Path) -> None:
        super().__init__(path)
        noise = [slot for slot in path.learning.slots if slot == path.learning.own.start]
        self._walk = Walk(f"{path.name}.noises", model, noise + [slot for one in path.evidence for slot in one.slots])
        self._precisions = [slot for slot in self._walk.slots if model.hypers[slot].is_precision]
        self._typical = np.array([model.hypers[slot].initial for slot in self._precisions])
        self._bias = -((np.arange(_SPACED) - (_SPACED - 1) / 2) ** 2) / (2 * (_SPACED / 5) ** 2)
        self._chances = np.cumsum(np.exp(self._bias)) / np.exp(self._bias).sum()

    def start(self, state: State, rng: Random) -> None:
        super().start(state, rng)
        self._walk.start(state)

    def _level(self, theta: Array) -> float:
        """The log of the spacing follows the least noise. It is drawn about this, as an auxiliary variable."""
        return -0.4 * float((theta[self._precisions] - self._typical).max()) if self._precisions else 0.0

    def update(self, state: State, rng: Random) -> None:
        path, count = self.path, self.path.shape[1]
        places = self._chances.searchsorted(rng.random(count)).clip(max=_SPACED - 1)
        level = self._level(state.theta) + _JITTER * rng.standard_normal()
        spacing = 0.2 * path.extent.spread * np.exp(state.extra[self._key] + level)
        pool = path.of(state.x) + ((np.arange(_SPACED)[:, None] - places) * spacing)[:, None]
        at = _filter(path, state, pool, self._bias)

        def evaluate(theta: Array) -> Filtered:
            return at(theta, self._walk.log_prior(theta) - ((level - self._level(theta)) / _JITTER) ** 2 / 2)

        chosen = self._walk.run(state, rng, evaluate(state.theta), evaluate, 2).draw(rng)
        state.x, state.eta = path.moved(state, pool[chosen, :, np.arange(count)].T)
        self.tune(state, (np.minimum(np.abs(chosen - places), 5) - 2.0) / 4)


@kernel
def _links(heights: Array, pool: Array, means: Array, precisions: Array, t: int, links: Array) -> None:
    """links[a, b] is the log weight of all paths through candidate a at time t, and b at the next."""
    size, out = len(links), pointer(links)
    for a in range(size):
        for b in range(size):
            out[a * size + b] = heights[t, a]
        for j in range(pool.shape[2]):
            mean, precision = means[t, a, j], precisions[t, a, j]
            for b in range(size):
                out[a * size + b] -= (pool[t + 1, b, j] - mean) ** 2 * precision


@kernel
def _forward(heights: Array, pool: Array, means: Array, precisions: Array) -> None:
    size = heights.shape[1]
    links, tops, totals = np.empty((size, size)), np.empty(size), np.empty(size)
    for t in range(len(heights) - 1):
        _links(heights, pool, means, precisions, t, links)
        tops[:], totals[:] = -1e308, 0.0
        for a in range(size):
            for b in range(size):
                tops[b] = links[a, b] if links[a, b] > tops[b] else tops[b]
        for a in range(size):
            for b in range(size):
                links[a, b] -= tops[b]
        flat = pointer(links)
        for entry in range(size * size):
            flat[entry] = decay(flat[entry])
        for a in range(size):
            for b in range(size):
                totals[b] += links[a, b]
        for b in range(size):
            heights[t + 1, b] += tops[b] + math.log(totals[b])


@kernel
def _backward(heights: Array, pool: Array, means: Array, precisions: Array, gumbels: Array, chosen: Array) -> None:
    size, last = heights.shape[1], len(heights) - 1
    links = np.empty((size, size))
    for t in range(last, -1, -1):
        if t < last:
            _links(heights, pool, means, precisions, t, links)
        best = -math.inf
        for a in range(size):
            score = gumbels[t, a] + (links[a, chosen[t + 1]] if t < last else heights[t, a])
            if a == 0 or score > best:
                best, chosen[t] = score, a
