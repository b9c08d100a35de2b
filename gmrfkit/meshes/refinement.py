"""Delaunay refinement (Ruppert, 1995), in rounds that each insert many vertices.

A line is kept by splitting it until no vertex lies in the circle on any piece, which makes each piece a Delaunay edge.
Sharp corners are split on circles of doubling radius, and the thin triangles in them are left (Shewchuk, 2002).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError

# A lattice this much finer than the longest edge can take a further vertex anywhere, and have no edge too long.
SPACING = 0.85
DENSITY = 2 / math.sqrt(3) / SPACING**2  # vertices in the square of the longest edge
_MOST_ROUNDS = 100
_SHORTEST = 1e-6  # as a share of the mesh's width; Qhull's precision ends not far below


def _tree(points: Array) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)


def spaced(points: Array, radii: Array | float) -> Array:
    """Those that have no earlier chosen one within their own radius."""
    chosen = [False] * len(points)
    for number, near in enumerate(_tree(points).query_ball_point(points, radii, return_sorted=False)):
        chosen[number] = not any(map(chosen.__getitem__, near))
    return np.array(chosen, bool)


def one_to_a_cell(points: Array, side: float) -> Array:
    """The least of the points in each cell of a grid, whatever their order."""
    cells = ((points - points.min(axis=0)) // side).astype(np.int64)
    keys = cells[:, 0] * (cells[:, -1].max() + 1) + cells[:, -1]
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    least = np.minimum.reduceat(points[order, 0] + 1j * points[order, -1], starts)  # by x, and then by y
    return np.column_stack([least.real, least.imag])[:, : points.shape[1]]


def thinned(points: Array, cutoff: float) -> Array:
    points = one_to_a_cell(points, cutoff / 1.4)
    return points[spaced(points, cutoff)]


def lattice(region: Any, step: float) -> Array:
    """The corners of equilateral triangles that lie in a region."""
    import shapely

    west, south, east, north = region.bounds
    heights = np.arange(south + step / 3, north, step * math.sqrt(3) / 2)
    rows = shapely.linestrings(np.stack(np.broadcast_arrays([west, east], heights[:, None]), axis=2))
    spans = shapely.bounds(shapely.intersection(rows, region.convex_hull)) if len(heights) else np.empty((0, 4))
    found = [np.empty((0, 2))]
    for number, (low, _, high, _) in enumerate(np.nan_to_num(spans, nan=west)):
        start = west + step * (math.floor((low - west) / step) + 0.25 + number % 2 / 2)
        across = np.arange(start, high, step)
        across = across[shapely.contains_xy(region, across, heights[number])]
        found.append(np.column_stack([across, np.full(len(across), heights[number])]))
    return np.vstack(found)


class _Refinement:
    """`points` begin with a frame and the ends of the `lines`. Each of `pieces` is two points and their line.

    `limits` are the longest edges that the `triangles` may have, and are infinite outside the mesh.
    """

    def __init__(self, lines: Array, longest: Callable[[Array], Array], least_angle: float) -> None:
        corners, ends = np.unique(lines.reshape(-1, 2), axis=0, return_inverse=True)
        low, high = corners.min(axis=0), corners.max(axis=0)
        # A frame keeps the lines off the convex hull, where Qhull makes triangles without area.
        frame = (low + high) / 2 + (high - low).max() * np.array([[-2, -2], [2, -2.1], [2.1, 2], [-2, 2.2]])
        self.points, self.lines = np.vstack([frame, corners]), 4 + ends.reshape(-1, 2)
        self.pieces = np.column_stack([self.lines, np.arange(len(self.lines))])
        self.line_of, self._corners, self._known = np.full(len(self.points), -1), len(self.points), 0
        self._longest, self._sine = longest, math.sin(math.radians(least_angle))
        self._floor = _SHORTEST * (high - low).max()
        self.triangles, self._centres = np.empty((0, 3), np.int64), np.empty((0, 2))
        self.limits, self._radii, self._is_bad = np.empty(0), np.empty(0), np.empty(0, bool)

    def add(self, points: Array, lines: Array | int = -1) -> Array:
        self.points = np.vstack([self.points, points])
        self.line_of = np.append(self.line_of, np.broadcast_to(lines, len(points)))
        return np.arange(len(self.points) - len(points), len(self.points))

    def circles(self) -> tuple[Array, Array]:
        """The middle of each piece, and half its length."""
        first, second = self.points[self.pieces[:, :2].T]
        return (first + second) / 2, np.linalg.norm(second - first, axis=1) / 2

    def divide_lines(self) -> None:
        """Into equal pieces, no longer than the edges on either side."""
        first, second = self.points[self.lines.T]
        middles, normals = (first + second) / 2, (second - first)[:, ::-1] * [1e-3, -1e-3]
        longest = np.minimum(self._longest(middles + normals), self._longest(middles - normals))
        counts = np.ceil(np.linalg.norm(second - first, axis=1) / (0.95 * longest)).clip(min=1).astype(int)
        pieces = [self.pieces[counts == 1]]
        line = np.repeat(np.arange(len(counts)), counts - 1)
        starts = np.cumsum(counts - 1) - (counts - 1)
        shares = (np.arange(len(line)) - starts[line] + 1) / counts[line]
        new = self.add(first[line] + shares[:, None] * (second - first)[line], line)
        for k in np.flatnonzero(counts > 1):
            chain = [self.lines[k, 0], *new[starts[k] : starts[k] + counts[k] - 1], self.lines[k, 1]]
            pieces.append(np.column_stack([chain[:-1], chain[1:], np.full(counts[k], k)]))
        self.pieces = np.vstack(pieces)

    def split(self, chosen: Array) -> bool:
        chosen = chosen & (self.circles()[1] > self._floor)
        first, second, line = self.pieces[chosen].T
        along = self.points[second] - self.points[first]
        lengths = np.linalg.norm(along, axis=1)
        shell = 2.0 ** np.round(np.log2(lengths / 2)) / lengths
        starts, ends = first < self._corners, second < self._corners
        shares = np.where(starts == ends, 0.5, np.where(starts, shell, 1 - shell))
        new = self.add(self.points[first] + shares[:, None] * along, line)
        halves = np.column_stack([first, new, line]), np.column_stack([new, second, line])
        self.pieces = np.vstack([self.pieces[~chosen], *halves])
        return bool(chosen.any())

    def clear_lines(self) -> None:
        while True:
            middles, radii = self.circles()
            inside = _tree(self.points).query_ball_point(middles, radii * (1 + 1e-7), return_length=True)
            if not self.split(inside > 2):
                return

    def triangulate(self) -> None:
        """Take in the points that were added. Only the triangles whose circles hold one of them change."""
        from scipy.spatial import Delaunay

        known, count = self._known, len(self.points)
        self._known, kept = count, np.zeros(len(self.triangles), bool)
        if known:
            tree, reach = _tree(self.points[known:]), 2 * np.median(self._radii)
            gaps = tree.query(self._centres, distance_upper_bound=reach)[0]
            gaps[self._radii >= reach] = tree.query(self._centres[self._radii >= reach])[0]
            kept = gaps > self._radii
            own = np.append(np.union1d(self.triangles[~kept], range(4)), np.arange(known, count))
            new = own[Delaunay(self.points[own]).simplices]
            new = new[new.max(axis=1) >= known]
        if not known or not self._fills_the_same(new, self.triangles[~kept], count - known):
            kept[:], new = False, Delaunay(self.points).simplices.astype(np.int64)
        corners = self.points[new]
        a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
        shift = (a**2).sum(axis=1, keepdims=True) * b - (b**2).sum(axis=1, keepdims=True) * a
        doubled = a[:, :1] * b[:, 1:] - a[:, 1:] * b[:, :1]
        shift = shift[:, ::-1] * [1, -1] / (2 * np.where(doubled == 0, np.inf, doubled))
        self.triangles = np.vstack([self.triangles[kept], new])
        self._centres = np.vstack([self._centres[kept], corners[:, 0] + shift])
        self._radii = np.append(self._radii[kept], np.linalg.norm(shift, axis=1))
        self.limits = np.append(self.limits[kept], self._longest(corners.mean(axis=1)))
        self._is_bad = np.append(self._is_bad[kept], self._are_bad(slice(int(kept.sum()), None)))

    def _fills_the_same(self, new: Array, old: Array, points: int) -> bool:
        """It may not where four points are on a circle."""
        if len(new) != len(old) + 2 * points:
            return False
        borders = []
        for triangles in (new, old):
            pairs = np.sort(np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2), axis=2)
            keys, counts = np.unique(pairs[..., 0] * len(self.points) + pairs[..., 1], return_counts=True)
            borders.append(keys[counts == 1])
        return np.array_equal(*borders)

    def _are_bad(self, own: slice) -> Array:
        """Too thin or too large."""
        triangles, limits = self.triangles[own], self.limits[own]
        corners = self.points[triangles]
        lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
        shortest = lengths.min(axis=1)
        is_thin = (shortest < 2 * self._sine * self._radii[own]) & (shortest > 4 * self._floor)
        thin, side = np.flatnonzero(is_thin), lengths[is_thin].argmin(axis=1)
        is_thin[thin[self._in_a_sharp_corner(triangles[thin, side], triangles[thin, (side + 1) % 3])]] = False
        return (is_thin | (lengths.max(axis=1) > limits)) & np.isfinite(limits)

    def improve(self) -> bool:
        """Put vertices at the bad triangles' circumcentres, or on the lines in their way. False if none is put."""
        if not len(bad := np.flatnonzero(self._is_bad)):
            return False
        bad = bad[np.argsort(-self._radii[bad], kind="stable")]
        centres = self._centres[bad][spaced(self._centres[bad], 0.999 * self._radii[bad])]
        near = _tree(centres).query_ball_point(*self.circles())
        is_free = np.isfinite(self._longest(centres))
        is_free[[number for own in near for number in own]] = False
        has_split = self.split(np.array([bool(own) for own in near]))
        return len(self.add(centres[is_free])) > 0 or has_split

    def _in_a_sharp_corner(self, first: Array, second: Array) -> Array:
        """Whether two points lie on lines that meet at under 60 degrees, equally far from where they meet."""
        mine, theirs = self.line_of[first], self.line_of[second]
        found, gap = np.zeros(len(first), bool), np.linalg.norm(self.points[first] - self.points[second], axis=1)
        for apex in self.lines[mine].T:
            one, other = (np.linalg.norm(self.points[end] - self.points[apex], axis=1) for end in (first, second))
            found |= (
                (self.lines[theirs] == apex[:, None]).any(axis=1) & (np.abs(one - other) < 1e-3 * one) & (gap < one)
            )
        return found & (mine >= 0) & (theirs >= 0) & (mine != theirs)


