"""The symbolic analysis: which entries the factor has, and how its supernodes update each other.

A supernode is a run of columns with one set of rows. Its *panel* is that dense block of the factor,
stored by rows, with the triangle on top. BLAS sees the same memory as the upper factor, by columns.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array, offsets
from gmrfkit.linalg.builtin.ordering import adjacency, best_ordering, inverse_permutation
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.runtime.jit import kernel

_WIDEST = 128  # LAPACK inverts and factorises a wide triangle far more slowly than BLAS multiplies its panels


class Supernodes(NamedTuple):
    """Supernode s has columns first[s]:first[s + 1] and rows rows[row_start[s]:row_start[s + 1]]."""

    first: Array
    row_start: Array
    rows: Array
    panel_start: Array


class Updates(NamedTuple):
    """An update links the rows begin:end of a source's panel to the supernode that has them as columns."""

    source: Array
    target: Array
    begin: Array
    end: Array
    of_source: Array  # source s has the updates of_source[s]:of_source[s + 1]
    by_target: Array  # the updates, sorted by target
    of_target: Array  # target s has the updates by_target[of_target[s]:of_target[s + 1]]
    relative_start: Array
    relative: Array  # for the source's rows from `begin` on, their places among the target's rows


class Entries(NamedTuple):
    """Those of a matrix, by supernode: s has the entries number[start[s]:start[s + 1]], each at its `place`."""

    start: Array
    number: Array
    place: Array  # in the panels; -1 for one that they do not have


class Symbolic:
    """The analysis of one pattern, shared by all its factorisations, of which there will be about `uses`."""

    def __init__(self, pattern: Pattern, uses: float = math.inf, blocks: Array | None = None) -> None:
        self.pattern = pattern
        graph = adjacency(pattern)
        ordering = best_ordering(graph, uses, blocks)
        self.order = ordering.order
        self.place = inverse_permutation(self.order)
        self.flops = float(np.sum(ordering.counts.astype(float) ** 2))

        first = _partition(ordering.parent, ordering.counts)
        widths, last = np.diff(first), first[1:] - 1
        heights = widths - 1 + ordering.counts[last]
        self._owner = np.repeat(np.arange(len(widths)), widths)
        row_start = offsets(heights)
        starts, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
        self.parent = np.append(self._owner, -1)[ordering.parent[last]]
        rows = _rows(starts, neighbours, self.order, self.place, self._owner, self.parent, row_start)
        self.supernodes = Supernodes(first, row_start, rows, offsets(widths * heights))
        self.updates = _updates(self.supernodes, self._owner)
        self.entries = int(self.supernodes.panel_start[-1])
        self.widest, self.tallest = int(widths.max(initial=0)), int(heights.max(initial=0))
        self.matrix = self.locate(self.place[pattern.rows], self.place[pattern.columns])
        diagonal = (np.arange(pattern.size) - first[self._owner]) * (widths[self._owner] + 1)
        self.pivots = self.supernodes.panel_start[self._owner] + diagonal

    def locate(self, rows: Array, columns: Array) -> Entries:
        """Entries of either triangle, whose rows and columns are numbered in elimination order."""
        rows, columns = (pick(rows, columns, dtype=np.int64) for pick in (np.maximum, np.minimum))
        start = offsets(np.bincount(self._owner[columns], minlength=len(self.parent)))
        entries = Entries(start, np.empty(len(rows), np.int64), np.empty(len(rows), np.int64))
        _fill_entries(self.supernodes, self._owner, rows, columns, entries, start.copy(), np.zeros_like(self._owner))
        return entries

    def first_leaves(self) -> Array:
        """For each supernode, where its subtree starts. That ends with the supernode itself."""
        leaves = np.arange(len(self.parent))
        _pass_least_up(self.parent, leaves)
        return leaves


