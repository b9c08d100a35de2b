"""Generalised determinants and variances of precision matrices that have no closed form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.latent.precision import Precision, selection
from gmrfkit.linalg.constraints import Solver, Subspace
from gmrfkit.linalg.subspaces import anchors, log_gram_determinant, unseen


def log_volume(null_space: Sparse, pins: Array) -> float:
    """log pdet(Q) - log det(Q without the rows and columns `pins`), which depends on the null space alone."""
    return log_gram_determinant(null_space) - log_gram_determinant(sp.csr_array(null_space)[pins])


class SparseDeterminant:
    """`Component.log_determinant` as a function of the coefficients, from a sparse factorisation.

    `null_space` is the part of Q's that keeps the constraints Cx = e, if there are any; if they cut the rest of it,
    `loose` is the whole. Complex coefficients carry a first-order perturbation through, like every other function of
    a component.
    """

    def __init__(
        self,
        precision: Precision,
        null_space: Sparse,
        constraints: tuple[Sparse, Array] | None = None,
        loose: Sparse | None = None,
    ) -> None:
        self._precision = precision
        self._pattern, self._scatter = precision.scatter()
        pins = anchors(null_space)
        self._pinned, self._volume = self._pattern.diagonal[pins], log_volume(null_space, pins)
        matrix, target = constraints or (sp.csr_array((0, precision.size)), np.empty(0))
        unpinned = [] if loose is None else [unseen(loose, selection(pins, precision.size))]
        self._subspace = Subspace(matrix, target, unpinned)
        self._solver = Solver(self._pattern, self._subspace, 1 if precision.count == 1 else math.inf).using()
        self._rank = self._subspace.dimension - len(pins)
        self._off_centre = self._subspace.count > 0 and bool(target.any() or precision.shift.any())
        self._last: tuple[bytes, float, Array] | None = None

    def __call__(self, coefficients: Array) -> Any:
        if len(coefficients) == 1:  # a common factor: one factorisation serves for all its values
            value, slope = self._evaluate(np.ones(1))
            least = slope[0] - self._rank
            return value + self._rank * np.log(coefficients[0]) + least * (coefficients[0] - 1)
        value, slope = self._evaluate(np.ascontiguousarray(coefficients.real))
        return value + 1j * (slope @ coefficients.imag) if np.iscomplexobj(coefficients) else value

    def _evaluate(self, coefficients: Array) -> tuple[float, Array]:
        last = self._last  # read once: another thread may replace it
        if last is not None and last[0] == coefficients.tobytes():
            return last[1:]
        precision, values = self._precision, self._scatter.transposed_times(coefficients)
        weights = np.where(values[self._pinned] > 0, values[self._pinned], 1.0)
        values[self._pinned] += weights
        factor = self._solver(values)
        value = factor.log_determinant - np.log(weights).sum() + self._volume
        if len(coefficients) == 1:
            slope = self._rank / coefficients
        else:
            slope = self._scatter @ (factor.selected_inverse() * self._pattern.multiplicity)
        if self._off_centre:
            nearest = factor.solve(precision.linear_term(coefficients), self._subspace.target)
            quadratics = precision.quadratics(precision.residual(nearest))
            value, slope = value + quadratics @ coefficients, slope + quadratics
        self._last = coefficients.tobytes(), value, slope
        return value, slope


def intrinsic_variances(structure: Sparse, null_space: Sparse) -> Array:
    """The diagonal of the generalised inverse of `structure`, whose null space has few dimensions."""
    pattern, scatter = Precision.of(structure).scatter()
    subspace = Subspace(null_space.T, np.zeros(null_space.shape[1]), [null_space])
    factor = Solver(pattern, subspace, 3).using()(scatter.transposed_times(np.ones(1)))
    return factor.selected_inverse()[pattern.diagonal]
