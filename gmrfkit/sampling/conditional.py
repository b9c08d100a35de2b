"""The block that moves hyperparameters given the field."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Block, Evidence, Random, State, free_slots
from gmrfkit.model.model import Model
from gmrfkit.model.system import System
from gmrfkit.sampling.metropolis import Score, Walk


def log_gamma_draw(shape: float, rate: float, rng: Random) -> float:
    """The log of a gamma variable, which for a small shape would itself be 0 in double precision."""
    if shape >= 1:
        return math.log(rng.standard_gamma(shape) / rate)
    return math.log(rng.standard_gamma(shape + 1) / rate) - rng.standard_exponential() / shape


def linear_precisions(system: System, slots: Sequence[int]) -> dict[int, tuple[Array, float]]:
    """The precisions that multiply a fixed part of Q: that part's coefficients, and half its rank."""
    model, found = system.model, {}
    thetas = [model.expand(np.sqrt(np.arange(len(model.free)) + 2) / divisor) for divisor in (3, 7)]
    for slot in slots:
        if model.hypers[slot].is_precision and model.hyper_owners[slot] in model.components:
            (first, rank), (second, again) = (model.component_derivatives(theta, slot) for theta in thetas)
            first, second = first / math.exp(thetas[0][slot]), second / math.exp(thetas[1][slot])
            if np.allclose(first, second) and math.isclose(rank, again, rel_tol=1e-6):
                found[slot] = first, rank
    return found


def scaled_rows(model: Model, name: str) -> dict[int, Array]:
    """For each free precision that just multiplies that of some innovations, which those are."""
    component, own = model.components[name], model.slots[name]
    precision = component.precision
    found: dict[int, Array] = {}
    theta = np.sqrt(np.arange(own.stop - own.start) + 2) / 3  # anywhere that no coefficient vanishes
    for slot in free_slots(model, name):
        before, after = (
            component.coefficients(theta + step * (own.start + np.arange(len(theta)) == slot)) for step in (0, 1)
        )
        is_scaled, is_same = (np.isclose(after, factor * before, rtol=1e-9, atol=0) for factor in (math.e, 1))
        rows, others = (np.zeros(len(precision.shift), bool) for _ in range(2))
        rows[precision.rows[~is_same[precision.piece]]] = others[precision.rows[is_same[precision.piece]]] = True
        is_alone = (is_scaled | is_same).all() and rows.any() and not (rows & others).any()
        if model.hypers[slot].is_precision and is_alone and not any((rows & taken).any() for taken in found.values()):
            found[slot] = rows
    return found


class GivenField(Block):
    """A precision with a gamma prior is drawn exactly where that is conjugate; the rest take a random walk."""

    def __init__(self, system: System, evidence: Sequence[Evidence], slots: Sequence[int]) -> None:
        self._system, self._evidence, self.slots, model = system, evidence, slots, system.model
        self._conjugate = linear_precisions(system, [s for s in slots if model.hypers[s].prior.name == "loggamma"])
        self._walk = Walk("hyperparameters", model, [slot for slot in slots if slot not in self._conjugate])

    def start(self, state: State, rng: Random) -> None:
        self._walk.start(state)

    def update(self, state: State, rng: Random) -> None:
        system, model = self._system, self._system.model
        squares = model.precision.quadratics(model.precision.residual(state.x))
        state.theta = state.theta.copy()
        for slot, (coefficients, half_rank) in self._conjugate.items():
            shape, rate = model.hypers[slot].prior.param
            state.theta[slot] = log_gamma_draw(shape + half_rank, rate + float(coefficients @ squares) / 2, rng)
        if not len(self._walk.slots):
            return
        rest = state.eta - system.design(state.theta) @ state.x

        def predictor(theta: Array) -> Array:
            return system.design(theta) @ state.x + rest if model.design_varies else state.eta

        def score(theta: Array) -> Score:
            prior = self._walk.log_prior(theta) + model.log_normaliser(theta) - model.coefficients(theta) @ squares / 2
            eta = predictor(theta)
            return Score(prior + sum(one.log_likelihood(state, theta, eta[one.at]) for one in self._evidence))

        self._walk.run(state, rng, score(state.theta), score, len(self._walk.slots) + 1)
        state.eta = predictor(state.theta)
