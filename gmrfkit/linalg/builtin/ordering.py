"""Fill-reducing orderings, and the elimination tree that they lead to."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gmrfkit.arrays import Array, Sparse, offsets
from gmrfkit.errors import ModelError
from gmrfkit.linalg.builtin.dissection import dissected
from gmrfkit.linalg.builtin.minimum_degree import by_blocks, minimum_degree
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.runtime.jit import kernel
from gmrfkit.runtime.memory import memory_limit

# An ordering whose factor is within this multiple of the matrix's size cannot be bettered by much.
_LITTLE_FILL = 1.6
# Before any ordering has set a mark, a cheap one is dropped once its factor is this many times the matrix.
_HOPELESS_FILL = 12
_METIS_COST = 20_000  # flops that take as long as METIS does, for each entry of the matrix
_LARGE = 10_000  # nodes
_THIN = 6
_BYTES_AN_ENTRY = 24  # of the factor, with its inverse and the zeros that supernodes store


@dataclass(frozen=True)
class Ordering:
    """An elimination order, with the tree and the column counts of its factor, all in postorder."""

    order: Array  # order[k] is the k-th node to be eliminated
    parent: Array
    counts: Array


def adjacency(pattern: Pattern) -> Sparse:
    """The graph of a pattern, without loops."""
    apart = pattern.rows != pattern.columns
    rows, columns = pattern.rows[apart], pattern.columns[apart]
    ends = np.append(rows, columns), np.append(columns, rows)
    return sp.csr_array((np.ones(2 * len(rows), np.int8), ends), shape=(pattern.size,) * 2)


def best_ordering(graph: Sparse, uses: float = math.inf, blocks: Array | None = None) -> Ordering:
    """Try the cheap orderings, which suit bands and crossed effects, and then nested dissection or minimum degree.

    The search ends as soon as a better one could not repay its cost in that many `uses` of it. `blocks` may number
    the nodes that belong together, as an area's times do, with -1 for the others.
    """
    size = graph.shape[0]
    entries = graph.nnz // 2 + size
    starts, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    room = int(min(memory_limit() / _BYTES_AN_ENTRY, 2.0**62))
    best: tuple[float, Array, Array, Array] | None = None
    for order, limit, enough in _candidates(graph, _HOPELESS_FILL * entries, blocks):
        parent, counts, complete = _eliminate(starts, neighbours, order, inverse_permutation(order), min(limit, room))
        work = float(np.sum(counts.astype(float) ** 2))
        if complete and (best is None or work < best[0]):
            best = work, order, parent, counts
            room = min(room, int(math.sqrt(work * size)))  # more entries than this take more flops, however they lie
        if best is None:
            continue
        if best[3].sum() <= _LITTLE_FILL * entries or best[0] < max(enough, _METIS_COST * entries / uses):
            break
    if best is None:
        raise ModelError(
            f"the Cholesky factor of these {size:,} nodes would not fit in {memory_limit() / 1e9:.1f} GB of memory. "
            "Use fewer nodes; of two large crossed effects, the smaller fills in completely."
        )
    _, order, parent, counts = best
    visit = _postorder(parent, np.argsort(counts, kind="stable"))
    place = np.append(inverse_permutation(visit), -1)
    return Ordering(order[visit], place[parent[visit]], counts[visit])


def inverse_permutation(order: Array) -> Array:
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order))
    return place


def _candidates(graph: Sparse, limit: int, blocks: Array | None) -> Iterator[tuple[Array, int, float]]:
    """Each order, the entries at which to give it up, and the flops below which no other need be tried."""
    size = graph.shape[0]
    degree, unlimited = np.diff(graph.indptr), np.iinfo(np.int64).max
    # Fixed effects touch nearly every node. They go last, and would only hide the structure of the rest.
    is_dense = degree > max(16, min(10 * np.sqrt(size), 0.4 * size))
    if blocks is not None and (lengths := np.bincount(blocks[blocks >= 0])).sum() > size / 2:
        # No cut across the blocks can pay while they are short beside the separators of their own graph.
        is_thin = lengths.max() ** 2 < _THIN * np.count_nonzero(lengths)
        yield by_blocks(graph, np.where(is_dense, -1, blocks)), unlimited, math.inf if is_thin else 0
    rest, dense, inner = np.flatnonzero(~is_dense), np.flatnonzero(is_dense), _subgraph(graph, ~is_dense)
    by_levels = []
    if inner.nnz:
        band = rest[reverse_cuthill_mckee(inner, symmetric_mode=True)]
        if len(band) > _LARGE:  # taken from both ends, its halves can be factorised side by side
            band[len(band) // 2 :] = band[len(band) // 2 :][::-1].copy()
        by_levels.append(np.concatenate([band, dense]))
        yield by_levels[-1], limit, 0
    is_core = np.diff(inner.indptr) > 1  # the others go first, and fill nothing in
    core, leaves, rest = _subgraph(inner, is_core), rest[~is_core], rest[is_core]
    yield np.argsort(degree, kind="stable"), limit if core.nnz else unlimited, 0
    if len(rest) > _LARGE:  # George's ordering of a square mesh, which METIS does not better, takes 10 n^1.5 flops
        by_levels.append(np.concatenate([leaves, rest[dissected(core)], dense]))
        yield by_levels[-1], 8 * limit, 10 * len(rest) ** 1.5
    if not core.nnz:
        return
    try:
        import pymetis
    except ImportError:  # it has no wheels for Windows, or for Linux on Arm
        yield np.concatenate([leaves, rest[minimum_degree(core)], dense]), unlimited, 0
        # Minimum degree is poor on a map over many times, so these may have been given up too soon.
        yield from ((order, unlimited, 0) for order in by_levels)
    else:
        order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(core.indptr, core.indices))
        yield np.concatenate([leaves, rest[np.asarray(order)], dense]), unlimited, 0


def _subgraph(graph: Sparse, is_kept: Array) -> Sparse:
    if is_kept.all():
        return graph
    stays = is_kept[graph.indices] & np.repeat(is_kept, np.diff(graph.indptr))
    starts = offsets(stays)[graph.indptr[np.append(is_kept, True)]]
    neighbours = (np.cumsum(is_kept) - 1)[graph.indices[stays]]
    return sp.csr_array((graph.data[stays], neighbours, starts), shape=(len(starts) - 1,) * 2)


@kernel
def _eliminate(starts: Array, neighbours: Array, order: Array, place: Array, limit: int) -> tuple[Array, Array, bool]:
    """The elimination tree and column counts, from each row's subtree. Gives up past `limit` entries."""
    size = len(order)
    parent = np.empty(size, np.int64)
    counts = np.empty(size, np.int64)
    seen = np.empty(size, np.int64)
    total = 0
    for row in range(size):
        parent[row], counts[row], seen[row] = -1, 1, row
        for entry in range(starts[order[row]], starts[order[row] + 1]):
            column = place[neighbours[entry]]
            while column < row and seen[column] != row:
                seen[column] = row
                counts[column] += 1
                total += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        if total > limit:
            return parent, counts, False
    return parent, counts, True


@kernel
def _postorder(parent: Array, by_count: Array) -> Array:
    """A postorder in which each node's heaviest child comes just before it, so that the two can merge."""
    size = len(parent)
    weight = np.empty(size, np.int64)
    for node in range(size):
        weight[node] = 1
    for node in range(size):
        if parent[node] >= 0:
            weight[parent[node]] += weight[node]
    # A subtree starts where its parent's does, after the subtrees of its lighter siblings.
    used = np.empty(size + 1, np.int64)
    for node in range(size + 1):
        used[node] = 0
    start = np.empty(size, np.int64)
    for node in by_count:
        start[node] = used[parent[node]]
        used[parent[node]] += weight[node]
    visit = np.empty(size, np.int64)
    for node in range(size - 1, -1, -1):
        if parent[node] >= 0:
            start[node] += start[parent[node]]
        visit[start[node] + weight[node] - 1] = node
    return visit
