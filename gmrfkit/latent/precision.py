"""Precision matrices that are linear in a few coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse, offsets
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.product import Operator
from gmrfkit.runtime.jit import kernel, pointer
from gmrfkit.runtime.memory import require_memory


def selection(places: Array, size: int) -> Sparse:
    """The matrix whose row i picks the node places[i]."""
    return sp.csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)), shape=(len(places), size))


def identity(size: int) -> Sparse:
    return selection(np.arange(size), size)


def block_diagonal(blocks: Sequence[Sparse]) -> Sparse:
    """By rows. SciPy's own goes through coordinates, which costs a small fit more than a factorisation does."""
    parts = [block.tocsr() for block in blocks]
    rows, columns, entries = np.cumsum([(0, 0, 0), *((*part.shape, part.nnz) for part in parts)], axis=0).T
    values = np.concatenate([part.data for part in parts])
    places = np.concatenate([part.indices + first for part, first in zip(parts, columns, strict=False)])
    starts = np.concatenate([[0], *(part.indptr[1:] + first for part, first in zip(parts, entries, strict=False))])
    return sp.csr_array((values, places, starts), shape=(rows[-1], columns[-1]))


class Stretch(NamedTuple):
    """How a field stands to its prior: r, the exponent -r'Wr / 2, and that exponent's gradient."""

    residual: Array
    exponent: float
    force: Array


@dataclass(frozen=True)
class Precision:
    """Q = B' W B with W = sum of c[k] W[k]. The exponent of the prior is -r'Wr / 2, where r = Bx - shift.

    B holds a model's differences or innovations. Taking them first keeps the exponent exact for a field that
    is large and smooth, where x'Qx would cancel to nothing.

    Attributes
    ----------
    operator
        B.
    rows, columns, values, piece
        The entries of all the W[k], both triangles; `piece` says which k each belongs to.
    count
        The number of coefficients.
    shift
        The prior mean of Bx.
    """

    operator: Sparse
    rows: Array
    columns: Array
    values: Array
    piece: Array
    count: int
    shift: Array

    @classmethod
    def of(cls, *pieces: Sparse, operator: Sparse | None = None, shift: Array | None = None) -> Precision:
        """From the symmetric matrices W[k]. B is the identity unless given."""
        size = pieces[0].shape[0]
        parts = [sp.coo_array(piece) for piece in pieces]
        return cls(
            identity(size) if operator is None else sp.csr_array(operator),
            np.concatenate([part.row for part in parts]).astype(np.int64),
            np.concatenate([part.col for part in parts]).astype(np.int64),
            np.concatenate([part.data for part in parts]).astype(float),
            np.repeat(np.arange(len(parts)), [part.nnz for part in parts]),
            len(parts),
            np.zeros(size) if shift is None else shift,
        )

    @classmethod
    def independent(
        cls,
        operator: Sparse,
        piece: Array | int = 0,
        values: Array | float = 1.0,
        shift: Array | float = 0.0,
        count: int = 0,
    ) -> Precision:
        """The rows of Bx are independent, and row i has the precision c[piece[i]] * values[i]."""
        rows = np.arange(operator.shape[0])
        piece, ones = piece + np.zeros_like(rows), np.ones(len(rows))
        count = count or int(piece.max(initial=-1)) + 1
        return cls(sp.csr_array(operator), rows, rows, values * ones, piece, count, shift * ones)

    @classmethod
    def joined(cls, parts: Sequence[Precision], *, same_field: bool = False) -> Precision:
        """The precision of independent fields end to end or, with `same_field`, the sum of the precisions."""
        operators = [part.operator for part in parts]
        row_offsets = np.cumsum([0] + [len(part.shift) for part in parts])
        piece_offsets = np.cumsum([0] + [part.count for part in parts])
        return cls(
            sp.csr_array(sp.vstack(operators)) if same_field else block_diagonal(operators),
            np.concatenate([part.rows + offset for part, offset in zip(parts, row_offsets, strict=False)]),
            np.concatenate([part.columns + offset for part, offset in zip(parts, row_offsets, strict=False)]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.piece + offset for part, offset in zip(parts, piece_offsets, strict=False)]),
            int(piece_offsets[-1]),
            np.concatenate([part.shift for part in parts]),
        )

    def kron(self, inner: Precision) -> Precision:
        """This matrix times `inner`, whose nodes run fastest. The coefficients are np.outer(ours, inner's)."""
        height, entries = len(inner.shift), float(len(self.values)) * len(inner.values)
        require_memory(200 * entries, f"{self.size:,} x {inner.size:,} nodes", "Use fewer groups or replicates")
        return Precision(
            sp.kron(self.operator, inner.operator, format="csr"),
            np.add.outer(self.rows * height, inner.rows).ravel(),
            np.add.outer(self.columns * height, inner.columns).ravel(),
            np.outer(self.values, inner.values).ravel(),
            np.add.outer(self.piece * inner.count, inner.piece).ravel(),
            self.count * inner.count,
            np.outer(self.operator @ np.ones(self.size), inner.shift).ravel(),
        )

    @property
    def size(self) -> int:
        return int(self.operator.shape[1])

    def residual(self, x: Array) -> Array:
        return self._operator @ x - self.shift

    def stretch(self, coefficients: Array, x: Array) -> Stretch:
        return self._stretch(coefficients, x, 0.0 - self.shift)

    def linear_term(self, coefficients: Array) -> Array:
        """The b of the log density b'x - x'Qx / 2, which is the force at x = 0."""
        return self.stretch(coefficients, np.zeros(self.size)).force

    def times(self, coefficients: Array, x: Array) -> Array:
        """Qx."""
        return -self._stretch(coefficients, x, np.zeros(len(self.shift))).force

    def matrix(self, coefficients: Array) -> Sparse:
        """Q."""
        weights = sp.csr_array(
            (self.values * coefficients[self.piece], (self.rows, self.columns)), (len(self.shift),) * 2
        )
        return sp.csr_array(self.operator.T @ weights @ self.operator)

    def quadratics(self, residual: Array) -> Array:
        """r' W[k] r for each k."""
        sums = np.zeros(self.count)
        _add_quadratics(self.rows, self.columns, self.values, self.piece, residual, sums)
        return sums

    def pulls(self, residual: Array) -> Sparse:
        """B' W[k] r, in row k."""
        entries = self.values * residual[self.columns], (self.piece, self.rows)
        return sp.csr_array(entries, (self.count, len(residual))) @ self.operator

    def lower_entries(self) -> tuple[Array, Array, Array, Array]:
        """Rows, columns, values and k of the lower triangles of the matrices B' W[k] B."""
        # A column of W[k] B for each pair (k, node) that occurs lets one sparse product serve every k.
        operator = self.operator
        lengths = np.diff(operator.indptr)[self.columns]
        entry = np.repeat(np.arange(len(lengths)), lengths)
        slot = operator.indptr[self.columns][entry] + np.arange(len(entry)) - (np.cumsum(lengths) - lengths)[entry]
        keys = self.piece[entry] * self.size + operator.indices[slot]
        if self.count * self.size <= 8 * len(keys):
            pairs, column = np.arange(self.count * self.size), keys
        else:
            pairs, column = np.unique(keys, return_inverse=True)
        entries = self.values[entry] * operator.data[slot], (self.rows[entry], column)
        product = sp.coo_array(operator.T @ sp.csr_array(entries, shape=(len(self.shift), len(pairs))))
        piece, columns = np.divmod(pairs[product.col], self.size)
        lower = product.row >= columns
        return product.row[lower], columns[lower], product.data[lower], piece[lower]

    def scatter(self) -> tuple[Pattern, Operator]:
        """The pattern of Q, and `on` it."""
        entries = self.lower_entries()
        pattern = Pattern(self.size, *entries[:2])
        return pattern, self.on(pattern, entries)

    def on(self, pattern: Pattern, lower_entries: tuple[Array, ...]) -> Operator:
        """A row of values for each B' W[k] B, on a pattern that holds them all."""
        rows, columns, values, piece = lower_entries
        return Operator.of(sp.csr_array((values, (piece, pattern.find(rows, columns))), (self.count, pattern.count)))

    @cached_property
    def _operator(self) -> Operator:
        return Operator.of(self.operator)

    @cached_property
    def _weights(self) -> tuple[Array, ...]:
        """The entries of the W[k] by rows: where each row starts, and their columns, values and k."""
        order = slice(None) if (self.rows[1:] >= self.rows[:-1]).all() else np.argsort(self.rows, kind="stable")
        starts = offsets(np.bincount(self.rows, minlength=len(self.shift)))
        return starts, self.columns[order].astype(np.int32), self.values[order], self.piece[order].astype(np.int32)

    def _stretch(self, coefficients: Array, x: Array, residual: Array) -> Stretch:
        operator, force = (self._operator.starts, self._operator.columns, self._operator.values), np.zeros(len(x))
        return Stretch(
            residual, _pull_back(operator, self._weights, coefficients.ravel(), x.ravel(), residual, force), force
        )


