"""Points and polygons as users hold them, and their coordinate systems."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, rows_named, some

_LONGITUDE, _LATITUDE = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
MARK = "coordinates"  # the key of a frame's `attrs` that names its columns of coordinates


@dataclass(frozen=True)
class System:
    """What is known of some coordinates: their `crs` as text, and whether they are longitude and latitude."""

    crs: str | None = None
    lonlat: bool | None = None

    @classmethod
    def of(cls, holder: Any) -> System:
        crs = getattr(holder, "crs", None) if is_geometry(holder) else None
        return cls() if crs is None else cls(crs.to_string(), bool(crs.is_geographic))

    def joined(self, other: System, mine: str, theirs: str) -> System:
        """What both say. `mine` and `theirs` name them in the error."""
        differ = None not in (self.lonlat, other.lonlat) and self.lonlat != other.lonlat
        if differ or (self.crs and other.crs and not _same_crs(self.crs, other.crs)):
            raise ModelError(
                f"the coordinate systems are mixed: {self} for {mine}, and {other} for {theirs}. Bring them into one, "
                "with to_crs()."
            )
        return System(self.crs or other.crs, other.lonlat if self.lonlat is None else self.lonlat)

    def __str__(self) -> str:
        return (self.crs or "")[:40] or ("longitude and latitude" if self.lonlat else "flat coordinates")


def _same_crs(first: str, second: str) -> bool:
    if first == second:
        return True
    from pyproj import CRS

    return bool(CRS(first).equals(second, ignore_axis_order=True))


@dataclass(frozen=True)
class Points:
    """A row of `coordinates` for each. Longitude comes before latitude."""

    coordinates: Array
    system: System = System()
    names: tuple[str, ...] | None = None


def is_geometry(value: Any) -> bool:
    """A GeoDataFrame, or a column of geometries."""
    return type(value).__module__.startswith("geopandas")


def lonlat_order(names: Sequence[Any]) -> list[int] | None:
    """The places of longitude and latitude, if that is what two columns are called."""
    words = [set(re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", str(name)).lower())) for name in names]
    for order in ([0, 1], [1, 0]) if len(words) == 2 else ():
        if words[order[0]] & _LONGITUDE and words[order[1]] & _LATITUDE:
            return order
    return None


def point_coordinates(geometries: Any, what: str) -> Array:
    """NaN where a geometry is missing or empty."""
    import shapely

    points = np.asarray(geometries, object)
    lost = shapely.is_missing(points) | shapely.is_empty(points)
    if (other := ~lost & (shapely.get_type_id(points) != 0)).any():
        raise ModelError(f"{what} must be points, not a {points[other][0].geom_type}. For areas, take their .centroid.")
    found = np.full((len(points), 2), np.nan)
    found[~lost] = shapely.get_coordinates(points[~lost])
    return found


def read_points(value: Any, what: str = "points") -> Points:
    """From an array, a table of one or two columns, or point geometries. None may be missing."""
    labels, names, system = getattr(value, "index", None), None, System.of(value)
    if is_geometry(value):
        coordinates = point_coordinates(getattr(value, "geometry", value), what)
    else:
        if isinstance(value, pd.DataFrame) and MARK in value.attrs:
            value = value[list(value.attrs[MARK])]
        if isinstance(value, Mapping) or hasattr(value, "columns"):
            keys = list(getattr(value, "columns", value))
            names, value = tuple(map(str, keys)), np.array([np.asarray(value[key]) for key in keys], object).T
        elif isinstance(value, pd.Series) and value.name is not None:
            names = (str(value.name),)
        try:
            coordinates = np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"{what} must be numbers, with a column for each coordinate, or a GeoDataFrame.") from None
        coordinates = coordinates[:, None] if coordinates.ndim == 1 else coordinates
    if coordinates.ndim != 2 or not 1 <= coordinates.shape[1] <= 3 or not len(coordinates):
        raise ModelError(
            f"{what} must have a row for each point and a column for each coordinate, not the shape "
            f"{coordinates.shape}. Select the columns, as in data[['x', 'y']]."
        )
    if (lost := ~np.isfinite(coordinates).all(axis=1)).any():
        labels = labels if isinstance(labels, pd.Index) else pd.RangeIndex(len(coordinates))
        raise ModelError(f"a coordinate of {what} is missing in {rows_named(labels, lost)}. Drop those, or fill it in.")
    if names and (order := lonlat_order(names)):
        return Points(coordinates[:, order], System(lonlat=True), tuple(names[k] for k in order))
    return Points(coordinates, system, names)


def require_degrees(coordinates: Array, what: str) -> None:
    if (wrong := (np.abs(coordinates) > [360, 90]).any(axis=1)).any():
        raise ModelError(
            f"{what} should be longitude and latitude in degrees, but there is ({some(coordinates[wrong][0])}). Put "
            "longitude first; or, if they are projected, set lonlat=False."
        )


def is_polygonal(value: Any) -> bool:
    if is_geometry(value):
        return bool(len(value)) and all("Polygon" in str(kind) for kind in value.geom_type.unique())
    return "Polygon" in str(getattr(value, "geom_type", "")) and type(value).__module__.startswith("shapely")


def read_polygons(value: Any, what: str) -> tuple[list[Any], System]:
    """From Shapely's polygons, a GeoDataFrame, or the corners of one ring."""
    import shapely

    if is_geometry(value):
        shapes = list(getattr(value, "geometry", value))
    elif isinstance(value, shapely.Geometry):
        shapes = [value]
    elif isinstance(value, list | tuple) and value and all(isinstance(one, shapely.Geometry) for one in value):
        shapes = list(value)
    else:
        corners = read_points(value, what)
        if corners.coordinates.shape[1] != 2 or len(corners.coordinates) < 3:
            raise ModelError(f"{what} must be a polygon, a GeoDataFrame, or three or more corners with x and y.")
        return read_polygons(shapely.Polygon(corners.coordinates), what)[0], corners.system
    labels = value.index if is_geometry(value) and hasattr(value, "index") else range(len(shapes))
    for label, shape in zip(labels, shapes, strict=True):
        name = what if len(shapes) == 1 else f"row {label} of {what}"
        if not is_polygonal(shape) or shape.is_empty:
            kind = "empty" if shape is None or shape.is_empty else f"a {shape.geom_type}"
            raise ModelError(f"{name} must be a polygon with some area, but it is {kind}.")
        if not shape.is_valid:
            raise ModelError(
                f"{name} is not a valid polygon: {shapely.is_valid_reason(shape)}. Put its corners in order, or mend "
                "it with shapely.make_valid."
            )
    if not shapes:
        raise ModelError(f"{what} has no polygon.")
    return [shapely.force_2d(shape) for shape in shapes], System.of(value)


