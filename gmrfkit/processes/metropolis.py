"""Metropolis moves of the states of a `gp_state`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.processes.paths import Move, Path
from gmrfkit.processes.regression import log_normal, scatter_about
from gmrfkit.sampling.adaptation import chance

_PARTICLES = 16


class SingleSites(Move):
    """A Metropolis step for the states at each time. Those that are more than the lags apart move at once."""

    def update(self, state: State, rng: Random) -> None:
        path, first, count, period = self.path, self.path.evidence[0], self.path.shape[1], self.path.lags + 1
        states = path.of(state.x)
        proposed = states + self.sizes(state, rng) * rng.standard_normal(path.shape)
        surplus, chosen = rng.standard_exponential(count), np.zeros(count, bool)
        exact: Any = None if first.is_pointwise else first
        if exact is None:
            surplus += path.scorer(state, np.array([states, proposed]))(state.theta) @ [-1, 1]
        else:
            regression = exact.block.current(state).regression.movable()
            inputs = exact.inputs(path.predictors(state, 0, proposed))
        for phase in range(period):
            is_due = np.arange(count) % period == phase
            stay, go = path.log_steps(state, np.array([states, np.where(is_due, proposed, states)]))
            gains = surplus.copy()
            gains[is_due] += np.add.reduceat(go - stay, np.flatnonzero(is_due))
            chosen[is_due] = gains[is_due] > 0
            if exact is not None:
                rows = np.flatnonzero(is_due[path.steps[0]] & (path.steps[0] > 0))
                chosen[path.steps[0][rows]] = regression.move_points(rows, inputs[rows], -gains[path.steps[0][rows]])
            states = np.where(chosen, proposed, states)
        state.x, state.eta = path.moved(state, states)
        self.tune(state, chosen - (0.25 + 0.15 / path.shape[0]))


class Bridges(Block):
    """Particle Gibbs on short stretches between states that stay: the dynamics propose, and the rest weighs.

    Where g folds, the states have several modes, between which only a move that follows g can jump.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    def update(self, state: State, rng: Random) -> None:
        path, (dimension, count), lags = self._path, self._path.shape, self._path.lags
        period, states = lags + int(rng.integers(1, 5)), np.array([path.of(state.x)] * _PARTICLES)
        stretch, place = np.divmod(np.arange(count) + rng.integers(period), period)
        basis, scores = path.process.basis(state.theta[path.learning.own]), np.zeros((count, _PARTICLES))
        table, weights = path.learning.table(state, state.theta), state.extra[path.learning.key]
        for step in range(period):  # the last `lags` states of a stretch stay, and so do the initial ones
            if not len(times := np.flatnonzero(place[lags:] == step) + lags):
                continue
            means, leftover = table.evaluate(path.process.inputs(times - lags + 1, path.before(states, times)), weights)
            if step < period - lags:
                drawn = scatter_about(basis, means, 1 + leftover[:, None] * basis.ratios, rng)
                states[1:, :, times] = np.swapaxes(drawn.reshape(_PARTICLES, -1, dimension)[1:], 1, 2)
            else:
                residuals = np.swapaxes(states[..., times], 1, 2).reshape(-1, dimension) - means
                scores[times] = log_normal(basis, residuals, leftover).reshape(_PARTICLES, -1).T
        scores = np.nan_to_num(scores + path.scorer(state, states)(state.theta), nan=-1e300)
        totals = np.add.reduceat(scores, np.flatnonzero(np.diff(stretch, prepend=-1)))
        chosen = (totals - np.log(rng.standard_exponential(totals.shape))).argmax(axis=1)[stretch]
        state.x, state.eta = path.moved(state, states[chosen, :, np.arange(count)].T)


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
