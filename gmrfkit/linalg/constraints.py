"""Gaussians on the subspace Cx = e, by kriging, without jitter.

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
from gmrfkit.runtime.memory import require_memory


def require_room(count: int, size: int) -> None:
    """Kriging holds a few dense columns for each constraint, and a few dense matrices of them all."""
    needed = 24.0 * count * size + 32.0 * count**2
    require_memory(needed, f"{count:,} constraints on {size:,} nodes", "Use fewer constraints")


class Subspace:
    """Independent linear constraints, and the nodes that have to be pinned to factorise under them."""

    def __init__(self, matrix: Sparse, target: Array, pins: Array) -> None:
        self._matrix, self.target, self.pins = Operator.of(matrix), target, pins
        self.count, size = matrix.shape
        self.dimension = size - self.count
        picks = sp.csr_array((np.ones(len(pins)), (np.arange(len(pins)), pins)), shape=(len(pins), size))
        self.border = Operator.of(sp.vstack([sp.csr_array(matrix), picks]))
        self.log_volume = float(np.linalg.slogdet((matrix @ matrix.T).toarray())[1]) if self.count else 0.0

    @cached_property
    def dense_border(self) -> Array:
        return np.ascontiguousarray(self.border.sparse().toarray().T)

    def shortfall(self, x: Array) -> Array | None:
        """e - Cx: what a step from x has to make up."""
        return self.target - self._matrix @ x if self.count else None


class ConstrainedFactor:
    """The factor of a precision matrix on a subspace. Takes `values` over, and changes them."""

    def __init__(
        self, factorise: Callable[[Array], Factor], pattern: Pattern, values: Array, subspace: Subspace
    ) -> None:
        self._pattern, self._subspace = pattern, subspace
        count, pinned = subspace.count, pattern.diagonal[subspace.pins]
        self._bordered = count + len(pinned) > 0
        if self._bordered:
            # A pin as heavy as its node's own precision costs no more accuracy than the factorisation does.
            weights = np.where(values[pinned] > 0, values[pinned], 1.0)
            values[pinned] += weights
        self._factor = factorise(values)
        self._log_correction = 0.0
        if self._bordered:
            self._solved = self._factor.solve(subspace.dense_border)
            middle = subspace.border @ self._solved
            middle[count:, count:] -= np.diag(1 / weights)
            self._middle_inverse, log_middle = _invert_saddle(middle, count)
            self._log_correction = log_middle + float(np.log(weights).sum()) - subspace.log_volume

    @property
    def log_determinant(self) -> float:
        """Of the precision in orthonormal coordinates of the subspace."""
        return self._factor.log_determinant + self._log_correction

    def solve(self, sides: Array, shortfall: Array | None = None) -> Array:
        """The x that minimises x'Qx / 2 - x'sides, with Cx = `shortfall` (by default 0)."""
        free = self._factor.solve(sides)
        if not self._bordered:
            return free
        excess = self._subspace.border @ free
        if shortfall is not None:
            excess[: len(shortfall)] -= shortfall
        return free - self._solved @ (self._middle_inverse @ excess)

    def draw(self, noise: Array) -> Array:
        """Columns of independent standard normals, made into draws with mean 0 and this covariance."""
        moves = self._factor.half_solve(noise)
        return moves - self._solved @ (self._mixing @ (self._subspace.border @ moves)) if self._bordered else moves

    def draw_transposed(self, sides: Array) -> Array:
        """The transpose of the map that `draw` is, on one vector: it takes a gradient in x to one in the noise."""
        if self._bordered:
            sides = sides - self._subspace.border.transposed_times((sides @ self._solved) @ self._mixing)
        return self._factor.half_solve_transposed(sides)

    @cached_property
    def _mixing(self) -> Array:
        """Kriging leaves the pinned nodes independent of what it removes. Their spread is widened to undo the pins."""
        count, middle = self._subspace.count, self._subspace.border @ self._solved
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
