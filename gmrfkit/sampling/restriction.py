"""A block that is used only where the predictor is moderate."""

from __future__ import annotations

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Block, Random, State

# Gaussian sites for a predictor beyond this allow steps that are tiny beside it, and their densities lose their digits.
_FARTHEST = 1e4


def is_moderate(eta: Array) -> bool:
    return bool(np.abs(eta).max() < _FARTHEST)


class Restricted(Block):
    """`inner` does not run outside that region, and a move that leaves it is undone. Other blocks must cross over.

    A reversible block, so restricted, still keeps the posterior.
    """

    def __init__(self, inner: Block) -> None:
        self.inner, self.slots = inner, inner.slots

    def scatter(self, state: State, rng: Random) -> None:
        self.inner.scatter(state, rng)

    def start(self, state: State, rng: Random) -> None:
        self.inner.start(state, rng)

    def update(self, state: State, rng: Random) -> None:
        if is_moderate(state.eta):
            before = state.theta, state.x, state.eta
            self.inner.update(state, rng)
            if not is_moderate(state.eta):
                state.theta, state.x, state.eta = before
