"""Constraints Cx = e by kriging, without jitter.

Q may be singular until the constraints hold. So one node for each such direction is *pinned*: its
diagonal entry is raised by w. With U = [C', P], where P picks the pinned nodes, Woodbury's identity
imposes the constraints and takes the pins away again in one step:

    Z = inv(Q + P W P') U,    M = U'Z - diag(0, inv(W)),    covariance = inv(Q + P W P') - Z inv(M) Z'.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.linalg.factor import Factor, NotPositiveDefinite
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.product import Operator
from gmrfkit.runtime.jit import kernel, pointer


class Border:
    """U': the constraints, and then the `pins`. `log_volume` is log det(CC'), within the span of the factor."""

    def __init__(self, matrix: Sparse, pins: Array, log_volume: float) -> None:
        (self.count, size), self.pins, self.log_volume = matrix.shape, pins, log_volume
        picks = sp.csr_array((np.ones(len(pins)), (np.arange(len(pins)), pins)), shape=(len(pins), size))
        self.rows = Operator.of(sp.vstack([matrix, picks]))

    def __len__(self) -> int:
        return self.count + len(self.pins)

    @cached_property
    def columns(self) -> Array:
        return np.ascontiguousarray(self.rows.sparse().toarray().T)


class ConstrainedFactor:
    """The factor of a precision matrix on a subspace. Takes `values` over, and changes them."""

    def __init__(self, factorise: Callable[[Array], Factor], pattern: Pattern, values: Array, border: Border) -> None:
        self._pattern, self._border = pattern, border
        count, pinned = border.count, pattern.diagonal[border.pins]
        self._bordered = count + len(pinned) > 0
        if self._bordered:
            # A pin as heavy as its node's own precision costs no more accuracy than the factorisation does.
            weights = np.where(values[pinned] > 0, values[pinned], 1.0)
            values[pinned] += weights
        self._factor = factorise(values)
        self._log_correction = 0.0
        if self._bordered:
            self._solved = self._factor.solve(border.columns)
            middle = border.rows @ self._solved
            middle[count:, count:] -= np.diag(1 / weights)
            self._middle_inverse, log_middle = _invert_saddle(middle, count)
            self._log_correction = log_middle + float(np.log(weights).sum()) - border.log_volume

    @property
    def log_determinant(self) -> float:
        """Of the precision in orthonormal coordinates of the subspace."""
        return self._factor.log_determinant + self._log_correction

    def solve(self, sides: Array, shortfall: Array | None = None) -> Array:
        """The x that minimises x'Qx / 2 - x'sides, with Cx = `shortfall` (by default 0)."""
        return self._kriged(self._factor.solve(sides), shortfall)

    def _kriged(self, free: Array, shortfall: Array | None) -> Array:
        if not self._bordered:
            return free
        excess = self._border.rows @ free
        if shortfall is not None:
            excess[: len(shortfall)] -= shortfall
        return free - self._solved @ (self._middle_inverse @ excess)

    def draw(self, noise: Array) -> Array:
        """Columns of independent standard normals, made into draws with mean 0 and this covariance."""
        moves = self._factor.half_solve(noise)
        return moves - self._solved @ (self._mixing @ (self._border.rows @ moves)) if self._bordered else moves

    def draw_transposed(self, sides: Array) -> Array:
        """The transpose of the map that `draw` is, on one vector: it takes a gradient in x to one in the noise."""
        if self._bordered:
            sides = sides - self._border.rows.transposed_times((sides @ self._solved) @ self._mixing)
        return self._factor.half_solve_transposed(sides)

    @cached_property
    def _mixing(self) -> Array:
        """Kriging leaves the pinned nodes independent of what it removes. Their spread is widened to undo the pins."""
        count, middle = self._border.count, self._border.rows @ self._solved
        mixing = np.zeros_like(middle)
        mixing[:count, :count] = _invert_positive(middle[:count, :count])[0]
        if count == len(middle):
            return mixing
        held = np.hstack([-middle[count:, :count] @ mixing[:count, :count], np.eye(len(middle) - count)])
        pinned = held @ middle[:, count:]
        values, vectors = np.linalg.eigh((pinned + pinned.T) / 2)
        live = values > 1e-12 * middle.diagonal()[count:].max(initial=0)  # a constraint may fix a pinned node
        roots, vectors = np.sqrt(values[live]), vectors[:, live]
        extra, turn = np.linalg.eigh(-(vectors * roots).T @ self._middle_inverse[count:, count:] @ (vectors * roots))
        whiten = held.T @ ((vectors / roots) @ turn)
        return mixing - (whiten * (np.sqrt(1 + extra) - 1)) @ whiten.T

    def selected_inverse(self, last_use: bool = False) -> Array:
        """The covariance on the precision's pattern."""
        values = self._factor.selected_inverse(last_use)
        if self._bordered:
            left = self._solved @ self._middle_inverse
            _subtract_products(
                self._pattern.rows, self._pattern.columns, left, np.ascontiguousarray(self._solved), values
            )
        return values


def _invert_saddle(matrix: Array, count: int) -> tuple[Array, float]:
    """Inverse and log |det| of a matrix whose first block is positive and its Schur complement negative."""
    first, log_first = _invert_positive(matrix[:count, :count])
    if count == len(matrix):
        return first, log_first
    ratio = first @ matrix[:count, count:]
    second, log_second = _invert_positive(matrix[count:, :count] @ ratio - matrix[count:, count:])
    inverse = np.empty_like(matrix)
    inverse[:count, count:] = ratio @ second
    inverse[count:, :count] = inverse[:count, count:].T
    inverse[:count, :count] = first - inverse[:count, count:] @ ratio.T
    inverse[count:, count:] = -second
    return inverse, log_first + log_second


def _invert_positive(matrix: Array) -> tuple[Array, float]:
    if not len(matrix):
        return matrix, 0.0
    root, failed = scipy.linalg.lapack.dpotrf(matrix)
    if failed or not np.isfinite(root[-1, -1]):
        raise NotPositiveDefinite
    inverse_root, _ = scipy.linalg.lapack.dtrtri(root)
    return inverse_root @ inverse_root.T, 2 * float(np.log(root.diagonal()).sum())


@kernel
def _subtract_products(rows: Array, columns: Array, left: Array, right: Array, values: Array) -> None:
    a, b, rank = pointer(left), pointer(right), left.shape[1]
    for entry in range(len(values)):
        i, j, total = rows[entry] * rank, columns[entry] * rank, 0.0
        for k in range(rank):
            total += a[i + k] * b[j + k]
        values[entry] -= total
