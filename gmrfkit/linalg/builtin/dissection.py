"""George and Liu's (1978) nested dissection, whose separators are levels of a breadth-first search.

It is several times as quick as METIS. Its factors are smaller on large lattices, but costlier on irregular maps.
"""

from __future__ import annotations

import numpy as np

from gmrfkit.arrays import Array, Sparse
from gmrfkit.runtime.jit import kernel

_MOST_ROUNDS = 50  # over all nodes; a graph that takes more has no small separators, and is left half ordered


def dissected(graph: Sparse) -> Array:
    """An elimination order."""
    size = graph.shape[0]
    order, part, level, queue, stack = np.arange(size), *np.zeros((4, size + 2), np.int64)
    _dissect(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), order, part, level, queue, stack)
    return order


@kernel
def _search(
    starts: Array, neighbours: Array, part: Array, level: Array, queue: Array, root: int, at: int, name: int
) -> int:
    """Queue, from `at` on, what can be reached from `root` within its part, and `name` that anew. Returns its end."""
    old, end = part[root], at + 1
    queue[at], part[root], level[root] = root, name, 0
    while at < end:
        node, at = queue[at], at + 1
        for entry in range(starts[node], starts[node + 1]):
            if part[neighbours[entry]] == old:
                part[neighbours[entry]], level[neighbours[entry]] = name, level[node] + 1
                queue[end], end = neighbours[entry], end + 1
    return end


@kernel
def _dissect(
    starts: Array, neighbours: Array, order: Array, part: Array, level: Array, queue: Array, stack: Array
) -> None:
    """Each range of `order` on the `stack` holds one part. A separator is moved to its end, and leaves the part."""
    stack[0], stack[1], depth, name, rounds = 0, len(order), 2, 0, 0.0
    while depth and rounds < _MOST_ROUNDS:
        depth -= 2
        low, high = stack[depth], stack[depth + 1]
        old, end, rounds = part[order[low]], low, rounds + (high - low) / len(order)
        for k in range(low, high):
            if part[order[k]] != old:
                continue
            # The last node of one search is far out, so that a search from there has many narrow levels.
            begin, end = end, _search(starts, neighbours, part, level, queue, order[k], end, name + 1)
            name += 2
            if end - begin < 3:
                continue
            _search(starts, neighbours, part, level, queue, queue[end - 1], begin, name)
            best, chosen, first = 0.0, 1, begin
            for at in range(begin + 1, end):
                if level[queue[at]] > level[queue[first]]:
                    score = (first - begin) * float(end - at) / (at - first)
                    best, chosen, first = max(best, score), level[queue[first]] if score > best else chosen, at
            if best == 0:  # every node is a neighbour of the root
                continue
            kept = begin
            for at in range(begin, end):
                node, separates = queue[at], False
                for entry in range(starts[node], starts[node + 1] if level[node] == chosen else 0):
                    separates |= part[neighbours[entry]] == name and level[neighbours[entry]] > chosen
                if separates:
                    part[node] = -1
                else:
                    queue[at], queue[kept], kept = queue[kept], node, kept + 1
            stack[depth], stack[depth + 1], depth = begin, kept, depth + 2
        for k in range(low, high):
            order[k] = queue[k]
