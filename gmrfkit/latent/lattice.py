"""The second-order random walk on a regular lattice (Rue and Held, 2005, section 3.4.2)."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from gmrfkit.errors import ModelError
from gmrfkit.latent.component import Component
from gmrfkit.latent.determinant import intrinsic_variances
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.latent.walks import stencil
from gmrfkit.runtime.memory import require_memory


class RandomWalk2D(Component):
    """`rw2d`: the thin plate, whose exponent is the sum of dxx^2 + 2 dxy^2 + dyy^2. Nodes count down the columns."""

    constrained_by_default = True

    def __init__(
        self, index: Index, *, nrow: int, ncol: int, cyclic: bool = False, scale_model: bool = False, bvalue: int = 1
    ) -> None:
        require_memory(2000.0 * nrow * ncol, f"a lattice of {nrow:,} x {ncol:,}", "Check nrow and ncol")
        if min(nrow, ncol) < 3:
            raise ModelError(f"the lattice must be at least 3 x 3, not {nrow} x {ncol}.")
        if bvalue != 1:
            raise ModelError("only bvalue=1, the free boundary, is implemented.")
        self.nodes = index.numbered(nrow * ncol, "cells of the lattice")
        down, across = (
            [
                identity(size),
                stencil(size - (not cyclic), size, [-1, 1]),
                stencil(size - 2 * (not cyclic), size, [1, -2, 1]),
            ]
            for size in (nrow, ncol)
        )
        parts = [sp.kron(across[order], down[2 - order], format="csr") for order in range(3)]
        operator, weights = (
            sp.csr_array(sp.vstack(parts)),
            np.repeat([1.0, 2.0, 1.0], [part.shape[0] for part in parts]),
        )
        plane = np.column_stack(
            [np.ones(nrow * ncol), np.tile(np.linspace(-1, 1, nrow), ncol), np.repeat(np.linspace(-1, 1, ncol), nrow)]
        )
        self.null_space = sp.csc_array(plane[:, : 1 if cyclic else 3])
        if scale_model:
            structure = operator.T @ sp.diags_array(weights) @ operator
            weights *= math.exp(np.log(intrinsic_variances(structure, self.null_space)).mean())
        self.precision = Precision.independent(operator, values=weights)
