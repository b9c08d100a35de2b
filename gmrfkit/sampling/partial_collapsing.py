"""A partially collapsed Gibbs step (van Dyk and Park, 2008) for the states that no observation sees."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.latent.precision import identity
from gmrfkit.linalg.envelope import Envelope
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.model.system import System
from gmrfkit.sampling.adaptation import chance
from gmrfkit.sampling.conditional import scaled_rows
from gmrfkit.sampling.restriction import is_moderate

_PROPOSALS = 2  # for each precision
_LOG_STEPS = -0.5, 1.5  # the range of their sds' logs: the density is a plateau where a state is too small to matter
_HEAD_START = 8.0  # in the log precision
_UNBOUNDED, _ROUGH = "hidden.unbounded", "hidden.rough"  # what has happened in the warm-up
_LARGEST_EXPONENT = 1e10  # of the prior, beyond which what the hidden nodes take off it leaves too few digits


class HiddenStates(Block):
    """Moves the precisions of hidden states, such as a slope, with those states integrated out; then draws the states.

    The nodes that the data see stay, so it needs no likelihood. It decides how much of a path is due to each noise.
    """

    def __init__(self, system: System, slots: list[int], nodes: Array, envelope: Envelope) -> None:
        self._model, self._design = system.model, system.design(np.empty(0))
        self.slots, self._nodes, self._envelope = slots, nodes, envelope

    @classmethod
    def of(cls, system: System) -> HiddenStates | None:
        """If some precision belongs to hidden nodes alone, and those have a narrow band and no constraints."""
        model, is_seen = system.model, np.zeros(system.model.size, bool)
        is_seen[model.design_pattern[model.observed].indices] = True
        is_seen[system.subspace.matrix.indices] = is_seen[system.solver.border.pins] = True
        slots = [
            slot
            for name, component in model.components.items()
            for slot, rows in scaled_rows(model, name).items()
            if not is_seen[model.nodes[name]][component.precision.operator[np.flatnonzero(rows)].indices].any()
        ]
        if not slots or model.design_varies:
            return None
        whole, nodes, place = system.pattern, np.flatnonzero(~is_seen), np.cumsum(~is_seen) - 1
        entries = np.flatnonzero(~is_seen[whole.rows] & ~is_seen[whole.columns])
        pattern = Pattern(len(nodes), place[whole.rows[entries]], place[whole.columns[entries]])
        if (order := Envelope.order_of(pattern)) is None:
            return None
        pieces, no_pulls = system.scatter.sparse()[:, entries], sp.csr_array((model.precision.count, len(nodes)))
        return cls(system, slots, nodes, Envelope(pattern, order, pieces, no_pulls, identity(len(nodes))))

    def is_stranded(self, state: State) -> bool:
        """Once, if the predictor has grown without bound. A smooth path is then slow to hand its bends back from the
        hidden states to the other noise, so the chain starts again with that noise large.

        It must not start so at first: a rough path can follow noisy classes one by one, and stay that way.
        """
        return _UNBOUNDED in state.extra and _ROUGH not in state.extra

    def scatter(self, state: State, rng: Random) -> None:
        if _UNBOUNDED not in state.extra:
            return
        model, state.theta, state.extra[_ROUGH] = self._model, state.theta.copy(), np.ones(1)
        for name in {model.hyper_owners[slot] for slot in self.slots}:
            state.theta[list(scaled_rows(model, name).keys() - set(self.slots))] -= _HEAD_START

    def update(self, state: State, rng: Random) -> None:
        if state.is_tuning and not is_moderate(state.eta):
            state.extra[_UNBOUNDED] = np.ones(1)
        x = state.x.copy()
        x[self._nodes] = 0
        theta, (work, height) = state.theta, self._marginal(state.theta, x)
        if work is None:
            return
        for slot in [*self.slots] * _PROPOSALS:
            wanted = theta.copy()
            wanted[slot] += math.exp(rng.uniform(*_LOG_STEPS)) * rng.standard_normal()
            if abs(wanted[slot]) <= self._model.hypers[slot].scale.farthest:
                other, found = self._marginal(wanted, x)
                if other is not None and rng.random() < chance(found - height):
                    theta, work, height = wanted, other, found
        x[self._nodes] = self._envelope.draw(work, rng.standard_normal(len(self._nodes)))
        state.theta, state.x, state.eta = theta, x, self._design @ x + self._model.offset

    def _marginal(self, theta: Array, x: Array) -> tuple[Array | None, float]:
        """The hidden nodes' factor, and the log prior density of theta and the seen nodes of `x`, whose rest is 0."""
        model = self._model
        coefficients = model.coefficients(theta)
        _, exponent, force = model.precision.stretch(coefficients, x)
        if not -exponent < _LARGEST_EXPONENT:
            return None, -math.inf
        try:
            inputs = np.concatenate([coefficients, np.zeros(len(self._nodes)), force[self._nodes]])
            work, value = self._envelope.factor(inputs)
        except NotPositiveDefinite:
            return None, -math.inf
        priors = sum(model.components[name].log_prior(theta[model.slots[name]]) for name in model.components)
        return work, exponent + value / 2 + model.log_normaliser(theta) + priors
