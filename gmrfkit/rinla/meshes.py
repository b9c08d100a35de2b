"""R-INLA's ways to make a mesh, and to project from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_choice, as_integer, as_number, as_numbers
from gmrfkit.meshes.building import Plan, build, closed_hull
from gmrfkit.meshes.geometry import Points, System, diameter, read_points, read_region
from gmrfkit.meshes.mesh import Mesh


def flat_points(value: Any, what: str) -> Points:
    """As in R, the names of columns say nothing: their order is kept, and they are flat."""
    if hasattr(value, "columns") and not hasattr(value, "crs"):
        value = np.column_stack([value[name] for name in value.columns])
    found = read_points(value, what)
    if found.coordinates.shape[1] == 3 and not found.coordinates[:, 2].any():
        return replace(found, coordinates=found.coordinates[:, :2])
    return found


def require_mesh(mesh: Any) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise ModelError(
            f"mesh must come from mesh_2d, mesh_1d, gk.mesh or gk.Mesh, and not be a {type(mesh).__name__}."
        )
    return mesh


def refuse(function: str, others: dict[str, Any]) -> None:
    for name in (name for name, value in others.items() if value is not None):
        raise ModelError(f"{name} is not implemented in {function}. Leave it out.")


def mesh_2d(
    loc: Any = None,
    loc_domain: Any = None,
    offset: Any = None,
    n: Any = None,
    boundary: Any = None,
    *,
    max_edge: Any = None,
    min_angle: Any = 21.0,
    cutoff: float = 1e-12,
    **others: Any,
) -> Mesh:
    """`inla.mesh.2d`. All is in the units of the coordinates, and a negative `offset` is a share of their diameter.

    There is an outer band if `max_edge`, `offset` or `boundary` is a pair. Corners are round, whatever `n` is. The
    vertices are not R-INLA's; for those, pass its `mesh$loc` and `mesh$graph$tv - 1` to `gk.Mesh`.
    """
    import shapely

    refuse("mesh_2d", others)
    if max_edge is None:
        raise ModelError("mesh_2d needs max_edge. For a mesh that follows the data, use gk.mesh.")
    is_list = isinstance(boundary, list | tuple) and len(boundary) in (1, 2)
    shapes = [None if one is None else read_region(one, "boundary") for one in (boundary if is_list else [boundary])]
    region, rim = (one and one[0] for one in (*shapes, None)[:2])
    given = [flat_points(one, what) for one, what in ((loc, "loc"), (loc_domain, "loc_domain")) if one is not None]
    if any(one.coordinates.shape[1] != 2 for one in given):
        raise ModelError("loc needs two columns. For the sphere, use gk.mesh(points, lonlat=True).")
    if not given and region is None:
        raise ModelError("mesh_2d needs loc, loc_domain or boundary.")
    system = System()
    for other in (*(one.system for one in given), *(one[1] for one in shapes if one)):
        system = system.joined(other, "one argument", "another")
    every = np.vstack([*(one.coordinates for one in given), shapely.get_coordinates(region)])
    edges, offsets = as_numbers(max_edge, "max_edge"), as_numbers([] if offset is None else offset, "offset")
    if not 1 <= len(edges) <= 2 or len(offsets) > 2 or not (edges > 0).all() or not np.isfinite(offsets).all():
        raise ModelError("max_edge and offset must each be one or two numbers, and max_edge positive.")
    has_band = 2 in (len(edges), len(offsets), len(shapes))
    inner, band = (-x * diameter(every) if x < 0 else x for x in [*offsets.tolist(), *[-0.05, -0.15][len(offsets) :]])
    if region is not None:
        inner = 0.0
    elif loc_domain is not None:
        region = shapely.multipoints(every).convex_hull
    edges = np.minimum(edges, 10 * diameter(every))
    angle = float(as_numbers(min_angle, "min_angle").max())
    plan = Plan((edges[0], edges[-1]), (inner, band * has_band), as_number(cutoff, "cutoff", 0), angle, rim=rim)
    points = given[0].coordinates if loc is not None else every[:0]
    return build(Points(points, System(None if system.lonlat else system.crs)), region, plan)


def mesh_1d(loc: Any, interval: Any = None, boundary: Any = "neumann", degree: int = 1, **others: Any) -> Mesh:
    """`inla.mesh.1d`, with linear elements. The `boundary` is "neumann", "free", which is the same, or "cyclic"."""
    refuse("mesh_1d", others)
    if degree != 1:
        raise ModelError(f"degree={degree} is not implemented. Use degree=1, with twice as many knots.")
    kinds = {as_choice(one, "boundary", ("neumann", "free", "cyclic", "dirichlet")) for one in np.ravel(boundary)}
    if "dirichlet" in kinds or ("cyclic" in kinds and len(kinds) > 1):
        raise ModelError(f"the boundary {sorted(kinds)} is not implemented. Use neumann, free or cyclic.")
    knots = np.unique(read_points(np.ravel(loc), "loc").coordinates)
    ends = knots[[0, -1]] if interval is None else as_numbers(interval, "interval")
    if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
        raise ModelError("interval must be a low and a high end, and loc must have two or more values.")
    if "cyclic" in kinds:
        period = float(ends[1] - ends[0])
        return Mesh(np.unique(ends[0] + (knots - ends[0]) % period))._described(period=period)
    if knots[0] < ends[0] or knots[-1] > ends[1]:
        raise ModelError("loc must lie within the interval. Widen that.")
    return Mesh(np.union1d(knots, ends))


def nonconvex_hull(points: Any, convex: float = -0.15, concave: float | None = None, resolution: Any = None) -> Any:
    """`inla.nonconvex.hull`, as a Shapely polygon. A negative radius is a share of the points' width.

    It is exact, so `resolution` changes nothing.
    """
    found = flat_points(points, "points").coordinates
    width = float(np.ptp(found, axis=0).max())
    radii = as_number(convex, "convex"), as_number(convex if concave is None else concave, "concave")
    reach, hollow = (-x * width if x < 0 else x for x in radii)
    if found.shape[1] != 2 or not reach > 0:
        raise ModelError("nonconvex_hull needs points with two coordinates, and a convex that is not 0.")
    return closed_hull(found, reach, hollow)


@dataclass(frozen=True)
class Projector:
    """The matrix `A` to some points, of which those in the mesh are `ok`. A lattice has the axes `x` and `y`."""

    A: Sparse
    ok: Array
    loc: Array
    x: Array | None = None
    y: Array | None = None


def mesh_projector(
    mesh: Mesh, loc: Any = None, *, xlim: Any = None, ylim: Any = None, dims: Any = (100, 100)
) -> Projector:
    """`inla.mesh.projector`: to the points `loc`, or to a lattice, in which x runs fastest."""
    if loc is not None:
        points, axes = flat_points(loc, "loc").coordinates, []
    else:
        limits = zip((xlim, ylim), require_mesh(mesh)._places.T, np.resize(dims, 2), strict=False)
        axes = [
            np.linspace(
                np.min(own if ends is None else ends),
                np.max(own if ends is None else ends),
                as_integer(count, "dims", 1),
            )
            for ends, own, count in limits
        ]
        points = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
    matrix, lost = require_mesh(mesh)._projection(points)
    return Projector(matrix, ~lost, points, *axes)


def mesh_project(projector: Projector | Mesh, field: Any = None, loc: Any = None) -> Any:
    """`inla.mesh.project`: the values of a `field` at the points, with NaN outside the mesh.

    On a lattice the result has a row for each x and a column for each y, as in R. From a mesh, it needs `loc`.
    """
    if isinstance(projector, Mesh):
        projector = mesh_projector(projector, loc)
    if field is None:
        return projector
    values = np.asarray(field, float)
    if values.ndim not in (1, 2) or len(values) != projector.A.shape[1]:
        raise ModelError(
            f"field must have a value for each of the {projector.A.shape[1]} vertices, not {values.shape}."
        )
    found = projector.A @ values
    found[~projector.ok] = np.nan
    if projector.x is None or projector.y is None:
        return found
    return found.reshape(len(projector.y), len(projector.x), *values.shape[1:]).swapaxes(0, 1)
