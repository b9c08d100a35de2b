"""Gaussians whose precision is a narrow band with a few dense rows, as those of time series are.

A sampler factorises such a matrix thousands of times a second. One kernel then fills it in, factorises it as
L D L' by rows, and solves, because the general path would spend most of its time between its kernels.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gmrfkit.arrays import Array, Sparse, offsets
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.runtime.jit import kernel, pointer

_WIDEST = 10  # entries in the average row


class Envelope:
    """For the precision sum(c[k] S[k]) + A' diag(w) A, and the linear term -sum(c[k] pulls[k]) + A's.

    `pieces` has a row of values on `pattern` for each S[k].
    """

    def __init__(self, pattern: Pattern, order: Array, pieces: Sparse, pulls: Sparse, design: Sparse) -> None:
        self._order, place = order.astype(np.int32), np.argsort(order)
        self._starts = _row_starts(pattern, place).astype(np.int32)
        self._size, self._count = pattern.size, int(self._starts[-1])

        def at(rows: Array, columns: Array) -> Array:
            return self._starts[np.maximum(place[rows], place[columns]) + 1] - 1 - np.abs(place[rows] - place[columns])

        own, pull, rows = sp.coo_array(pieces), sp.coo_array(pulls), sp.coo_array(design)
        same_row = sp.csr_array((np.ones(rows.nnz), (np.arange(rows.nnz), rows.row)))
        one, other = sp.tril(same_row @ same_row.T).nonzero()
        count, height = pieces.shape[0], design.shape[0]
        # Each step adds a weight times one of (c, w, s) to an entry of the matrix or, after those, of the linear term.
        steps = [
            (at(pattern.rows[own.col], pattern.columns[own.col]), own.row, own.data),
            (at(rows.col[one], rows.col[other]), count + rows.row[one], rows.data[one] * rows.data[other]),
            (self._count + place[pull.col], pull.row, -pull.data),
            (self._count + place[rows.col], count + height + rows.row, rows.data),
        ]
        targets, sources, self._weights = (np.concatenate(part) for part in zip(*steps, strict=True))
        self._steps = np.column_stack([targets, sources]).astype(np.int32)

    @staticmethod
    def order_of(pattern: Pattern) -> Array | None:
        """An order of the nodes in which the envelope is narrow, if one is found."""
        graph = pattern.matrix(np.ones(pattern.count))
        is_dense = np.diff(graph.indptr) > 4 * _WIDEST
        rest = np.flatnonzero(~is_dense)
        band = reverse_cuthill_mckee(sp.csr_matrix(graph[rest][:, rest]), symmetric_mode=True) if len(rest) else rest
        order = np.concatenate([rest[band], np.flatnonzero(is_dense)])
        return order if _row_starts(pattern, np.argsort(order))[-1] <= _WIDEST * pattern.size else None

    def factor(self, inputs: Array) -> tuple[Array, float]:
        """From (c, w, s) end to end: what `draw` needs, and b' inv(Q) b - log det Q for the linear term b."""
        work = np.zeros(self._count + self._size)
        value = _factorise(self._steps, self._weights, inputs, self._starts, work)
        if not math.isfinite(value):
            raise NotPositiveDefinite
        return work, value

    def draw(self, work: Array, noise: Array) -> Array:
        """With the mean inv(Q) b and the covariance inv(Q), from standard normal `noise`."""
        result = np.empty(self._size)
        _draw(self._starts, self._order, work, noise.copy(), result)
        return result


def _row_starts(pattern: Pattern, place: Array) -> Array:
    ends = place[pattern.rows], place[pattern.columns]
    first = np.arange(pattern.size)
    np.minimum.at(first, np.maximum(*ends), np.minimum(*ends))
    return offsets(np.arange(pattern.size) - first + 1)


@kernel
def _factorise(steps: Array, weights: Array, inputs: Array, starts: Array, work: Array) -> float:
    """Leaves L in the rows, with 1 / D in place of its diagonal, and inv(L) b after them."""
    values, step, given, start = pointer(work), pointer(steps), pointer(inputs), pointer(starts)
    for number in range(len(weights)):
        values[step[2 * number]] += weights[number] * given[step[2 * number + 1]]
    sides, total, product = starts[-1], 0.0, 1.0
    for i in range(len(starts) - 1):
        row = start[i + 1] - 1 - i  # where the row would have its column 0
        first = j = start[i] - row
        while j < i:  # rows are short, and vectorised loops would only pay for their set-up
            other = start[j + 1] - 1 - j
            k, entry = max(first, start[j] - other), values[row + j]
            while k < j:
                entry -= values[row + k] * values[other + k]
                k += 1
            values[row + j] = entry
            j += 1
        pivot, side, j = values[row + i], values[sides + i], first
        while j < i:
            entry = values[row + j] * values[start[j + 1] - 1]
            pivot, side = pivot - entry * values[row + j], side - entry * values[sides + j]
            values[row + j] = entry
            j += 1
        if not pivot > 0:
            return math.nan
        values[row + i], values[sides + i] = 1 / pivot, side
        total, product = total + side * side * values[row + i], product * pivot
        if not 1e-100 < product < 1e100:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@kernel
def _draw(starts: Array, order: Array, work: Array, noise: Array, result: Array) -> None:
    values, x, start, sides = pointer(work), pointer(noise), pointer(starts), starts[-1]
    for i in range(len(noise)):
        variance = values[start[i + 1] - 1]
        x[i] = values[sides + i] * variance + x[i] * math.sqrt(variance)
    for i in range(len(noise) - 1, -1, -1):
        row = start[i + 1] - 1 - i
        j, solved = start[i] - row, x[i]
        while j < i:
            x[j] -= values[row + j] * solved
            j += 1
        result[order[i]] = solved
