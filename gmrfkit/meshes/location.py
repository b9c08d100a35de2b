"""The triangle that each point lies in, and its barycentric weights there."""

from __future__ import annotations

import numpy as np

from gmrfkit.arrays import Array, even_slices
from gmrfkit.meshes.sphere import unit

_SLACK = 1e-7  # in the weights, so that a point on the border is inside
_CHUNK = 100_000


class Locator:
    """In the plane, or by the rays from a sphere's centre. Points on the sphere are given as unit vectors."""

    def __init__(self, vertices: Array, triangles: Array) -> None:
        from scipy.spatial import KDTree

        self._is_sphere = vertices.shape[1] == 3
        corners = (unit(vertices) if self._is_sphere else vertices)[triangles]
        self._centres = unit(corners.mean(axis=1)) if self._is_sphere else corners.mean(axis=1)
        offsets = corners - self._centres[:, None]
        self._radii, self._tree = (
            np.linalg.norm(offsets, axis=2).max(axis=1),
            KDTree(self._centres, balanced_tree=False),
        )
        columns = corners if self._is_sphere else np.dstack([offsets, np.ones(triangles.shape)])
        self._inverses = np.linalg.inv(columns.transpose(0, 2, 1))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """A point outside has the triangle -1."""
        strips = ((points[:, 1] - points[:, 1].min()) / (np.ptp(points[:, 1]) or 1) * 300).astype(np.int16)
        order = np.argsort(strips, kind="stable")  # neighbours in turn find the tree in the cache
        triangles, weights = np.empty(len(points), np.int64), np.empty((len(points), 3))
        for part in even_slices(len(points), len(points) / _CHUNK):
            own = order[part]
            triangles[own] = self._tree.query(points[own])[1]
            weights[own] = self._weights(points[own], triangles[own])
        missed = np.flatnonzero(~(weights.min(axis=1) >= -_SLACK))
        triangles[missed], weights[missed] = -1, 1.0
        # The nearest centre is mostly the right one. The rest are sought among triangles of one size at a time.
        sizes = np.ceil(np.log2(self._radii))
        for size in np.unique(sizes):
            if len(missed := missed[triangles[missed] < 0]):
                self._search(points, missed, np.flatnonzero(sizes == size), triangles, weights)
        weights[weights < 1e-12] = 0
        return triangles, weights / weights.sum(axis=1, keepdims=True)

    def _search(self, points: Array, missed: Array, among: Array, triangles: Array, weights: Array) -> None:
        from scipy.spatial import KDTree

        tree, reach = KDTree(self._centres[among]), 1.001 * self._radii[among].max()
        for own in even_slices(len(missed), len(missed) / _CHUNK):
            pairs = KDTree(points[missed[own]]).sparse_distance_matrix(tree, reach, output_type="ndarray")
            rows, candidates = missed[own][pairs["i"]], among[pairs["j"]]
            found = self._weights(points[rows], candidates)
            hits = found.min(axis=1, initial=1) >= -_SLACK
            triangles[rows[hits]], weights[rows[hits]] = candidates[hits], found[hits]

    def _weights(self, points: Array, triangles: Array) -> Array:
        if not self._is_sphere:
            points = np.column_stack([points - self._centres[triangles], np.ones(len(points))])
        return np.einsum("nij,nj->ni", self._inverses[triangles], points)
