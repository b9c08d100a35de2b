"""The posterior of the states and the hyperparameters, with the unknown functions integrated out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Random, State
from gmrfkit.model.model import Model
from gmrfkit.model.plugins import Plugin
from gmrfkit.processes.observation_blocks import Sensed
from gmrfkit.processes.paths import Path
from gmrfkit.processes.process_block import Learnt
from gmrfkit.sampling.adaptation import chance

_STEP = 1e-5  # of differences in a hyperparameter


class Point(NamedTuple):
    """`learnt` holds the regression of g, and then that of any f."""

    theta: Array
    x: Array
    eta: Array
    learnt: list[Learnt]


class Collapsed:
    """Given the model's other terms.

    Attributes
    ----------
    slots
        The free hyperparameters that it has slopes in: the processes', and the likelihoods' precisions. The noise of
        a state of several dimensions is not among them, nor are rates that gain little by it.
    """

    def __init__(self, model: Model, path: Path) -> None:
        self._path, self._model = path, model
        self._sensors = [one for one in path.evidence if isinstance(one, Sensed)]
        self._known = [one for one in path.evidence if not isinstance(one, Sensed)]
        self.learners = [path.learning, *(one.block for one in self._sensors)]
        # The slopes in the rates are dear in a table of many more points than the data.
        self._with_rates = [
            one.process.grid is None or len(one.process.grid) < 2 * len(path.times) for one in self.learners
        ]
        self._noises = [
            (one, slot)
            for one in self._known
            for slot in one.slots
            if model.hypers[slot].is_precision and not isinstance(model.owners[one.response.name], Plugin)
        ]
        each = zip(self.learners, self._with_rates, strict=True)
        own = [slot for one, rates in each for slot in one.slots if rates or slot not in one.rate_slots]
        if path.shape[0] > 1:
            own = [slot for slot in own if not 0 <= slot - path.learning.own.start < path.process.sections[0].stop]
        self.slots = np.array(own + [slot for _, slot in self._noises], dtype=int)
        self._priors = [
            (slot, model.hypers[slot].prior) for slot in self.slots if not model.hypers[slot].has_joint_prior
        ]

    def current(self, state: State) -> Point:
        return Point(state.theta, state.x, state.eta, [one.current(state) for one in self.learners])

    def at(self, state: State, theta: Array, x: Array, eta: Array, like: Point) -> Point:
        """`like` lends its tables, if it has the same rates."""
        each = zip(self.learners, like.learnt, strict=True)
        return Point(theta, x, eta, [one.learnt(one.pairs(state, x, eta), was.regression, theta) for one, was in each])

    def log_density(self, state: State, point: Point) -> float:
        theta = point.theta
        total = sum(one.log_density for one in point.learnt) + self._path.log_initial(self._path.of(point.x)).sum()
        for one in self._known:
            total += one.log_likelihood(state, theta, point.eta[one.at])
            total += self._model.owners[one.response.name].log_prior(theta[self._model.slots[one.response.name]])
        return float(total)

    def slopes(self, state: State, point: Point) -> tuple[Array, Array]:
        """In the states, and in the `slots`."""
        theta, eta = point.theta, point.eta
        found = [one.regression.slopes(rates) for one, rates in zip(point.learnt, self._with_rates, strict=True)]
        in_eta, in_theta = np.zeros(len(eta)), np.zeros(len(theta))
        for sensor, own in zip(self._sensors, found[1:], strict=True):
            in_eta[sensor.at] += own.inputs.T[sensor.process.time_varying :].ravel()
        for one in self._known:
            in_eta[one.at] += one.value_and_slopes(state, theta, eta[one.at])[1]
        for learner, own in zip(self.learners, found, strict=True):
            in_theta[learner.own] = own.theta + learner.process.joint_prior_slopes(theta[learner.own])
        for one, slot in self._noises:
            nudge = _STEP * (np.arange(len(theta)) == slot)
            above, below = (one.log_likelihood(state, theta + step, eta[one.at]) for step in (nudge, -nudge))
            in_theta[slot] = (above - below) / (2 * _STEP)
        for slot, prior in self._priors:
            in_theta[slot] += (prior(float(theta[slot]) + _STEP) - prior(float(theta[slot]) - _STEP)) / (2 * _STEP)
        return self._path.pulled_back(self._path.of(point.x), found[0], in_eta), in_theta[self.slots]

    def adopt(self, state: State, point: Point, rng: Random) -> None:
        state.theta, state.x, state.eta = point.theta, point.x, point.eta
        for learner, learnt in zip(self.learners, point.learnt, strict=True):
            learner.adopt(state, learnt, rng)

    def propose(self, state: State, rng: Random, theta: Array, x: Array, eta: Array, log_ratio: float) -> float:
        """A Metropolis-Hastings step, whose ratio has this further factor. Returns the chance that it had."""
        here = self.current(state)
        try:
            there = self.at(state, theta, x, eta, here)
        except (ArithmeticError, np.linalg.LinAlgError):
            return 0.0
        if rng.random() < (odds := chance(log_ratio + self.log_density(state, there) - self.log_density(state, here))):
            self.adopt(state, there, rng)
        return odds