@kernel
def _add_quadratics(rows: Array, columns: Array, values: Array, piece: Array, residual: Array, sums: Array) -> None:
    total, r = 0.0, pointer(residual)
    for entry in range(len(values)):
        total += values[entry] * r[rows[entry]] * r[columns[entry]]
        if entry + 1 == len(values) or piece[entry + 1] != piece[entry]:
            sums[piece[entry]], total = sums[piece[entry]] + total, 0.0


@kernel
def _pull_back(
    operator: tuple[Array, ...],
    weights: tuple[Array, ...],
    coefficients: Array,
    x: Array,
    residual: Array,
    force: Array,
) -> float:
    """Adds Bx to `residual`, and takes B'Wr from `force`. Rows are short, so their loops are kept from vectorising."""
    start, column, value = pointer(operator[0]), pointer(operator[1]), pointer(operator[2])
    first, other, weight, piece = pointer(weights[0]), pointer(weights[1]), pointer(weights[2]), pointer(weights[3])
    r, given, out, scale, exponent = pointer(residual), pointer(x), pointer(force), pointer(coefficients), 0.0
    for row in range(len(residual)):
        total, entry, end = 0.0, start[row], start[row + 1]
        while entry < end:
            total, entry = total + value[entry] * given[column[entry]], entry + 1
        r[row] += total
    for row in range(len(residual)):
        pull, entry, end = 0.0, first[row], first[row + 1]
        while entry < end:
            pull, entry = pull + scale[piece[entry]] * weight[entry] * r[other[entry]], entry + 1
        exponent, entry, end = exponent - pull * r[row] / 2, start[row], start[row + 1]
        while entry < end:
            out[column[entry]], entry = out[column[entry]] - value[entry] * pull, entry + 1
    return exponent
