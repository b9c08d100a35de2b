"""The built-in Cholesky factor: its solves, its determinant and its selected inverse."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.linalg.builtin import cholesky, selected_inverse, triangular
from gmrfkit.linalg.builtin.schedule import Schedule
from gmrfkit.linalg.builtin.symbolic import Supernodes, Symbolic
from gmrfkit.linalg.builtin.thread_queue import new_board
from gmrfkit.linalg.elementary import log_product
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.runtime.threads import spread

_WORTH_SHARING = 200_000  # multiplications in a solve


class SupernodalFactor:
    """A factor held as the panels of a symbolic analysis."""

    def __init__(self, schedule: Schedule, panels: Array) -> None:
        self._schedule, self._symbolic, self._panels = schedule, schedule.symbolic, panels

    def __del__(self) -> None:
        if hasattr(self, "_panels"):
            self._schedule.take_back(self._panels)

    @classmethod
    def compute(cls, schedule: Schedule, values: Array) -> SupernodalFactor:
        symbolic = schedule.symbolic
        panels, board = schedule.borrow(), new_board(len(symbolic.parent))
        shared = symbolic.supernodes, symbolic.updates, symbolic.matrix, schedule.tasks, board, values, panels

        def take_part(_: int) -> bool:
            return bool(cholesky.factorise(*shared, np.empty(symbolic.tallest * symbolic.widest)))

        if not all(spread(take_part, range(schedule.threads), schedule.threads)):
            raise NotPositiveDefinite
        return cls(schedule, panels)

    @property
    def pivots(self) -> Array:
        """The factor's diagonal, in the matrix's own order."""
        return self._panels[self._symbolic.pivots[self._symbolic.place]]

    @property
    def log_determinant(self) -> float:
        return 2 * log_product(self._panels, self._symbolic.pivots)

    def solve(self, sides: Array) -> Array:
        return self._backward(self.half_solve_transposed(sides))

    def half_solve(self, noise: Array) -> Array:
        return self._backward(np.array(noise, dtype=float, order="C"))

    def half_solve_transposed(self, sides: Array) -> Array:
        schedule, nodes, sides = self._schedule, self._symbolic.supernodes, np.ascontiguousarray(sides, dtype=float)
        if schedule.branches:
            rows, spills = schedule.spills
            solved = np.zeros((spills[-1][1].stop, *sides.shape[1:]))
            self._sweep_branches(triangular.forward, nodes._replace(rows=rows), sides, solved)
            for trunk, spare in spills:
                solved[trunk] += solved[spare]
        else:
            solved = np.zeros(sides.shape)
        for task in schedule.trunk:
            self._sweep(triangular.forward, nodes, task, sides, solved)
        return solved[: len(sides)]

    def selected_inverse(self, last_use: bool = False) -> Array:
        symbolic, schedule, factor = self._symbolic, self._schedule, self._panels
        if last_use:
            del self._panels
        panels, result = factor if last_use else schedule.borrow(), np.empty(symbolic.pattern.count)
        layout, board = (symbolic.supernodes, symbolic.updates, symbolic.matrix), new_board(len(symbolic.parent))

        def take_part(_: int) -> None:
            front, scratch = np.empty(symbolic.tallest**2), np.empty(symbolic.tallest * (symbolic.widest + 2))
            selected_inverse.invert(*layout, schedule.downward, board, factor, panels, result, front, scratch)

        spread(take_part, range(schedule.threads), schedule.threads)
        schedule.take_back(panels)
        return result

    def _backward(self, solved: Array) -> Array:
        nodes, result = self._symbolic.supernodes, np.empty(solved.shape)
        for task in reversed(self._schedule.trunk):
            self._sweep(triangular.backward, nodes, task, solved, result)
        if self._schedule.branches:
            self._sweep_branches(triangular.backward, nodes, solved, result)
        return result

    def _sweep(
        self, sweep: Callable[..., None], nodes: Supernodes, task: Sequence[int], given: Array, out: Array
    ) -> None:
        count = 1 if given.ndim == 1 else given.shape[1]
        scratch = np.empty(self._symbolic.tallest * count)
        sweep(nodes, self._symbolic.order, self._panels, *task, given.ravel(), out.ravel(), count, scratch)

    def _sweep_branches(self, sweep: Callable[..., None], nodes: Supernodes, given: Array, out: Array) -> None:
        schedule = self._schedule
        threads = schedule.threads if len(self._panels) * given[0].size > _WORTH_SHARING else 1
        spread(
            lambda task: self._sweep(sweep, nodes, task, given, out),
            schedule.tasks[: schedule.branches].tolist(),
            threads,
        )


def factoriser(pattern: Pattern, uses: float = math.inf) -> Callable[[Array], SupernodalFactor]:
    """The function from values on a pattern to their built-in factor, to be called about `uses` times."""
    return partial(SupernodalFactor.compute, Schedule.of(Symbolic(pattern, uses)))
