"""The block that moves the whole Gaussian field and its hyperparameters together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Block, Random, Sites, State
from gmrfkit.sampling.adaptation import chance, gain, window
from gmrfkit.sampling.metropolis import Walk
from gmrfkit.sampling.proposal import Proposal
from gmrfkit.sampling.reparametrisation import Frame, Transport

_MOST_STEPS = 24
_AIM = 0.8
_COSTLY = 5e7  # flops of a factorisation
# Past this, rounding gives the density spikes that would hold a chain for good. It takes a precision of millions of
# times that at the mode.
_MOST_TENSION = 1e10
_GOOD_LEAPS = 0.35  # the share of them that is accepted


class Position(NamedTuple):
    """A value of (theta, z). `slopes` are the remainder's, in eta; `log_density` leaves out that of z."""

    transport: Transport
    z: Array
    x: Array
    eta: Array
    slopes: Array
    constant: float
    log_density: float

    @classmethod
    def at(cls, state: State, transport: Transport, z: Array, constant: float | None = None) -> Position:
        x, eta = transport.field(z)
        value, slopes = transport.remainder(state, eta)
        constant = transport.constant(state) if constant is None else constant
        return cls(transport, z, x, eta, slopes, constant, transport.log_density + constant + value)

    @property
    def force(self) -> Array:
        return self.transport.factor.draw_transposed(self.transport.design.transposed_times(self.slopes))


def hamiltonian(state: State, rng: Random, here: Position, angle: float, steps: int) -> tuple[Position, float]:
    """Split Hamiltonian dynamics (Shahbaba et al., 2014): z turns exactly, and the remainder kicks it.

    Returns the proposal and the chance of accepting it.
    """
    momentum, there, force = rng.standard_normal(len(here.z)), here, here.force
    energy = float(momentum @ momentum + here.z @ here.z) / 2 - here.log_density
    cosine, sine = math.cos(angle), math.sin(angle)
    for _ in range(steps):
        momentum = momentum + angle / 2 * force
        z, momentum = cosine * there.z + sine * momentum, cosine * momentum - sine * there.z
        there = Position.at(state, here.transport, z, here.constant)
        if not math.isfinite(there.log_density):
            return here, 0.0
        force = there.force
        momentum += angle / 2 * force
    return there, chance(energy - float(momentum @ momentum + there.z @ there.z) / 2 + there.log_density)


