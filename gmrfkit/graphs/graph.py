"""The graph of a map."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some, unknown
from gmrfkit.graphs.links import Links
from gmrfkit.graphs.sources import is_map, links_of
from gmrfkit.inputs.labels import as_labels
from gmrfkit.inputs.map_files import is_map_file, read_map
from gmrfkit.inputs.options import as_choice, as_number
from gmrfkit.inputs.tables import aligned


class Graph:
    """Which areas are neighbours. `graph=` in a formula takes one of these, or anything that makes one.

    Weights are not used: any nonzero entry makes two areas neighbours, and an area is never its own.

    Parameters
    ----------
    source
        The path of a file that `read_graph` reads; a sparse or dense adjacency matrix; a dict or list of neighbours; a
        table of edges; a libpysal `W` or `Graph`; a networkx graph; or a GeoDataFrame.
    labels : sequence or str, optional
        The areas' labels, in the source's order, or the column of a GeoDataFrame that holds them.
    symmetrize : bool
        Make two areas neighbours if either names the other. Otherwise a one-way link is an error.
    contiguity : {"queen", "rook"}
        Whether polygons that touch only at a corner are neighbours ("queen") or not.
    snap : float, optional
        Polygons this near, in the map's units, touch. By default 1e-5 of the width of a typical area.

    Attributes
    ----------
    labels : Index
        A file's own ids; 1 to n if the source has none.
    adjacency : sparse array

    Examples
    --------
    >>> import gmrfkit as gk
    >>> gk.Graph({"a": ["b"], "b": ["a", "c"], "c": ["b"], "d": []})
    Graph of 4 areas and 2 edges, in 2 components (sizes 3, 1); 1 island: 'd'
    """

    def __init__(
        self,
        source: Any,
        labels: Any = None,
        *,
        symmetrize: bool = False,
        contiguity: str = "queen",
        snap: float | None = None,
    ) -> None:
        contiguity = as_choice(contiguity, "contiguity", ("queen", "rook"))
        snap = None if snap is None else as_number(snap, "snap", 0)
        # A file's rows are in no order that its user knows, so a column has to say which area each is.
        self._file: str = (
            source._file if isinstance(source, Graph) else os.fspath(source) if is_map_file(source) else ""
        )
        self._file *= labels is None
        source = read_map(source) if is_map_file(source) else source
        self._shapes: Any = source._shapes if isinstance(source, Graph) else source.geometry if is_map(source) else None
        links = source._links if isinstance(source, Graph) else links_of(source, contiguity, snap)
        if not links.size:
            raise ModelError("the graph has no areas.")
        # A map's other columns may hold the labels that the data use.
        self._columns: dict[str, Any] = dict(source._columns) if isinstance(source, Graph) and labels is None else {}
        if is_map(source) and isinstance(source, pd.DataFrame) and labels is None:
            self._columns = {
                str(name): column.to_numpy(copy=True) for name, column in source.items() if name != source.geometry.name
            }
        if labels is not None:
            links = Links(links.size, links.sources, links.targets, _checked(labels, source, links.size))
        self._links: Links = links.both_ways() if symmetrize else links
        self.labels = pd.RangeIndex(1, links.size + 1) if links.labels is None else links.labels
        if len(one_way := self._links.one_way()):
            first, second = (some([self.labels[area]]) for area in divmod(int(one_way[0]), links.size))
            raise ModelError(
                f"the graph is not symmetric: {second} is a neighbour of {first}, but {first} is not one of {second} "
                f"({len(one_way)} such pairs). To make them mutual, pass gk.Graph(source, symmetrize=True)."
            )
        pairs = self._links.pairs
        self.adjacency = sp.csr_array((np.ones(len(pairs)), np.divmod(pairs, links.size)), shape=(links.size,) * 2)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_shapes": None}  # they serve the command line's maps alone, and can be large

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def components(self) -> Array:
        """The number of each area's connected component, from 0."""
        return connected_components(self.adjacency, directed=False)[1]

    @property
    def islands(self) -> pd.Index:
        """The labels of the areas without neighbours."""
        return self.labels[np.diff(self.adjacency.indptr) == 0]

    def _keeping(self, names: set[str]) -> Graph:
        """Forget the map's columns that are not among `names`."""
        if self._file and not names & self._columns.keys():
            raise ModelError(
                f"no column of {self._file!r} has the name of the term's index; they are {some(self._columns)}. Give "
                f'both one name, or write graph=read_graph("{self._file}", labels="...") with the column of its labels.'
            )
        self._columns = {name: column for name, column in self._columns.items() if name in names}
        return self

    def _own_labels(self, column: str) -> pd.Index | None:
        """The labels to match with the data's column of this name; None if the areas only have places."""
        if column in self._columns:
            return _checked(self._columns[column], None, len(self))
        if self._file:
            raise ModelError(
                f"{self._file!r} has no column {column!r}. Index the term by the name of one of its columns."
            )
        return None if self._links.labels is None else _checked(self.labels, None, len(self))

    def __repr__(self) -> str:
        return self._described(self.labels)

    def _described(self, labels: pd.Index) -> str:
        sizes = sorted(np.bincount(self.components).tolist(), reverse=True)
        islands = labels[np.diff(self.adjacency.indptr) == 0]
        parts = "1 component" if len(sizes) == 1 else f"{len(sizes)} components (sizes {some(sizes)})"
        alone = f"{len(islands)} island{'s' * (len(islands) > 1)}: {some(islands)}" if len(islands) else "no islands"
        return f"Graph of {len(self):,} areas and {self.adjacency.nnz // 2:,} edges, in {parts}; {alone}"


def _checked(labels: Any, source: Any, size: int) -> pd.Index:
    if isinstance(labels, str):
        if labels not in getattr(source, "columns", ()):
            raise unknown("column of the map", labels, getattr(source, "columns", ()))
        labels = source[labels]
    elif is_map(source):
        labels = aligned(labels, source.index, "labels")
    if len(labels) != size or pd.isna(pd.Series(labels)).any():
        raise ModelError(
            f"the graph has {size} areas, and needs a label for each, but has {pd.Series(labels).count()}."
        )
    labels = as_labels(labels)
    if not labels.is_unique:
        twice = some(labels[labels.duplicated()].unique())
        raise ModelError(
            f"the graph has {twice} more than once. Give each area one row, as GeoDataFrame.dissolve does."
        )
    return labels


def read_graph(path: str | os.PathLike[str], labels: Any = None) -> Graph:
    """Read a graph, or find one from a file's polygons.

    Parameters
    ----------
    path : str or path
        An R-INLA graph file, in text or binary and numbered from 0 or from 1; a GAL or GWT file; or polygons, in a
        GeoPackage, a shapefile (also zipped), GeoJSON or FlatGeobuf.
    labels : str or sequence, optional
        The column of the polygons that names the areas. By default the one that is called like the term's index.

    Returns
    -------
    Graph
    """
    return Graph(path, labels)
