"""R-INLA's tools for precision matrices and graphs. `constr` is a dict of `A` and `e`, for Ax = e."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.graphs import Graph
from gmrfkit.inputs.matrices import as_matrix, as_symmetric
from gmrfkit.inputs.options import as_integer, as_numbers, as_options
from gmrfkit.latent.restricted import independent
from gmrfkit.linalg.constraints import ConstrainedFactor, Solver, Subspace
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.subspaces import null_space, unseen
from gmrfkit.runtime.memory import require_memory


def _constraints(constr: Any, size: int) -> tuple[Sparse, Array]:
    options = as_options(constr, "constr", ("A", "e"))
    if options and "A" not in options:
        raise ModelError("constr needs a matrix A.")
    matrix = as_matrix(options["A"], "A of constr") if options else sp.csr_array((0, size))
    target = as_numbers(options.get("e", 0), "e of constr")
    if matrix.shape[1] != size or len(target) not in (1, matrix.shape[0]) or not np.isfinite(target).all():
        raise ModelError(f"A of constr needs {size} columns, and e a finite number for each of its rows.")
    return matrix, target * np.ones(matrix.shape[0])


def _factorised(matrix: Sparse, rows: Sparse, target: Array) -> tuple[Pattern, ConstrainedFactor, Array]:
    """With the target of the constraints that are kept. They must hold whatever the matrix leaves free."""
    if len(target):
        kept = independent(rows, target)
        rows, target = kept.matrix, kept.target
    try:
        null = null_space(matrix)
        if free := (unseen(null, rows) if len(target) else null).shape[1]:
            raise ModelError(
                f"Q is singular in {free} direction{'s' * (free > 1)} that no constraint holds. Give constr, as in "
                "{'A': np.ones((1, n)), 'e': 0}."
            )
        pattern, values = Pattern.of(matrix)
        subspace = Subspace(rows, target, [null])
        return pattern, Solver(pattern, subspace, 3).using()(values), target
    except NotPositiveDefinite:
        raise ModelError("Q has a negative eigenvalue, so it is no precision matrix.") from None


def qinv(Q: Any, constr: Any = None) -> Sparse:
    """The covariances where Q is not 0, and so all the variances. The other entries are not computed."""
    matrix = as_symmetric(Q, "Q")
    pattern, factor, _ = _factorised(matrix, *_constraints(constr, matrix.shape[0]))
    return sp.csr_array(pattern.matrix(factor.selected_inverse()))


def qsolve(Q: Any, B: Any) -> Array:
    """The X with QX = B."""
    matrix, sides = as_symmetric(Q, "Q"), np.array(B.toarray() if sp.issparse(B) else B, dtype=float, order="C")
    if sides.ndim not in (1, 2) or len(sides) != matrix.shape[0]:
        raise ModelError(f"B needs {matrix.shape[0]} rows, as Q has.")
    return _factorised(matrix, *_constraints(None, len(sides)))[1].solve(sides)


def qsample(n: int, Q: Any, b: Any = None, mu: Any = None, constr: Any = None, seed: Any = None) -> Array:
    """`n` draws, one a column, from the density exp(-(x - mu)'Q(x - mu) / 2 + b'x)."""
    matrix, count = as_symmetric(Q, "Q"), as_integer(n, "n", 1)
    size = matrix.shape[0]
    linear, mean = (as_numbers(0 if one is None else one, name) for name, one in (("b", b), ("mu", mu)))
    if {len(linear), len(mean)} - {1, size} or not np.isfinite(np.append(linear, mean)).all():
        raise ModelError(f"b and mu need {size} finite values, one for each row of Q.")
    require_memory(32.0 * size * count, f"{count:,} draws of {size:,} nodes", "Take fewer")
    _, factor, target = _factorised(matrix, *_constraints(constr, size))
    centre = factor.solve(matrix @ np.resize(mean, size) + linear, target)
    return centre[:, None] + factor.draw(np.random.default_rng(seed).standard_normal((size, count)))


def scale_model(Q: Any, constr: Any = None) -> Sparse:
    """Q, with each connected part scaled so that the geometric mean of its variances is 1. A lone node gets a 1.

    Examples
    --------
    >>> import numpy as np
    >>> from gmrfkit import rinla
    >>> walk = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    >>> rinla.scale_model(walk, {"A": np.ones((1, 3)), "e": 0}).diagonal().round(3)
    array([0.409, 0.819, 0.409])
    """
    matrix = as_symmetric(Q, "Q")
    rows, (count, part) = _constraints(constr, matrix.shape[0])[0], connected_components(matrix, directed=False)
    factors, is_alone = np.zeros(len(part)), np.bincount(part, minlength=count)[part] == 1
    for number in np.unique(part[~is_alone]):
        own = np.flatnonzero(part == number)
        held = sp.csr_array(rows[:, own])
        held = held[np.diff(held.indptr) > 0]
        pattern, factor, _ = _factorised(sp.csr_array(matrix[own][:, own]), held, np.zeros(held.shape[0]))
        variances = factor.selected_inverse()[pattern.diagonal]
        if variances.min() <= 1e-12 * variances.max():
            raise ModelError("constr fixes a node, whose variance of 0 cannot be scaled. Use sums of nodes.")
        factors[own] = np.exp(np.log(variances).mean())
    return sp.csr_array(sp.diags_array(factors) @ matrix + sp.diags_array(is_alone * 1.0))


def graph2matrix(graph: Any) -> Sparse:
    """The adjacency matrix of anything that `gk.Graph` takes, with ones on its diagonal, as in R-INLA."""
    adjacency = Graph(graph).adjacency
    return sp.csr_array(adjacency + sp.eye_array(adjacency.shape[0]), dtype=float)