class Field(Block):
    """Moves theta with z held, and then z: afresh if the sites are exact, and otherwise by gradient steps.

    `moments` are the Laplace approximation's means and variances of the rows of A, if it has been made.
    """

    def __init__(self, frame: Frame, slots: Sequence[int], modes: Proposal | None, moments: Array | None) -> None:
        self.frame, self.slots, self._moments = frame, slots, moments
        self.walk = Walk("field", frame.model, slots, modes)
        self._is_steady = frame.foreign is None and all(one.is_steady for one in frame.evidence)
        self._proposals = min((len(slots) + 2) // 2, 6) if self._is_steady else (len(slots) + 2) // 3
        system = frame.system
        self._is_costly = modes is not None and self._is_steady and system.work > max(_COSTLY, 20 * system.solve_work)
        self._moves_sites = [any(one.own.start <= slot < one.own.stop for slot in slots) for one in frame.evidence]

    def scatter(self, state: State, rng: Random) -> None:
        if self._moments is not None:
            state.extra["field.moments"] = self._moments
            for evidence in self.frame.evidence:
                evidence.refresh(state, rng)
            self._place(state, *self.transport(state, state.theta).field(rng.standard_normal(len(state.x))))

    def start(self, state: State, rng: Random) -> None:
        self.walk.start(state)
        state.extra.setdefault("field.step", np.array([-0.7]))
        if state.extra.get("field.moments", np.empty((0, 0))).shape[1] != len(state.eta):
            guess = np.array([state.eta, np.full(len(state.eta), 0.1)])
            state.extra["field.moments"] = guess if self._moments is None else self._moments

    def transport(self, state: State, theta: Array, like: Transport | None = None) -> Transport:
        """`like` is the one at the chain's own theta, from which a proposal takes what is the same."""
        frame, (mean, variance) = self.frame, state.extra["field.moments"]
        sites: list[Sites] = [
            one.sites(state, theta, mean[one.at], variance[one.at])
            if like is None or self._moves_sites[number]
            else like.sites[number]
            for number, one in enumerate(frame.evidence)
        ]
        offset = frame.offset(state) if like is None else like.offset
        found = Transport(frame, theta, sites, offset, self.walk.log_prior)
        if like is not None and found.tension > max(_MOST_TENSION, like.tension):
            raise FloatingPointError
        return found

    def update(self, state: State, rng: Random) -> None:
        for evidence in self.frame.evidence:
            evidence.refresh(state, rng)
        first = state.cache.get("field")
        if first is None or first.theta is not state.theta:
            first = self.transport(state, state.theta)
        noise = rng.standard_normal(len(state.x))
        if self.frame.inexact:
            last = self._move_with_remainder(state, rng, first, first.noise(state.x, noise))
        else:
            last = self.walk.run(
                state, rng, first, lambda theta: self.transport(state, theta, first), *self._plan(state)
            )
            self._place(state, *last.field(noise))
        if self._is_steady:
            state.cache["field"] = last
        if self.frame.inexact and (place := window(state)):
            self._learn_moments(state, *place)

    def _plan(self, state: State) -> tuple[int, float]:
        """How many proposals of theta to make, and the largest share of them that may be leaps.

        Each takes a factorisation. Where that costs as much as several sweeps, and leaps give nearly independent
        draws, a leap every few sweeps is enough.
        """
        if not (self._is_costly and self.walk.leaps_accepted(state) > _GOOD_LEAPS - 0.15 * state.is_tuning):
            return self._proposals, 0.75
        return int(state.sweep % (8 if state.is_tuning else 3) == 0), 0.95

    def _move_with_remainder(self, state: State, rng: Random, first: Transport, z: Array) -> Transport:
        here = self.walk.run(
            state,
            rng,
            Position.at(state, first, z),
            lambda theta: Position.at(state, self.transport(state, theta, first), z),
            *self._plan(state),
        )
        log_step = state.extra["field.step"]
        # Now and then a far shorter step frees a chain from a steep part of the likelihood.
        step = math.exp(log_step[0]) * (rng.uniform(0.1, 0.7) if rng.random() < 0.15 else 1.0)
        turn = rng.uniform(0.8, 1.2) * math.pi / 2
        steps = min(math.ceil(turn / step), _MOST_STEPS)
        there, odds = hamiltonian(state, rng, here, min(turn / steps, step), steps)
        if rng.random() < odds:
            here = there
        if state.is_tuning:
            log_step[0] = min(log_step[0] + gain(state) * (odds - _AIM), 0.7)
        self._place(state, here.x, here.eta)
        return here.transport

    def _place(self, state: State, x: Array, eta: Array) -> None:
        state.x, state.eta = x if self.frame.foreign is None else np.where(self.frame.is_foreign, state.x, x), eta

    def _learn_moments(self, state: State, place: int, length: int) -> None:
        mean, variance = state.extra["field.moments"]
        gap = state.eta - mean
        state.extra["field.sums"] = state.extra.get("field.sums", 0) + np.array([gap, gap * gap])
        if place + 1 == length:
            trust = 3 if self._moments is None else 50  # the earlier moments count as this many sweeps
            shift, square = state.extra.pop("field.sums") / (length + trust)
            spread = square + variance * trust / (length + trust) - shift**2
            state.extra["field.moments"] = np.array([mean + shift, spread.clip(min=0)])
            state.cache.pop("field", None)
