"""Correlated effects: several for each level, such as an intercept and a slope, with a joint prior."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.linalg import lapack

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.latent.component import Component, Derived, is_by_row
from gmrfkit.latent.grouped import repeated
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity, selection
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.priors.densities import Family, Flat, make_prior
from gmrfkit.priors.hyperparameters import CORRELATION, IDENTITY, POSITIVE, Hyper
from gmrfkit.priors.matrices import Separated, Wishart


class CorrelatedEffects(Component):
    """Each level has `order` effects, with the precision matrix W.

    As in R-INLA, `n=` counts all of them, and the index picks one: 1 to m are the first effects of the m levels,
    m + 1 to 2m the second, and so on. Or the index is the level, and `slopes=` names the columns that multiply the
    effects after the first. The prior of the first hyperparameter is that of the whole of W.
    """

    has_unordered_index = True

    def _define(self, index: Index, order: int, slopes: Any, hypers: list[Hyper], prior: str, degrees: float) -> None:
        self._order, self._is_by_row = order, slopes is not None
        if is_by_row(slopes):
            self.nodes, self.has_slopes = index.levels(), True
            self.parts = ["intercept", *(["slope"] if order == 2 else [f"slope{k}" for k in range(1, order)])]
        elif index.declared is None or len(index.declared) % order:
            raise ModelError(f"it needs slopes=, or else n=, which is {order} times the number of levels.")
        else:
            self.nodes = index.numbered(len(index.declared), "effects")
        self._levels = len(self.nodes) // (1 if self._is_by_row else order)
        entries = [sp.coo_array(([1.0], ([i], [j])), shape=(order, order)) for i in range(order) for j in range(order)]
        self.precision = Precision.of(*entries).kron(Precision.of(identity(self._levels)))
        default = (degrees, *[1.0] * order, *[0.0] * (order * (order - 1) // 2))
        joint = {
            prior: Family(partial(Wishart.of, order, self._chart), default),
            "pc.lkj": Family(partial(Separated.of, self._chart), (*[1.0] * order, 0.01, 1.5)),
        }
        none = {"none": Family(Flat, ())}
        self.hypers = [
            replace(
                hyper,
                prior=make_prior("none" if k else prior, None, none | joint),
                families=none if k else joint,
                has_joint_prior=True,
            )
            for k, hyper in enumerate(hypers)
        ]

    def _matrix(self, theta: Array) -> Array:
        """W, with any further axes of theta last."""
        raise NotImplementedError

    @staticmethod
    def _chart(matrices: Array) -> Array:
        """The inverse of `_matrix`, with a row for each of a stack of matrices."""
        raise NotImplementedError

    def _log_jacobian(self, theta: Array) -> float:
        raise NotImplementedError

    def coefficients(self, theta: Array) -> Array:
        return self._matrix(theta).ravel()

    def log_prior(self, theta: Array) -> float:
        if all(hyper.fixed for hyper in self.hypers):
            return 0.0
        of_matrix: Any = self.hypers[0].prior
        return float(of_matrix(self._matrix(theta))) + self._log_jacobian(theta)

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        if not self._is_by_row:
            return super().design(labels)
        if len(more) != self._order - 1:
            raise ModelError(f"slopes has {len(more)} columns, but the model has {self._order - 1} slopes.")
        level = selection(self.nodes.locate(labels), self._levels)
        return sp.hstack([level, *(sp.diags_array(column.to_numpy(float)) @ level for column in more)], format="csr")

    def sum_to_zero(self) -> Sparse:
        fitted = self.nodes.fitted if self._is_by_row else np.arange(self._levels)
        return repeated(self._order, sp.csr_array(np.ones((1, len(fitted)))) @ selection(fitted, self._levels))

    def derived(self, thetas: Array) -> Derived:
        covariances = np.linalg.inv(np.moveaxis(self._matrix(thetas.T), -1, 0))
        sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        found = {f"sd{k + 1}": (np.log(sds[:, k]), POSITIVE) for k in range(self._order)}
        for i, j in itertools.combinations(range(self._order), 2):
            correlation = (covariances[:, i, j] / sds[:, i] / sds[:, j]).clip(-1 + 1e-15, 1 - 1e-15)
            found[f"cor{i + 1}{j + 1}"] = 2 * np.arctanh(correlation), CORRELATION
        return found


def _hyper(name: str, scale: Any, initial: float) -> Hyper:
    in_full = name.replace("prec", "log precision").replace("cor", "logit correlation")
    return Hyper(name, scale, make_prior("flat"), initial, aliases=(in_full,))


class Correlated2(CorrelatedEffects):
    """`iid2d`: by the two marginal precisions and the correlation."""

    def __init__(self, index: Index, *, slopes: Any = None) -> None:
        hypers = [_hyper("prec1", POSITIVE, 4), _hyper("prec2", POSITIVE, 4), _hyper("cor", CORRELATION, 4)]
        self._define(index, 2, slopes, hypers, "wishart2d", 4)

    def _matrix(self, theta: Array) -> Array:
        cross = -np.tanh(theta[2] / 2) * np.exp((theta[0] + theta[1]) / 2)
        return np.cosh(theta[2] / 2) ** 2 * np.array([[np.exp(theta[0]), cross], [cross, np.exp(theta[1])]])

    @staticmethod
    def _chart(matrices: Array) -> Array:
        diagonal = matrices[:, [0, 1], [0, 1]]
        correlation = (-matrices[:, 0, 1] / np.sqrt(diagonal.prod(axis=1))).clip(-1 + 1e-12, 1 - 1e-12)
        return np.column_stack([np.log(diagonal * (1 - correlation[:, None] ** 2)), 2 * np.arctanh(correlation)])

    def log_determinant(self, theta: Array) -> Any:
        return self._levels * (theta[0] + theta[1] + 2 * np.log(np.cosh(theta[2] / 2)))

    def _log_jacobian(self, theta: Array) -> float:
        return float(1.5 * (theta[0] + theta[1]) + 4 * np.log(np.cosh(theta[2] / 2)) - math.log(2))

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance)] * 2 + [0.0]


class ByCorrelations(CorrelatedEffects):
    """By the marginal precisions, and then the correlations row by row. Not all of those make a matrix."""

    order: ClassVar[int]

    def __init__(self, index: Index, *, slopes: Any = None) -> None:
        order = self.order
        self._pairs, self._eye = np.triu_indices(order, 1), np.eye(order)
        hypers = [_hyper(f"prec{k + 1}", POSITIVE, 4) for k in range(order)]
        hypers += [_hyper(f"cor{i + 1}{j + 1}", CORRELATION, 0) for i, j in itertools.combinations(range(order), 2)]
        self._define(index, order, slopes, hypers, f"wishart{order}d", len(hypers) + 1)

    def _inverse(self, theta: Array) -> tuple[Array, Any]:
        """Of the correlation matrix, and that inverse's log determinant. A complex step is carried by hand."""
        matrix, (rows, columns) = np.zeros((self.order, self.order), theta.dtype), self._pairs
        matrix[rows, columns] = matrix[columns, rows] = np.tanh(theta[self.order :] / 2)
        root, failed = lapack.dpotrf(matrix.real + self._eye)
        if failed or not root.diagonal().min() > 1e-7:
            raise NotPositiveDefinite
        half = lapack.dtrtri(root)[0]
        inverse, log_det = half @ half.T, -2 * math.log(root.diagonal().prod())
        if theta.dtype.kind != "c":
            return inverse, log_det
        change = inverse @ matrix.imag
        return inverse - 1j * (change @ inverse), log_det - 1j * change.trace()

    def _matrix(self, theta: Array) -> Array:
        roots = np.exp(theta[: self.order] / 2)
        return roots[:, None] * roots * self._inverse(theta)[0]

    @staticmethod
    def _chart(matrices: Array) -> Array:
        covariances, (rows, columns) = np.linalg.inv(matrices), np.triu_indices(matrices.shape[1], 1)
        sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        correlations = (covariances[:, rows, columns] / sds[:, rows] / sds[:, columns]).clip(-1 + 1e-12, 1 - 1e-12)
        return np.hstack([-2 * np.log(sds), 2 * np.arctanh(correlations)])

    def log_determinant(self, theta: Array) -> Any:
        return self._levels * (theta[: self.order].sum() + self._inverse(theta)[1])

    def log_prior(self, theta: Array) -> float:
        try:
            return super().log_prior(theta)
        except NotPositiveDefinite:
            return -math.inf

    def _log_jacobian(self, theta: Array) -> float:
        precisions, correlations = theta[: self.order].tolist(), theta[self.order :].tolist()
        slopes = sum(math.log(2 * math.cosh(value / 2) ** 2) for value in correlations)
        return float((self.order + 1) * (self._inverse(theta)[1] + sum(precisions) / 2) - slopes)

    def derived(self, thetas: Array) -> Derived:
        return {f"sd{k + 1}": (-thetas[:, k] / 2, POSITIVE) for k in range(self.order)}

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance)] * self.order + [0.0] * (len(self.hypers) - self.order)


