"""Moves of all the states along ridges of the posterior, with the unknown functions integrated out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.model.model import FIXED, Model
from gmrfkit.processes.collapsed import Collapsed
from gmrfkit.processes.covariance import transformed
from gmrfkit.processes.paths import Path
from gmrfkit.sampling.adaptation import gain

WAVE, SHIFT, STRETCH, SCALE, SCALE_LATER, MIRROR = range(6)
_WORTH = np.array([3.0, 0.5, 1.0, 1.0, 1.0, 0.3])  # of a step of each kind, against the others


def wave(values: Array, size: float, frequency: float, phase: float) -> tuple[Array, float]:
    """The flow of dx = sin(frequency x + phase), which the opposite `size` undoes, and its log Jacobian."""
    angles, pull = frequency * values + phase, math.tanh(size * frequency / 2)
    moved = values + 2 * np.arctan2(pull * np.sin(angles), 1 - pull * np.cos(angles)) / frequency
    return moved, float(np.log((1 - pull**2) / (1 + pull**2 - 2 * pull * np.cos(angles))).sum())


def stretch(values: Array, factor: float, pivot: float | None) -> tuple[Array, float]:
    """About the `pivot`, or else their mean, and its log Jacobian."""
    centre = values.mean() if pivot is None else pivot
    return centre + factor * (values - centre), (len(values) - (pivot is None)) * math.log(abs(factor))


class Ridge(Block):
    """Maps one dimension of the states onto itself.

    A g that is bent along with the states fits them as well as before, so steps of the states given g hardly go this
    way. The map is a gentle wave. If f is unknown too, it can also be a shift, a mirror, or a stretch: about the
    states' mean, or about the origin of the mean functions, whose intercepts may have tight priors. So may the
    initial states, which a stretch can therefore leave out.
    """

    def __init__(self, model: Model, path: Path) -> None:
        self._path, self._target, self._key = path, Collapsed(model, path), f"{path.name}.ridge.steps"
        self._is_free = np.isin(np.arange(len(model.hypers)), model.free)
        self.is_sensed = len(self._target.learners) > 1
        self.kinds = [WAVE, SHIFT, STRETCH, SCALE, SCALE_LATER, MIRROR] if self.is_sensed else [WAVE]

    def start(self, state: State, rng: Random) -> None:
        state.extra.setdefault(self._key, np.full((MIRROR + 1, self._path.shape[0]), -2.0))

    def update(self, state: State, rng: Random) -> None:
        for _ in range(2 if self.is_sensed else state.sweep % 2):
            dimension = int(rng.integers(self._path.shape[0]))
            # A kind whose steps have to be short is on no ridge, and is seldom tried.
            steps = np.exp(state.extra[self._key][self.kinds, dimension]) * _WORTH[self.kinds]
            chances = np.cumsum(steps / steps.sum() + 0.04)
            self._try(state, rng, self.kinds[chances.searchsorted(rng.random() * chances[-1])], dimension)

    def _try(self, state: State, rng: Random, kind: int, dimension: int) -> None:
        path, log_steps, theta = self._path, state.extra[self._key], state.theta
        states, spread = path.of(state.x).copy(), path.extent.spread[dimension]
        own, size = states[dimension], math.exp(log_steps[kind, dimension]) * rng.standard_normal()
        if kind == WAVE:
            frequency = math.exp(rng.uniform(-1.2, 1.0)) / spread
            phase = rng.uniform(0, 2 * math.pi) - frequency * path.extent.centre[dimension]
            own[:], log_ratio = wave(own, size * spread, frequency, phase)
        elif kind == SHIFT:
            own[:], log_ratio = own + size * spread, 0.0
        else:
            factor, theta = -1.0 if kind == MIRROR else math.exp(size), theta.copy()
            is_central = kind == STRETCH or (kind == MIRROR and rng.random() < 0.5)
            origin = path.process.origin[path.process.time_varying + dimension]
            own = own[path.lags :] if kind == SCALE_LATER else own
            own[:], log_ratio = stretch(own, factor, None if is_central else origin)
            for learner in self._target.learners:
                is_output = learner is path.learning
                theta[learner.own] = learner.process.stretched(theta[learner.own], dimension, factor, is_output)
            theta = np.where(self._is_free, theta, state.theta)
        odds = self._target.propose(state, rng, theta, *path.moved(state, states), log_ratio)
        if state.is_tuning:  # a mirror has no step, so this only says how often it is tried
            log_steps[kind, dimension] = min(log_steps[kind, dimension] + 3 * gain(state) * (odds - 0.4), 0.0)


class Shear(Block):
    """Adds a multiple of one dimension of the states to another, or swaps the two, with their covariances.

    A linear f fits as well after either. Without them, a chain keeps whichever axes it first gave the bends of f.
    """

    def __init__(self, model: Model, path: Path) -> None:
        self._path, self._target, self._key = path, Collapsed(model, path), f"{path.name}.shear"
        self._is_free, self.swaps = np.isin(np.arange(len(model.hypers)), model.free), 0.25

    def start(self, state: State, rng: Random) -> None:
        state.extra.setdefault(self._key, np.full((self._path.shape[0],) * 2, -1.5))

    def update(self, state: State, rng: Random) -> None:
        path, log_steps, theta, log_ratio = self._path, state.extra[self._key], state.theta.copy(), 0.0
        (i, j), matrix, spread = rng.permutation(path.shape[0])[:2], np.eye(path.shape[0]), path.extent.spread
        if is_swap := rng.random() < self.swaps:
            matrix[[i, j]] = matrix[[j, i]] * rng.choice([-1, 1], (2, 1))
            for learner in self._target.learners:
                first = learner.own.start + learner.process.sections[2].start + learner.process.time_varying
                for lag in range(first, learner.own.stop, path.shape[0]):
                    if self._is_free[pair := lag + np.array([i, j])].all():
                        theta[pair] = theta[pair[::-1]] + 2 * np.log(spread[[j, i]] / spread[[i, j]])
        else:
            matrix[i, j] = math.exp(log_steps[i, j]) * rng.standard_normal()
        matrix, centre, own = matrix * spread[:, None] / spread, path.extent.centre[:, None], theta[path.learning.own]
        for section in path.process.sections[:2]:
            if self._is_free[path.learning.own][section].all():
                own[section], log_jacobian = transformed(own[section], matrix)
                log_ratio += log_jacobian
        x, eta = path.moved(state, centre + matrix @ (path.of(state.x) - centre))
        odds = self._target.propose(state, rng, theta, x, eta, log_ratio)
        if state.is_tuning and not is_swap:
            log_steps[i, j] = min(log_steps[i, j] + 3 * gain(state) * (odds - 0.4), 0.0)


class Recentring(Block):
    """Moves a fixed effect, and the states against it, so that the predictor stays as nearly as it can."""

    def __init__(self, model: Model, path: Path) -> None:
        self._path, self._target, self._key = path, Collapsed(model, path), f"{path.name}.recentring"
        self._fixed: Any = model.components[FIXED]
        self._nodes, self._design = model.nodes[FIXED], model.term(FIXED).design.tocsc()
        own = model.term(path.name).design
        weights = own.multiply(own).sum(axis=0)
        seen, projected = np.flatnonzero(weights), (own.T @ self._design).toarray()
        every = np.arange(len(weights))
        self._shifts = np.array([np.interp(every, seen, column[seen] / weights[seen]) for column in projected.T])
        self._units = path.extent.spread[0] / np.sqrt(self._design.multiply(self._design).mean(axis=0)).clip(1e-100)

    def start(self, state: State, rng: Random) -> None:
        state.extra.setdefault(self._key, np.full(len(self._shifts), -1.5))

    def update(self, state: State, rng: Random) -> None:
        path, log_steps, k = self._path, state.extra[self._key], int(rng.integers(len(self._shifts)))
        change = self._units[k] * math.exp(log_steps[k]) * rng.standard_normal()
        x, eta = path.moved(state, path.of(state.x) - change * self._shifts[k])
        entries = slice(*self._design.indptr[k : k + 2])
        eta[self._design.indices[entries]] += change * self._design.data[entries]
        x[self._nodes.start + k] += change
        odds = self._target.propose(state, rng, state.theta, x, eta, self.log_prior(x) - self.log_prior(state.x))
        if state.is_tuning:
            log_steps[k] = min(log_steps[k] + 2 * gain(state) * (odds - 0.4), 1.0)

    def log_prior(self, x: Array) -> float:
        return -float(self._fixed.precisions @ (x[self._nodes] - self._fixed.means) ** 2) / 2
