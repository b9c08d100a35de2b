"""A sparse basis of the directions that keep many constraints: x = Tz, as x[t] = z[t] - z[t - 1] keeps a sum over time.

A round takes groups of rows that share a support, and whose supports do not meet. Each support is put in an order that
follows the precision's graph, so that differences along it add little fill. The rows that are left are then rows in z,
for the next round or for kriging.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrfkit.arrays import Array, Sparse, offsets
from gmrfkit.linalg.builtin.ordering import adjacency
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.subspaces import cancelled
from gmrfkit.runtime.jit import kernel

FEWEST = 12  # rows; kriging takes fewer as cheaply
_MOST_FELLOWS = 4  # rows in a group
_SHORT = 64  # supports up to this are taken in the order in which they were given, and longer ones by their size
# The condition number of T'T, which multiplies that of the precision: for all rounds, and the least for any one.
_CONDITION, _LEAST_CONDITION = 2e4, 30.0
_LONGEST_BAND = 200

_Entries = tuple[Array, Array, Array]  # rows, columns and values


@dataclass(frozen=True)
class Basis:
    """`vectors` is T, which keeps the `removed` constraints. `blocks` numbers each vector's group, or is -1."""

    vectors: Sparse
    removed: Array
    blocks: Array
    condition: float = 1.0

    @classmethod
    def whole(cls, constraints: Sparse) -> Basis:
        count, size = constraints.shape
        return cls(sp.eye_array(size, format="csr"), np.zeros(count, bool), np.full(size, -1))

    def narrowed(self, constraints: Sparse, pattern: Pattern, also_long: bool) -> Basis | None:
        """After one more round, on a precision that has this `pattern` in the basis. None if too few rows would go."""
        if len(left := np.flatnonzero(~self.removed)) < FEWEST:
            return None
        rows = cancelled(constraints[left], self.vectors) if self.removed.any() else constraints
        if not _longest(
            np.diff(rows.indptr) // (1 + 2 * self.removed.any()) + 1, also_long
        ):  # separating shortens them
            return None
        rows, sizes = _separated(rows) if self.removed.any() else (rows, np.diff(rows.indptr))
        of_row, of_node = _disjoint_groups(rows, sizes, _longest(sizes, also_long))
        if np.sum(of_row >= 0) < FEWEST:
            return None
        limit = max(_CONDITION / self.condition, _LEAST_CONDITION)
        step, blocks, condition = _step(rows, of_row, of_node, _along(adjacency(pattern), of_node), limit)
        removed = self.removed.copy()
        removed[left[of_row >= 0]] = True
        earlier = self.blocks[of_node < 0]
        blocks = np.append(earlier, blocks + self.blocks.max() + 1)
        return Basis(sp.csr_array(self.vectors @ step).sorted_indices(), removed, blocks, self.condition * condition)


def _longest(sizes: Array, also_long: bool) -> int:
    """The longest support to take. Many rows must be near it or above: unless `also_long`, more than it has nodes."""
    ordered = np.sort(sizes)
    peers = len(ordered) - np.searchsorted(ordered, ordered / 2)
    return int(ordered[peers >= np.maximum(FEWEST, 0 if also_long else ordered)].max(initial=0))


