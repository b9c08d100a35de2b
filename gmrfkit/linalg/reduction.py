"""A precision matrix Q in a sparse basis T: the factor of T'QT, which serves as one of Q on the span of T."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse, offsets
from gmrfkit.linalg.factor import Factor
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.product import Operator, slabs
from gmrfkit.linalg.subspaces import log_gram_determinant
from gmrfkit.runtime.jit import kernel, pointer
from gmrfkit.runtime.threads import spread


class Reduction:
    """Takes matrices on the `whole` pattern to the basis, whose own is `pattern`, and covariances back."""

    def __init__(self, whole: Pattern, vectors: Sparse) -> None:
        self.whole, self._vectors = whole, vectors
        reach = sp.csr_array((np.ones(vectors.nnz, bool), vectors.indices, vectors.indptr), vectors.shape)
        lower = sp.csr_array((np.ones(whole.count, bool), whole.rows, whole.starts), (whole.size,) * 2)
        half = sp.csr_array(reach.T.tocsr() @ lower @ reach)
        upper = sp.triu(half + half.T, format="csr")
        upper.sort_indices()
        self.pattern = Pattern(
            upper.shape[0], upper.indices, np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
        )
        self.expand, self.contract = Operator.of(vectors), Operator.of(vectors.T)

    @cached_property
    def log_volume(self) -> float:
        return log_gram_determinant(self._vectors)

    @cached_property
    def precision(self) -> Congruence:
        return Congruence(self.whole, self.contract, self.pattern)

    @cached_property
    def covariance(self) -> Congruence:
        return Congruence(self.pattern, self.expand, self.whole)


class Congruence:
    """M S M' on the `target` pattern, for a symmetric S on the `source` pattern. A map of the entries would be many
    times as large as either.
    """

    def __init__(self, source: Pattern, matrix: Operator, target: Pattern) -> None:
        numbered = source.matrix(np.arange(1, source.count + 1, dtype=np.int32))
        self._source = numbered.indptr.astype(np.int64), numbered.indices.astype(np.int32), numbered.data - 1
        self._matrix, self._target = (matrix.starts, matrix.columns, matrix.values), (target.starts, target.rows)
        self._slabs = slabs(offsets(np.diff(numbered.indptr)[matrix.columns])[matrix.starts] + target.starts)
        self._size, self._count = source.size, target.count

    def __call__(self, values: Array, threads: int) -> Array:
        result = np.empty(self._count)

        def fill(slab: tuple[int, int]) -> None:
            _congruence(*slab, self._source, self._matrix, self._target, values, result, np.zeros(self._size))

        spread(fill, self._slabs, threads)
        return result


@kernel
def _congruence(
    begin: int,
    end: int,
    source: tuple[Array, ...],
    matrix: tuple[Array, ...],
    target: tuple[Array, ...],
    values: Array,
    result: Array,
    scratch: Array,
) -> None:
    """Rows are short, so their loops are kept from vectorising."""
    first, neighbour, number = pointer(source[0]), pointer(source[1]), pointer(source[2])
    start, column, weight = pointer(matrix[0]), pointer(matrix[1]), pointer(matrix[2])
    head, row, given, work = pointer(target[0]), pointer(target[1]), pointer(values), pointer(scratch)
    for j in range(begin, end):
        for entry in range(start[j], start[j + 1]):
            factor, slot, last = weight[entry], first[column[entry]], first[column[entry] + 1]
            while slot < last:
                work[neighbour[slot]] += factor * given[number[slot]]
                slot += 1
        for slot in range(head[j], head[j + 1]):
            total, entry, last = 0.0, start[row[slot]], start[row[slot] + 1]
            while entry < last:
                total, entry = total + weight[entry] * work[column[entry]], entry + 1
            result[slot] = total
        for entry in range(start[j], start[j + 1]):
            for slot in range(first[column[entry]], first[column[entry] + 1]):
                work[neighbour[slot]] = 0.0


class ReducedFactor:
    """A `Factor` whose covariance is T inv(T'QT) T'. Of its noise it uses only as many rows as T has columns."""

    def __init__(self, reduction: Reduction, inner: Factor, threads: int) -> None:
        self._reduction, self._inner, self._threads = reduction, inner, threads

    @property
    def log_determinant(self) -> float:
        return self._inner.log_determinant - self._reduction.log_volume

    def solve(self, sides: Array) -> Array:
        return self._reduction.expand @ self._inner.solve(self._reduction.contract @ sides)

    def half_solve(self, noise: Array) -> Array:
        return self._reduction.expand @ self._inner.half_solve(noise[: self._reduction.pattern.size])

    def half_solve_transposed(self, sides: Array) -> Array:
        result = np.zeros(sides.shape)
        result[: self._reduction.pattern.size] = self._inner.half_solve_transposed(self._reduction.contract @ sides)
        return result

    def selected_inverse(self, last_use: bool = False) -> Array:
        return self._reduction.covariance(self._inner.selected_inverse(last_use), self._threads)
