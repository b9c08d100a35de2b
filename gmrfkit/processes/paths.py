"""Blocks that move the states of a `gp_state`. Given its table they are a Markov chain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.blocks import Block, Evidence, Random, State
from gmrfkit.linalg.jit import kernel
from gmrfkit.linalg.product import Operator
from gmrfkit.model import Model
from gmrfkit.processes.defaults import Extent
from gmrfkit.processes.learning import Learning
from gmrfkit.processes.process import Process
from gmrfkit.processes.regression import log_normal
from gmrfkit.sampling.tuning import chance, gain

MOVES = ("auto", "single", "tmcmc")
_POOL = 10


class Path:
    """The states of one term, as arrays with the axes (..., dimension, time), where time 0 is the initial state.

    Attributes
    ----------
    steps, loads
        For each evidence, the time that each of its rows sees and the weight with which it does.
    """

    def __init__(
        self,
        model: Model,
        name: str,
        process: Process,
        extent: Extent,
        initial: Sequence[Array],
        evidence: Sequence[Evidence],
    ) -> None:
        self.name, self.process, self.extent, self.evidence = name, process, extent, evidence
        self.nodes, self._initial, self._offset = model.nodes[name], np.array(initial)[:, :, None], model.offset
        self.shape = process.size, (self.nodes.stop - self.nodes.start) // process.size
        self.times = np.arange(1.0, self.shape[1])
        design = sp.csr_array(next(term.design for term in model.terms if term.name == name))
        self._design = Operator.of(sp.vstack([design, sp.csr_array((model.height - design.shape[0], design.shape[1]))]))
        seen = [design[one.response.rows] for one in evidence]
        self.loads = [rows @ np.ones(rows.shape[1]) for rows in seen]
        self.steps = [((rows != 0) @ np.arange(rows.shape[1])).astype(int) for rows in seen]
        self._totals = [Operator.of((rows != 0).T.tocsr()[: self.shape[1]] * 1.0) for rows in seen]
        self.learning = Learning(model, name, process, self._pairs)

    def _pairs(self, state: State, x: Array, eta: Array) -> tuple[Array, Array]:
        states = self.of(x)
        return self.process.inputs(self.times, states[:, :-1]), states[:, 1:].T

    def of(self, x: Array) -> Array:
        return x[self.nodes].reshape(self.shape)

    def moved(self, state: State, states: Array) -> tuple[Array, Array]:
        """x and the rows of A, with these states."""
        x = state.x.copy()
        x[self.nodes] = states.ravel()
        return x, state.eta + self._design @ (x[self.nodes] - state.x[self.nodes])

    def log_initial(self, states: Array) -> Array:
        return -((states[..., :1] - self._initial[0]) ** 2 / self._initial[1]).sum(axis=(-2, -1)) / 2

    def forecasts(self, state: State, states: Array) -> tuple[Array, Array]:
        """The mean of each next state, with the axes (..., time, dimension), and the share that the table leaves."""
        inputs, shape = self.process.inputs(self.times, states[..., :-1]), (*states.shape[:-2], len(self.times))
        means, leftover = self.learning.table(state, state.theta).evaluate(inputs, state.extra[self.learning.key])
        return means.reshape(*shape, -1), leftover.reshape(shape)

    def log_steps(self, state: State, states: Array) -> Array:
        """The log density of each state given the one before, or for the first under its prior."""
        (means, leftover), basis = self.forecasts(state, states), self.process.basis(state.theta[self.learning.own])
        later = log_normal(basis, np.swapaxes(states[..., 1:], -1, -2) - means, leftover)
        return np.concatenate([self.log_initial(states)[..., None], later], axis=-1)

    def predictors(self, state: State, number: int, states: Array) -> Array:
        shifts = (states - self.of(state.x))[..., self.steps[number]] * self.loads[number]
        return state.eta[self.evidence[number].at] + shifts.reshape(*states.shape[:-2], -1)

    def log_likelihoods(self, state: State, states: Array) -> Array:
        """Of the rows at each time, with the axes (time, candidate), for several candidates of the states."""
        scores = np.zeros((self.shape[1], len(states)))
        for number, (one, total) in enumerate(zip(self.evidence, self._totals, strict=True)):
            scores += total @ one.log_densities(state, state.theta, self.predictors(state, number, states)).T
        return scores

    def guess(self, rng: Random) -> Array:
        """First states: the rows' own guesses of their predictors, joined by straight lines, with some noise."""
        extent, first = self.extent, self.evidence[int(np.argmax([steps.any() for steps in self.steps]))]
        response, steps = first.response, self.steps[list(self.evidence).index(first)]
        if response.likelihood.is_multivariate:
            y = np.resize(np.atleast_2d(response.data.y), (self.shape[0], len(steps)))
            scores = np.nan_to_num((y - np.nanmean(y, axis=1)[:, None]) / np.nanstd(y, axis=1)[:, None])
            rough = extent.centre[:, None] + extent.spread[:, None] * scores
        else:
            rough = (response.likelihood.rough_predictor(response.data) - self._offset[response.rows])[None]
        known = np.unique(steps[steps > 0])
        counts, every = np.bincount(steps)[known], np.arange(self.shape[1])
        states = np.array([np.interp(every, known, np.bincount(steps, row)[known] / counts) for row in rough])
        return states + 0.1 * extent.spread[:, None] * rng.standard_normal(self.shape)


