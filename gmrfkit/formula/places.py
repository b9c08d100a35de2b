"""What a point process keeps, so that a prediction needs no more than coordinates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gmrfkit.errors import ModelError, unknown
from gmrfkit.formula.coordinates import read_coordinates, with_pixels_named
from gmrfkit.formula.syntax import Node, text
from gmrfkit.inputs.tables import Table
from gmrfkit.meshes.covariates import covariates_at
from gmrfkit.meshes.geometry import System
from gmrfkit.meshes.mesh import Mesh


@dataclass(frozen=True)
class Places:
    """The `nodes` of its coordinates, its `covariates` by name, and the `mesh` of its domain if no term has one."""

    nodes: list[Node]
    system: System
    covariates: dict[str, Any]
    mesh: Mesh | None

    def sealed(self) -> Places:
        """As it is saved: with None for each function."""
        return replace(self, covariates={name: None if callable(one) else one for name, one in self.covariates.items()})

    def completed(self, table: Table, context: Mapping[str, Any]) -> Table:
        """With the covariates that it lacks."""
        table = with_pixels_named(table, [self.nodes])
        lacking = {
            name: context.get(name, one) if one is None else one
            for name, one in self.covariates.items()
            if name not in table
        }
        if not lacking:
            return table
        for name in (name for name, one in lacking.items() if one is None):
            raise ModelError(
                f"a saved fit does not hold the function for {name}. Give that as a column, or as "
                f"context={{{name!r}: function}}."
            )

        def column(node: Node) -> Any:
            if text(node) not in table:
                raise unknown("variable", text(node), table)
            return table[text(node)]

        points, system = read_coordinates(self.nodes, table, column)
        self.system.joined(system, "the fit", "newdata")
        return Table(table.frame().assign(**covariates_at(lacking, points)))
