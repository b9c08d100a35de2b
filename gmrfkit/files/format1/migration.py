"""From the content of a file of format 1 to that of today's format."""

from __future__ import annotations

from typing import Any

import numpy as np

from gmrfkit.files.format1 import defaults
from gmrfkit.files.format1.expressions import Record, ReleasedReader
from gmrfkit.formula import responses
from gmrfkit.formula.assembly import Assembly
from gmrfkit.formula.recipe import Recipe
from gmrfkit.formula.structure import Structure, sides
from gmrfkit.formula.syntax import Node, Operation
from gmrfkit.inputs.columns import as_numeric, rows_in
from gmrfkit.inputs.tables import Table


def migrated(content: dict[str, Any]) -> tuple[Recipe, dict[str, Any]]:
    """The recipe, and the rest of the content."""
    given, record = content["specification"], Record(**content["record"])
    left, right = sides(given["formula"])
    table = Table(record.columns)
    table.labels, table.is_frame = record.labels, record.labels is not None
    if table.labels is None:
        table.count_rows(rows_in(ReleasedReader(Table({}), record).column(responses.response_parts(left)[0])))
    reader = ReleasedReader(table, record)
    families = [one.name for one in responses.likelihoods(given["family"], given["control_family"]).values()]
    asked = {model: options for name in families for model, options in defaults.TERM_DEFAULTS.get(name, {}).items()}
    structure = Structure.of(left, _nested(right), reader, asked)
    arguments = responses.row_arguments(given["by_row"], reader)
    reading = structure.read(reader, arguments.get("offset"))
    assembly = Assembly(
        given["family"],
        given["control_family"],
        structure.latent,
        reading,
        responses.response_columns(left, reader),
        arguments,
        defaults.coefficients(reading.fixed.names, given["control_fixed"], structure.linear, families),
        None if given["link"] is None else as_numeric(given["link"], "link", reader.labels),
        given.get("scaled_on") or len(reader.labels),
    )
    by_row = {key: None if np.ndim(value) else value for key, value in given["by_row"].items()}
    if "approximation" in content:
        content["approximation"]["warnings"] = content["approximation"].pop("doubts")
    return Recipe.of(given["formula"], by_row, structure, record, defaults.settled(assembly)), content


def _nested(node: Node) -> Node:
    """Between terms, a %in% b was b / a, and bound no tighter than * does."""
    match node:
        case Operation("*" | "/" as operator, (left, Operation("%in%", (inner, outer)))):
            return _nested(Operation("%in%", (Operation(operator, (left, inner)), outer)))
        case Operation("%in%", operands):
            return Operation("/", tuple(Operation("(", (_nested(one),)) for one in reversed(operands)))
        case Operation("+" | "-" | "*" | "/" | ":" | "(" | "^" | "**" as operator, operands):
            return Operation(operator, tuple(map(_nested, operands)))
    return node