class Move(Block):
    """What the moves share: a step size for each time, which is tuned, and follows the noise of the states."""

    def __init__(self, path: Path) -> None:
        self.path, self._key = path, f"{path.name}.{type(self).__name__.lower()}"

    def scatter(self, state: State, rng: Random) -> None:
        state.x, state.eta = self.path.moved(state, self.path.guess(rng))

    def start(self, state: State, rng: Random) -> None:
        known, count = state.extra.get(self._key, np.array([-1.0])), self.path.shape[1]
        state.extra[self._key] = np.append(known, np.full(count - len(known), np.median(known)))

    def sizes(self, state: State, rng: Random) -> Array:
        path = self.path
        noise = np.exp(-state.theta[path.learning.own][: path.shape[0]] / 2)
        jitter = 0.5 * rng.standard_normal(path.shape[1])
        return np.sqrt(noise * path.extent.spread)[:, None] * np.exp(state.extra[self._key] + jitter)

    def tune(self, state: State, excess: Array | float, times: Any = slice(None)) -> None:
        if state.is_tuning:
            state.extra[self._key][times] += 2 * gain(state) * excess


class Pool(Move):
    """Draws a whole path through a pool of candidates at each time, by forward filtering and backward sampling.

    This is Neal's (2003) embedded hidden Markov model, with the random-walk pools of Finke and Thiery (2023).
    """

    def update(self, state: State, rng: Random) -> None:
        path, (dimension, count) = self.path, self.path.shape
        noise = rng.standard_normal((_POOL, dimension, count))
        pool = path.of(state.x) + (noise - noise[0]) * self.sizes(state, rng)
        basis, (means, leftover) = path.process.basis(state.theta[path.learning.own]), path.forecasts(state, pool)
        scores = path.log_likelihoods(state, pool)
        scores[0] += path.log_initial(pool)
        chosen = np.empty(count, np.int64)
        white, variances = np.swapaxes(pool, 1, 2) @ basis.into, 1 + leftover[..., None] * basis.ratios
        _draw_path(np.nan_to_num(scores, nan=-np.inf), white, means @ basis.into, variances, rng.random(count), chosen)
        state.x, state.eta = path.moved(state, pool[chosen, :, np.arange(count)].T)
        self.tune(state, (chosen > 0) - 0.6)


@kernel
def _draw_path(scores: Array, pool: Array, means: Array, variances: Array, uniforms: Array, chosen: Array) -> None:
    """`scores` (time, candidate) become the log of the filtered probabilities."""
    size, count, dimension = pool.shape
    links, heights = np.empty(size), np.zeros((count, size))
    for step in range(2 * count - 1):
        is_forward = step < count - 1
        t = step + 1 if is_forward else 2 * count - 1 - step  # the time after that of the `links`
        if step < count:
            for a in range(size):
                heights[t - 1, a] = scores[t - 1, a]
                for j in range(dimension if is_forward else 0):
                    heights[t - 1, a] -= math.log(variances[a, t - 1, j]) / 2
        for candidate in range(size if is_forward else 1):
            top, total = -1e308, 0.0
            for a in range(size):
                links[a] = heights[t - 1, a]
                for j in range(dimension if t < count else 0):
                    gap = pool[candidate if is_forward else chosen[t], t, j] - means[a, t - 1, j]
                    links[a] -= gap * gap / (2 * variances[a, t - 1, j])
                top = max(top, links[a])
            for a in range(size):
                total += math.exp(links[a] - top) if links[a] > top - 40 else 0.0
                links[a] = total
            if is_forward:
                scores[t, candidate] += top + math.log(total)
            else:
                chosen[t - 1] = 0
                for a in range(size - 1):
                    chosen[t - 1] += links[a] < uniforms[t - 1] * total


