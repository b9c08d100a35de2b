"""The samplers of Montoril, Correia and Migon, which move one part of the field at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.linalg.backends import choose_backend
from gmrfkit.linalg.builtin.symbolic import Symbolic
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.product import Operator
from gmrfkit.model.blocks import Block, Evidence, Random, State
from gmrfkit.model.system import System

_BATCH, _AIM = 50, 0.44  # Roberts and Rosenthal (2009)


class StateGibbs(Block):
    """Draws the whole path of one state, given the others, from its banded factor.

    `groups` has a number for each node, or -1 to leave it. All `evidence` on the nodes that move must be exact.
    """

    def __init__(self, system: System, evidence: Sequence[Evidence], groups: Array) -> None:
        self._system, self._evidence, pattern = system, evidence, system.pattern
        self._parts = []
        for group in np.unique(groups[groups >= 0]):
            is_own = groups == group
            entries, place = np.flatnonzero(is_own[pattern.rows] & is_own[pattern.columns]), np.cumsum(is_own) - 1
            rows, columns = place[pattern.rows[entries]], place[pattern.columns[entries]]
            own = Pattern(int(is_own.sum()), rows, columns)
            factorise = choose_backend(system.backend, Symbolic(own))[1]
            self._parts.append((np.flatnonzero(is_own), entries[np.argsort(own.find(rows, columns))], factorise))

    def update(self, state: State, rng: Random) -> None:
        system, model = self._system, self._system.model
        design, coefficients = system.design(state.theta), model.coefficients(state.theta)
        curvature, sites = np.zeros(model.height), []
        for evidence in self._evidence:
            evidence.refresh(state, rng)
            sites.append(evidence.sites(state, state.theta, curvature, curvature))
            curvature[evidence.at] += sites[-1].precision
        values = system.values(coefficients, design, curvature)
        state.x = state.x.copy()
        for nodes, entries, factorise in self._parts:
            slopes = np.zeros(model.height)
            for evidence, own in zip(self._evidence, sites, strict=True):
                slopes[evidence.at] += own.at(state.eta[evidence.at])[1]
            gradient = (design.transposed_times(slopes) + model.precision.stretch(coefficients, state.x).force)[nodes]
            factor = factorise(values[entries])
            state.x[nodes] += factor.half_solve(
                factor.half_solve_transposed(gradient) + rng.standard_normal(len(nodes))
            )
            state.eta = design @ state.x + model.offset


class Componentwise(Block):
    """A Metropolis step for each of the `nodes`, with its own step size. Those that are not neighbours move at once."""

    def __init__(self, system: System, evidence: Sequence[Evidence], nodes: Array) -> None:
        self._system, self._evidence, pattern, size = system, evidence, system.pattern, system.model.size
        neighbours = sp.csr_array((np.ones(pattern.count), (pattern.rows, pattern.columns)), (size, size))
        colours = np.full(size, -1)
        for node in nodes:
            taken = set(colours[neighbours.indices[neighbours.indptr[node] : neighbours.indptr[node + 1]]].tolist())
            colours[node] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
        self._colours = [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]
        reach = Operator.of(system.model.design_pattern)
        self._reach = reach.with_values(np.ones(len(reach.values)))

    def start(self, state: State, rng: Random) -> None:
        if state.extra.get("componentwise", np.empty(0)).shape != (2, len(state.x)):
            state.extra["componentwise"] = np.zeros((2, len(state.x)))  # log step sizes, and this batch's acceptances

    def update(self, state: State, rng: Random) -> None:
        system, model, (log_steps, accepted) = self._system, self._system.model, state.extra["componentwise"]
        design, coefficients = system.design(state.theta), model.coefficients(state.theta)
        diagonal = system.scatter.transposed_times(coefficients)[system.pattern.diagonal]
        for nodes in self._colours:
            step, gains = np.zeros(model.size), np.zeros(model.height)
            step[nodes] = own = np.exp(log_steps[nodes]) * rng.standard_normal(len(nodes))
            moved = state.eta + design @ step
            for evidence in self._evidence:
                both = evidence.log_densities(
                    state, state.theta, np.array([moved[evidence.at], state.eta[evidence.at]])
                )
                gains[evidence.at] += both[0] - both[1]
            prior = own * (model.precision.stretch(coefficients, state.x).force[nodes] - diagonal[nodes] * own / 2)
            taken = self._reach.transposed_times(gains)[nodes] + prior > -rng.standard_exponential(len(nodes))
            step[nodes] = own * taken
            accepted[nodes] += taken
            state.x = state.x + step
            state.eta = design @ state.x + model.offset
        if state.is_tuning and (state.sweep + 1) % _BATCH == 0:
            log_steps += np.sign(accepted / _BATCH - _AIM) * min(0.01, 1 / math.sqrt((state.sweep + 1) // _BATCH))
            accepted[:] = 0
