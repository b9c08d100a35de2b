"""Points and weights for an integral over a polygon, from a mesh's triangles."""

from __future__ import annotations

from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.meshes import elements, sphere
from gmrfkit.meshes.geometry import inside
from gmrfkit.meshes.mesh import Mesh

_WHOLE = 1e-7  # a triangle of which no more is cut off, or is left


def quadrature(mesh: Mesh, region: Any, least: int) -> tuple[Array, Array]:
    """Triangles are quartered until the region has at `least` so many of them.

    One that is inside gives a third of its area to each corner, and one that is cut gives what is left to its centroid.
    Both rules are exact for what is linear in it.
    """
    import shapely

    if mesh.dimension == 1:
        raise ModelError("polygons need a mesh in two dimensions.")
    shapely.prepare(region)
    corners, sizes = mesh._corners, mesh._sizes
    if not mesh.is_spherical:
        low, high = np.reshape(region.bounds, (2, 2))
        near = ((corners.max(axis=1) >= low) & (corners.min(axis=1) <= high)).all(axis=1)
        corners, sizes = corners[near], sizes[near]
    while True:
        places, is_torn = _in_the_regions_terms(corners, region, mesh.is_spherical)
        shapes = shapely.polygons(places)
        kept = shapely.intersects(region, shapes) | is_torn
        corners, sizes, places, shapes, is_torn = (one[kept] for one in (corners, sizes, places, shapes, is_torn))
        if not 0 < len(corners) < least or sizes.max() < 1e-9 * mesh._sizes.min():
            break
        corners, sizes = _quartered(corners), np.tile(sizes / 4, 4)
    shares, centres = np.ones(len(corners)), places.mean(axis=1)
    cut = np.flatnonzero(~shapely.covers(region, shapes) & ~is_torn)
    pieces = shapely.intersection(shapes[cut], region)
    shares[cut] = shapely.area(pieces) / shapely.area(shapes[cut])
    pieces, cut = pieces[shares[cut] > _WHOLE], cut[shares[cut] > _WHOLE]
    middles = shapely.centroid(pieces)
    middles = np.where(shapely.intersects(pieces, middles), middles, shapely.point_on_surface(pieces))
    centres[cut] = shapely.get_coordinates(middles)
    if mesh.is_spherical:
        centres[is_torn] = sphere.degrees(corners[is_torn].mean(axis=1), region.centroid.x)
        shares[is_torn] = inside(region, centres[is_torn], True)
        sizes = _spherical_areas(corners, float(np.linalg.norm(mesh.vertices[0])))
    covered = elements.measures(places[~is_torn]) @ shares[~is_torn] if len(places) else 0.0
    if len(mesh._border) and not shares[is_torn].any() and covered < 0.999 * region.area:
        raise ModelError(
            f"the mesh covers only {covered / region.area:.1%} of it. Check its coordinates, or make a mesh with it in "
            "its boundary."
        )
    is_whole = (shares > 1 - _WHOLE) & ~is_torn
    is_part = ~is_whole & (shares > _WHOLE)
    points, owner = np.unique(places[is_whole].reshape(-1, 2) @ [1, 1j], return_inverse=True)
    weights = np.bincount(owner, np.repeat(sizes[is_whole] / 3, 3), len(points))
    points = np.vstack([np.column_stack([points.real, points.imag]), centres[is_part]])
    return points, np.append(weights, (sizes * shares)[is_part])


def _quartered(corners: Array) -> Array:
    middles = (corners + np.roll(corners, -1, axis=1)) / 2
    return np.vstack([middles, *(np.stack([corners[:, k], middles[:, k], middles[:, k - 1]], axis=1) for k in range(3))])


def _in_the_regions_terms(corners: Array, region: Any, is_spherical: bool) -> tuple[Array, Array]:
    """And the triangles that a map tears, at its edge or at a pole. Each of those counts whole or not at all."""
    if not is_spherical:
        return corners, np.zeros(len(corners), bool)
    west, south, east, north = region.bounds
    places = sphere.degrees(corners.reshape(-1, 3), (west + east) / 2).reshape(-1, 3, 2)
    is_torn = (np.ptp(places[..., 0], axis=1) > 30) | (np.abs(places[..., 1]).max(axis=1) > 89.999)
    centres, reach = sphere.degrees(corners.mean(axis=1), (west + east) / 2), np.ptp(places[..., 1], axis=1)
    is_near = (np.abs(centres[:, 0] - (west + east) / 2) < (east - west) / 2 + 45) | (np.abs(centres[:, 1]) > 60)
    is_near &= (centres[:, 1] > south - reach) & (centres[:, 1] < north + reach)
    places[is_torn & ~is_near] += 1000  # off the map
    return places, is_torn & is_near


def _spherical_areas(corners: Array, radius: float) -> Array:
    """By the formula of Van Oosterom and Strackee (1983)."""
    a, b, c = sphere.unit(corners).transpose(1, 0, 2)
    volumes = np.abs(np.einsum("ij,ij->i", a, np.cross(b - a, c - a)))
    return 2 * radius**2 * np.arctan2(volumes, 1 + (a * b + b * c + c * a).sum(axis=1))
