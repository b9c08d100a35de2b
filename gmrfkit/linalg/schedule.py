"""Sharing one factorisation among threads. Subtrees of the elimination tree are independent of each other."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.linalg.symbolic import Symbolic

_WORTH_SHARING = 1e7  # flops


@dataclass(frozen=True)
class Schedule:
    """A list of supernodes for each thread, and the `trunk` that depends on them all. No sum changes its order."""

    branches: list[Array]
    trunk: Array

    @classmethod
    def of(cls, symbolic: Symbolic, threads: int = 1) -> Schedule:
        nodes, updates = symbolic.supernodes, symbolic.updates
        everything = np.arange(len(nodes.first) - 1)
        if threads == 1 or symbolic.flops < _WORTH_SHARING:
            return cls([], everything)
        heights = np.diff(nodes.row_start)
        work = np.cumsum(np.append(0, (np.diff(nodes.first) + 8.0) * heights * (heights + 8)))
        has_parent = np.diff(updates.of_source) > 0
        parent = np.where(has_parent, np.append(updates.target, 0)[updates.of_source[:-1]], len(everything))
        by_parent = np.argsort(parent, kind="stable")
        bounds = np.searchsorted(parent[by_parent], np.arange(len(everything) + 2))

        def subtrees(node: int, begin: int) -> list[tuple[float, int, int]]:
            """Of a node's children. In postorder each is a range, which ends with its root."""
            ends = by_parent[bounds[node] : bounds[node + 1]] + 1
            begins = np.append(begin, ends)[:-1]
            return list(zip((work[begins] - work[ends]).tolist(), begins.tolist(), ends.tolist(), strict=True))

        # Split the heaviest subtree until the rest can be dealt out evenly, or it is plain that they cannot.
        heap = sorted(subtrees(len(everything), 0))
        for _ in range(64):
            if not heap or -heap[0][0] < 1.1 * -sum(entry[0] for entry in heap) / threads:
                break
            _, begin, end = heapq.heappop(heap)
            heap += subtrees(end - 1, begin)
            heapq.heapify(heap)
        owner, loads = np.full(len(everything), -1), [0.0] * threads
        for negated, begin, end in sorted(heap):
            owner[begin:end] = least = loads.index(min(loads))
            loads[least] -= negated
        return cls([everything[owner == thread] for thread in range(threads) if loads[thread]], everything[owner < 0])
