"""`mesh`: from points or a polygon to a mesh, with defaults that follow them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some
from gmrfkit.inputs.options import as_choice, as_flag, as_number, as_numbers
from gmrfkit.meshes import sphere
from gmrfkit.meshes.geometry import (
    Points,
    System,
    diameter,
    extremes,
    is_polygonal,
    read_points,
    read_region,
    require_degrees,
)
from gmrfkit.meshes.mesh import Mesh
from gmrfkit.meshes.refinement import DENSITY, one_to_a_cell, thinned, triangulated

MOST_VERTICES = 2_000_000
_WIDEST_CHART, _WIDEST_BAND = 60.0, 100.0  # degrees from the middle: of the data, and of the band's rim
_GLOBE_EDGE = 1.33  # the longest on a unit globe, times the parts of the icosahedron's edges


@dataclass(frozen=True)
class Plan:
    """What is asked of a mesh. Each pair is for the inner part and the outer band, and None follows the data.

    Attributes
    ----------
    copies
        The number of groups and replicates, each of which has all the vertices.
    rim, walls
        Polygons: the outer band's own border, and one that edges are to follow.
    """

    max_edge: tuple[float | None, float | None] = (None, None)
    offset: tuple[float | None, float | None] = (None, None)
    cutoff: float | None = None
    min_angle: float = 21.0
    is_convex: bool = True
    copies: int = 1
    rim: Any = None
    walls: Any = None


def mesh(
    points: Any = None,
    *,
    boundary: Any = None,
    max_edge: Any = None,
    cutoff: float | None = None,
    offset: Any = None,
    min_angle: float = 21.0,
    hull: str = "convex",
    lonlat: bool | None = None,
) -> Mesh:
    """A mesh that is fine over the points or the boundary, and coarse in a band round them.

    Parameters
    ----------
    points : array, DataFrame or GeoDataFrame, optional
        One or two coordinates for each. Polygons here are the `boundary`.
    boundary : polygon, GeoDataFrame or array of corners, optional
        The inner part, which edges follow. By default the points' hull. Its holes are a part of the band, if there is
        one. On a line, the two ends.
    max_edge : float or pair, optional
        The longest edge in the inner part, and in the band. It should be under a third of the field's range.
    cutoff : float, optional
        Points become vertices if they are this far from each other and from the boundary, which is smoothed as much.
    offset : float or pair, optional
        How far the inner part reaches beyond the points or the boundary, and the width of the band, which should be
        the field's range or more. One number is the band's, and 0 gives none.
    min_angle : float
        In degrees, up to 30. Without a band, a corner of the boundary that is under 60 may leave a smaller one.
    hull : {"convex", "nonconvex"}
    lonlat : bool, optional
        Longitude and latitude are put on the sphere, and all lengths are then in km. By default they are known by a
        GeoDataFrame's CRS, or by the columns' names.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> mesh = gk.mesh(gk.datasets.load("meuse")[["x", "y"]], max_edge=0.15)
    >>> mesh.min_angle > 21
    True
    """
    if is_polygonal(points) and boundary is None:
        points, boundary = None, points
    if points is None and boundary is None:
        raise ModelError("a mesh needs points or a boundary.")
    plan = Plan(
        _pair(max_edge, "max_edge", 0),
        _pair(offset, "offset", 1),
        None if cutoff is None else as_number(cutoff, "cutoff", 0),
        as_number(min_angle, "min_angle", 0),
        as_choice(hull, "hull", ("convex", "nonconvex")) == "convex",
    )
    found = Points(np.empty((0, 2))) if points is None else read_points(points)
    system, region = found.system, None
    if isinstance(boundary, list | tuple | np.ndarray) and len(boundary) == 2 and np.isscalar(boundary[0]):
        if points is not None and found.coordinates.shape[1] != 1:
            raise ModelError("two numbers are the boundary of a line. In the plane, give a polygon.")
        ends = read_points(boundary, "boundary").coordinates
        found = replace(found, coordinates=ends if points is None else np.vstack([found.coordinates, ends]))
    elif boundary is not None:
        region, its = read_region(boundary, "boundary")
        system = system.joined(its, "the points", "the boundary")
    if lonlat is not None:
        if as_flag(lonlat, "lonlat") and system.crs and not system.lonlat:
            raise ModelError(f"lonlat=True, but the coordinates are projected, in {system}. Leave it out.")
        system = System(system.crs if bool(lonlat) == system.lonlat else None, bool(lonlat))
    return build(replace(found, system=system), region, plan)


def _pair(value: Any, what: str, single: int) -> tuple[float | None, float | None]:
    """One number stands at the place `single`."""
    if value is None:
        return None, None
    numbers = as_numbers(value, what).tolist()
    if len(numbers) not in (1, 2) or not all(0 <= x < math.inf and (x or what == "offset") for x in numbers):
        raise ModelError(f"{what} must be one or two positive numbers, for the inner part and the band, not {numbers}.")
    return (numbers[0], numbers[1]) if len(numbers) == 2 else (None, numbers[0]) if single else (numbers[0], None)


def build(points: Points, region: Any, plan: Plan) -> Mesh:
    coordinates, system = points.coordinates, points.system
    if plan.min_angle > 30:
        raise ModelError(f"min_angle must be at most 30, not {plan.min_angle:g}: the refinement might never end.")
    if coordinates.shape[1] == 3 or (coordinates.shape[1] == 1 and (region is not None or system.lonlat)):
        raise ModelError(f"the points have {coordinates.shape[1]} columns. Give two, as in data[['x', 'y']].")
    inner: Array | None
    triangles: Array | None
    if coordinates.shape[1] == 1:
        vertices, triangles, inner = _on_a_line(coordinates[:, 0], plan)
    elif system.lonlat:
        vertices, triangles, inner = _on_the_sphere(coordinates, region, plan)
    else:
        vertices, triangles, inner = _in_the_plane(coordinates, region, plan)
    return Mesh(vertices, triangles)._described(system.crs, points.names, inner)


def _budget(points: int, copies: int) -> float:
    """About how many vertices the inner part gets. Groups multiply the cost, and more than in proportion."""
    alone = min(max(3 * points, 1200), 5000 + points / 10, 20_000) if points else 2000
    return max(alone / copies**0.8, 60)


def _require_few(count: float, edge: float) -> None:
    if count > MOST_VERTICES:
        raise ModelError(
            f"max_edge={edge:g} would give about {count:,.0f} vertices, and the limit is {MOST_VERTICES:,}. Raise it: "
            "it is in the units of the coordinates, and in km for longitude and latitude."
        )


def _on_a_line(x: Array, plan: Plan) -> tuple[Array, None, Array]:
    x = np.unique(x)
    if not (span := x[-1] - x[0]):
        raise ModelError("the points are all at one place. A field needs two or more.")
    edge = plan.max_edge[0] or span / min(max(2 * len(x), 200), 2000)
    margin, band = plan.offset[0] or 0.0, span if plan.offset[1] is None else plan.offset[1]
    coarse = plan.max_edge[1] or max(edge, band / 8)
    _require_few((span + 2 * margin) / edge + 2 * band / coarse, min(edge, coarse))
    fixed = np.array([x[0] - margin, x[-1] + margin])
    if plan.cutoff is not None:
        cutoff = max(plan.cutoff, 1e-6 * span)
        kept = thinned(x[:, None], cutoff)[:, 0]
        fixed = np.union1d(fixed, kept[(kept >= fixed[0] + cutoff) & (kept <= fixed[1] - cutoff)])
    counts = np.append(0, np.cumsum(np.ceil(np.diff(fixed) / edge * (1 - 1e-12))))
    inner = np.interp(np.arange(counts[-1] + 1), counts, fixed)
    steps = np.minimum(edge * 1.3 ** np.arange(1, 100), coarse)
    reach = np.cumsum(np.append(steps, np.full(math.ceil(band / coarse), coarse)))
    reach = reach[: np.searchsorted(reach, band) + 1 if band else 0]
    reach = reach * band / reach[-1] if band else reach
    vertices = np.concatenate([inner[0] - reach[::-1], inner, inner[-1] + reach])
    return vertices, None, (vertices[:-1] >= inner[0]) & (vertices[1:] <= inner[-1])


def _on_the_sphere(lonlat: Array, region: Any, plan: Plan) -> tuple[Array, Array, Array | None]:
    import shapely

    corners = lonlat[:0] if region is None else shapely.get_coordinates(shapely.segmentize(region, 5.0))
    require_degrees(every := np.vstack([lonlat, corners]), "the coordinates")
    chart = sphere.Chart(every)
    if chart.reach > _WIDEST_CHART:
        edge = plan.max_edge[0] or sphere.EARTH * _GLOBE_EDGE / math.sqrt(_budget(len(lonlat), plan.copies) / 5)
        parts = math.ceil(_GLOBE_EDGE * sphere.EARTH / edge)
        _require_few(10.0 * parts**2, edge)
        vertices, triangles = sphere.globe(parts)
        return sphere.EARTH * vertices, triangles, None
    region, walls = (None if one is None else chart.flatten_shape(one) for one in (region, plan.walls))
    if plan.offset[1] is None:
        room = 2 * sphere.EARTH * (math.tan(math.radians(_WIDEST_BAND) / 2) - math.tan(math.radians(chart.reach) / 2))
        plan = replace(plan, offset=(plan.offset[0], min(diameter(chart.flatten(every)), room)))
    vertices, triangles, inner = _in_the_plane(chart.flatten(lonlat), region, replace(plan, walls=walls))
    return chart.lift(vertices), triangles, inner


def closed_hull(points: Array, reach: float, hollow: float) -> Any:
    """All that is within `reach` of the points, and the bays that no disc of radius `hollow` enters."""
    import shapely

    discs = shapely.buffer(shapely.points(one_to_a_cell(points, reach / 4)), reach + hollow, quad_segs=12)
    return shapely.union_all(discs).buffer(-hollow, quad_segs=6).simplify(reach / 20)


def _widened(shape: Any, by: float, edge: float) -> Any:
    """With round corners, but no more of them than edges of that length need."""
    return shape.buffer(by, quad_segs=8).simplify(min(by / 12, edge / 6))


def _smoothed(shape: Any, size: float) -> Any:
    """As it is if it is plain. Otherwise a little wider, without the spits and creeks that are narrower than `size`."""
    import shapely

    if shapely.minimum_clearance(shape) < size or _sharpest(shape) < 60:
        return shape.buffer(2 * size).buffer(-1.25 * size).simplify(size / 2)
    return shape


def _sharpest(shape: Any) -> float:
    """The least angle between neighbouring sides, in degrees."""
    import shapely

    turns = []
    for ring in shapely.get_rings(shapely.get_parts(shape)):
        sides = np.diff(shapely.get_coordinates(shapely.remove_repeated_points(ring)) @ [1, 1j])
        turns.append(np.abs(np.angle(sides / np.roll(sides, 1), deg=True)).max())
    return 180 - max(turns)


def _in_the_plane(points: Array, region: Any, plan: Plan) -> tuple[Array, Array, Array]:
    import shapely

    every = extremes(points if region is None else np.vstack([points, shapely.get_coordinates(region)]))
    span, convex = diameter(every), shapely.multipoints(every).convex_hull
    if not convex.area > 1e-6 * span**2:
        raise ModelError(
            "the points are all on one line, or at one place, so they span no area. Give their places along the line "
            'as one coordinate, as in f(distance, model="matern"); or give a boundary.'
        )
    core = convex if region is None else region
    if region is None and not plan.is_convex:
        core = closed_hull(points, span / 50, span / 10)
    budget = _budget(len(points), plan.copies)
    edge = plan.max_edge[0] or max(math.sqrt(DENSITY * core.area / budget), core.length / budget)
    band = span if plan.offset[1] is None else plan.offset[1]
    coarse = plan.max_edge[1] or max(edge, min(band / 3, span / 2), min(3 * edge, band))
    cutoff = max(edge / (3 if plan.copies == 1 else 2) if plan.cutoff is None else plan.cutoff, 1e-5 * span)
    margin = plan.offset[0]
    if margin is None:
        margin = max(edge, span / 40) if region is None else 0.0
    inner = _widened(core, margin, edge) if margin else core  # its border is no wall if a band lies beyond it
    if band or (region is not None and not margin and plan.cutoff):
        inner = (
            _smoothed(inner, min(max(cutoff, edge / 5), edge / 2)) if band else inner.simplify(min(cutoff, edge) / 2)
        )
    outer = inner
    if plan.rim is not None:
        outer = plan.rim if plan.rim.contains(inner) else plan.rim.union(inner)
    elif band:
        beside = shapely.union(inner, convex).convex_hull if plan.is_convex else inner
        outer = _widened(beside, band, coarse)
        outer = outer if plan.is_convex else _smoothed(outer, min(coarse, band) / 4)
    elif region is not None and (lost := ~shapely.dwithin(region, shapely.points(points), margin + 1e-9 * span)).any():
        raise ModelError(
            f"{lost.sum():,} points are outside the boundary, such as ({some(points[lost][0])}). "
            "Drop them, or give the mesh an outer band, with offset."
        )
    count = DENSITY * inner.area / edge**2 + inner.length / edge
    _require_few(count, edge)
    _require_few(count + 1.5 * DENSITY * (outer.area - inner.area) / coarse**2, coarse)
    if len(points) and plan.cutoff is None and len(one_to_a_cell(points, edge)) > 0.9 * core.area / edge**2:
        points = points[:0]  # they are everywhere, and a lattice serves them better
    elif len(points):
        points = thinned(points, cutoff)
        if 3 * len(points) > MOST_VERTICES:
            raise ModelError(f"{len(points):,} points would be vertices, which is too many. Raise cutoff.")
    walls = shapely.Polygon()
    if plan.walls is not None:
        walls = plan.walls.intersection(outer.envelope.buffer(span / 100)).buffer(0).simplify(edge / 4)
    return triangulated(inner, outer, walls, points, (edge, coarse), cutoff, plan.min_angle)
