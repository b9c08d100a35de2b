"""A swap of two components' labels (Frühwirth-Schnatter, 2001), with the classes summed out."""

from __future__ import annotations

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.mixtures.collapsed import Collapsed, separation
from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.sampling.adaptation import chance

_APART = 1.5  # sds, beyond which it is not worth trying. The swap keeps this gap, so leaving it out there is exact


class LabelSwitch(Block):
    """Lets the means of the top two components pass each other, which their order forbids to every other block.

    It reflects the two means about their precision-weighted average, so that the components change places, and
    negates the last predictor, so that each keeps its weight. That map is its own inverse, and keeps volumes.
    """

    def __init__(self, collapsed: Collapsed, nodes: Array) -> None:
        self._collapsed, self._nodes = collapsed, nodes
        self.slots = list(range(collapsed.own.stop - 4, collapsed.own.stop))

    @classmethod
    def of(cls, collapsed: Collapsed) -> LabelSwitch | None:
        """Unless a fixed parameter, or a constraint that the negated field would break, tells the two apart."""
        model = collapsed.model
        copies = (np.arange(own.start, own.stop).reshape(model.width, -1) for own in model.nodes.values())
        if model.constraints.target.any() or any(hyper.fixed for hyper in model.hypers[collapsed.own][-4:]):
            return None
        return cls(collapsed, np.concatenate([copy[-1] for copy in copies]))

    def update(self, state: State, rng: Random) -> None:
        if separation(state.theta[self.slots]) > _APART:
            return
        collapsed, theta, x = self._collapsed, state.theta.copy(), state.x.copy()
        low, low_precision, high, high_precision = theta[self.slots]
        centre = low + (high - low) / (1 + np.exp(low_precision - high_precision))
        theta[self.slots] = 2 * centre - high, high_precision, 2 * centre - low, low_precision
        x[self._nodes] *= -1
        there = State(theta, x, state.eta, state.warmup)
        collapsed.place(there, x)
        if rng.random() < chance(self._log_density(there) - self._log_density(state)):
            state.theta, state.x, state.eta = theta, x, there.eta

    def _log_density(self, state: State) -> float:
        collapsed, model = self._collapsed, self._collapsed.model
        densities, total = collapsed.densities(state.theta)
        total += collapsed.log_likelihood(densities, collapsed.predictors(state))
        total += collapsed.response.likelihood.log_prior(state.theta[collapsed.own])
        return total + model.precision.stretch(model.coefficients(state.theta), state.x).exponent
