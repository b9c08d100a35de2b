"""Products of a design matrix A with symmetric matrices on a pattern that contains that of A'A."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.linalg.jit import inlined, kernel, pointer, prefetch
from gmrfkit.linalg.pattern import Pattern

_CACHED = 100_000  # entries of A


class _Walk(NamedTuple):
    """A by columns, pointing into A by rows: each entry pairs with those to its right in its row."""

    column_start: Array
    row: Array
    entry: Array
    row_start: Array
    column: Array
    pattern_start: Array
    pattern_row: Array


class Gram:
    """A'DA and diag(A S A'), a column at a time. This needs no map of the pairs of entries in each row,
    whose size would grow with the square of the number of fixed effects.

    `design` is in CSR form with sorted indices. Only its pattern is kept; each call brings the values.
    """

    def __init__(self, design: Sparse, pattern: Pattern) -> None:
        self._rows, self._size = design.shape
        numbered = sp.csr_array((np.arange(1, design.nnz + 1), design.indices, design.indptr), design.shape).tocsc()
        parts = numbered.indptr, numbered.indices, numbered.data - 1, design.indptr, design.indices
        self._walk = _Walk._make(
            [
                *(part.astype(np.int32 if design.nnz < 2**31 else np.int64) for part in parts),
                pattern.starts,
                pattern.rows,
            ]
        )

    def add_to(self, values: Array, design_values: Array, weights: Array) -> None:
        """Add A' diag(weights) A to `values`."""
        _accumulate(self._walk, design_values, weights, values, np.zeros(self._size))

    def row_variances(self, design_values: Array, covariance: Array) -> Array:
        """diag(A S A'), where `covariance` holds S on the pattern."""
        variances = np.zeros(self._rows)
        _contract(self._walk, design_values, covariance, variances, np.empty(self._size))
        return variances


@inlined
def _look_ahead(walk: _Walk, design: Array, by_row: Array, slot: int) -> None:
    """The rows of a column lie far apart, and waiting for each in turn would take most of the time."""
    if len(design) > _CACHED and slot + 16 < len(design):
        row, entry = walk.row[slot + 16], walk.entry[slot + 16]
        prefetch(design.ctypes.data + 8 * entry)
        prefetch(walk.column.ctypes.data + walk.column.itemsize * entry)
        prefetch(walk.row_start.ctypes.data + walk.row_start.itemsize * row)
        prefetch(by_row.ctypes.data + 8 * row)


@kernel
def _accumulate(walk: _Walk, design: Array, weights: Array, values: Array, scratch: Array) -> None:
    a, work, column = pointer(design), pointer(scratch), pointer(walk.column)
    for j in range(len(scratch)):
        for slot in range(walk.column_start[j], walk.column_start[j + 1]):
            row, entry = walk.row[slot], walk.entry[slot]
            _look_ahead(walk, design, weights, slot)
            factor, end = weights[row] * a[entry], walk.row_start[row + 1]
            while entry < end:  # rows are short, and a vectorised loop would only pay for its set-up
                work[column[entry]] += factor * a[entry]
                entry += 1
        for slot in range(walk.pattern_start[j], walk.pattern_start[j + 1]):
            values[slot] += work[walk.pattern_row[slot]]
            work[walk.pattern_row[slot]] = 0.0


@kernel
def _contract(walk: _Walk, design: Array, covariance: Array, variances: Array, scratch: Array) -> None:
    a, work, column = pointer(design), pointer(scratch), pointer(walk.column)
    for j in range(len(scratch)):
        for slot in range(walk.pattern_start[j], walk.pattern_start[j + 1]):
            work[walk.pattern_row[slot]] = 2 * covariance[slot]
        work[j] /= 2
        for slot in range(walk.column_start[j], walk.column_start[j + 1]):
            row, entry = walk.row[slot], walk.entry[slot]
            _look_ahead(walk, design, variances, slot)
            total, other, end = 0.0, entry, walk.row_start[row + 1]
            while other < end:
                total += work[column[other]] * a[other]
                other += 1
            variances[row] += total * a[entry]
