"""A mesh: its vertices and cells, what it measures, and the map from its vertices to any points."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, rows_named, some
from gmrfkit.inputs.options import as_integer
from gmrfkit.meshes import elements, sphere
from gmrfkit.meshes.geometry import MARK, System, read_points, read_region, require_degrees
from gmrfkit.meshes.location import Locator
from gmrfkit.runtime.memory import require_memory


class Mesh:
    """Triangles in the plane or on a sphere, or intervals on a line. `gk.mesh` makes one.

    Parameters
    ----------
    vertices : array
        A row for each: one coordinate on a line, two in the plane, or three on a sphere round the origin. Places on
        a sphere are then given as longitude and latitude, and distances are in the units of the vertices.
    triangles : array
        Three vertices for each, counted from 0. A line needs none.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> mesh = gk.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    >>> mesh
    Mesh in the plane: 4 vertices, 2 triangles; edges 1 to 1.41 (median 1); least angle 45.0°
    >>> mesh.projector([[0.5, 0.25]]).toarray()
    array([[0.5 , 0.25, 0.25, 0.  ]])
    """

    def __init__(self, vertices: Any, triangles: Any = None) -> None:
        points = read_points(vertices, "vertices").coordinates
        self.vertices = points[:, :2] if points.shape[1] == 3 and not points[:, 2].any() else points
        self._crs: str | None = None
        self._names: tuple[str, ...] | None = None  # of the columns that it was made from
        self._inner: Array | None = None  # the cells that are not in the outer band
        self._period: float | None = None  # of a line that closes
        if self.dimension == 1:
            if triangles is not None or len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
                raise ModelError("a mesh on a line takes two or more vertices in rising order, and no triangles.")
            self.triangles = np.arange(len(points) - 1)[:, None] + np.arange(2)
        else:
            self.triangles = _checked(triangles, self.vertices)
        self.vertices.flags.writeable = self.triangles.flags.writeable = False

    def _described(self, crs: Any = None, names: Any = None, inner: Any = None, period: Any = None) -> Mesh:
        self._crs, self._names, self._inner, self._period = crs, names and tuple(names), inner, period
        if period is not None:
            self.triangles = (np.arange(len(self.vertices))[:, None] + np.arange(2)) % len(self.vertices)
        return self

    @property
    def dimension(self) -> int:
        return min(self.vertices.shape[1], 2)

    @property
    def is_spherical(self) -> bool:
        return self.vertices.shape[1] == 3

    @property
    def _system(self) -> System:
        return System(self._crs, self.is_spherical if self.is_spherical or self._crs else None)

    @cached_property
    def _corners(self) -> Array:
        corners = self.vertices[self.triangles]
        if self._period is not None:
            corners[-1, 1] += self._period
        return corners

    @cached_property
    def _sizes(self) -> Array:
        return elements.measures(self._corners)

    @cached_property
    def areas(self) -> Array:
        """The area or length that each vertex stands for."""
        return elements.lumped_mass(self.triangles, self._sizes)

    @cached_property
    def _stiffness(self) -> Sparse:
        return elements.stiffness(self.triangles, self._corners)

    @cached_property
    def _sides(self) -> Array:
        return np.linalg.norm(np.roll(self._corners, 1, axis=1) - self._corners, axis=2)

    @cached_property
    def min_angle(self) -> float:
        """In degrees."""
        if self.dimension == 1:
            return math.nan
        sines = 2 * self._sizes * self._sides.min(axis=1) / self._sides.prod(axis=1)
        return math.degrees(math.asin(sines.min()))

    @cached_property
    def _border(self) -> Array:
        """The two vertices of each edge that has a triangle on one side only; on a line, each end twice."""
        count = len(self.vertices)
        if self.dimension == 1:
            return np.array([[0, 0], [count - 1, count - 1]])[: 2 * (self._period is None)]
        pairs = np.sort(np.stack([self.triangles, np.roll(self.triangles, 1, axis=1)], axis=2), axis=2)
        keys, counts = np.unique(pairs[..., 0] * count + pairs[..., 1], return_counts=True)
        return np.column_stack(np.divmod(keys[counts == 1], count))

    @cached_property
    def _places(self) -> Array:
        """The vertices in the coordinates that points are given in."""
        if not self.is_spherical:
            return self.vertices
        middle = sphere.degrees(self.vertices.mean(axis=0, keepdims=True))[0, 0]
        return sphere.degrees(self.vertices, middle if len(self._border) else 0.0)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.vertices, self.triangles)

    def _locate(self, points: Array) -> tuple[Array, Array]:
        """The cell of each point, or -1, and the weights of its corners."""
        if self.is_spherical:
            if points.shape[1] == 2:
                require_degrees(points, "on a sphere, the points")
            if points.shape[1] > 1:
                return self._locator(sphere.directions(points) if points.shape[1] == 2 else sphere.unit(points))
        if points.shape[1] == 3 and not points[:, 2].any():
            points = points[:, :2]
        if points.shape[1] != self.dimension:
            raise ModelError(f"the mesh has {self.dimension} dimensions, but the points have {points.shape[1]}.")
        if self.dimension == 2:
            return self._locator(points)
        starts, x = self._corners[:, 0, 0], points[:, 0]
        x = x if self._period is None else starts[0] + (x - starts[0]) % self._period
        cells = (np.searchsorted(starts, x, "right") - 1).clip(min=0)
        shares = (x - starts[cells]) / self._sizes[cells]
        cells[np.abs(shares - 0.5) > 0.5 + 1e-9] = -1
        return cells, np.column_stack([1 - shares, shares]).clip(0, 1)

    def _projection(self, points: Array) -> tuple[Sparse, Array]:
        """With an empty row for each point that is outside, and those."""
        cells, weights = self._locate(points)
        weights[cells < 0] = 0
        entries = weights.ravel(), self.triangles[cells].ravel(), weights.shape[1] * np.arange(len(points) + 1)
        matrix = sp.csr_array(entries, shape=(len(points), len(self.vertices)))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix, cells < 0

    def _outside(self, points: Array, lost: Array, labels: pd.Index) -> ModelError:
        spans = " and ".join(f"{own.min():.6g} to {own.max():.6g}" for own in self._places.T)
        return ModelError(
            f"the mesh does not cover {rows_named(labels, lost)}: the point ({some(points[lost][0])}) is outside it, "
            f"and it spans {spans}. Check the coordinates and their order, or make a mesh with a wider boundary or "
            "offset."
        )

    def projector(self, points: Any) -> Sparse:
        """The sparse matrix that takes values at the vertices to values at the `points`."""
        found = read_points(points)
        found.system.joined(self._system, "the points", "the mesh")
        matrix, lost = self._projection(found.coordinates)
        if lost.any():
            labels = points.index if isinstance(points, pd.DataFrame | pd.Series) else pd.RangeIndex(len(lost))
            raise self._outside(found.coordinates, lost, labels)
        return matrix

    def pixels(self, n: int = 150, within: Any = None, **columns: Any) -> pd.DataFrame:
        """The centres of square pixels, for `Fit.predict` and `gk.surface`. They leave out the outer band.

        Parameters
        ----------
        n : int
            How many there are along the longer side.
        within : polygon or GeoDataFrame, optional
            The region to fill.
        **columns
            Further columns. The pixels are repeated for each value of a list, as in ``day=[1, 2, 3]``.
        """
        count, inner = as_integer(n, "n", 2), np.ones(len(self.triangles), bool) if self._inner is None else self._inner
        require_memory(200.0 * count**self.dimension, f"{count:,} pixels a side", "Take fewer")
        own = self._places[np.unique(self.triangles[inner])]
        low, high = own.min(axis=0), own.max(axis=0)
        if within is not None:
            region, system = read_region(within, "within")
            system.joined(self._system, "within", "the mesh")
            low, high = np.reshape(region.bounds, (2, 2))
        elif self.is_spherical and high[0] - low[0] > 300:  # all round, or over a pole
            poles = self._locate(np.array([[0.0, -90], [0, 90]]))[0]
            is_reached = (poles >= 0) & inner[poles]
            low, high = (
                np.array([-180, -90 if is_reached[0] else low[1]]),
                np.array([180, 90 if is_reached[1] else high[1]]),
            )
        spans = (high - low) * [1, aspect(np.array([low, high]), True)] if self.is_spherical else high - low
        counts = np.round(count * spans / spans.max()).clip(min=1)
        axes = [a + (np.arange(k) + 0.5) * (b - a) / k for a, b, k in zip(low, high, counts, strict=True)]
        points = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
        cells = self._locate(points)[0]
        if within is None:
            points = points[(cells >= 0) & inner[cells]]
        else:
            import shapely

            points = points[(cells >= 0) & shapely.contains_xy(region, points)]
        if not len(points):
            raise ModelError(
                "no pixel lies in both the mesh and the region. Check the region's coordinates, or raise n."
            )
        names = self._names or (("lon", "lat") if self.is_spherical else ("x", "y")[: self.dimension])
        table = pd.DataFrame(points, columns=list(names))
        for name, values in columns.items():
            if name in names:
                raise ModelError(f"{name} is a coordinate of the pixels, so it cannot be a further column.")
            each = pd.DataFrame({name: values if pd.api.types.is_list_like(values) else [values]})
            table = each.reset_index(drop=True).merge(table, how="cross")[[*table.columns, name]]
        table.attrs |= {MARK: names, "lonlat": self.is_spherical}
        return table

    def plot(self, ax: Any = None) -> Any:
        """Draw the edges, those of the outer band paler, and return the axes."""
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ModelError('plots need Matplotlib. Install the extra "plot" of gmrfkit.') from None
        ax = ax or plt.subplots(figsize=(6, 6 if self.dimension == 2 else 1.5), layout="constrained")[1]
        inner = np.ones(len(self.triangles), bool) if self._inner is None else self._inner
        for own, colour in ((~inner, "0.7"), (inner, "C0")):
            if len(cells := self.triangles[own & self._is_drawn]) and self.dimension == 2:
                ax.triplot(*self._places.T, cells, color=colour, linewidth=min(0.6, 25 / math.sqrt(len(inner))))
            elif len(cells):
                ax.plot(self.vertices[cells.ravel(), 0], np.zeros(cells.size), "|", color=colour)
                ax.set_yticks([])
        if self.dimension == 2:
            ax.set_aspect(aspect(self._places, self.is_spherical))
        return ax

    @property
    def _is_drawn(self) -> Array:
        """All cells but those that cross the edge of a map of the sphere."""
        return (np.ptp(self._places[self.triangles, 0], axis=1) < 180) | (not self.is_spherical)

    def __repr__(self) -> str:
        count, sides = len(self.vertices), self._sides if self._inner is None else self._sides[self._inner]
        is_earth = self.is_spherical and math.isclose(np.linalg.norm(self.vertices[0]), sphere.EARTH)
        edges = f"edges {sides.min():.3g} to {sides.max():.3g}{' km' * is_earth} (median {np.median(sides):.3g})"
        if self._inner is not None and not self._inner.all():
            edges += f", and up to {self._sides[~self._inner].max():.3g} in the outer band"
        if self.dimension == 1:
            return f"Mesh on a {'line' if self._period is None else 'circle'}: {count:,} vertices; {edges}"
        where = "on the sphere" if self.is_spherical else "in the plane"
        size = f"{count:,} vertices, {len(self.triangles):,} triangles"
        return f"Mesh {where}: {size}; {edges}; least angle {self.min_angle:.1f}°"

    def _state(self) -> list[Any]:
        triangles = self.triangles if self.dimension == 2 else None
        return [self.vertices, triangles, self._crs, self._names, self._inner, self._period]

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, tuple(self._state())


def restored(vertices: Array, triangles: Array | None, *description: Any) -> Mesh:
    return Mesh(vertices, triangles)._described(*description)


def aspect(places: Array, lonlat: bool) -> float:
    """At which a map has true shapes in its middle."""
    middle = (places[:, 1].min() + places[:, 1].max()) / 2
    return 1 / max(math.cos(math.radians(middle)), 0.2) if lonlat else 1.0


def _checked(given: Any, vertices: Array) -> Array:
    try:
        triangles = np.array(given, dtype=float)
    except (TypeError, ValueError):
        triangles = np.empty(0)
    if triangles.ndim != 2 or triangles.shape[1] != 3 or not len(triangles) or (triangles != triangles.round()).any():
        raise ModelError("triangles must have three whole numbers in each row. To make them, use gk.mesh(points).")
    if triangles.min() < 0 or triangles.max() >= len(vertices):
        remedy = "Subtract 1 from R's." if triangles.min() == 1 else "Check them."
        raise ModelError(f"triangles must count the vertices from 0 to {len(vertices) - 1}. {remedy}")
    triangles = triangles.astype(np.int64)
    if len(unused := np.flatnonzero(np.bincount(triangles.ravel(), minlength=len(vertices)) == 0)):
        raise ModelError(f"no triangle has the vertices {some(unused, 4)}. Drop them.")
    corners = vertices[triangles]
    if (flat := elements.measures(corners) <= 1e-12 * np.ptp(corners, axis=1).max(axis=1) ** 2).any():
        raise ModelError(f"the triangles {some(np.flatnonzero(flat), 4)} have no area. Drop them.")
    ordered = np.sort(triangles, axis=1)
    ordered = ordered[np.lexsort(ordered.T)]
    if (twice := (ordered[1:] == ordered[:-1]).all(axis=1)).any():
        raise ModelError(f"the triangle ({some(ordered[1:][twice][0])}) stands twice. Keep one.")
    if vertices.shape[1] == 3 and np.ptp(radii := np.linalg.norm(vertices, axis=1)) > 1e-4 * radii.max():
        raise ModelError("vertices with three coordinates must lie on a sphere round the origin. Drop the third.")
    return triangles
