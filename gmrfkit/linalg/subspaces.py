"""Null spaces and ranks of sparse matrices, from sparse factorisations."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrfkit.arrays import Array, Sparse
from gmrfkit.linalg.builtin.supernodal import SupernodalFactor, factoriser
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.pattern import Pattern

_DENSE_UP_TO = 60
_DENSE_ENTRIES = 2_000_000
# Eigenvalues below this share of the diagonal count as zero. The looser marks serve only for matrices
# that rounding, in a text file say, has left slightly indefinite.
_ZERO_MARKS = (1e-13, 1e-10, 1e-6)


def null_space(matrix: Sparse, marks: tuple[float, ...] = _ZERO_MARKS) -> Sparse:
    """A basis, one vector a column, of the null space of a positive semidefinite matrix.

    Raises `NotPositiveDefinite` if the matrix is indefinite.
    """
    size = matrix.shape[0]
    diagonal = matrix.diagonal()
    if (diagonal < 0).any():
        raise NotPositiveDefinite
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    if size <= _DENSE_UP_TO:
        eigenvalues, vectors = np.linalg.eigh(
            (matrix.toarray() if sp.issparse(matrix) else matrix) * np.outer(scale, scale)
        )
        passed = [mark for mark in marks if eigenvalues.min(initial=0) > -mark]
        if not passed:
            raise NotPositiveDefinite
        return sp.csc_array(scale[:, None] * vectors[:, eigenvalues < passed[0]])

    pattern, values = Pattern.of(matrix)
    values *= scale[pattern.rows] * scale[pattern.columns]
    factorise = factoriser(pattern, 3)
    pins = _vanishing_pivots(factorise, pattern, values, marks)
    if not len(pins):
        return sp.csc_array((size, 0))
    values[pattern.diagonal[pins]] += 1
    # Disconnected blocks share right-hand sides, so many replicates cost no more solves than one.
    _, block = connected_components(matrix, directed=False)
    pins = pins[np.argsort(block[pins], kind="stable")]
    first_of_block = np.searchsorted(block[pins], np.arange(block.max() + 1))
    turn = np.arange(len(pins)) - first_of_block[block[pins]]
    sides = np.zeros((size, turn.max() + 1))
    sides[pins, turn] = 1
    solved = factorise(values).solve(sides)
    rows, turns = np.nonzero(np.abs(solved) > 1e-13)
    entries = scale[rows] * solved[rows, turns], (rows, first_of_block[block[rows]] + turns)
    return sp.csc_array(entries, shape=(size, len(pins)))


def _vanishing_pivots(
    factorise: Callable[[Array], SupernodalFactor], pattern: Pattern, values: Array, marks: tuple[float, ...]
) -> Array:
    """With a small shift on the diagonal, the pivot of a null direction grows with the shift; others stay."""

    def pivots(shift: float) -> Array:
        shifted = values.copy()
        shifted[pattern.diagonal] += shift
        return factorise(shifted).pivots ** 2

    for mark in marks:
        try:
            return np.flatnonzero(pivots(4 * mark) > 2 * pivots(mark))
        except NotPositiveDefinite:
            continue
    raise NotPositiveDefinite


def anchors(basis: Sparse) -> Array:
    """One node for each vector of `basis`, chosen so that fixing them holds its whole span firmly."""
    if not basis.shape[1]:
        return np.empty(0, np.int64)
    basis = sp.csc_array(basis)
    count, block = connected_components(abs(basis).T @ abs(basis), directed=False)
    basis = basis[:, np.argsort(block, kind="stable")]
    bounds = np.searchsorted(np.sort(block), np.arange(count + 1))
    chosen = []
    for begin, end in pairwise(bounds):
        entries = slice(basis.indptr[begin], basis.indptr[end])
        support, local = np.unique(basis.indices[entries], return_inverse=True)
        dense = np.zeros((end - begin, len(support)))
        dense[np.repeat(np.arange(end - begin), np.diff(basis.indptr[begin : end + 1])), local] = basis.data[entries]
        dense /= np.abs(dense).max(axis=1, keepdims=True)
        chosen.append(support[scipy.linalg.qr(dense, mode="r", pivoting=True)[1][: end - begin]])
    return np.sort(np.concatenate(chosen))


def independent_rows(matrix: Sparse) -> Array:
    """Which rows form a basis of the row space."""
    redundant = anchors(null_space(matrix @ matrix.T))
    return np.setdiff1d(np.arange(matrix.shape[0]), redundant)


def unseen(basis: Sparse, view: Sparse) -> Sparse:
    """A basis of the part of span(`basis`) that the matrix `view` maps to zero."""
    if not basis.shape[1]:
        return basis
    is_small = basis.shape[1] <= _DENSE_UP_TO and basis.shape[1] * max(view.shape) <= _DENSE_ENTRIES
    vectors = basis.toarray() if is_small else basis
    image = view @ vectors
    # What cancelled to rounding error is zero, and must not be scaled back up to a direction.
    image = image * (abs(image) > 1e-9 * (abs(view) @ abs(vectors)))
    return sp.csc_array(vectors @ null_space(image.T @ image, _ZERO_MARKS[1:]))  # sums over many rows round more


def log_gram_determinant(basis: Sparse) -> float:
    """log det(N'N) for a sparse N with independent columns."""
    gram = basis.T @ basis
    if gram.shape[0] <= _DENSE_UP_TO:
        return float(np.linalg.slogdet(gram.toarray())[1])
    pattern, values = Pattern.of(gram)
    return factoriser(pattern, 1)(values).log_determinant


def largest_eigenvalue(matrix: Sparse) -> float:
    """By Lanczos' method, from a fixed start."""
    if matrix.shape[0] <= _DENSE_UP_TO:
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    from scipy.sparse.linalg import eigsh

    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return float(eigsh(matrix, k=1, which="LA", v0=start, tol=1e-12, ncv=40, return_eigenvectors=False)[0])
