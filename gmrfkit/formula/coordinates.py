"""The coordinates of a term on a mesh: which arguments of `f()` they are, and their values in some rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, rows_named
from gmrfkit.formula.evaluation import Reader
from gmrfkit.formula.syntax import Call, Name, Node, names_in, text
from gmrfkit.inputs.columns import as_numeric
from gmrfkit.inputs.tables import Table
from gmrfkit.latent import COMPONENTS
from gmrfkit.latent.matern import MeshField
from gmrfkit.meshes.geometry import MARK, System, is_geometry, lonlat_order, point_coordinates

AXES = ("x", "y")  # the keys of a term's `nodes`. A geometry or a matrix is "x" alone


def is_on_a_mesh(model: Any) -> bool:
    kind = COMPONENTS.get(model.lower()) if isinstance(model, str) else model
    return isinstance(kind, type) and issubclass(kind, MeshField)


def count_coordinates(call: Call, options: Mapping[str, Any], reader: Reader, calls: Sequence[Call]) -> int:
    """How many of the first arguments are coordinates. A copy has as many as the term among `calls` that it copies."""
    if isinstance(target := options.get("copy"), str):
        for other in (others := [one for one in calls if one is not call and one.arguments]):
            names = [text(node) for node in other.arguments]
            if any(f"{target}:".startswith(":".join(names[:k]) + ":") for k in (1, 2)):
                own = {key: node for key, node in other.keywords.items() if key in ("model", "mesh", "copy")}
                count = count_coordinates(other, reader.options(other, own), reader, others)
                if count and f"{target}:".startswith(":".join(names[:count]) + ":"):
                    return count
        return 0
    if not is_on_a_mesh(options.get("model")):
        return 0
    if len(call.arguments) == 1 or getattr(options.get("mesh"), "dimension", 2) == 1:
        return 1
    first = call.arguments[0]
    is_pair = _geometry(first, reader.table) is not None or _pair(first)[0] in reader.table
    return 1 if is_pair or np.ndim(reader.column(first)) == 2 else 2


def in_order(nodes: Sequence[Node]) -> dict[str, Node]:
    """Longitude first, if the names tell."""
    order = lonlat_order([text(node) for node in nodes]) or range(len(nodes))
    return {axis: nodes[place] for axis, place in zip(AXES, order, strict=False)}


def _pair(node: Node) -> list[str]:
    """The columns that stand in for a geometry or a matrix."""
    return [f"{text(node)}[{number}]" for number in (1, 2)]


def _geometry(node: Node, table: Table) -> Any:
    if not isinstance(node, Name) or node.name not in table:
        return None
    held = table.held(node.name)
    first = next(iter(held), None) if getattr(held, "dtype", None) == np.dtype(object) else None
    return held if is_geometry(held) or hasattr(first, "geom_type") else None


def read_coordinates(nodes: Sequence[Node], table: Table, column: Callable[[Node], Any]) -> tuple[Array, System]:
    """A row for each of the table's, which is all NaN where the term is absent."""
    labels, first, system = table.count_rows(), nodes[0], table.attrs.get("system", System())
    if (geometries := _geometry(first, table)) is not None:
        return point_coordinates(table.aligned(geometries, text(first)), text(first)), System.of(geometries)
    if _pair(first)[0] in table:
        columns = [(name, table[name]) for name in _pair(first)]
    else:
        values = [
            table[text(one)] if text(one) in table and not isinstance(one, Name) else column(one) for one in nodes
        ]
        parts = list(np.asarray(values[0]).T) if np.ndim(values[0]) == 2 else values
        if len(parts) > 2:
            raise ModelError(f"{text(first)} has {len(parts)} columns. Give one or two coordinates.")
        columns = [(text(nodes[min(k, len(nodes) - 1)]), part) for k, part in enumerate(parts)]
    points = np.column_stack([as_numeric(values, f"the coordinate {name}", labels) for name, values in columns])
    for (name, _), lost in zip(columns, np.isnan(points).T & ~np.isnan(points).all(axis=1), strict=True):
        if lost.any():
            raise ModelError(
                f"the coordinate {name} is missing in {rows_named(labels, lost)}. Fill it in, or drop them."
            )
    return points, system


def with_coordinates(frame: pd.DataFrame, nodes: Sequence[Node], points: Array) -> pd.DataFrame:
    """With the `points` under the names that `read_coordinates` looks for."""
    names = [text(node) for node in nodes] if len(nodes) == points.shape[1] else _pair(nodes[0])
    return frame.assign(**dict(zip(names, points.T, strict=True)))


def with_pixels_named(table: Table, places: Sequence[Sequence[Node]]) -> Table:
    """Pixels do not know what a formula calls its coordinates. If all its `places` are the same, they get that name."""
    marked = table.attrs.get(MARK, ())
    if not marked or not all(name in table for name in marked) or not places or any(one != places[0] for one in places):
        return table
    used = set().union(*map(names_in, places[0]))
    if used <= set(table) and not used <= set(marked):
        return table
    frame = table.frame()
    return Table(with_coordinates(frame, places[0], frame[list(marked)].to_numpy()))
