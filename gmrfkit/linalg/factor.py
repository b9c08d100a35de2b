"""What a Cholesky factor can do, and the built-in one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.linalg import cholesky, inverse, triangular
from gmrfkit.linalg.schedule import Schedule
from gmrfkit.linalg.symbolic import Symbolic
from gmrfkit.workers import spread


class NotPositiveDefinite(ArithmeticError):
    """The matrix has no Cholesky factor, at least in double precision."""


class Factor(Protocol):
    """The factor of a positive definite Q. Right-hand sides are vectors, or matrices with one a column."""

    @property
    def log_determinant(self) -> float: ...

    def solve(self, sides: Array) -> Array:
        """inv(Q) times `sides`."""

    def half_solve(self, noise: Array) -> Array:
        """Turn independent standard normal `noise` into draws with covariance inv(Q)."""

    def half_solve_transposed(self, sides: Array) -> Array:
        """The transpose of the map that `half_solve` is."""

    def selected_inverse(self, last_use: bool = False) -> Array:
        """The values of inv(Q) on Q's pattern. With `last_use`, the factor's memory may be taken for it."""


class SupernodalFactor:
    """A factor held as the panels of a symbolic analysis."""

    def __init__(self, symbolic: Symbolic, panels: Array, schedule: Schedule) -> None:
        self._symbolic, self._panels, self._schedule = symbolic, panels, schedule

    @classmethod
    def compute(cls, symbolic: Symbolic, values: Array, schedule: Schedule | None = None) -> SupernodalFactor:
        panels, schedule = np.zeros(symbolic.entries), schedule or Schedule.of(symbolic)
        panels[symbolic.scatter] = values

        def factorise(todo: Array) -> bool:
            scratch = np.empty(symbolic.tallest * symbolic.widest)
            return bool(cholesky.factorise(symbolic.supernodes, symbolic.updates, todo, panels, scratch))

        branches = spread(factorise, schedule.branches, len(schedule.branches)) if schedule.branches else ()
        if not (all(branches) and factorise(schedule.trunk)):
            raise NotPositiveDefinite
        return cls(symbolic, panels, schedule)

    @property
    def pivots(self) -> Array:
        """The factor's diagonal, in the matrix's own order."""
        return self._panels[self._symbolic.pivots]

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.pivots).sum())

    def solve(self, sides: Array) -> Array:
        return self._sweep(self.half_solve_transposed(sides), triangular.backward).take(self._symbolic.place, axis=0)

    def half_solve(self, noise: Array) -> Array:
        return self._sweep(noise.copy(), triangular.backward).take(self._symbolic.place, axis=0)

    def half_solve_transposed(self, sides: Array) -> Array:
        return self._sweep(sides.take(self._symbolic.order, axis=0), triangular.forward)

    def selected_inverse(self, last_use: bool = False) -> Array:
        symbolic, panels = self._symbolic, self._panels if last_use else self._panels.copy()
        if last_use:
            del self._panels

        def invert(todo: Array) -> None:
            front, scratch = np.empty(symbolic.tallest**2), np.empty(symbolic.tallest * (symbolic.widest + 2))
            inverse.invert(symbolic.supernodes, symbolic.updates, todo, panels, front, scratch)

        invert(self._schedule.trunk)
        if self._schedule.branches:
            spread(invert, self._schedule.branches, len(self._schedule.branches))
        return panels[symbolic.scatter]

    def _sweep(self, sides: Array, sweep: Callable[..., None]) -> Array:
        symbolic = self._symbolic
        sides = np.ascontiguousarray(sides, dtype=float)
        count = 1 if sides.ndim == 1 else sides.shape[1]
        sweep(symbolic.supernodes, self._panels, sides.reshape(-1), count, np.empty(symbolic.tallest * count))
        return sides