def _updates(nodes: Supernodes, owner: Array) -> Updates:
    heights = np.diff(nodes.row_start)
    sources, targets = np.repeat(np.arange(len(heights)), heights), owner[nodes.rows]
    runs = np.flatnonzero((np.diff(sources, prepend=-1) != 0) | (np.diff(targets, prepend=-1) != 0))
    lengths = np.diff(runs, append=len(sources))
    below = sources[runs] != targets[runs]
    runs, lengths = runs[below], lengths[below]
    source, target = sources[runs], targets[runs]
    begin = runs - nodes.row_start[source]
    by_target = np.argsort(target, kind="stable")
    every = np.arange(len(heights) + 1)
    relative_start = offsets(heights[source] - begin)
    updates = Updates(
        source,
        target,
        begin,
        begin + lengths,
        np.searchsorted(source, every),
        by_target,
        np.searchsorted(target[by_target], every),
        relative_start,
        np.empty(relative_start[-1], np.int32),
    )
    _fill_relative(nodes, updates)
    return updates


@kernel
def _partition(parent: Array, counts: Array) -> Array:
    """Group columns into supernodes, accepting some stored zeros in return for larger dense blocks."""
    size = len(parent)
    first = np.empty(size + 1, np.int64)
    found, column, nonzeros = 0, 0, 0
    while column < size:
        end, more = column + 1, counts[column]
        while end < min(size, column + _WIDEST) and parent[end - 1] == end and counts[end - 1] == counts[end] + 1:
            more += counts[end]
            end += 1
        merge = False
        if column > 0 and parent[column - 1] == column:
            width = end - first[found - 1]
            stored = width * (width - 1) // 2 + width * counts[end - 1]
            zeros = 1 - (nonzeros + more) / stored
            merge = width <= _WIDEST and zeros < (
                0.5 if width <= 4 else 0.25 if width <= 16 else 0.1 if width <= 48 else 0.04
            )
        if not merge:
            first[found] = column
            found += 1
            nonzeros = 0
        nonzeros += more
        column = end
    first[found] = size
    return first[: found + 1]


@kernel
def _rows(
    starts: Array, neighbours: Array, order: Array, place: Array, owner: Array, tree: Array, row_start: Array
) -> Array:
    """Each supernode's rows, in order: a row belongs to every supernode of its subtree."""
    rows = np.empty(row_start[-1], np.int64)
    cursor = np.empty(len(tree), np.int64)
    for node in range(len(tree)):
        cursor[node] = row_start[node]
    for row in range(len(order)):
        rows[cursor[owner[row]]] = row
        cursor[owner[row]] += 1
        for entry in range(starts[order[row]], starts[order[row] + 1]):
            column = place[neighbours[entry]]
            node = owner[column]
            while column < row and rows[cursor[node] - 1] != row:
                rows[cursor[node]] = row
                cursor[node] += 1
                node = tree[node]
    return rows


@kernel
def _fill_relative(nodes: Supernodes, updates: Updates) -> None:
    local = np.empty(nodes.first[-1], np.int64)
    for target in range(len(nodes.first) - 1):
        for row in range(nodes.row_start[target], nodes.row_start[target + 1]):
            local[nodes.rows[row]] = row - nodes.row_start[target]
        for entry in range(updates.of_target[target], updates.of_target[target + 1]):
            update = updates.by_target[entry]
            row = nodes.row_start[updates.source[update]] + updates.begin[update]
            for slot in range(updates.relative_start[update], updates.relative_start[update + 1]):
                updates.relative[slot] = local[nodes.rows[row]]
                row += 1


@kernel
def _fill_entries(
    nodes: Supernodes, owner: Array, rows: Array, columns: Array, entries: Entries, cursor: Array, local: Array
) -> None:
    for number in range(len(rows)):
        entries.number[cursor[owner[columns[number]]]] = number
        cursor[owner[columns[number]]] += 1
    for node in range(len(nodes.first) - 1):
        first, start, end = nodes.first[node], nodes.row_start[node], nodes.row_start[node + 1]
        for slot in range(start, end):
            local[nodes.rows[slot]] = slot
        for entry in range(entries.start[node], entries.start[node + 1]):
            slot, column = local[rows[entries.number[entry]]], columns[entries.number[entry]]
            place = nodes.panel_start[node] + (slot - start) * (nodes.first[node + 1] - first) + column - first
            entries.place[entry] = place if slot >= start and nodes.rows[slot] == rows[entries.number[entry]] else -1


@kernel
def _pass_least_up(parent: Array, values: Array) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0 and values[node] < values[parent[node]]:
            values[parent[node]] = values[node]