def read_region(value: Any, what: str) -> tuple[Any, System]:
    """The union of `read_polygons`."""
    import shapely

    shapes, system = read_polygons(value, what)
    return shapely.union_all(shapes), system


def inside(region: Any, points: Array, lonlat: bool) -> Array:
    """A longitude may differ from the region's by a whole turn."""
    import shapely

    shapely.prepare(region)
    turns = (0, 360, -360) if lonlat else (0,)
    return np.any([shapely.intersects_xy(region, points[:, 0] + turn, points[:, 1]) for turn in turns], axis=0)


def extremes(points: Array) -> Array:
    """The corners of the convex hull of points in the plane, or the two ends if they are on a line."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        return points[ConvexHull(points - points[0]).vertices]
    except (QhullError, ValueError):
        return points[np.unique([*points.argmin(axis=0), *points.argmax(axis=0)])]


def diameter(points: Array) -> float:
    """The greatest distance between two points. In three dimensions it is a close lower bound."""
    if points.shape[1] == 2:
        points = extremes(points)
    if len(points) <= 1000:
        return float(np.linalg.norm(points[:, None] - points, axis=2).max())
    end, gaps = points[0], np.zeros(1)
    for _ in range(4):
        gaps = np.linalg.norm(points - end, axis=1)
        end = points[gaps.argmax()]
    return float(gaps.max())
