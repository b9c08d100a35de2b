"""Neighbourhood graphs of areas."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, some
from gmrfkit.matrices import as_matrix
from gmrfkit.textfiles import fields, read_lines


class Graph:
    """Which areas are neighbours."""

    def __init__(self, size: int, sources: Array, targets: Array) -> None:
        self.labels = pd.RangeIndex(1, size + 1)
        apart = sources != targets
        edges = sp.csr_array((np.ones(apart.sum()), (sources[apart], targets[apart])), shape=(size, size))
        edges.data[:] = 1
        one_way = sp.coo_array(edges > edges.T)
        if one_way.nnz:
            a, b = self.labels[one_way.row[0]], self.labels[one_way.col[0]]
            raise ModelError(f"the graph is not symmetric: {b} is a neighbour of {a}, but {a} is not one of {b}.")
        self.adjacency = edges

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def components(self) -> Array:
        """The number of each area's connected component."""
        return connected_components(self.adjacency, directed=False)[1]

    @property
    def islands(self) -> pd.Index:
        """The areas without neighbours."""
        return self.labels[np.diff(self.adjacency.indptr) == 0]


def as_graph(source: Any) -> Graph:
    if isinstance(source, Graph):
        return source
    if isinstance(source, str | os.PathLike):
        return read_graph(source)
    matrix = sp.coo_array(as_matrix(source, "graph"))
    if matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"an adjacency matrix must be square, but this is {matrix.shape[0]} x {matrix.shape[1]}.")
    return Graph(matrix.shape[0], matrix.row, matrix.col)


def read_graph(path: str | os.PathLike[str]) -> Graph:
    """Read an R-INLA graph file, numbered from 0 or from 1."""
    lines = read_lines(path, "graph")
    with about(f"graph file {os.fspath(path)!r}"):
        numbers = [int(entry) for _, line in lines for entry in fields(line)]
        size, at, areas, sources, targets = numbers[0], 1, [], [], []
        while at < len(numbers):
            area, count = numbers[at : at + 2]
            areas.append(area)
            sources += [area] * count
            targets += numbers[at + 2 : at + 2 + count]
            at += 2 + count
        if len(areas) != size:
            raise ModelError(f"expected {size} areas, found {some(areas)}")
        return Graph(size, np.array(sources) - min(areas), np.array(targets) - min(areas))