def _ones(matrix: Sparse) -> Sparse:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def _separated(rows: Sparse) -> tuple[Sparse, Array]:
    """The same constraints on supports that do not meet, where that can be; and for each, a size to judge it by.

    A sum over areas at each time becomes a difference of two such sums of z. Those rows are linked, but have only as
    many kinds of columns, up to a factor, as there are rows. So a row for each kind does as well. All the rows that
    were linked get one size, since only together do the new ones stand for the old.
    """
    _, family = connected_components(_ones(rows) @ _ones(rows).T, directed=False)
    columns = sp.csc_array(rows)
    used = np.flatnonzero(np.diff(columns.indptr))
    first, second = np.random.default_rng(0).standard_normal((2, rows.shape[0])) @ columns[:, used]
    angles, own = np.arctan(second / first), family[columns.indices[columns.indptr[used]]]
    order = np.lexsort((angles, own))
    is_new = (np.diff(own[order], prepend=-1) != 0) | (np.diff(angles[order], prepend=-9.0) > 1e-10)
    is_split = np.bincount(own[order][is_new], minlength=family.max() + 1) == np.bincount(family)
    taken = is_split[own[order]]
    places = np.flatnonzero(is_split[family])
    places = places[np.argsort(family[places], kind="stable")][np.cumsum(is_new[taken]) - 1]
    split = sp.csr_array((first[order][taken], (places, used[order][taken])), rows.shape)
    rows = sp.csr_array(split + sp.diags_array(1.0 - is_split[family]) @ rows)
    rows.eliminate_zeros()
    lengths, longest = np.diff(rows.indptr), np.zeros(len(is_split), int)
    np.maximum.at(longest, family, lengths)
    return rows, np.where(is_split[family], longest[family], lengths)


def _disjoint_groups(rows: Sparse, sizes: Array, longest: float) -> tuple[Array, Array]:
    """The group of each row and of each node, or -1."""
    of_row, of_node = np.full(rows.shape[0], -1), np.full(rows.shape[1], -1)
    if len(short := np.flatnonzero(sizes <= longest)) < FEWEST:
        return of_row, of_node
    ones, sizes = _ones(rows[short]), sizes[short]
    shared, lengths = sp.coo_array(ones @ ones.T), np.diff(ones.indptr)
    are_fellows = shared.data > 0.6 * np.maximum(lengths[shared.row], lengths[shared.col])
    links = sp.coo_array((shared.data[are_fellows], (shared.row[are_fellows], shared.col[are_fellows])), shared.shape)
    count, group = connected_components(links, directed=False)
    members = sp.csr_array((np.ones(len(short)), (group, np.arange(len(short)))))
    supports, number, found = members @ ones, np.full(count, -1), 0
    starts, is_small = supports.indptr.tolist(), np.diff(members.indptr) <= _MOST_FELLOWS
    order = np.argsort(np.maximum(np.diff(supports.indptr), _SHORT), kind="stable")
    for one in order[is_small[order]].tolist():
        if of_node[nodes := supports.indices[starts[one] : starts[one + 1]]].max() < 0:
            of_node[nodes] = number[one] = found
            found += 1
    of_row[short] = number[group]
    return of_row, of_node


def _along(graph: Sparse, of_node: Array) -> Array:
    """The nodes of one group after another, each in the order of a depth-first walk through its part of the graph."""
    nodes = np.flatnonzero(of_node >= 0)
    nodes, order = nodes[np.argsort(of_node[nodes], kind="stable")], np.empty(len(nodes), np.int64)
    starts = graph.indptr.astype(np.int64)
    _walk(starts, graph.indices.astype(np.int32), of_node.astype(np.int64), nodes, starts.copy(), order.copy(), order)
    return order


@kernel
def _walk(
    starts: Array, neighbours: Array, group: Array, nodes: Array, cursor: Array, stack: Array, order: Array
) -> None:
    """A node's `group` is cleared once it has been reached."""
    found = 0
    for root in nodes:
        own, depth = group[root], 0
        if own >= 0:
            order[found], stack[0], group[root], found, depth = root, root, -1, found + 1, 1
        while depth:
            node = stack[depth - 1]
            if cursor[node] == starts[node + 1]:
                depth -= 1
                continue
            other = neighbours[cursor[node]]
            cursor[node] += 1
            if group[other] == own:
                order[found], stack[depth], group[other], found, depth = other, other, -1, found + 1, depth + 1


