"""Which blocks a `gp_state` gets, and how often each of them runs."""

from __future__ import annotations

import numpy as np

from gmrfkit.errors import ModelError
from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.model.model import FIXED, Model
from gmrfkit.processes.embedded_hmm import Lattice, Pool
from gmrfkit.processes.metropolis import Bridges, SingleSites, Transformation
from gmrfkit.processes.mode_jumping import ModeJump
from gmrfkit.processes.paths import Path
from gmrfkit.processes.ridges import Recentring, Ridge, Shear
from gmrfkit.processes.semi_separable_hmc import Hamiltonian

MOVES = ("auto", "single", "tmcmc")


class Occasional(Block):
    """A block whose cost is worth paying only once in so many sweeps."""

    def __init__(self, block: Block, period: int) -> None:
        self.block, self._period = block, period

    def scatter(self, state: State, rng: Random) -> None:
        self.block.scatter(state, rng)

    def start(self, state: State, rng: Random) -> None:
        self.block.start(state, rng)

    def update(self, state: State, rng: Random) -> None:
        if state.sweep % self._period == 0:
            self.block.update(state, rng)


def state_blocks(model: Model, path: Path, moves: str) -> list[Block]:
    is_pointwise = all(one.is_pointwise for one in path.evidence)
    if not is_pointwise and (len(path.evidence) > 1 or np.bincount(path.steps[0])[1:].max() > 1):
        raise ModelError("an exact f needs one row for each time, and no other likelihood. Give it grid=100.")
    ridge = Ridge(model, path)
    blocks = [path.learning, Occasional(ModeJump(model, path), 2), ridge]
    if FIXED in model.components:
        blocks.append(Recentring(model, path))
    if path.shape[0] > 1:
        blocks.append(Shear(model, path))
    if moves != "auto":
        return [*blocks, Transformation(path) if moves == "tmcmc" else SingleSites(path)]
    if not is_pointwise:
        return [*blocks, Hamiltonian(model, path, 6), SingleSites(path)]
    if path.lags == path.shape[0] == 1:  # the lattice does much of the Hamiltonian's work
        lattice = Lattice(model, path)
        blocks += [Hamiltonian(model, path, 6 if ridge.is_sensed else 12), lattice]
        if ridge.is_sensed:  # under an unknown f, an outlier passes only slowly between the two noises
            blocks += [path.learning, ridge, lattice]
    else:
        blocks += [Hamiltonian(model, path, 4), SingleSites(path) if path.lags > 1 else Pool(path)]
    return [*blocks, Occasional(Bridges(path), 5)]
