"""The options that any component takes: constraints, `diagonal` and `rankdef`."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, warn
from gmrfkit.latent.component import Component, Constraints, Wrapper
from gmrfkit.latent.determinant import SparseDeterminant
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.linalg.subspaces import cancelled, gram_factor, independent_rows, unseen
from gmrfkit.runtime.memory import require_memory

# A constraint at a smaller cosine than this to the null space is orthogonal to it.
_ORTHOGONAL = 1e-7
_FEW = 60  # constraints or null vectors, whose angles are found by dense algebra


def independent(matrix: Sparse, target: Array) -> Constraints:
    """A basis of the constraints, each of length 1. Redundant ones are dropped, if they agree with the rest."""
    overlaps = min(float(np.sum(np.bincount(matrix.indices) ** 2.0)), float(matrix.shape[0]) ** 2)
    require_memory(100 * overlaps, f"{matrix.shape[0]:,} constraints that share nodes", "Use fewer constraints")
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    scale = 1 / np.where(lengths > 0, lengths, 1.0)
    matrix, target = sp.csr_array(sp.diags_array(scale) @ matrix), target * scale
    keep = independent_rows(matrix) if len(target) > 1 else np.flatnonzero(lengths)
    basis = Constraints(matrix[keep], target[keep])
    if len(keep) < len(target) and target.any():
        point = basis.matrix.T @ gram_factor(basis.matrix.T).solve(basis.target)
        if np.abs(matrix @ point - target).max() > 1e-8 * np.abs(target).max():
            raise ModelError("the constraints contradict each other. Check e in extraconstr, or set constr=FALSE.")
    return basis


class Constrained(Wrapper):
    """A component under further constraints, whose prior is a density on their subspace.

    A constraint that cuts the null space changes the determinant by a constant, the squared cosine of their
    principal angle. Only those orthogonal to the null space take away a direction that theta governs.
    """

    def __init__(self, inner: Component, constraints: Constraints) -> None:
        super().__init__(inner)
        if len(constraints) >= self.size:
            raise ModelError(f"{len(constraints)} constraints leave none of its {self.size} nodes free. Drop some.")
        self.constraints, self._log_cosines = constraints, 0.0
        self._determinant: SparseDeterminant | None = None
        matrix, target, null = constraints.matrix, constraints.target, inner.null_space
        self.is_off_centre = False
        angles = _dense_angles(matrix, null) if max(len(target), null.shape[1]) <= _FEW else _plain_angles(matrix, null)
        if angles is None:
            flat = unseen(null, matrix)
            self.rank = self.size - len(target) - flat.shape[1]
            self.is_off_centre = self.rank < inner.rank and bool(target.any() or self.precision.shift.any())
            self._determinant = SparseDeterminant(self.precision, flat, (matrix, target), null)
            return
        cosines, others = angles
        self._log_cosines = 2 * float(np.log(cosines).sum())
        self.rank = self.size - null.shape[1] - others.shape[0]
        if others.shape[0]:
            rest = others @ matrix, others @ target
            self.is_off_centre = bool(np.abs(rest[1]).max() > 1e-12 or self.precision.shift.any())
            self._determinant = SparseDeterminant(self.precision, null, rest)

    def log_determinant(self, theta: Array) -> Any:
        if self._determinant is None:
            return self.inner.log_determinant(theta) + self._log_cosines
        return self._determinant(self.coefficients(theta)) + self._log_cosines


def _dense_angles(matrix: Sparse, null: Sparse) -> tuple[Array, Sparse]:
    """The cosines at which constraints cut the null space, and the mixtures of them that are orthogonal to it."""
    whiten = _inverse_root(matrix @ matrix.T)
    rotation, cosines = np.eye(len(whiten)), np.empty(0)
    if null.shape[1]:
        rotation, cosines, _ = np.linalg.svd(whiten @ (matrix @ null).toarray() @ _inverse_root(null.T @ null).T)
    cutting = int(np.sum(cosines > _ORTHOGONAL))
    return cosines[:cutting], sp.csr_array(rotation[:, cutting:].T @ whiten)


def _plain_angles(matrix: Sparse, null: Sparse) -> tuple[Array, Sparse] | None:
    """The same for many, in the plain cases: they miss the null space, lie in it, or pair with its vectors."""
    count, products = matrix.shape[0], cancelled(matrix, null)
    if not products.nnz:
        return np.empty(0), identity(count)
    probe = matrix.T @ np.random.default_rng(0).standard_normal(count)
    if np.linalg.norm(probe - null @ gram_factor(null).solve(null.T @ probe)) < 1e-6 * np.linalg.norm(probe):
        return np.ones(count), sp.csr_array((0, count))
    rows, vectors = matrix @ matrix.T, null.T @ null
    are_apart = rows.nnz == count and vectors.nnz == null.shape[1]
    if not are_apart or np.diff(products.indptr).max() > 1 or np.bincount(products.indices).max() > 1:
        return None
    cuts = np.diff(products.indptr) > 0
    lengths = np.sqrt(rows.diagonal()[cuts] * vectors.diagonal()[products.indices])
    return np.abs(products.data) / lengths, identity(count)[~cuts]


def _inverse_root(gram: Sparse) -> Array:
    return scipy.linalg.solve_triangular(np.linalg.cholesky(gram.toarray()), np.eye(gram.shape[0]), lower=True)


class WithDiagonal(Wrapper):
    """Q + diagonal I, with the normaliser of that matrix."""

    def __init__(self, inner: Component, diagonal: float) -> None:
        super().__init__(inner)
        added = Precision.independent(identity(self.size), values=diagonal)
        self.precision = Precision.joined([inner.precision, added], same_field=True)
        self.null_space, self.log_flat_volume = sp.csc_array((self.size, 0)), 0.0
        self.rank = self.size - len(self.constraints or ())
        constraints = (self.constraints.matrix, self.constraints.target) if self.constraints else None
        self._determinant = SparseDeterminant(self.precision, self.null_space, constraints)

    def coefficients(self, theta: Array) -> Array:
        return np.append(self.inner.coefficients(theta), 1.0)

    def log_determinant(self, theta: Array) -> Any:
        return self._determinant(self.coefficients(theta))


class WithRank(Wrapper):
    """A component whose precision is raised to the power that the user's `rankdef` implies."""

    def __init__(self, inner: Component, surplus: int) -> None:
        super().__init__(inner)
        self._surplus = surplus

    def log_determinant(self, theta: Array) -> Any:
        return self.inner.log_determinant(theta) + self._surplus * np.log(self.coefficients(theta)[0])


def with_rank_deficiency(component: Component, rankdef: int, term: str) -> Component:
    """Honour `rankdef`, which counts the constraints too. It is needed only to differ from the truth."""
    actual = component.size - component.rank
    if rankdef == actual:
        return component
    problem = f"rankdef={rankdef}, but its matrix and constraints have a rank deficiency of {actual}"
    if component.precision.count != 1 or rankdef >= component.size:
        raise ModelError(f"{problem}. Leave rankdef out.")
    warn(f"{term}: {problem}. It is used as given, which shifts the precision. Leave it out to use {actual}.")
    return WithRank(component, actual - rankdef)
