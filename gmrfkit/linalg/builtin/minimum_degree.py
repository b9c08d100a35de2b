"""Liu's (1985) multiple minimum degree ordering, from SciPy's SuperLU. It stands in where METIS is not installed."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from gmrfkit.arrays import Array, Sparse


def minimum_degree(graph: Sparse) -> Array:
    """An elimination order.

    SuperLU counts a node's neighbours anew whenever it loses one, which takes quadratic time on crossed effects.
    So it is spared the nodes whose places are plain: those with far fewer neighbours than any of their neighbours
    has go first, and those that are then joined to much of the rest go last.
    """
    degree = np.diff(graph.indptr)
    fewest = np.ones_like(degree)  # of a neighbour's neighbours
    fewest[degree > 0] = np.minimum.reduceat(degree[graph.indices], graph.indptr[:-1][degree > 0])
    is_early = 2 * degree < fewest  # no two of them are neighbours, so one product eliminates them all
    early, rest = np.flatnonzero(is_early), np.flatnonzero(~is_early)
    links = graph.astype(bool)[:, rest]
    left = sp.csr_array(links[rest] + links[early].T @ links[early])
    degree = np.diff(left.indptr)
    is_late = degree > 10 * np.sqrt(len(rest))
    middle, late = np.flatnonzero(~is_late), np.flatnonzero(is_late)
    middle, late = middle[_superlu_order(left[middle][:, middle])], late[np.argsort(degree[late], kind="stable")]
    return np.concatenate([early, rest[middle], rest[late]])


def by_blocks(graph: Sparse, blocks: Array) -> Array:
    """Minimum degree on the graph of the `blocks`, which for a map over time is the map.

    A node outside them that touches only one, as an area's main effect does, goes at that block's end.
    """
    size, is_outside, blocks = len(blocks), blocks < 0, blocks.copy()
    for _ in range(2):
        nodes = np.flatnonzero((blocks < 0) & (np.diff(graph.indptr) > 0))
        if len(nodes):
            own = graph[nodes]
            touched, starts = blocks[own.indices], own.indptr[:-1]
            highest = np.maximum.reduceat(touched, starts)
            is_single = highest == np.minimum.reduceat(np.where(touched < 0, size, touched), starts)
            blocks[nodes[is_single]] = highest[is_single]
    blocks = np.unique(np.where(blocks < 0, blocks.max() + 1 + np.arange(size), blocks), return_inverse=True)[1]
    members = sp.csr_array((np.ones(size, bool), blocks, np.arange(size + 1)))
    place = np.argsort(minimum_degree(sp.csr_array(members.T.tocsr() @ (graph.astype(bool) @ members))))
    return np.lexsort((is_outside, place[blocks]))


def _superlu_order(graph: Sparse) -> Array:
    """SciPy gives the order only with a factor. An incomplete one that drops all but the diagonal costs little."""
    size = graph.shape[0]
    if not graph.nnz:
        return np.arange(size)
    matrix = sp.csc_array(sp.triu(graph, 1) + size * sp.eye_array(size))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    options = {"SymmetricMode": True, "DiagPivotThresh": 0.0}
    return np.argsort(spilu(matrix, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options=options).perm_c)
