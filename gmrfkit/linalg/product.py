"""Sparse matrices for the inner loop, where SciPy's checks would cost more than a small product itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.linalg.jit import kernel, pointer


@dataclass(frozen=True)
class Operator:
    """A matrix by rows that can only multiply, as itself or transposed. Lengths are the caller's to get right."""

    starts: Array
    columns: Array
    values: Array
    width: int

    @classmethod
    def of(cls, matrix: Sparse) -> Operator:
        rows = sp.csr_array(matrix)
        return cls(
            rows.indptr.astype(np.int64), rows.indices.astype(np.int32), np.asarray(rows.data, float), rows.shape[1]
        )

    def with_values(self, values: Array) -> Operator:
        return Operator(self.starts, self.columns, values, self.width)

    def sparse(self) -> Sparse:
        return sp.csr_array((self.values, self.columns, self.starts), shape=(len(self.starts) - 1, self.width))

    def __matmul__(self, x: Array) -> Array:
        result = np.empty((len(self.starts) - 1, *x.shape[1:]))
        _multiply(self.starts, self.columns, self.values, x.ravel(), result.ravel(), x.shape[1] if x.ndim > 1 else 1)
        return result

    def transposed_times(self, y: Array) -> Array:
        result = np.zeros(self.width)
        _multiply_transposed(self.starts, self.columns, self.values, y.ravel(), result)
        return result


@kernel
def _multiply(starts: Array, columns: Array, values: Array, sides: Array, result: Array, count: int) -> None:
    column, value, x, out = pointer(columns), pointer(values), pointer(sides), pointer(result)
    for row in range(len(starts) - 1):
        if count == 1:
            total, entry = 0.0, starts[row]
            while entry < starts[row + 1]:  # rows are short, and a vectorised loop would only pay for its set-up
                total += value[entry] * x[column[entry]]
                entry += 1
            out[row] = total
            continue
        for k in range(count):
            out[row * count + k] = 0.0
        for entry in range(starts[row], starts[row + 1]):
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