class SingleSites(Move):
    """A Metropolis step for the states at all even times, and then at all odd ones."""

    def update(self, state: State, rng: Random) -> None:
        path, first = self.path, self.path.evidence[0]
        sizes = self.sizes(state, rng)
        exact: Any = None if first.is_pointwise else first
        for parity in (0, 1):
            times, both = np.arange(parity, path.shape[1], 2), np.array([path.of(state.x)] * 2)
            both[1][:, times] += sizes[:, times] * rng.standard_normal((path.shape[0], len(times)))
            changes = np.append(np.subtract(*path.log_steps(state, both)[::-1]), 0)
            surplus = np.full(path.shape[1], -np.inf)
            surplus[times] = changes[times] + changes[times + 1] + rng.standard_exponential(len(times))
            if exact is None:
                taken = surplus + path.log_likelihoods(state, both) @ [-1, 1] > 0
            else:
                taken, steps = surplus > 0, path.steps[0]
                rows = np.flatnonzero((steps % 2 == parity) & (steps > 0))
                regression = exact.regression(state, state.theta, state.eta[exact.at])
                proposed = exact.inputs(path.predictors(state, 0, both[1]))[rows]
                taken[steps[rows]] = regression.move_points(rows, proposed, -surplus[steps[rows]])
            state.x, state.eta = path.moved(state, np.where(taken, both[1], both[0]))
            self.tune(state, taken[times] - (0.25 + 0.15 / path.shape[0]), times)


class Transformation(Move):
    """The paper's TMCMC move: one small number is added to, or taken from, every state at once."""

    def update(self, state: State, rng: Random) -> None:
        path = self.path
        signs = 2 * rng.integers(0, 2, path.shape) - 1
        step = abs(rng.standard_normal()) * self.sizes(state, rng) / math.sqrt(signs.size)
        both = path.of(state.x) + np.array([0 * step, signs * step])
        densities = path.log_steps(state, both).sum(axis=1)
        for number, evidence in enumerate(path.evidence):
            densities += [
                evidence.log_likelihood(state, state.theta, eta) for eta in path.predictors(state, number, both)
            ]
        odds = chance(densities[1] - densities[0])
        if rng.random() < odds:
            state.x, state.eta = path.moved(state, both[1])
        self.tune(state, odds - 0.4)


class Ridge(Block):
    """Shifts, stretches or mirrors one dimension of the states, with both functions integrated out.

    With f and g unknown the data say next to nothing along these moves, which steps of single states hardly make.
    """

    def __init__(self, model: Model, path: Path, sensing: Learning) -> None:
        self._path, self._learners, self._key = path, (path.learning, sensing), f"{path.name}.ridge"
        self._is_free = np.isin(np.arange(len(model.hypers)), model.free)

    def start(self, state: State, rng: Random) -> None:
        state.extra.setdefault(self._key, np.full((2, self._path.shape[0]), -2.0))

    def update(self, state: State, rng: Random) -> None:
        path, log_steps = self._path, state.extra[self._key]
        dimension, kind = int(rng.integers(path.shape[0])), int(rng.integers(5)) // 2
        states, factor = path.of(state.x).copy(), -1.0 if kind == 2 else 1.0
        own, size = states[dimension], math.exp(log_steps[kind % 2, dimension]) * rng.standard_normal()
        if kind == 0:
            own += size * path.extent.spread[dimension]
        else:
            factor = math.exp(size) if kind == 1 else factor
            pivot = own.mean() if kind == 1 or rng.random() < 0.5 else path.extent.centre[dimension]
            own[:] = pivot + factor * (own - pivot)
        theta, (x, eta) = state.theta.copy(), path.moved(state, states)
        for learner in self._learners:
            theta[learner.own] = learner.process.stretched(
                theta[learner.own], dimension, factor, learner is path.learning
            )
        theta = np.where(self._is_free, theta, state.theta)
        log_ratio = (
            (len(own) - 1) * math.log(abs(factor)) + path.log_initial(states) - path.log_initial(path.of(state.x))
        )
        try:
            found = [learner.learnt(learner.pairs(state, x, eta), None, theta) for learner in self._learners]
            for learner, there in zip(self._learners, found, strict=True):
                log_ratio += there.log_density - learner.current(state).log_density
        except ArithmeticError:
            return
        if rng.random() < (odds := chance(float(log_ratio))):
            state.theta, state.x, state.eta = theta, x, eta
            for learner, there in zip(self._learners, found, strict=True):
                learner.adopt(state, there, rng)
        if state.is_tuning and kind < 2:
            log_steps[kind, dimension] = min(log_steps[kind, dimension] + 3 * gain(state) * (odds - 0.4), 1.0)
