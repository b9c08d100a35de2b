"""Null spaces and ranks of sparse matrices, from sparse factorisations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrfkit.arrays import Array, Sparse, offsets
from gmrfkit.linalg.builtin.schedule import Schedule
from gmrfkit.linalg.builtin.supernodal import SupernodalFactor, factoriser
from gmrfkit.linalg.builtin.symbolic import Symbolic
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.pattern import Pattern

_DENSE_UP_TO = 60
_DENSE_ENTRIES = 2_000_000
_LONG_ROW = 150
_TURNS_AT_ONCE = 32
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
    symbolic = Symbolic(pattern, 3)
    factorise = partial(SupernodalFactor.compute, Schedule.of(symbolic))
    pins = _vanishing_pivots(factorise, pattern, values, marks)
    if not len(pins):
        return sp.csc_array((size, 0))
    values[pattern.diagonal[pins]] += 1
    return sp.csc_array(sp.diags_array(scale) @ _null_vectors(factorise(values), symbolic, pins))


def _null_vectors(factor: SupernodalFactor, symbolic: Symbolic, pins: Array) -> Sparse:
    """For each pin, the one that is 1 there and 0 at the others.

    It lies within the pin's subtree of the elimination tree. So pins of which none is above another share a
    right-hand side, and the areas of a whole country take some hundred solves.
    """
    size, first = len(symbolic.order), symbolic.supernodes.first
    tops = np.sort(symbolic.place[pins])
    bottoms = first[symbolic.first_leaves()[np.searchsorted(first, tops, "right") - 1]]
    turns = np.searchsorted(np.sort(bottoms), tops, "right") - np.arange(len(tops)) - 1  # the pins above each
    rounding, parts = 1e-13 if turns.max() < _TURNS_AT_ONCE else 1e-9, []
    for begin in range(0, turns.max() + 1, _TURNS_AT_ONCE):
        own = np.flatnonzero((turns >= begin) & (turns < begin + _TURNS_AT_ONCE))
        sides = np.zeros((size, turns[own].max() + 1 - begin))
        sides[symbolic.order[tops[own]], turns[own] - begin] = 1
        solved, lengths = factor.solve(sides), tops[own] + 1 - bottoms[own]
        columns = np.repeat(own, lengths)
        rows = symbolic.order[np.arange(len(columns)) + np.repeat(bottoms[own] - offsets(lengths)[:-1], lengths)]
        values = solved[rows, turns[columns] - begin]
        parts.append([part[np.abs(values) > rounding] for part in (values, rows, columns)])
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.csc_array((values, (rows, columns)), shape=(size, len(pins)))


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
    is_alone = np.diff(bounds) == 1
    chosen = [_largest_entries(basis[:, bounds[:-1][is_alone]])] if count > _DENSE_UP_TO else []
    for begin, end in zip(*(ends[~is_alone | (not chosen)] for ends in (bounds[:-1], bounds[1:])), strict=True):
        entries = slice(basis.indptr[begin], basis.indptr[end])
        support, local = np.unique(basis.indices[entries], return_inverse=True)
        dense = np.zeros((end - begin, len(support)))
        dense[np.repeat(np.arange(end - begin), np.diff(basis.indptr[begin : end + 1])), local] = basis.data[entries]
        dense /= np.abs(dense).max(axis=1, keepdims=True)
        chosen.append(support[scipy.linalg.qr(dense, mode="r", pivoting=True)[1][: end - begin]])
    return np.sort(np.concatenate(chosen))


def _largest_entries(columns: Sparse) -> Array:
    order = np.lexsort(
        (columns.indices, -np.abs(columns.data), np.repeat(np.arange(columns.shape[1]), np.diff(columns.indptr)))
    )
    return columns.indices[order[columns.indptr[:-1]]].astype(np.int64)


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
    image = cancelled(view, vectors)
    if basis.shape[1] > _LONG_ROW:  # long rows would fill the Gram matrix, so they see only what the others have left
        is_long = np.diff(image.indptr) > _LONG_ROW
        if is_long.any() and image[~is_long].nnz:
            return unseen(unseen(basis, view[~is_long]), view[is_long])
    return sp.csc_array(vectors @ null_space(image.T @ image, _ZERO_MARKS[1:]))  # sums over many rows round more


def keeping(basis: Sparse, constraints: Sparse) -> Sparse:
    """`unseen` for a basis that was computed, and so has entries of mere rounding error where it should have none."""
    basis = sp.csc_array(basis, copy=True)
    if basis.nnz:
        columns = np.repeat(np.arange(basis.shape[1]), np.diff(basis.indptr))
        largest = np.maximum.reduceat(np.abs(basis.data), basis.indptr[:-1].clip(max=basis.nnz - 1))
        basis.data[np.abs(basis.data) < 1e-9 * largest[columns]] = 0
        basis.eliminate_zeros()
    return unseen(basis, constraints)


def cancelled(left: Sparse, right: Sparse | Array) -> Any:
    """Their product. What cancelled to rounding error is zero, and must not be scaled back up to a direction."""
    product, bound = left @ right, 1e-9 * (abs(left) @ abs(right))
    return sp.csr_array(product * (abs(product) > bound)) if sp.issparse(product) else product * (abs(product) > bound)


def gram_factor(basis: Sparse) -> SupernodalFactor:
    """That of N'N, for a sparse N with independent columns."""
    pattern, values = Pattern.of(basis.T @ basis)
    return factoriser(pattern, 1)(values)


def log_gram_determinant(basis: Sparse) -> float:
    """log det(N'N)."""
    if basis.shape[1] <= _DENSE_UP_TO:
        return float(np.linalg.slogdet((basis.T @ basis).toarray())[1])
    return gram_factor(basis).log_determinant


def largest_eigenvalue(matrix: Sparse) -> float:
    """By Lanczos' method, from a fixed start."""
    if matrix.shape[0] <= _DENSE_UP_TO:
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    from scipy.sparse.linalg import eigsh

    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return float(eigsh(matrix, k=1, which="LA", v0=start, tol=1e-12, ncv=40, return_eigenvectors=False)[0])
