"""Points and weights for an integral over a polygon, from a mesh's triangles."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.meshes import elements, sphere
from gmrfkit.meshes.geometry import inside
from gmrfkit.meshes.mesh import Mesh

_WHOLE = 1e-7  # a triangle of which no more is cut off, or is left
_MOST_QUARTERINGS = 20
_SEVEN = np.repeat([1 / 20, 2 / 15, 9 / 20], [3, 3, 1])  # the corners, the edges' middles, and the centroid


def quadrature(mesh: Mesh, region: Any, least: int) -> tuple[Array, Array]:
    """Triangles are quartered until the region has at `least` so many of them.

    One that is inside has seven points, which are exact for cubics; or if `least` is 0, its corners alone. One that is
    cut is quartered once more, and what is left of each part has its centroid.
    """
    import shapely

    if mesh.dimension == 1:
        raise ModelError("polygons need a mesh in two dimensions.")
    shapely.prepare(region)
    corners, radius = mesh._corners, float(np.linalg.norm(mesh.vertices[0]))
    if not mesh.is_spherical:
        low, high = np.reshape(region.bounds, (2, 2))
        corners = corners[((corners.max(axis=1) >= low) & (corners.min(axis=1) <= high)).all(axis=1)]
    found = _Cover.of(corners, region)
    for _ in range(_MOST_QUARTERINGS):
        if 0 < len(found.corners) < least:
            found = _Cover.of(_quartered(found.corners), region)
    is_whole = (found.shares > 1 - _WHOLE) & ~found.is_torn
    cut = _Cover.of(_quartered(found.corners[~is_whole]), region)
    places, shares = found.places[is_whole], _SEVEN if least else np.full(3, 1 / 3)
    covered = elements.measures(places).sum() + elements.measures(cut.places) @ cut.shares
    if len(mesh._border) and not cut.is_torn.any() and covered < 0.999 * region.area:
        raise ModelError(
            f"the mesh covers only {covered / region.area:.1%} of it. Check its coordinates, or make a mesh with it in "
            "its boundary."
        )
    whole, parts = (
        _spherical_areas(one, radius) if mesh.is_spherical else elements.measures(one)
        for one in (found.corners[is_whole], cut.corners)
    )
    if least:
        places = np.hstack([places, (places + np.roll(places, 1, axis=1)) / 2, places.mean(axis=1, keepdims=True)])
    points, owner = np.unique(places.reshape(-1, 2) @ [1, 1j], return_inverse=True)
    weights = np.append(np.bincount(owner, np.outer(whole, shares).ravel(), len(points)), parts * cut.shares)
    return np.vstack([np.column_stack([points.real, points.imag]), cut.centres]), weights


class _Cover(NamedTuple):
    """The triangles that meet a region: their `places` in its coordinates, their `shares` in it, and those parts'
    `centres`. One that a map tears, at its edge or at a pole, counts whole or not at all.
    """

    corners: Array
    places: Array
    is_torn: Array
    shares: Array
    centres: Array

    @classmethod
    def of(cls, corners: Array, region: Any) -> _Cover:
        import shapely

        places, is_torn = corners, np.zeros(len(corners), bool)
        if is_spherical := corners.shape[2] == 3:
            middle = (region.bounds[0] + region.bounds[2]) / 2
            places = sphere.degrees(corners.reshape(-1, 3), middle).reshape(-1, 3, 2)
            is_torn = (np.ptp(places[..., 0], axis=1) > 90) | (np.abs(places[..., 1]).max(axis=1) > 89.999)
        shapes, centres = shapely.polygons(places), places.mean(axis=1)
        shares = shapely.intersects(region, shapes) * 1.0
        cut = np.flatnonzero((shares > 0) & ~is_torn)
        cut = cut[~shapely.covers(region, shapes[cut])]
        pieces = shapely.intersection(shapes[cut], region)
        shares[cut] = shapely.area(pieces) / shapely.area(shapes[cut])
        pieces, cut = pieces[shares[cut] > 0], cut[shares[cut] > 0]
        middles = shapely.centroid(pieces)
        middles = np.where(shapely.intersects(pieces, middles), middles, shapely.point_on_surface(pieces))
        centres[cut] = shapely.get_coordinates(middles)
        if is_spherical:
            centres[is_torn] = sphere.degrees(corners[is_torn].mean(axis=1), middle)
            shares[is_torn] = inside(region, centres[is_torn], True)
        kept = shares > _WHOLE * min(shares.max(initial=0), 1)
        return cls(corners[kept], places[kept], is_torn[kept], shares[kept], centres[kept])


def _quartered(corners: Array) -> Array:
    middles = (corners + np.roll(corners, -1, axis=1)) / 2
    return np.vstack(
        [middles, *(np.stack([corners[:, k], middles[:, k], middles[:, k - 1]], axis=1) for k in range(3))]
    )


def _spherical_areas(corners: Array, radius: float) -> Array:
    """By the formula of Van Oosterom and Strackee (1983)."""
    a, b, c = sphere.unit(corners).transpose(1, 0, 2)
    volumes = np.abs(np.einsum("ij,ij->i", a, np.cross(b - a, c - a)))
    return 2 * radius**2 * np.arctan2(volumes, 1 + (a * b + b * c + c * a).sum(axis=1))
