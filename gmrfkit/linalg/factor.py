"""What a Cholesky factor can do, whichever back end made it."""

from __future__ import annotations

from typing import Protocol

from gmrfkit.arrays import Array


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
