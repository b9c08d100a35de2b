"""Matrices as users hold them: sparse, dense, R-INLA's list of i, j and values, or a file."""

from __future__ import annotations

import inspect
import io
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_numbers, as_options
from gmrfkit.inputs.text_files import fields, numbered_lines, read_text

MOST_ROWS = 50_000_000


def as_matrix(value: Any, what: str) -> Sparse:
    """A sparse copy of a sparse or dense matrix. A vector is one row."""
    try:
        source = value if sp.issparse(value) else np.atleast_2d(np.asarray(value, dtype=float))
        matrix = sp.csr_array(source, dtype=float, copy=True)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a matrix of numbers, not a {type(value).__name__} like this one.") from None
    if not np.isfinite(matrix.data).all():
        raise ModelError(f"{what} has missing or infinite entries. Replace them.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def as_symmetric(value: Any, what: str) -> Sparse:
    """A symmetric matrix. Triplets, in a list or a file, may hold one triangle or both."""
    if isinstance(value, str | os.PathLike):
        matrix = _read(value, what)
    elif isinstance(value, Mapping):
        parts = as_options(value, what, ("i", "j", "values", "x", "Cij"))
        values = [parts[key] for key in ("values", "x", "Cij") if key in parts]
        if "i" not in parts or "j" not in parts or len(values) != 1:
            raise ModelError(f"{what} as a list needs i, j and values.")
        matrix = _from_triplets(*(as_numbers(part, what) for part in (parts["i"], parts["j"], values[0])), what=what)
    else:
        matrix = as_matrix(value, what)
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(f"{what} must be square, but it is {matrix.shape[0]} x {matrix.shape[1]}.")
    gap = sp.coo_array(matrix - matrix.T)
    if gap.nnz and np.abs(gap.data).max() > 1e-7 * np.abs(matrix.data).max():
        worst = np.abs(gap.data).argmax()
        i, j = sorted((gap.row[worst], gap.col[worst]))
        raise ModelError(
            f"{what} is not symmetric: entry ({i + 1}, {j + 1}) is {matrix[i, j]:g} and entry ({j + 1}, {i + 1}) is "
            f"{matrix[j, i]:g}. Give both triangles, with equal values."
        )
    return sp.csr_array((matrix + matrix.T) / 2)


def _from_triplets(i: Array, j: Array, values: Array, *, what: str) -> Sparse:
    if not len(values):
        raise ModelError(f"{what} has no entries. Each is a row, a column and a value.")
    if not len(i) == len(j) == len(values):
        raise ModelError(f"{what} needs i, j and values of one length, not {len(i)}, {len(j)} and {len(values)}.")
    places = np.stack([i, j])
    if not ((places >= 0) & (places <= MOST_ROWS) & (places == np.round(places))).all():
        raise ModelError(f"the rows and columns of {what} must be whole numbers from 1 (or 0) to {MOST_ROWS:,}.")
    rows, columns = places.astype(np.int64) - (places.min() > 0)
    size = int(max(rows.max(), columns.max())) + 1
    keys, counts = np.unique(rows * size + columns, return_counts=True)
    if counts.max() > 1:
        row, column = np.add(divmod(keys[counts.argmax()], size), places.min() > 0)
        raise ModelError(f"{what} lists the entry ({row}, {column}) more than once. Keep one.")
    matrix = as_matrix(sp.coo_array((values, (rows, columns)), shape=(size, size)), what)
    if (rows >= columns).all() or (rows <= columns).all():
        matrix = matrix + matrix.T - sp.diags_array(matrix.diagonal())
    return matrix


def _read(path: str | os.PathLike[str], what: str) -> Sparse:
    lines, name = numbered_lines(read_text(path, what)), f"{what} file {os.fspath(path)!r}"
    if lines and lines[0][1].startswith("%%MatrixMarket"):
        from scipy.io import mmread

        sizes = next((fields(line) for _, line in lines if not line.startswith("%")), [])
        claimed = [int(size) for size in sizes if size.isdecimal()]
        entries = claimed[2] if len(claimed) > 2 else math.prod(claimed) // 2
        if max(claimed[:2], default=0) > MOST_ROWS or entries > len(lines):
            raise ModelError(
                f"the {name} announces the size {' '.join(sizes)}, but has {len(lines):,} lines. Check it."
            )
        kind = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}  # from SciPy 1.15
        try:
            return as_matrix(mmread(io.StringIO("\n".join(line for _, line in lines) + "\n"), **kind), what)
        except (ValueError, OverflowError) as error:
            raise ModelError(f"the {name} is not valid Matrix Market: {error}") from None
    triplets: list[list[float]] = []
    for number, line in lines:
        try:
            triplet = [float(entry) for entry in fields(line)]
        except ValueError:
            if not triplets and not fields(line)[0][0].isdigit():  # a title or a header
                continue
            triplet = []
        if len(triplet) != 3:
            raise ModelError(f"line {number} of the {name} should be a row, a column and a value, not {line[:60]!r}.")
        triplets.append(triplet)
    return _from_triplets(*np.reshape(triplets, (-1, 3)).T, what=f"the {name}")
