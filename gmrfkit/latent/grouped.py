"""`group` and `replicate`: a Kronecker product round any component."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, some
from gmrfkit.latent.component import Component, Constraints, Derived, Wrapper
from gmrfkit.latent.independent import Independent
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity, selection
from gmrfkit.linalg.subspaces import anchors
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import Hyper, Scale


def repeated(count: int, matrix: Sparse) -> Sparse:
    return sp.kron(identity(count), matrix, format="csr")


def in_blocks(rows: Sparse, blocks: Array, count: int) -> Sparse:
    """Move each row into its own of `count` blocks of columns."""
    rows = sp.csr_array(rows)
    columns = rows.indices + rows.shape[1] * np.repeat(blocks.astype(np.int64), np.diff(rows.indptr))
    return sp.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], count * rows.shape[1]))


class Kronecker(Wrapper):
    """Q = Q(outer) x Q(inner), with inner's nodes fastest, and each one's constraints at each node of the other.

    Outer's index is the last that `design` is given. Its hyperparameters follow inner's, after `prefix`.
    """

    def __init__(self, inner: Component, outer: Component, outer_name: str, prefix: str = "") -> None:
        super().__init__(inner)
        if outer.parts or outer.readout is not None:
            raise ModelError("that model cannot link groups, since it has more than one value for each.")
        self._outer, self._outer_name, self._split = outer, outer_name, len(inner.hypers)
        self.hypers = [*inner.hypers, *(replace(hyper, name=prefix + hyper.name) for hyper in outer.hypers)]
        self.precision, self.rank = outer.precision.kron(inner.precision), outer.rank * inner.rank
        self.log_flat_volume *= outer.rank
        others = selection(np.setdiff1d(np.arange(inner.size), anchors(inner.null_space)), inner.size).T
        self.null_space = sp.csc_array(
            sp.hstack([repeated(outer.size, inner.null_space), sp.kron(outer.null_space, others)])
        )
        self.constraints = _crossed_constraints(inner, outer)
        slow, fast = np.divmod(np.arange(self.size), inner.size)
        self.bundles = (
            None if type(getattr(outer, "inner", outer)) is Independent else fast if inner.size > outer.size else slow
        )
        if inner.readout is not None:
            self.readout = repeated(outer.size, inner.readout)

    def coefficients(self, theta: Array) -> Array:
        return np.outer(
            self._outer.coefficients(theta[self._split :]), self.inner.coefficients(theta[: self._split])
        ).ravel()

    def log_determinant(self, theta: Array) -> Any:
        inner, outer = (
            self.inner.log_determinant(theta[: self._split]),
            self._outer.log_determinant(theta[self._split :]),
        )
        return self._outer.rank * inner + self.inner.rank * outer

    def log_prior(self, theta: Array) -> float:
        return self.inner.log_prior(theta[: self._split]) + self._outer.log_prior(theta[self._split :])

    def adopt(self, hypers: Sequence[Hyper]) -> None:
        self.inner.adopt(hypers[: self._split])
        self._outer.adopt(hypers[self._split :])
        self.hypers = hypers

    def start(self, variance: float) -> list[float]:
        return [*self.inner.start(variance), *self._outer.start(1.0)]

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        return in_blocks(self.inner.design(labels, *more[:-1]), self._outer.nodes.locate(more[-1]), self._outer.size)

    def labels(self, name: str) -> pd.Index:
        return crossed(self._outer.nodes.labels.rename(self._outer_name), self.inner.labels(name))

    def report_factors(self, thetas: Array) -> Array | None:
        factors = self.inner.report_factors(thetas[:, : self._split])
        return None if factors is None else np.tile(factors, self._outer.size)

    def derived(self, thetas: Array) -> Derived:
        return self.inner.derived(thetas[:, : self._split])


def _crossed_constraints(inner: Component, outer: Component) -> Constraints | None:
    """Outer's, whose targets must be 0, make inner's redundant at one node for each."""
    parts, nodes = [], np.arange(outer.size)
    if outer.constraints:
        rows = sp.kron(outer.constraints.matrix, identity(inner.size), format="csr")
        parts.append((rows, np.zeros(rows.shape[0])))
        nodes = np.setdiff1d(nodes, anchors(outer.constraints.matrix.T))
    if inner.constraints:
        rows = sp.kron(selection(nodes, outer.size), inner.constraints.matrix, format="csr")
        parts.append((rows, np.tile(inner.constraints.target, len(nodes))))
    if not parts:
        return None
    return Constraints(sp.csr_array(sp.vstack([rows for rows, _ in parts])), np.concatenate([e for _, e in parts]))


def crossed(slow: pd.Index, fast: pd.Index) -> pd.MultiIndex:
    """Every label of `slow` with every one of `fast`, which may have several levels."""
    many = fast if isinstance(fast, pd.MultiIndex) else pd.MultiIndex([fast], [np.arange(len(fast))], names=[fast.name])
    codes = [np.repeat(np.arange(len(slow)), len(many)), *(np.tile(own, len(slow)) for own in many.codes)]
    return pd.MultiIndex([slow, *many.levels], codes, names=[slow.name, *many.names])


class UnitPrecision(Wrapper):
    """A component with its first hyperparameter, the precision, held at 1 and out of sight."""

    def __init__(self, inner: Component) -> None:
        super().__init__(inner)
        self.hypers = inner.hypers[1:]

    def coefficients(self, theta: Array) -> Array:
        return self.inner.coefficients(np.append(0, theta))

    def log_determinant(self, theta: Array) -> Any:
        return self.inner.log_determinant(np.append(0, theta))

    def log_prior(self, theta: Array) -> float:
        return Component.log_prior(self, theta)

    def adopt(self, hypers: Sequence[Hyper]) -> None:
        self.hypers = hypers

    def start(self, variance: float) -> list[float]:
        return self.inner.start(variance)[1:]

    def report_factors(self, thetas: Array) -> Array | None:
        return self.inner.report_factors(np.column_stack([np.zeros(len(thetas)), thetas]))


class Exchangeable(Component):
    """Groups with unit variance and one correlation rho between any two, which lies above -1 / (n - 1)."""

    def __init__(self, index: Index) -> None:
        self.nodes = index.levels()
        size = len(self.nodes)
        if size > len(self.nodes.fitted):
            new = some(self.nodes.labels[len(self.nodes.fitted) :])
            raise ModelError(f"exchangeable groups cannot be added after the fit ({new}). Fit with rows for them.")
        if size < 2:
            raise ModelError("exchangeable groups need at least 2 distinct values.")
        # R-INLA's internal value is log((1 + (n - 1) rho) / (1 - rho)).
        self.hypers = [Hyper("rho", Scale(-1 / (size - 1), 1, np.log(size - 1)), make_prior("normal", (0, 0.2)), 1.0)]
        self.precision = Precision.of(identity(size), np.full((size, size), 1 / size))

    def _eigenvalues(self, theta: Array) -> tuple[Any, Any]:
        """Of Q, for the contrasts and for the mean."""
        contrasts = (np.exp(theta[0]) + self.size - 1) / self.size
        return contrasts, contrasts * np.exp(-theta[0])

    def coefficients(self, theta: Array) -> Array:
        contrasts, mean = self._eigenvalues(theta)
        return np.array([contrasts, mean - contrasts])

    def log_determinant(self, theta: Array) -> Any:
        contrasts, mean = self._eigenvalues(theta)
        return (self.size - 1) * np.log(contrasts) + np.log(mean)
