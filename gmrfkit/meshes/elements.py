"""The finite-element matrices of functions that are linear in each cell: a triangle, or an interval."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse


def measures(corners: Array) -> Array:
    """The area or the length of each cell, from the coordinates of its corners."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 2:
        return np.abs(sides[:, 0, 0])
    sides = np.pad(sides, [(0, 0), (0, 0), (0, 3 - sides.shape[2])])
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2


def lumped_mass(cells: Array, sizes: Array) -> Array:
    """The integral of each vertex's basis function, if the cells have these `sizes`."""
    return np.bincount(cells.ravel(), np.repeat(sizes / cells.shape[1], cells.shape[1]))


def mass(cells: Array, sizes: Array) -> Sparse:
    """The integrals of the products of the basis functions."""
    count = cells.shape[1]
    return _assembled(cells, sizes[:, None, None] * (1 + np.eye(count)) / (count * (count + 1)))


def stiffness(cells: Array, corners: Array, weights: Array | float = 1.0) -> Sparse:
    """The integrals of the products of their gradients, with a weight for each cell."""
    factors = (weights / measures(corners))[:, None, None]
    if cells.shape[1] == 2:
        return _assembled(cells, factors * (2 * np.eye(2) - 1))
    opposite = np.roll(corners, -1, axis=1) - np.roll(corners, 1, axis=1)
    return _assembled(cells, factors * np.einsum("tik,tjk->tij", opposite, opposite) / 4)


def _assembled(cells: Array, blocks: Array) -> Sparse:
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
    return sp.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))
