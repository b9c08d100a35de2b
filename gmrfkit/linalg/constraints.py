"""Gaussians on the subspace Cx = e. A sparse basis removes the many constraints, and kriging imposes the few."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.linalg.backends import choose_backend
from gmrfkit.linalg.builtin.symbolic import Symbolic
from gmrfkit.linalg.factor import Factor
from gmrfkit.linalg.kriging import Border, ConstrainedFactor
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.product import Operator
from gmrfkit.linalg.reduction import ReducedFactor, Reduction
from gmrfkit.linalg.sparse_basis import FEWEST, Basis
from gmrfkit.linalg.subspaces import anchors, gram_factor, keeping, log_gram_determinant
from gmrfkit.runtime.memory import require_memory


class Subspace:
    """Independent linear constraints. A precision may be singular in the span of any one of the bases in `loose`."""

    def __init__(self, matrix: Sparse, target: Array, loose: Sequence[Sparse] = ()) -> None:
        self.matrix, self.target, self.loose = sp.csr_array(matrix), target, loose
        self.count, self.dimension = matrix.shape[0], matrix.shape[1] - matrix.shape[0]
        self._operator = Operator.of(self.matrix)

    def shortfall(self, x: Array) -> Array | None:
        """e - Cx: what a step from x has to make up."""
        return self.target - self._operator @ x if self.count else None


class _Plan(NamedTuple):
    """What is factorised, and how many constraints are left to kriging."""

    basis: Basis | None
    reduction: Reduction | None
    symbolic: Symbolic
    left: int

    @property
    def kriging_work(self) -> float:
        return (
            2.0
            * self.left
            * (2 * self.symbolic.entries + self.symbolic.pattern.count + self.left * len(self.symbolic.order))
        )

    @property
    def work(self) -> float:
        return 3 * self.symbolic.flops + 100.0 * self.symbolic.pattern.count + self.kriging_work


def _best_plan(pattern: Pattern, matrix: Sparse, uses: float, blocks: Array | None) -> _Plan:
    """Constraints that outnumber their own nodes always go. Longer ones thicken the separators, so they go only if
    kriging would cost more than that.
    """
    if matrix.shape[0] < FEWEST:
        return _Plan(None, None, Symbolic(pattern, uses, blocks), matrix.shape[0])

    def planned(basis: Basis, reduction: Reduction | None) -> _Plan:
        symbolic = Symbolic(reduction.pattern, uses, basis.blocks) if reduction else Symbolic(pattern, uses, blocks)
        return _Plan(basis if reduction else None, reduction, symbolic, int(np.sum(~basis.removed)))

    basis, reduction = Basis.whole(matrix), None
    while found := basis.narrowed(matrix, reduction.pattern if reduction else pattern, also_long=False):
        basis, reduction = found, Reduction(pattern, found.vectors)
    best = planned(basis, reduction)
    while best.kriging_work > max(0.7 * best.work, 1e7):
        found = basis.narrowed(matrix, best.symbolic.pattern, also_long=True)
        if found is None or (other := planned(found, Reduction(pattern, found.vectors))).work > best.work:
            break
        best, basis = other, found
    return best


class Solver:
    """Factorises matrices of one pattern on a subspace, about `uses` times. `blocks` are for `best_ordering`.

    Attributes
    ----------
    border
        The constraints that are left to kriging, and the pins.
    """

    def __init__(
        self, pattern: Pattern, subspace: Subspace, uses: float = math.inf, blocks: Array | None = None
    ) -> None:
        self.pattern, self.subspace, matrix = pattern, subspace, subspace.matrix
        basis, self._reduction, self.symbolic, _ = _best_plan(pattern, matrix, uses, blocks)
        loose, kriged, log_volume = subspace.loose, matrix, log_gram_determinant(matrix.T) if subspace.count else 0.0
        if basis is not None:
            self.is_removed, self._removed, kriged = basis.removed, matrix[basis.removed], matrix[~basis.removed]
            loose = [keeping(directions, self._removed) for directions in loose]
            log_volume -= self._gram.log_determinant
        pins = np.unique(np.concatenate([np.empty(0, np.int64), *map(anchors, loose)]))
        count = kriged.shape[0] + len(pins)  # each takes a few dense columns, and all a few dense matrices
        needed, what = 24.0 * count * pattern.size + 32.0 * count**2, f"{count:,} constraints on {pattern.size:,} nodes"
        require_memory(needed, what, "Use fewer constraints, or ones that share no nodes")
        self.border = Border(kriged, pins, log_volume)

    def using(self, backend: str = "builtin", threads: int = 1) -> Solver:
        self.backend, self._factorise = choose_backend(backend, self.symbolic, threads)
        self._threads = threads
        return self

    def __call__(self, values: Array) -> ConstrainedFactor:
        """Takes `values` over, and changes them."""
        if self._reduction is None:
            return ConstrainedFactor(self._factorise, self.pattern, values, self.border)
        return _ReducedConstrainedFactor(self, values)

    def reduced(self, values: Array) -> Factor:
        assert self._reduction is not None
        inner = self._factorise(self._reduction.precision(values, self._threads))
        return ReducedFactor(self._reduction, inner, self._threads)

    def nearest(self, shortfall: Array) -> Array:
        """The shortest x that makes up the removed constraints' part of the `shortfall`."""
        return self._lift @ self._gram.solve(shortfall[self.is_removed])

    @cached_property
    def _gram(self) -> Factor:
        return gram_factor(self._removed.T)

    @cached_property
    def _lift(self) -> Operator:
        return Operator.of(self._removed.T)


class _ReducedConstrainedFactor(ConstrainedFactor):
    def __init__(self, solver: Solver, values: Array) -> None:
        super().__init__(solver.reduced, solver.pattern, values, solver.border)
        self._solver, self._upper = (
            solver,
            Operator(solver.pattern.starts, solver.pattern.rows, values, solver.pattern.size),
        )

    def solve(self, sides: Array, shortfall: Array | None = None) -> Array:
        if shortfall is None:
            return super().solve(sides)
        start, upper = self._solver.nearest(shortfall), self._upper
        pull = upper @ start + upper.transposed_times(start) - upper.values[self._pattern.diagonal] * start
        return self._kriged(start + self._factor.solve(sides - pull), shortfall[~self._solver.is_removed])
