"""Products of a design matrix A with symmetric matrices on a pattern that contains that of A'A."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse, offsets
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.product import slabs
from gmrfkit.runtime.jit import inlined, kernel, pointer, prefetch
from gmrfkit.runtime.threads import spread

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

    def __init__(self, design: Sparse, pattern: Pattern, threads: int = 1) -> None:
        (self._rows, self._size), self._threads = design.shape, threads
        numbered = sp.csr_array((np.arange(1, design.nnz + 1), design.indices, design.indptr), design.shape).tocsc()
        parts = numbered.indptr, numbered.indices, numbered.data - 1, design.indptr, design.indices
        self._walk = _Walk._make(
            [
                *(part.astype(np.int32 if design.nnz < 2**31 else np.int64) for part in parts),
                pattern.starts,
                pattern.rows,
            ]
        )

        # For its wait on memory, an entry counts as three pairs more than it has.
        lengths, pairs = np.diff(design.indptr), design.indptr[1:][numbered.indices] - numbered.data + 4
        self._by_columns = slabs(offsets(pairs)[numbered.indptr] + pattern.starts)
        self._by_rows = slabs(offsets(lengths * (lengths + 7.0) / 2))

    def add_to(self, values: Array, design_values: Array, weights: Array) -> None:
        """Add A' diag(weights) A to `values`."""

        def accumulate(slab: tuple[int, int]) -> None:
            _accumulate(self._walk, *slab, design_values, weights, values, np.zeros(self._size))

        spread(accumulate, self._by_columns, self._threads)

    def row_variances(self, design_values: Array, covariance: Array) -> Array:
        """diag(A S A'), where `covariance` holds S on the pattern."""
        variances = np.zeros(self._rows)

        def contract(slab: tuple[int, int]) -> None:
            _contract(self._walk, *slab, design_values, covariance, variances, np.empty(self._size))

        spread(contract, self._by_rows, self._threads)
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


@inlined
def _first_from(rows: Array, low: int, high: int, row: int) -> int:
    """The first place in low:high, where `rows` rise, that has this row or a later one."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
    return low


@kernel
def _accumulate(
    walk: _Walk, begin: int, stop: int, design: Array, weights: Array, values: Array, scratch: Array
) -> None:
    a, work, column = pointer(design), pointer(scratch), pointer(walk.column)
    for j in range(begin, stop):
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
def _contract(
    walk: _Walk, begin: int, stop: int, design: Array, covariance: Array, variances: Array, scratch: Array
) -> None:
    a, work, column = pointer(design), pointer(scratch), pointer(walk.column)
    for j in range(len(scratch)):
        first, last = walk.column_start[j], walk.column_start[j + 1]
        if first == last or walk.row[first] >= stop or walk.row[last - 1] < begin:
            continue
        first, last = _first_from(walk.row, first, last, begin), _first_from(walk.row, first, last, stop)
        for slot in range(walk.pattern_start[j], walk.pattern_start[j + 1]):
            work[walk.pattern_row[slot]] = 2 * covariance[slot]
        work[j] /= 2
        for slot in range(first, last):
            row, entry = walk.row[slot], walk.entry[slot]
            _look_ahead(walk, design, variances, slot)
            total, other, end = 0.0, entry, walk.row_start[row + 1]
            while other < end:
                total += work[column[other]] * a[other]
                other += 1
            variances[row] += total * a[entry]
