"""Sparse matrices for the inner loop, where SciPy's checks would cost more than a small product itself."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.runtime.jit import kernel, pointer
from gmrfkit.runtime.threads import spread

_SLAB = 250_000  # multiplications, which take a few times as long as handing them to another thread


def slabs(work: Array) -> list[tuple[int, int]]:
    """Ranges with about equal shares of some items' cumulative `work`, which starts at 0.

    They do not depend on the number of threads, so neither does any result.
    """
    if work[-1] < _SLAB / 2:
        return [(0, len(work) - 1)]
    count = 2 * min(1 + int(work[-1] // (4 * _SLAB)), 8)
    marks = work[-1] * np.arange(1, count) // count
    cuts = np.searchsorted(work, marks)
    cuts -= marks - work[cuts - 1] < work[cuts] - marks  # on the nearer side of a heavy item, such as an intercept
    return list(pairwise(sorted({0, *cuts.tolist(), len(work) - 1})))


@dataclass(frozen=True)
class Operator:
    """A matrix by rows that can only multiply, as itself or transposed. Lengths are the caller's to get right."""

    starts: Array
    columns: Array
    values: Array
    width: int

    @classmethod
    def of(cls, matrix: Sparse) -> Operator:
        rows = matrix.tocsr()
        if not rows.has_canonical_format:  # SciPy may sort it in place later, and would move the values that we share
            rows = rows.copy()
        return cls(
            rows.indptr.astype(np.int64), rows.indices.astype(np.int32), np.asarray(rows.data, float), rows.shape[1]
        )

    def shared(self, threads: int) -> Operator:
        """The same matrix, in the form whose products threads can share, if it is large enough for that to pay."""
        rows = _Slabbed.of(self, threads)
        if len(rows.slabs) == 1:
            return self
        numbered = self.with_values(np.arange(len(self.values))).sparse().T.tocsr()
        columns = Operator.of(numbered).with_values(self.values[numbered.data])
        return _Shared(
            self.starts, self.columns, self.values, self.width, rows, _Slabbed.of(columns, threads), numbered.data
        )

    def with_values(self, values: Array) -> Operator:
        return Operator(self.starts, self.columns, values, self.width)

    def sparse(self) -> Sparse:
        return sp.csr_array((self.values, self.columns, self.starts), shape=(len(self.starts) - 1, self.width))

    def __matmul__(self, x: Array) -> Array:
        if x.ndim == 1:
            result = np.empty(len(self.starts) - 1)
            _multiply(self.starts, self.columns, self.values, x.ravel(), result, 1)
        else:
            result = np.empty((len(self.starts) - 1, x.shape[1]))
            _multiply(self.starts, self.columns, self.values, x.ravel(), result.ravel(), x.shape[1])
        return result

    def transposed_times(self, y: Array) -> Array:
        result = np.zeros(self.width)
        _multiply_transposed(self.starts, self.columns, self.values, y.ravel(), result)
        return result


@dataclass(frozen=True)
class _Slabbed:
    matrix: Operator
    slabs: list[tuple[int, int]]
    threads: int

    @classmethod
    def of(cls, matrix: Operator, threads: int) -> _Slabbed:
        return cls(matrix, slabs(matrix.starts + np.arange(len(matrix.starts))), threads)

    def times(self, x: Array) -> Array:
        own, flat, count = self.matrix, x.ravel(), x[:1].size
        result = np.empty((len(own.starts) - 1, *x.shape[1:]))

        def multiply(slab: tuple[int, int]) -> None:
            begin, end = slab
            _multiply(own.starts[begin : end + 1], own.columns, own.values, flat, result[begin:end].ravel(), count)

        spread(multiply, self.slabs, self.threads)
        return result


@dataclass(frozen=True)
class _Shared(Operator):
    """It keeps its transpose too, so that no two threads add to one entry. That has the values in this `order`."""

    by_rows: _Slabbed
    by_columns: _Slabbed
    order: Array

    def with_values(self, values: Array) -> Operator:
        rows, columns = (
            replace(form, matrix=form.matrix.with_values(own))
            for form, own in ((self.by_rows, values), (self.by_columns, values[self.order]))
        )
        return replace(self, values=values, by_rows=rows, by_columns=columns)

    def __matmul__(self, x: Array) -> Array:
        return self.by_rows.times(x)

    def transposed_times(self, y: Array) -> Array:
        return self.by_columns.times(y)


@kernel
def _multiply(starts: Array, columns: Array, values: Array, sides: Array, result: Array, count: int) -> None:
    start, column, value, x, out = pointer(starts), pointer(columns), pointer(values), pointer(sides), pointer(result)
    for row in range(len(starts) - 1):
        if count == 1:
            total, entry, end = 0.0, start[row], start[row + 1]
            while entry < end:  # rows are short, and a vectorised loop would only pay for its set-up
                total += value[entry] * x[column[entry]]
                entry += 1
            out[row] = total
            continue
        for k in range(count):
            out[row * count + k] = 0.0
        for entry in range(start[row], start[row + 1]):
            factor, source = value[entry], column[entry] * count
            for k in range(count):
                out[row * count + k] += factor * x[source + k]


@kernel
def _multiply_transposed(starts: Array, columns: Array, values: Array, y: Array, result: Array) -> None:
    column, value, out = pointer(columns), pointer(values), pointer(result)
    for row in range(len(starts) - 1):
        factor = y[row]
        for entry in range(starts[row], starts[row + 1]):
            out[column[entry]] += value[entry] * factor