def triangulated(
    inner: Any, outer: Any, walls: Any, points: Array, edges: tuple[float, float], cutoff: float, least_angle: float
) -> tuple[Array, Array, Array]:
    """The vertices and triangles of a mesh of `outer`, and which triangles are in `inner`.

    Its edges follow the borders of both and of `walls`. The `points`, which are `cutoff` apart, become vertices unless
    a border is in the way.
    """
    import shapely

    origin, scale = np.array(outer.bounds[:2]), edges[0]
    inner, outer, walls = (shapely.transform(one, lambda xy: (xy - origin) / scale) for one in (inner, outer, walls))
    points, cutoff = (points - origin) / scale, cutoff / scale
    shapely.prepare([inner, outer])

    def longest(places: Array) -> Array:
        found = np.where(shapely.contains_xy(inner, places), 1.0, np.inf)
        rest = np.flatnonzero(found > 1)
        found[rest[shapely.contains_xy(outer, places[rest])]] = edges[1] / scale
        return found

    borders = [inner.boundary, outer.boundary, *([] if walls.is_empty else [walls.boundary.intersection(outer)])]
    borders = shapely.union_all(borders)
    ends, part = shapely.get_coordinates(shapely.get_parts(borders), return_index=True)
    work = _Refinement(np.stack([ends[:-1], ends[1:]], axis=1)[part[:-1] == part[1:]], longest, least_angle)
    work.divide_lines()
    along = shapely.get_coordinates(shapely.segmentize(borders, 0.2))
    shapely.prepare(borders)
    points = points[np.isfinite(longest(points))]
    near = np.flatnonzero(_tree(along).query(points, distance_upper_bound=cutoff + 0.2)[0] < np.inf)
    points = np.delete(points, near[shapely.dwithin(borders, shapely.points(points[near]), cutoff)], axis=0)
    work.add(points)
    filling = lattice(inner, SPACING)
    work.add(filling[_tree(np.vstack([along, points])).query(filling, distance_upper_bound=1)[0] > 0.55])
    for _ in range(_MOST_ROUNDS):
        work.clear_lines()
        work.triangulate()
        if not work.improve():
            break
    else:
        raise ModelError(
            "the mesh cannot be refined to that angle. Lower min_angle, raise cutoff, or simplify the boundary."
        )
    used, triangles = np.unique(work.triangles[np.isfinite(work.limits)], return_inverse=True)
    vertices, triangles = work.points[used], triangles.reshape(-1, 3)
    return origin + scale * vertices, triangles, shapely.contains_xy(inner, vertices[triangles].mean(axis=1))
