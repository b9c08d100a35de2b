"""Fields whose structure matrix the user gives."""

from __future__ import annotations

import math

import numpy as np

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.latent.component import Component
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.subspaces import largest_eigenvalue, null_space
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import PROPORTION, Hyper, precision


class Generic0(Component):
    """`generic0`: Q = prec C, for a positive semidefinite C. Its rank is found, and need not be given."""

    def __init__(self, index: Index, *, Cmatrix: Sparse) -> None:
        self.nodes = index.numbered(Cmatrix.shape[0], "rows of Cmatrix")
        self.precision = Precision.of(Cmatrix)
        try:
            self.null_space = null_space(Cmatrix)
        except NotPositiveDefinite:
            raise ModelError(
                "Cmatrix has a negative eigenvalue, so it is no precision matrix. From an adjacency matrix W, "
                'use diag(rowSums(W)) - W, or model="besag".'
            ) from None
        if not self.rank:
            raise ModelError("Cmatrix is all zeros. Give the structure of the precision matrix.")
        diagonal = Cmatrix.diagonal()
        self._log_typical = float(np.log(diagonal[diagonal > 0]).mean())

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance) - self._log_typical]


class Generic1(Component):
    """`generic1`: Q = prec (I - beta C / lambda), where lambda is the largest eigenvalue of C and 0 < beta < 1."""

    hypers = (precision(), Hyper("beta", PROPORTION, make_prior("gaussian", (0, 0.1)), 2.0))

    def __init__(self, index: Index, *, Cmatrix: Sparse) -> None:
        self.nodes = index.numbered(Cmatrix.shape[0], "rows of Cmatrix")
        largest = largest_eigenvalue(Cmatrix) if Cmatrix.nnz else 0.0
        if largest <= 1e-12 * np.abs(Cmatrix.data).max(initial=0):
            raise ModelError("Cmatrix has no positive eigenvalue. Check its sign.")
        self.precision = Precision.of(identity(len(self.nodes)), -Cmatrix / largest)

    def coefficients(self, theta: Array) -> Array:
        return np.exp(theta[0]) * np.array([1, PROPORTION(theta[1])])