class Correlated3(ByCorrelations):
    """`iid3d`."""

    order = 3


class Correlated4(ByCorrelations):
    """`iid4d`."""

    order = 4


class Correlated5(ByCorrelations):
    """`iid5d`."""

    order = 5


class CorrelatedK(CorrelatedEffects):
    """`iidkd`: W = LL'. theta is the log of the diagonal of L, and then the entries below it, column by column."""

    def __init__(self, index: Index, *, order: int, slopes: Any = None) -> None:
        if not 2 <= order <= 6:
            raise ModelError(f"order must be from 2 to 6, not {order}.")
        hypers = [_hyper(f"theta{k + 1}", IDENTITY, 0) for k in range(order * (order + 1) // 2)]
        self._define(index, order, slopes, hypers, "wishartkd", 30)

    def _matrix(self, theta: Array) -> Array:
        order = self._order
        upper = np.zeros((order, order, *theta.shape[1:]), theta.dtype)
        upper[np.diag_indices(order)], upper[np.triu_indices(order, 1)] = np.exp(theta[:order]), theta[order:]
        return np.einsum("ki...,kj...->ij...", upper, upper)

    @staticmethod
    def _chart(matrices: Array) -> Array:
        roots, (rows, columns) = np.linalg.cholesky(matrices), np.triu_indices(matrices.shape[1], 1)
        return np.hstack([np.log(np.diagonal(roots, axis1=1, axis2=2)), roots[:, columns, rows]])

    def log_determinant(self, theta: Array) -> Any:
        return 2 * self._levels * theta[: self._order].sum()

    def _log_jacobian(self, theta: Array) -> float:
        return float(self._order * math.log(2) + (self._order + 1 - np.arange(self._order)) @ theta[: self._order])

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance) / 2] * self._order + [0.0] * (len(self.hypers) - self._order)
