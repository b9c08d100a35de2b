"""R-INLA's matrices between a model's effects and its observations: `control.predictor`'s `A`, and `A.local`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Sparse
from gmrfkit.errors import ModelError
from gmrfkit.formula.evaluation import ColumnReader, Memory
from gmrfkit.formula.structure import Reading
from gmrfkit.formula.syntax import Node, names_in, text
from gmrfkit.formula.terms import LatentTerm
from gmrfkit.inputs.columns import rows_in
from gmrfkit.inputs.tables import Table
from gmrfkit.latent.component import Component
from gmrfkit.latent.matern import OutsideMesh, mesh_field


@dataclass(frozen=True)
class Projection:
    """`A`, and the `labels` of its rows."""

    matrix: Sparse
    labels: pd.Index


def readers(
    matrix: Sparse, data: Any, outer: Sequence[Mapping[str, Any]], response: Sequence[Node]
) -> tuple[ColumnReader, ColumnReader]:
    """For the observations, which are the rows of A, and for the effects, which are its columns."""
    found = []
    for count in matrix.shape:
        table = Table(data, set().union(*map(names_in, response)))
        if table.is_frame and len(table.count_rows()) != count:
            if len(table.count_rows()) not in matrix.shape:
                raise _misfit(matrix, f"the data have {len(table.count_rows())} rows")
            table = Table({})
        found.append(ColumnReader(table, outer, Memory(len(table.count_rows(count))), "fit"))
    if (rows := rows_in(found[0].column(response[0]))) not in (None, matrix.shape[0]):
        raise _misfit(matrix, f"the response {text(response[0])} has {rows} rows")
    return found[0], found[1]


def _misfit(matrix: Sparse, problem: str) -> ModelError:
    return ModelError(
        f"A of control_predictor is {matrix.shape[0]} x {matrix.shape[1]}, but {problem}. It needs a row for each "
        "observation, and a column for each row of the covariates and indices."
    )


def term_design(term: LatentTerm, reading: Reading, component: Component, is_new: bool) -> Sparse:
    """With its `A.local`, which has a column for each row of the term's table."""
    rows = reading.terms[term.name]
    try:
        design = rows.design(component)
    except OutsideMesh as error:
        field, points = mesh_field(component), np.column_stack(rows.loadings)[rows.present]
        assert field is not None
        raise field.mesh._outside(points, error.lost, reading.labels[rows.present]) from None
    if (matrix := term.options.get("A.local")) is None:
        return design
    if is_new:
        raise ModelError("A.local says nothing of new rows. Fit with rows for them, whose response is NaN.")
    if "weights" in term.nodes:
        raise ModelError("A.local is not implemented beside weights. Multiply its rows by them.")
    shape = design.shape[0], component.size if component.readout is None else component.readout.shape[0]
    if matrix.shape != shape:
        raise ModelError(
            f"A.local is {matrix.shape[0]} x {matrix.shape[1]}, but there are {shape[0]} rows and the term has "
            f"{shape[1]} nodes. Correct it; or declare the nodes, with values=, n=, ngroup= or nrep=."
        )
    return sp.csr_array(design + (matrix if component.readout is None else matrix @ component.readout))
