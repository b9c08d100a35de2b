"""The block that learns a process from the states: its hyperparameters first, and then its table."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Block, Random, State, free_slots
from gmrfkit.model.model import Model
from gmrfkit.processes.process import Process, Table
from gmrfkit.processes.regression import ExactRegression, TableRegression, scatter_about
from gmrfkit.sampling.adaptation import chance
from gmrfkit.sampling.metropolis import Walk

_LONG_STEP = 3.0  # in a log rate


class Learnt(NamedTuple):
    regression: Any
    log_density: float


class Learning(Block):
    """`pairs` gives the process's inputs and outputs, for a state with this field and these rows of A."""

    def __init__(
        self, model: Model, name: str, process: Process, pairs: Callable[[State, Array, Array], tuple[Array, Array]]
    ) -> None:
        self.process, self.pairs, self.own, self.key = process, pairs, model.slots[name], f"{name}.weights"
        self.slots, self._owner = free_slots(model, name), model.owners[name]
        noise, places = self._owner.hypers[process.sections[0]], np.arange(self.own.start, self.own.stop)
        self.rate_slots = [slot for slot in self.slots if slot in places[process.sections[2]]]
        self._is_conjugate = process.size > 1 and not any(hyper.fixed for hyper in noise)
        # The noise has a walk of its own, since the states hold it far more tightly than they do the rest.
        sections = process.sections[self._is_conjugate :] if process.size > 1 else (slice(1), slice(1, None))
        groups = [[slot for slot in self.slots if slot in places[section]] for section in sections]
        self._walks = [Walk(f"{name}.walk{number}", model, group) for number, group in enumerate(groups)]

    def learnt(self, pairs: tuple[Array, Array], like: Any, theta: Array) -> Learnt:
        """With the posterior density of theta and the outputs, the function being integrated out."""
        kind = ExactRegression if self.process.grid is None else TableRegression
        regression = kind(self.process, theta[self.own], *pairs, like)
        return Learnt(regression, regression.log_likelihood + self._owner.log_prior(theta[self.own]))

    def current(self, state: State) -> Learnt:
        """Computed once for each value of the field and of its own hyperparameters."""
        pairs, known = self.pairs(state, state.x, state.eta), state.cache.get(self.key)
        seen = [part.tobytes() for part in (*pairs, state.theta[self.own])]
        if known is None or known[0] != seen:
            known = state.cache[self.key] = seen, self.learnt(pairs, known and known[1].regression, state.theta)
        return known[1]

    def adopt(self, state: State, learnt: Learnt, rng: Random) -> None:
        """After a move with the table integrated out, draw it again."""
        pairs = self.pairs(state, state.x, state.eta)
        state.cache[self.key] = [part.tobytes() for part in (*pairs, state.theta[self.own])], learnt
        if self.process.grid is not None:
            state.extra[self.key] = learnt.regression.weights(rng)

    def table(self, state: State, theta: Array) -> Table:
        rates, known = self.process.rates(theta[self.own]), state.cache.get(self.key)
        table = known and known[1].regression.table
        return table if table and (table.rates == rates).all() else Table(self.process, rates)

    def values(self, state: State, rng: Random) -> Array:
        """A draw of the function at its inputs."""
        if self.process.grid is None:
            return self.current(state).regression.values(rng)
        inputs, outputs = self.pairs(state, state.x, state.eta)
        basis = self.process.basis(state.theta[self.own])
        means, leftover = self.table(state, state.theta).evaluate(inputs, state.extra[self.key])
        shares = 1 - 1 / (1 + leftover[:, None] * basis.ratios)
        return scatter_about(basis, means + (shares * ((outputs - means) @ basis.into)) @ basis.back, shares, rng)

    def _draw_noise(self, state: State, rng: Random) -> None:
        """Its covariance given the function's values, under an inverse Wishart prior."""
        residuals = self.pairs(state, state.x, state.eta)[1] - self.values(state, rng)
        state.theta = state.theta.copy()
        state.theta[self.own][self.process.sections[0]] = self.process.noise.draw_given(residuals, rng)

    def start(self, state: State, rng: Random) -> None:
        for walk in self._walks:
            walk.start(state)
        self.adopt(state, self.current(state), rng)

    def update(self, state: State, rng: Random) -> None:
        if self._is_conjugate:
            self._draw_noise(state, rng)
        pairs, here = self.pairs(state, state.x, state.eta), self.current(state)
        for walk in self._walks:  # the last has the rates
            count = 1 if walk is self._walks[-1] else 1 - state.sweep % 2
            here = walk.run(state, rng, here, partial(self.learnt, pairs, here.regression), count)
        self.adopt(state, here, rng)
        if self.rate_slots and state.sweep % 2:  # a rate may have modes that the walk has not seen
            theta = state.theta.copy()
            theta[self.rate_slots[rng.integers(len(self.rate_slots))]] += _LONG_STEP * rng.standard_normal()
            self.propose(state, rng, theta)

    def propose(self, state: State, rng: Random, theta: Array, log_ratio: float = 0.0) -> None:
        """A Metropolis-Hastings step to this `theta`, with the function integrated out."""
        here = self.current(state)
        try:
            there = self.learnt((here.regression.inputs, here.regression.outputs), here.regression, theta)
        except (ArithmeticError, np.linalg.LinAlgError):
            return
        if rng.random() < chance(there.log_density - here.log_density + log_ratio):
            state.theta = theta
            self.adopt(state, there, rng)

    def keep(self, state: State, rng: Random) -> dict[str, Array]:
        return {} if self.process.grid is None else {self.key: state.extra[self.key]}
