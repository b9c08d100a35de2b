"""Neighbourhood graphs of areas, from files and from the objects that users hold them in."""

from gmrfkit.graphs.graph import Graph, read_graph

__all__ = ["Graph", "read_graph"]
