"""Which polygons are neighbours. Borders that were drawn twice seldom agree exactly, so slivers do not part them."""

from __future__ import annotations

from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.graphs.links import Links
from gmrfkit.inputs.labels import as_labels

_SNAP = 1e-5  # of a typical area's width: 10 cm between areas that are 10 km across
_SLENDER = 200  # a contact's squared perimeter over its area. That of a corner is about 16, and this is 48 by 1
_INSIDE = 0.05  # of the smaller polygon's area


def contiguity(polygons: Any, rule: str, snap: float | None) -> Links:
    """Queen's neighbours come within `snap` of each other. Rook's do so in more than one point, as in spdep."""
    import shapely

    frame = polygons.geometry
    if (odd := (~frame.geom_type.isin(["Polygon", "MultiPolygon"]) | frame.is_empty).to_numpy()).any():
        raise ModelError(
            f"the map's row {polygons.index[odd.argmax()]!r} is not a polygon. Drop it, or build the graph in libpysal."
        )
    shapes = np.array(frame.array, dtype=object)
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.buffer(shapely.make_valid(shapes[broken]), 0)
    snap = _SNAP * float(np.median(np.sqrt(shapely.area(shapes)))) if snap is None else snap
    first, second = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=snap)
    first, second = first[first < second], second[first < second]
    if rule == "rook":
        is_kept = shapely.relate_pattern(shapes[first], shapes[second], "****1****")  # they share a line exactly
        rest = np.flatnonzero(~is_kept)
        is_kept[rest] = _share_a_border(shapes[first[rest]], shapes[second[rest]], snap)
        first, second = first[is_kept], second[is_kept]
    return Links(len(shapes), first, second, as_labels(polygons.index)).both_ways()


def _share_a_border(first: Array, second: Array, snap: float) -> Array:
    import shapely

    contacts = shapely.intersection(*(shapely.buffer(shapes, snap, quad_segs=2) for shapes in (first, second)))
    areas = shapely.area(contacts)
    found = (shapely.length(contacts) ** 2 > _SLENDER * areas) & (areas > 0)
    found |= areas > _INSIDE * np.minimum(shapely.area(first), shapely.area(second))
    for pair in np.flatnonzero(~found):
        own, other = (shapely.points(shapely.get_coordinates(shapes[pair])) for shapes in (first, second))
        shared = shapely.get_coordinates(own[shapely.STRtree(other).query(own, predicate="dwithin", distance=snap)[0]])
        found[pair] = len(shared) > 1 and np.ptp(shared, axis=0).max() > 2 * snap
    return np.asarray(found)
