"""Fields whose structure matrix the user gives."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.latent.component import Component
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.subspaces import largest_eigenvalue, null_space
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import PROPORTION, Hyper, precision

_TIED = 1e4  # R-INLA ties Zz to z with a precision, which from here on is as good as exact


class Generic0(Component):
    """`generic0`: Q = prec C, for a positive semidefinite C. Its rank is found, and need not be given."""

    def __init__(self, index: Index, *, Cmatrix: Sparse) -> None:
        self.nodes = index.numbered(Cmatrix.shape[0], "rows of Cmatrix")
        self._define(Cmatrix)

    def _define(self, *matrices: Sparse) -> None:
        if not all(matrix.count_nonzero() for matrix in matrices):
            raise ModelError("Cmatrix is all zeros. Give the structure of the precision matrix.")
        self.precision = Precision.of(*matrices)
        try:
            each = [null_space(matrix) for matrix in matrices]
            # Scaled alike, so that a small matrix is not lost beside a large one.
            self.null_space = each[0] if len(each) == 1 else null_space(sum(one / abs(one).max() for one in matrices))
        except NotPositiveDefinite:
            raise ModelError(
                "Cmatrix has a negative eigenvalue, so it is no precision matrix. From an adjacency matrix W, "
                'use diag(rowSums(W)) - W, or model="besag".'
            ) from None
        self._log_typical = [float(np.log(one[one > 0]).mean()) for one in (m.diagonal() for m in matrices)]

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance) - typical for typical in self._log_typical]


class Generic3(Generic0):
    """`generic3`: Q = prec.common (prec1 C1 + prec2 C2 + ...), for up to 10 positive semidefinite matrices."""

    def __init__(self, index: Index, *, Cmatrix: list[Sparse]) -> None:
        if not isinstance(Cmatrix, list) or not 1 <= len(Cmatrix) <= 10 or len({one.shape for one in Cmatrix}) > 1:
            raise ModelError("Cmatrix must be a list() of 1 to 10 matrices of one size.")
        self.nodes = index.numbered(Cmatrix[0].shape[0], "rows of Cmatrix")
        self._define(*Cmatrix)
        self.hypers = [precision(f"prec{k}", aliases=(f"log precision{k}",)) for k in range(1, len(Cmatrix) + 1)]
        self.hypers += [precision("prec.common", initial=0.0, fixed=True, aliases=("theta11", "log precision common"))]

    def coefficients(self, theta: Array) -> Array:
        return np.exp(theta[:-1] + theta[-1])

    def start(self, variance: float) -> list[float]:
        common = self.hypers[-1].initial
        return [*(value - common for value in super().start(variance)), common]


class Loaded(Generic0):
    """`z`: row i of Z times z, where z has the precision prec C. As in R-INLA, it reports Zz and then z."""

    def __init__(self, index: Index, *, Z: Any, Cmatrix: Sparse | None = None, precision: float = _TIED) -> None:
        rows, count = Z.shape
        if Cmatrix is not None and Cmatrix.shape[0] != count:
            raise ModelError(f"Z has {count} columns, but Cmatrix has {Cmatrix.shape[0]}.")
        if precision < _TIED:
            raise ModelError(
                f'Zz is exact, so a precision below {_TIED:g} is not implemented. Add an "iid" term instead.'
            )
        self.nodes = index.numbered(rows + count, "rows and then columns of Z")
        self._define(identity(count) if Cmatrix is None else Cmatrix)
        self.readout = self._rows = sp.csr_array(sp.vstack([Z, identity(count)]))

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        return self._rows[self.nodes.locate(labels)]

    def sum_to_zero(self) -> Sparse:
        return sp.csr_array(np.ones((1, self.size)))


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
