"""Sharing one factor's work among threads. Subtrees of the elimination tree are independent of each other."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gmrfkit.arrays import Array, offsets
from gmrfkit.linalg.builtin.symbolic import Symbolic

# Work is counted in flops, with each supernode's overhead as if it were some rows and columns larger.
_WORTH_SHARING = 5e6
_WORTH_A_TASK = 3e5
_CACHE_LINE = 16  # numbers between those that different threads write
_WORTH_KEEPING = 4_000_000  # entries; the system clears fresh memory, which for more takes a tenth of a factorisation
_BRANCHES = 5  # a branch has about this fraction of the work, or less


@dataclass(frozen=True)
class Schedule:
    """Tasks, each a range of supernodes: first the `branches`, which are whole subtrees, and then the trunk above them.

    They do not depend on the number of `threads`, so neither does the order of any sum.
    """

    symbolic: Symbolic
    tasks: Array
    branches: int = 0
    threads: int = 1
    _spare: list[Array] = field(default_factory=list)

    @classmethod
    def of(cls, symbolic: Symbolic, threads: int = 1) -> Schedule:
        nodes, parent = symbolic.supernodes, symbolic.parent
        heights, count = np.diff(nodes.row_start), len(parent)
        own = (np.diff(nodes.first) + 8.0) * heights * (heights + 8)
        if (total := own.sum()) < _WORTH_SHARING:
            return cls(symbolic, np.array([[0, count]]))
        before, leaves = offsets(own), symbolic.first_leaves()
        below, is_large = before[1:] - before[leaves], own > _WORTH_A_TASK
        # A heavy subtree stays whole if it is a chain of small supernodes, as each half of a band is.
        splits = offsets((below > 0.6 * total) | (is_large & (below > total / _BRANCHES)))
        in_trunk = splits[1:] > splits[leaves]
        roots = np.flatnonzero(~in_trunk & np.append(in_trunk, True)[parent])
        is_last = (in_trunk != np.append(in_trunk[1:], True)) | (in_trunk & is_large)
        is_last[roots[np.diff(before[roots + 1] * 2 * _BRANCHES // total, append=-1) != 0]] = is_last[-1] = True
        ends = np.flatnonzero(is_last) + 1
        tasks, is_trunk = np.column_stack([np.append(0, ends[:-1]), ends]), in_trunk[ends - 1]
        heaviest_first = np.argsort(-np.diff(before[tasks[~is_trunk]]).ravel(), kind="stable")
        tasks = np.vstack([tasks[~is_trunk][heaviest_first], tasks[is_trunk]])
        return cls(symbolic, tasks, len(heaviest_first), threads)

    def borrow(self) -> Array:
        """Room for the panels of a factor or its inverse."""
        try:
            return self._spare.pop()
        except IndexError:
            return np.empty(self.symbolic.entries)

    def take_back(self, panels: Array) -> None:
        if len(panels) > _WORTH_KEEPING and len(self._spare) < 2:
            self._spare.append(panels)

    @cached_property
    def trunk(self) -> list[list[int]]:
        """Its tasks, joined where they touch."""
        ends, counts = np.unique(self.tasks[self.branches :], return_counts=True)
        return ends[counts == 1].reshape(-1, 2).tolist()

    @cached_property
    def downward(self) -> Array:
        """The tasks from the root to the leaves."""
        return np.vstack([self.tasks[self.branches :][::-1], self.tasks[: self.branches]])

    @cached_property
    def spills(self) -> tuple[Array, list[tuple[Array, slice]]]:
        """For a forward solve, in which each branch adds to the trunk's rows in spare ones of its own, below the rest.

        The supernodes' rows with those in their places; and for each branch, the trunk's rows and its spare ones.
        """
        nodes, used = self.symbolic.supernodes, self.symbolic.pattern.size
        rows, spills = nodes.rows.copy(), []
        for begin, end in self.tasks[: self.branches]:
            own, used = rows[nodes.row_start[begin] : nodes.row_start[end]], used + _CACHE_LINE
            outside = np.flatnonzero(own >= nodes.first[end])
            is_used = np.bincount(own[outside] - nodes.first[end]) > 0
            own[outside] = used + np.cumsum(is_used)[own[outside] - nodes.first[end]] - 1
            spills.append((nodes.first[end] + np.flatnonzero(is_used), slice(used, used := used + int(is_used.sum()))))
        return rows, spills
