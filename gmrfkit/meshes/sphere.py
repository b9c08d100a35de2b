"""Longitude and latitude, a chart in which part of the sphere is meshed, and a mesh of all of it."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from gmrfkit.arrays import Array

EARTH = 6371.0088  # its mean radius, in km


def directions(lonlat: Array) -> Array:
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def degrees(points: Array, centre: float = 0.0) -> Array:
    """Longitude, within 180 of `centre`, and latitude."""
    x, y, z = points.T
    lon = (np.degrees(np.arctan2(y, x)) - centre + 180) % 360 - 180 + centre
    return np.column_stack([lon, np.degrees(np.arctan2(z, np.hypot(x, y)))])


def unit(points: Array) -> Array:
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


class Chart:
    """The stereographic projection about the middle of some places, in km.

    It keeps angles and circles and shortens nothing, so a good mesh in it is a good mesh on the sphere.

    Attributes
    ----------
    reach
        The angle from the middle to the furthest place, in degrees.
    """

    def __init__(self, lonlat: Array) -> None:
        places = directions(lonlat)
        middle = places.mean(axis=0) + np.array([1e-9, 0, 0])
        few = places[:: 1 + len(places) // 5000]
        for step in range(2, 100):  # towards the centre of the smallest cap that holds them
            middle = unit(middle)
            middle = middle + (few[(few @ middle).argmin()] - middle) / (step + 1)
        middle = unit(middle)
        east = unit(np.cross([0, 0, 1.0] if abs(middle[2]) < 0.999 else [0, 1.0, 0], middle))
        self._axes = np.array([east, np.cross(middle, east), middle])
        self.reach = math.degrees(math.acos(np.clip((places @ middle).min(), -1, 1)))

    def flatten(self, lonlat: Array) -> Array:
        local = directions(lonlat) @ self._axes.T
        return 2 * EARTH * local[:, :2] / np.maximum(1 + local[:, 2:], 1e-9)

    def flatten_shape(self, shape: Any) -> Any:
        import shapely

        return shapely.transform(shapely.segmentize(shape, 1.0), self.flatten).buffer(0)

    def lift(self, flat: Array) -> Array:
        half = flat / (2 * EARTH)
        square = (half**2).sum(axis=1, keepdims=True)
        return EARTH * np.hstack([2 * half, 1 - square]) / (1 + square) @ self._axes


def globe(parts: int) -> tuple[Array, Array]:
    """The unit vertices and the triangles of an icosahedron whose edges are each cut into so many `parts`."""
    from scipy.spatial import ConvexHull

    golden = (1 + math.sqrt(5)) / 2
    corners = np.array([np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)])
    faces = ConvexHull(corners).simplices
    shares = np.array(
        [(i, j, parts - i - j) for i, j in itertools.product(range(parts + 1), repeat=2) if i + j <= parts]
    )
    counts = np.zeros((len(faces), len(shares), len(corners)), np.int32)
    for face, own in zip(counts, faces, strict=True):
        face[:, own] = shares
    vertices = unit(np.unique(counts.reshape(-1, len(corners)), axis=0) @ corners)
    return vertices, ConvexHull(vertices).simplices
