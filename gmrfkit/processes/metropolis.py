"""Metropolis moves of the states of a `gp_state`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.model.model import Model
from gmrfkit.processes.observation_blocks import Sensed
from gmrfkit.processes.paths import Move, Path
from gmrfkit.processes.regression import log_normal, scatter_about
from gmrfkit.sampling.adaptation import chance, gain

MOVES = ("auto", "single", "tmcmc")
_PARTICLES = 16
_WAVE, _SHIFT, _STRETCH, _MIRROR = range(4)


class SingleSites(Move):
    """A Metropolis step for the states at all even times, and then at all odd ones."""

    def update(self, state: State, rng: Random) -> None:
        path, first, count = self.path, self.path.evidence[0], self.path.shape[1]
        both = path.of(state.x) + np.array([0, 1])[:, None, None] * self.sizes(state, rng) * rng.standard_normal(
            path.shape
        )
        (means, leftover), basis = path.forecasts(state, both), path.process.basis(state.theta[path.learning.own])
        # links[a, b, t] is the log density of candidate b at time t + 1, after candidate a.
        links = log_normal(basis, np.swapaxes(both[None, ..., 1:], 2, 3) - means[:, None], leftover[:, None])
        surplus, chosen, steps = rng.standard_exponential(count), np.zeros(count, int), np.arange(count - 1)
        surplus[0] += np.diff(path.log_initial(both))[0]
        exact: Any = None if first.is_pointwise else first
        if exact is None:
            surplus += path.scorer(state, both)(state.theta) @ [-1, 1]
        else:
            regression, proposed = (
                exact.block.current(state).regression.movable(),
                exact.inputs(path.predictors(state, 0, both[1])),
            )
        for parity in (0, 1):
            gains = surplus.copy()
            gains[1:] += links[chosen[:-1], 1, steps] - links[chosen[:-1], 0, steps]
            gains[:-1] += links[1, chosen[1:], steps] - links[0, chosen[1:], steps]
            chosen[parity::2] = gains[parity::2] > 0
            if exact is not None:
                rows = np.flatnonzero((path.steps[0] % 2 == parity) & (path.steps[0] > 0))
                chosen[path.steps[0][rows]] = regression.move_points(rows, proposed[rows], -gains[path.steps[0][rows]])
        state.x, state.eta = path.moved(state, np.where(chosen, both[1], both[0]))
        self.tune(state, chosen - (0.25 + 0.15 / path.shape[0]))


class Bridges(Block):
    """Particle Gibbs on short stretches between states that stay: the dynamics propose, and the rest weighs.

    Where g folds, the states have several modes, between which only a move that follows g can jump.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    def update(self, state: State, rng: Random) -> None:
        path, (dimension, count) = self._path, self._path.shape
        period, states = int(rng.integers(2, 6)), np.array([path.of(state.x)] * _PARTICLES)
        stretch, place = np.divmod(np.arange(count) + rng.integers(period), period)
        basis, scores = path.process.basis(state.theta[path.learning.own]), np.zeros((count, _PARTICLES))
        table, weights = path.learning.table(state, state.theta), state.extra[path.learning.key]
        for step in (*range(1, period), 0):  # the states at place 0 stay, and so does the initial one
            if not len(times := np.flatnonzero(place[1:] == step) + 1):
                continue
            means, leftover = table.evaluate(path.process.inputs(times, states[..., times - 1]), weights)
            if step:
                drawn = scatter_about(basis, means, 1 + leftover[:, None] * basis.ratios, rng)
                states[1:, :, times] = np.swapaxes(drawn.reshape(_PARTICLES, -1, dimension)[1:], 1, 2)
            else:
                residuals = np.swapaxes(states[..., times], 1, 2).reshape(-1, dimension) - means
                scores[times - 1] = log_normal(basis, residuals, leftover).reshape(_PARTICLES, -1).T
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


class Ridge(Block):
    """Maps one dimension of the states onto itself, with the unknown functions integrated out.

    A g that is bent along with the states fits them as well as before, so steps of the states given g hardly go this
    way. The map is a gentle wave. If f is unknown too, it can also be a shift, a stretch or a mirror.
    """

    def __init__(self, model: Model, path: Path) -> None:
        self._path, self._key = path, f"{path.name}.ridge"
        self._learners = [path.learning, *(one.block for one in path.evidence if isinstance(one, Sensed))]
        self._is_free = np.isin(np.arange(len(model.hypers)), model.free)

    def start(self, state: State, rng: Random) -> None:
        state.extra.setdefault(self._key, np.full((3, self._path.shape[0]), -3.0))

    def update(self, state: State, rng: Random) -> None:
        kinds = (_WAVE, int(rng.integers(5)) // 2 + 1) if len(self._learners) > 1 else (_WAVE,) * 3
        for kind in kinds if self._learners[-1].process.grid is not None else [kinds[state.sweep % 2]]:
            self._try(state, rng, kind, int(rng.integers(self._path.shape[0])))

    def _try(self, state: State, rng: Random, kind: int, dimension: int) -> None:
        path, log_steps = self._path, state.extra[self._key]
        states, theta, spread = path.of(state.x).copy(), state.theta, path.extent.spread[dimension]
        own, size = states[dimension], math.exp(log_steps[kind % 3, dimension]) * rng.standard_normal()
        if kind == _WAVE:  # the flow of dx = sin(u), which the opposite size undoes
            frequency = math.exp(rng.uniform(-1.2, 1.0)) / spread
            angles = frequency * (own - path.extent.centre[dimension]) + rng.uniform(0, 2 * math.pi)
            pull = math.tanh(size * frequency * spread / 2)
            own += 2 * np.arctan2(pull * np.sin(angles), 1 - pull * np.cos(angles)) / frequency
            log_ratio = np.log((1 - pull**2) / (1 + pull**2 - 2 * pull * np.cos(angles))).sum()
        elif kind == _SHIFT:
            own += size * spread
            log_ratio = 0.0
        else:
            factor = math.exp(size) if kind == _STRETCH else -1.0
            pivot = own.mean() if kind == _STRETCH or rng.random() < 0.5 else path.extent.centre[dimension]
            own[:], theta = pivot + factor * (own - pivot), theta.copy()
            for learner in self._learners:
                is_output = learner is path.learning
                theta[learner.own] = learner.process.stretched(theta[learner.own], dimension, factor, is_output)
            theta, log_ratio = np.where(self._is_free, theta, state.theta), (len(own) - 1) * math.log(abs(factor))
        x, eta = path.moved(state, states)
        log_ratio += path.log_initial(states) - path.log_initial(path.of(state.x))
        for one in path.evidence:
            if not isinstance(one, Sensed):
                log_ratio += one.log_likelihood(state, theta, eta[one.at]) - one.log_likelihood(
                    state, theta, state.eta[one.at]
                )
        try:
            found = [
                learner.learnt(learner.pairs(state, x, eta), learner.current(state).regression, theta)
                for learner in self._learners
            ]
        except ArithmeticError:
            return
        for learner, there in zip(self._learners, found, strict=True):
            log_ratio += there.log_density - learner.current(state).log_density
        if rng.random() < (odds := chance(float(log_ratio))):
            state.theta, state.x, state.eta = theta, x, eta
            for learner, there in zip(self._learners, found, strict=True):
                learner.adopt(state, there, rng)
        if state.is_tuning and kind != _MIRROR:
            log_steps[kind, dimension] = min(log_steps[kind, dimension] + 2 * gain(state) * (odds - 0.4), 0.0)