def _step(rows: Sparse, of_row: Array, of_node: Array, order: Array, limit: float) -> tuple[Sparse, Array, float]:
    """The round's T, with the nodes of no group first; the groups of its other columns; and its condition."""
    free, heights, widths = np.flatnonzero(of_node < 0), np.bincount(of_row[of_row >= 0]), np.bincount(of_node[order])
    first_node, first_column = offsets(widths), len(free) + offsets(widths - heights)
    parts, worst = [(free, np.arange(len(free)), np.ones(len(free)))], 1.0
    for groups, matrix in _alike(rows, of_row, order, heights, widths):
        (places, columns, values), condition = _local(scipy.linalg.orth(matrix.T, 0).T, limit)
        nodes, columns = order[np.add.outer(first_node[groups], places)], np.add.outer(first_column[groups], columns)
        parts.append((nodes.ravel(), columns.ravel(), np.tile(values, len(groups))))
        worst = max(worst, condition)
    nodes, columns, values = map(np.concatenate, zip(*parts, strict=True))
    step = sp.csr_array((values, (nodes, columns)), (len(of_node), first_column[-1]))
    return step, np.repeat(np.arange(len(widths)), widths - heights), worst


def _alike(rows: Sparse, of_row: Array, order: Array, heights: Array, widths: Array) -> Iterator[tuple[Array, Array]]:
    """The groups whose constraints are one and the same dense matrix, and that matrix."""
    chosen = np.flatnonzero(of_row >= 0)
    chosen = chosen[np.argsort(of_row[chosen], kind="stable")]
    entries, starts = sp.coo_array(rows[chosen][:, order]), offsets(heights * widths)
    group, flat = of_row[chosen][entries.row], np.zeros(starts[-1])
    within = (entries.row - offsets(heights)[group]) * widths[group] + entries.col - offsets(widths)[group]
    flat[starts[group] + within] = entries.data
    found: dict[tuple[int, bytes], list[int]] = {}
    for number, (height, begin, end) in enumerate(
        zip(heights.tolist(), starts.tolist(), starts[1:].tolist(), strict=False)
    ):
        found.setdefault((height, flat[begin:end].tobytes()), []).append(number)
    for (height, values), groups in found.items():
        yield np.array(groups), np.frombuffer(values).reshape(height, -1)


def _local(rows: Array, limit: float) -> tuple[_Entries, float]:
    """A basis of the null space of some orthonormal `rows`, and its condition.

    It is a band of differences, if their condition is within the `limit`. If not, as on a long support, each half has
    its own, and a few vectors at right angles to all those trade between the halves, as wavelets do.
    """
    rank, size = rows.shape
    if size == rank:
        return (np.empty(0, int), np.empty(0, int), np.empty(0)), 1.0
    if size <= _LONGEST_BAND or not rank:
        windows = np.arange(size - rank)[:, None] + np.arange(rank + 1)
        values = np.linalg.svd(rows.T[windows])[0][:, :, -1] if rank else np.ones(windows.shape)
        values = values * np.copysign(1.0, values[:, :1])
        if (condition := _condition(values) if rank else 1.0) <= limit:
            return (windows.ravel(), np.repeat(np.arange(size - rank), rank + 1), values.ravel()), condition
    middle = size // 2
    left, right = _row_space(rows[:, :middle]), _row_space(rows[:, middle:])
    (lower, first), (upper, second) = _local(left, limit), _local(right, limit)
    coarse = np.block([[left, np.zeros((len(left), size - middle))], [np.zeros((len(right), middle)), right]])
    between = coarse.T @ np.linalg.svd(rows @ coarse.T)[2][rank:].T
    places, columns = np.nonzero(between)
    entries = (
        np.concatenate([lower[0], upper[0] + middle, places]),
        np.concatenate([lower[1], upper[1] + middle - len(left), columns + size - len(coarse)]),
        np.concatenate([lower[2], upper[2], between[places, columns]]),
    )
    return entries, max(first, second)


def _condition(band: Array) -> float:
    """Of T'T, where column j of T has the values band[j] from row j on."""
    count, width = band.shape
    gram = np.zeros((width, count))
    for lag in range(min(width, count)):
        gram[lag, : count - lag] = np.sum(band[: count - lag, lag:] * band[lag:, : width - lag], axis=1)
    values = scipy.linalg.eigvals_banded(gram[:count], lower=True)
    return float(values[-1] / max(values[0], 1e-300))


def _row_space(rows: Array) -> Array:
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors[values > 1e-13]
