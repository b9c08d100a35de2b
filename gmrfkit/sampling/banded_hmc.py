"""The field's block for a narrow band with exact sites: the moves of `Field`, with far less between the kernels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.linalg.envelope import Envelope
from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.sampling.metropolis import Walk
from gmrfkit.sampling.proposal import Proposal
from gmrfkit.sampling.reparametrisation import Frame


class Prior(NamedTuple):
    """What depends on the block's own hyperparameters alone."""

    key: bytes
    coefficients: Array
    log_density: float


class Factored(NamedTuple):
    prior: Prior
    work: Array
    log_density: float


class Series(Block):
    def __init__(self, frame: Frame, slots: Sequence[int], modes: Proposal | None, order: Array) -> None:
        self._frame, self.slots, system = frame, slots, frame.system
        self._walk, self._design = Walk("field", frame.model, slots, modes), system.design(np.empty(0))
        self._envelope = Envelope(
            system.pattern, order, system.scatter.sparse(), frame.pulls.sparse(), self._design.sparse()
        )
        self._eta = self._design @ frame.reference + frame.model.offset

    @classmethod
    def of(cls, frame: Frame, slots: Sequence[int], modes: Proposal | None) -> Series | None:
        """If the model suits it: its sites must be exact, and must not depend on the hyperparameters that it moves."""
        system, model = frame.system, frame.model
        is_held = system.subspace.count or len(system.solver.border)
        if frame.inexact or frame.foreign is not None or is_held or model.design_varies:
            return None
        if any(one.slots for one in frame.evidence) or all(one.is_steady for one in frame.evidence):
            return None
        order = Envelope.order_of(system.pattern) if system.backend == "builtin" else None
        return None if order is None else cls(frame, slots, modes, order)

    def start(self, state: State, rng: Random) -> None:
        self._walk.start(state)

    def update(self, state: State, rng: Random) -> None:
        frame, eta = self._frame, self._eta
        count = len(frame.squares)
        inputs = np.zeros(count + 2 * len(eta))
        curvature, slopes = inputs[count : count + len(eta)], inputs[count + len(eta) :]
        for evidence in frame.evidence:
            evidence.refresh(state, rng)
            sites = evidence.sites(state, state.theta, eta, eta)
            curvature[evidence.at] += sites.precision
            slopes[evidence.at] += sites.slope if sites.centre is None else sites.slope + sites.precision * sites.centre
        slopes -= curvature * eta

        def evaluate(theta: Array) -> Factored:
            prior = self._prior(theta, state.cache.get("series"))
            inputs[:count] = prior.coefficients
            work, value = self._envelope.factor(inputs)
            return Factored(prior, work, prior.log_density + value / 2)

        here = self._walk.run(state, rng, evaluate(state.theta), evaluate, len(self.slots))
        state.cache["series"] = here.prior
        state.x = frame.reference + self._envelope.draw(here.work, rng.standard_normal(len(state.x)))
        state.eta = self._design @ state.x + frame.model.offset

    def _prior(self, theta: Array, known: Prior | None) -> Prior:
        model, key = self._frame.model, theta[self._walk.slots].tobytes()
        if known is not None and known.key == key:
            return known
        coefficients = model.coefficients(theta)
        total = self._walk.log_prior(theta) + model.log_normaliser(theta) - coefficients @ self._frame.squares / 2
        return Prior(key, coefficients, float(total))
