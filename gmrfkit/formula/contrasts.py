"""The argument `contrasts`: R's codings of a factor."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError
from gmrfkit.formula.transforms import formulaics
from gmrfkit.inputs.matrices import as_matrix
from gmrfkit.inputs.options import as_choice

_CODINGS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS")


def read_contrast(coding: Any) -> Any:
    """A coding's name, or a matrix with a row for each level."""
    return as_choice(coding, "coding", _CODINGS) if isinstance(coding, str) else as_matrix(coding, "it").toarray()


def coded(column: pd.Series, coding: Any) -> Any:
    """The factor, as formulaic takes one with this coding."""
    count = len(column.cat.categories)
    if isinstance(coding, str):
        named = getattr(formulaics("contr"), coding.removeprefix("contr."))()
        if coding not in ("contr.sum", "contr.helmert"):
            return formulaics("C")(column, named)
        coding = np.asarray(named.get_coding_matrix(list(range(count))))  # as in R, their columns go by number
    matrix = coding.T if len(coding) == 1 else coding
    if len(matrix) != count or np.linalg.matrix_rank(np.column_stack([np.ones(count), matrix])) <= matrix.shape[1]:
        raise ModelError(
            f"the matrix needs a row for each of the {count} levels that the data have, and columns that are "
            f"independent of each other and of a constant. It is {len(matrix)} x {matrix.shape[1]}."
        )
    if matrix.shape[1] < count - 1:  # R fills it up with orthogonal columns
        whole = np.linalg.qr(np.column_stack([np.ones(count), matrix]), mode="complete")[0]
        matrix = np.column_stack([matrix, whole[:, matrix.shape[1] + 1 :]])
    return formulaics("C")(column, formulaics("contr").custom(matrix))
