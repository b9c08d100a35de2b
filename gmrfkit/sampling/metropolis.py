"""Metropolis-Hastings moves of hyperparameters that tune themselves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Random, State
from gmrfkit.model.model import Model
from gmrfkit.sampling.adaptation import chance, gain, window
from gmrfkit.sampling.proposal import Proposal

_HISTORY = 500
_FIRST_SD = 0.3  # of each hyperparameter, where no mode is known


class Scored(Protocol):
    @property
    def log_density(self) -> float: ...


class Score(NamedTuple):
    log_density: float


Found = TypeVar("Found", bound=Scored)


class Walk:
    """Mixes the steps of a random walk with leaps that do not depend on where the chain is, while those pay.

    `modes` is what the Laplace approximation knows of these hyperparameters, if anything.
    """

    def __init__(self, name: str, model: Model, slots: Sequence[int], modes: Proposal | None = None) -> None:
        self.slots, self._modes = np.array(slots, dtype=int), modes
        self._limits = np.array([model.hypers[slot].scale.farthest for slot in slots])
        self._owners = [
            (model.owners[key], model.slots[key]) for key in dict.fromkeys(model.hyper_owners[s] for s in slots)
        ]
        self._keys = [f"{name}.{key}" for key in Proposal._fields]
        self._root, self._rates, self._history = (f"{name}.{key}" for key in ("root", "rates", "history"))
        self._aim = 0.25 + 0.2 / max(len(slots), 1)

    def log_prior(self, theta: Array) -> float:
        """Of the owners of its hyperparameters."""
        return sum([owner.log_prior(theta[own]) for owner, own in self._owners])

    def start(self, state: State) -> None:
        if not len(self.slots) or self._root in state.extra:
            return
        size = len(self.slots)
        leaps = self._modes or Proposal.of(
            np.ones(1), state.theta[None, self.slots], (np.eye(size) * _FIRST_SD**2)[None]
        )
        state.extra |= dict(zip(self._keys, leaps, strict=True))
        state.extra[self._root] = leaps.roots[0] * 2.4 / math.sqrt(size)
        # The log of the steps' size, and how often leaps have lately been accepted.
        state.extra[self._rates] = np.array([0.0, 0.3 if self._modes else 0.0])

    def leaps_accepted(self, state: State) -> float:
        """Lately, or by the end of the warm-up."""
        return float(state.extra[self._rates][1]) if len(self.slots) else 0.0

    def run(
        self,
        state: State,
        rng: Random,
        here: Found,
        evaluate: Callable[[Array], Found],
        count: int = 1,
        most_leaps: float = 0.75,
    ) -> Found:
        """Make `count` proposals from `here`, which is `evaluate` at the state's theta. Returns where it ends."""
        if not len(self.slots):
            return here
        rates = state.extra[self._rates]
        for _ in range(count):
            current, theta, correction = state.theta[self.slots], state.theta.copy(), 0.0
            if is_leap := rng.random() < min(0.05 + 2.5 * rates[1], most_leaps):
                leaps = Proposal(*(state.extra[key] for key in self._keys))
                theta[self.slots] = wanted = leaps.draw(rng)
                correction = float(np.subtract(*leaps.log_density(np.array([current, wanted]))))
            else:
                length = math.exp(rates[0] + 0.4 * rng.standard_normal())
                theta[self.slots] = wanted = current + state.extra[self._root] @ rng.normal(0, length, len(current))
            odds = 0.0
            if (np.abs(wanted) <= self._limits).all():
                try:
                    there = evaluate(theta)
                    odds = chance(there.log_density - here.log_density + correction)
                except (ArithmeticError, np.linalg.LinAlgError):
                    pass
            if rng.random() < odds:
                here, state.theta = there, theta
            if state.is_tuning and is_leap:
                rates[1] += (odds - rates[1]) / 40
            elif state.is_tuning:
                rates[0] += gain(state) * (odds - self._aim)
        if place := window(state):
            self._learn(state, *place)
        return here

    def _learn(self, state: State, place: int, length: int) -> None:
        size, rates = len(self.slots), state.extra[self._rates]
        if self._history not in state.extra:
            state.extra[self._history] = np.zeros((min(length, _HISTORY), size))
        history = state.extra[self._history]
        history[place * len(history) // length] = state.theta[self.slots]
        if place + 1 == length:
            steps = state.extra[self._root] * math.exp(rates[0])
            leaps = Proposal.fitted(state.extra.pop(self._history), steps @ steps.T * size / 2.4**2)
            root = np.linalg.cholesky(leaps.within)
            # The steps take the new shape, and keep the volume at which they were accepted.
            rates[0] = np.log(steps.diagonal() / root.diagonal()).mean()
            rates[1], state.extra[self._root] = max(rates[1], 0.1), root
            state.extra |= dict(zip(self._keys, leaps.joined(self._modes, 0.25) if self._modes else leaps, strict=True))
