"""`rgeneric`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, about
from gmrfkit.inputs.matrices import as_matrix, as_symmetric
from gmrfkit.inputs.options import as_numbers
from gmrfkit.latent.defined import Definition
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.subspaces import null_space

Function = Callable[[Array], Any]


def rgeneric(
    Q: Function,
    initial: Any = (),
    log_prior: Function | None = None,
    *,
    mu: Function | None = None,
    log_norm_const: Function | None = None,
    graph: Any = None,
    names: Sequence[str] | None = None,
) -> Definition:
    """A latent model from functions of its hyperparameters theta, an array whose entries can be any real numbers.

    The functions must be smooth, and may be called from several threads at once.

    Parameters
    ----------
    Q : function
        Gives the precision matrix, dense or sparse, whole or as its upper triangle. If it is singular, its null space
        must be the same for all theta.
    initial : array
        Where the search for theta starts.
    log_prior : function
        The joint log density of theta.
    mu : function, optional
        The field's mean. By default 0.
    log_norm_const : function, optional
        (log det Q - rank log(2 pi)) / 2. Without it, Q is factorised for each theta.
    graph : matrix, optional
        Nonzero wherever Q can be. By default, wherever it is near `initial`.
    names : list of str, optional
        Of the hyperparameters. By default theta1, theta2, and so on.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> import numpy as np
    >>> from gmrfkit import rinla
    >>> own = rinla.rgeneric(lambda t: np.exp(t[0]) * np.eye(12), [3.0], lambda t: -0.5 * (t[0] - 3) ** 2)
    >>> fit = gk.inla("y ~ belt + f(month, model=own)", gk.datasets.load("vandrivers"), "poisson")
    >>> list(fit.hyper.index)
    ['month.theta1']
    """
    with about("rgeneric"):
        start = as_numbers(initial, "initial").copy()
        names = [f"theta{k + 1}" for k in range(len(start))] if names is None else list(map(str, names))
        if not len(start) == len(names) == len(set(names)) or not np.isfinite(start).all():
            raise ModelError("it needs a finite initial value and a distinct name for each hyperparameter.")
        if not callable(Q) or not all(one is None or callable(one) for one in (log_prior, mu, log_norm_const)):
            raise ModelError("Q, log_prior, mu and log_norm_const must be functions of theta.")
        if log_prior is None and len(start):
            raise ModelError("it needs log_prior, the log density of theta.")
        # Entries that vanish at the start by chance, as a correlation's do at 0, show at a point beside it.
        near = [_whole(Q(theta)) for theta in (start.copy(), start + np.sqrt(np.arange(len(start)) + 2) / 97)]
        size = near[0].shape[0]
        linked = abs(near[0]) + abs(near[1]) + sp.eye_array(size)
        if graph is not None:
            links = abs(as_matrix(getattr(graph, "adjacency", graph), "graph"))
            if links.shape != linked.shape:
                raise ModelError(f"graph is {links.shape[0]} x {links.shape[1]}, but Q is {size} x {size}.")
            linked = linked + links + links.T
        upper = sp.coo_array(sp.triu(linked))
        keys = np.unique(upper.row.astype(np.int64) * size + upper.col)
        try:
            null = null_space(sp.csr_array(near[0] + near[1]))
        except NotPositiveDefinite:
            raise ModelError("Q has a negative eigenvalue at initial, so it is no precision matrix.") from None
        values, prior = _Values(Q, mu, log_norm_const, keys, size), _Prior(log_prior)
        if not np.isfinite(values(start.copy())[: None if log_norm_const else -1]).all() or prior(start) == -math.inf:
            raise ModelError("log_prior, mu or log_norm_const is not finite at initial.")
        return Definition(names, start, *np.divmod(keys, size), null, mu is not None, values, prior)


def _whole(value: Any) -> Sparse:
    matrix = as_matrix(value, "Q")
    if matrix.shape[0] == matrix.shape[1] and not sp.tril(matrix, -1).nnz:
        matrix = matrix + sp.triu(matrix, 1).T
    return as_symmetric(matrix, "Q")


def _one_number(value: Any, what: str) -> float:
    if len(numbers := as_numbers(value, what)) != 1:
        raise ModelError(f"{what} must return one number, not {len(numbers)}.")
    return float(numbers[0])


@dataclass(frozen=True)
class _Prior:
    function: Function | None

    def __call__(self, theta: Array) -> float:
        with np.errstate(all="ignore"):
            value = 0.0 if self.function is None else _one_number(self.function(theta.copy()), "log_prior")
        return value if math.isfinite(value) else -math.inf


@dataclass(frozen=True)
class _Values:
    """`Definition.values`. `keys` number the entries of Q, row by row."""

    precision: Function
    mean: Function | None
    log_constant: Function | None
    keys: Array
    size: int

    def __call__(self, theta: Array) -> Array:
        try:
            with np.errstate(all="ignore"):  # a search tries extreme values, and steps back from what is not finite
                entries = self._entries(self.precision(theta.copy()))
                linear = np.empty(0) if self.mean is None else self._linear(entries, self.mean(theta.copy()))
                if self.log_constant is None:
                    return np.concatenate([entries, linear, [math.nan]])
                constant = _one_number(self.log_constant(theta.copy()), "log_norm_const")
                return np.concatenate([entries, linear, [constant if math.isfinite(constant) else -math.inf]])
        except np.linalg.LinAlgError:
            raise NotPositiveDefinite from None

    def _entries(self, matrix: Any) -> Array:
        if not sp.issparse(matrix):
            matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        if matrix.shape != (self.size, self.size):
            raise ModelError(f"the Q of rgeneric changes its shape, from {self.size} rows to {matrix.shape}.")
        if sp.issparse(matrix):
            entries = matrix.tocoo()
            rows, columns, values = entries.row, entries.col, entries.data
        else:
            rows, columns = np.nonzero(matrix)
            values = matrix[rows, columns]
        if not np.isfinite(values).all():
            raise NotPositiveDefinite
        kept = (rows <= columns) & (values != 0)
        keys = rows[kept].astype(np.int64) * self.size + columns[kept]
        places = np.searchsorted(self.keys, keys)
        values, is_known = values[kept], self.keys[places] == keys
        is_rounding = np.abs(values) < 1e-12 * np.abs(values).max(initial=0)  # as an inverse leaves
        if len(stray := keys[~is_known & ~is_rounding]):
            row, column = divmod(int(stray[0]), self.size)
            raise ModelError(
                f"the Q of rgeneric has an entry at [{row}, {column}], which is 0 near initial. Give graph=, a matrix "
                "that is nonzero wherever Q can be."
            )
        return np.bincount(places, values * is_known, len(self.keys))

    def _linear(self, entries: Array, given: Any) -> Array:
        """Q m, and m'Q m."""
        mean, (rows, columns) = as_numbers(given, "mu"), np.divmod(self.keys, self.size)
        if len(mean) not in (0, 1, self.size):
            raise ModelError(f"the mu of rgeneric has {len(mean)} values, but Q has {self.size} rows.")
        mean = np.resize(mean, self.size)
        pull = np.bincount(rows, entries * mean[columns], self.size)
        pull += np.bincount(columns, entries * (rows != columns) * mean[rows], self.size)
        return np.append(pull, pull @ mean)
