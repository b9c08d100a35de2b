"""The sparsity pattern of a symmetric matrix. A matrix is a pattern and a vector of values."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse, distinct, offsets


class Pattern:
    """The lower triangle, by columns, with the whole diagonal.

    Parameters
    ----------
    size
        The number of rows.
    rows, columns
        Entries of either triangle, in any order, with or without repeats.
    """

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size = size
        self._keys = distinct(np.concatenate([self._key(rows, columns), np.arange(size) * (size + 1)]), in_runs=True)
        self.columns, self.rows = (part.astype(np.int32) for part in np.divmod(self._keys, max(size, 1)))
        self.starts = offsets(np.bincount(self.columns, minlength=size))
        self.diagonal = self.starts[:-1]

    @classmethod
    def of(cls, matrix: Sparse) -> tuple[Pattern, Array]:
        """The pattern and the values of a symmetric sparse matrix."""
        lower = sp.tril(matrix, format="coo")
        pattern = cls(matrix.shape[0], lower.row, lower.col)
        values = np.bincount(pattern.find(lower.row, lower.col), lower.data, pattern.count)
        return pattern, values.astype(float)

    @property
    def count(self) -> int:
        """The length of a vector of values."""
        return len(self._keys)

    @cached_property
    def multiplicity(self) -> Array:
        """How often each stored entry stands in the full matrix, so that tr(XY) = sum(multiplicity x y)."""
        return (self.rows != self.columns) + np.uint8(1)

    def find(self, rows: Array, columns: Array) -> Array:
        """Where entries of the pattern stand in a vector of values."""
        return np.searchsorted(self._keys, self._key(rows, columns))

    def matrix(self, values: Array) -> Sparse:
        """The full symmetric matrix."""
        lower = sp.csc_array((values, self.rows, self.starts), shape=(self.size, self.size))
        return sp.csr_array(lower + sp.tril(lower, -1).T)

    def _key(self, rows: Array, columns: Array) -> Array:
        return np.minimum(rows, columns).astype(np.int64) * self.size + np.maximum(rows, columns)
