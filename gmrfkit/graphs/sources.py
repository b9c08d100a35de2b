"""Recognising the objects that hold a graph. Other libraries' objects are known by their attributes."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.errors import ModelError
from gmrfkit.graphs.files import read_links
from gmrfkit.graphs.links import Links
from gmrfkit.graphs.polygons import contiguity
from gmrfkit.inputs.labels import as_labels, match
from gmrfkit.inputs.matrices import as_matrix

_EDGE_COLUMNS = (("focal", "neighbor"), ("source", "target"), ("from", "to"), ("i", "j"))


def is_map(source: Any) -> bool:
    return isinstance(source, pd.DataFrame | pd.Series) and type(source).__name__.startswith("Geo")


def links_of(source: Any, rule: str = "queen", snap: float | None = None) -> Links:
    if isinstance(source, str | os.PathLike):
        return read_links(source)
    if is_map(source):
        return contiguity(source, rule, snap)
    if hasattr(source, "unique_ids") and hasattr(source, "sparse"):  # libpysal's Graph
        return replace(_adjacency(source.sparse), labels=as_labels(source.unique_ids))
    if hasattr(source, "id_order") and hasattr(source, "neighbors"):  # libpysal's W
        return _neighbours({area: source.neighbors[area] for area in source.id_order})
    if hasattr(source, "adj") and hasattr(source, "is_directed"):  # networkx
        return _neighbours(source.adj)
    if isinstance(source, Mapping | pd.Series):
        return _neighbours(dict(source.items()))
    if hasattr(source, "columns"):
        return _table(source if isinstance(source, pd.DataFrame) else pd.DataFrame(source.to_dict(as_series=False)))
    if isinstance(source, np.ndarray) and source.ndim == 2 and source.shape[1] == 2 and len(source) != 2:
        return _edges(source[:, 0], source[:, 1])
    if sp.issparse(source) or (isinstance(source, np.ndarray) and source.ndim == 2):
        return _adjacency(source)
    if isinstance(source, Sequence | np.ndarray) and all(
        np.iterable(row) and not isinstance(row, str) for row in source
    ):
        return _rows([list(row) for row in source], all(isinstance(row, tuple) for row in source))
    raise ModelError(
        f"a {type(source).__name__} like this is not a graph. Give a file, an adjacency matrix, a dict or list of "
        "neighbours, a table of edges, a libpysal or networkx graph, or a GeoDataFrame."
    )


def _adjacency(source: Any) -> Links:
    matrix = sp.coo_array(as_matrix(source, "the adjacency matrix"))
    if matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"an adjacency matrix must be square, but this is {matrix.shape[0]} x {matrix.shape[1]}.")
    return Links(matrix.shape[0], matrix.row, matrix.col)


def _neighbours(lists: Mapping[Any, Any]) -> Links:
    if odd := [area for area, others in lists.items() if isinstance(others, str) or not np.iterable(others)]:
        raise ModelError(f"the neighbours of {odd[0]!r} must be a list, which is empty for an island.")
    pairs = [(area, other) for area, others in lists.items() for other in others]
    return Links.between(lists, (pair[0] for pair in pairs), (pair[1] for pair in pairs))


def _table(table: pd.DataFrame) -> Links:
    if table.shape[0] == table.shape[1]:
        rows = as_labels(table.index)
        order = match(as_labels(table.columns), rows) if table.columns.is_unique else np.array([-1])
        if (order >= 0).all():
            is_default = isinstance(table.index, pd.RangeIndex) and table.index.start == 0
            return replace(_adjacency(table.iloc[:, order]), labels=None if is_default else rows)
        if len(table) > 3:
            links = _adjacency(table)
            return (
                replace(links, labels=as_labels(table.columns))
                if isinstance(table.index, pd.RangeIndex)
                else _mismatch()
            )
    named = {str(name).lower(): name for name in table.columns}
    ends = next(
        ([named[name] for name in pair] for pair in _EDGE_COLUMNS if set(pair) <= set(named)), list(table.columns)
    )
    if len(ends) != 2:
        raise ModelError("a table of edges needs just two columns, or two called source and target. Select them.")
    first, second = table[ends[0]], table[ends[1]]
    return _edges(first, second.where(table[named["weight"]] != 0, first) if "weight" in named else second)


def _mismatch() -> Links:
    raise ModelError("the rows and the columns of the adjacency table have different labels. Label them alike.")


def _edges(first: Any, second: Any) -> Links:
    """Each edge once or each in both directions. An island is paired with itself or with a missing value."""
    first, second = pd.Series(np.asarray(first, dtype=object)), pd.Series(np.asarray(second, dtype=object))
    table = pd.DataFrame(
        {"first": first.where(first.notna(), second), "second": second.where(second.notna(), first)}
    ).dropna()
    areas = as_labels(pd.factorize(as_labels(table.to_numpy().ravel()), sort=True)[1])
    links = Links.between(areas, table["first"], table["second"])
    return links.both_ways() if len(links.one_way()) == len(links.pairs) else links


def _rows(rows: list[list[Any]], are_tuples: bool) -> Links:
    """A list of lists is a matrix, each area's neighbours counted from 0 or from 1, or pairs of neighbours."""
    size, are_pairs = len(rows), all(len(row) == 2 for row in rows)
    entries = as_labels([entry for row in rows for entry in row])
    if size and all(len(row) == size for row in rows) and entries.dtype.kind in "bif" and (size > 2 or not are_tuples):
        return _adjacency(np.array(rows))
    readings = []
    if entries.dtype.kind == "i" or not len(entries):
        sources, targets = np.repeat(np.arange(size), [len(row) for row in rows]), entries.to_numpy(np.int64)
        for shifted in (targets, np.where(targets == 0, sources, targets - 1)):  # in R, a lone 0 marks an island
            if ((shifted >= 0) & (shifted < size)).all():
                readings.append(Links(size, sources, shifted, pd.RangeIndex(size) if shifted is targets else None))
    symmetric = [
        links for links in readings if not len(links.one_way()) and (not are_pairs or len(links.pairs) == 2 * size)
    ]
    if are_pairs and size and not symmetric and (are_tuples or not readings):
        return _edges(*zip(*rows, strict=True))
    if not readings:
        raise ModelError(f"a list of neighbours must number its {size} areas from 0 or from 1. For labels, use a dict.")
    return min(symmetric or readings, key=lambda links: len(links.one_way()))
