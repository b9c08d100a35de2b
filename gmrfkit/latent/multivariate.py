"""Several outcomes on one field's structure, each with its own precision, and with a free correlation matrix."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some
from gmrfkit.latent.component import Component, Derived
from gmrfkit.latent.grouped import Kronecker, UnitPrecision
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import CORRELATION, Hyper

_MOST_GROUPS = 6


def partial_correlations(names: Sequence[str], eta: float, kind: str = "pcor") -> list[Hyper]:
    """Of each pair, given those before its first, with the priors that make up the LKJ prior."""
    if eta <= 0:
        raise ModelError(f"eta must be above 0, not {eta:g}. At 1, all correlation matrices are equally likely.")
    shapes = eta + (len(names) - 2 - np.arange(len(names))) / 2
    return [
        Hyper(f"{kind}[{names[i]},{names[j]}]", CORRELATION, make_prior("logitbeta", [shapes[i]] * 2), 0.0)
        for i, j in itertools.combinations(range(len(names)), 2)
    ]


def correlation_root(theta: Array, size: int) -> Array:
    """The Cholesky factor of the correlation matrix, after any further axes that theta has in front."""
    halves, (columns, rows) = np.zeros((*theta.shape[:-1], size, size), theta.dtype), np.triu_indices(size, 1)
    halves[..., rows, columns] = theta / 2
    left = np.cosh(halves) / np.cumprod(np.cosh(halves), axis=-1)  # of a row's length, before each entry
    return (np.tanh(halves) + np.eye(size)) * left


class Unstructured(Component):
    """Groups with a precision each, and any correlations, which have the LKJ prior det(C)^(eta - 1).

    They are given by the partial correlation `pcor[a,b]` of each pair, given the groups before a. Under that prior
    those are independent, with beta distributions (Lewandowski, Kurowicka and Joe, 2009).
    """

    def __init__(self, index: Index, *, eta: float = 1.5) -> None:
        self.nodes = index.levels()
        size, self._labels = len(self.nodes), [str(label) for label in self.nodes.labels]
        if size > len(self.nodes.fitted):
            new = some(self.nodes.labels[len(self.nodes.fitted) :])
            raise ModelError(f"unstructured groups cannot be added after the fit ({new}). Fit with rows for them.")
        if not 2 <= size <= _MOST_GROUPS:
            raise ModelError(
                f'unstructured groups must number from 2 to {_MOST_GROUPS}, not {size}. For more, use "exchangeable".'
            )
        self._pairs = list(itertools.combinations(range(size), 2))
        self._correlations = partial_correlations(self._labels, eta)
        pieces = (sp.coo_array(([1.0], ([i], [j])), shape=(size, size)) for i in range(size) for j in range(size))
        self.precision = Precision.of(*pieces)

    def take(self, precision: Hyper) -> None:
        """Give each group a precision like this one."""
        each = [replace(precision, name=self._name("prec", k), aliases=()) for k in range(self.size)]
        self.hypers = [*each, *self._correlations]

    def configure(self, options: Mapping[str, Any]) -> None:
        if "prior" in options or "param" in options:
            raise ModelError(
                "give the prior of the groups' precisions in the term itself, and eta for the correlations."
            )
        super().configure(options)

    def _name(self, kind: str, *groups: int) -> str:
        return f"{kind}[{','.join(self._labels[k] for k in groups)}]"

    def _root(self, theta: Array) -> Array:
        return correlation_root(theta[..., self.size :], self.size)

    def coefficients(self, theta: Array) -> Array:
        whitener = np.linalg.inv(self._root(theta)) * np.exp(theta[: self.size] / 2)
        return (whitener.T @ whitener).ravel()

    def log_determinant(self, theta: Array) -> Any:
        return theta[: self.size].sum() + 2 * np.log(np.cosh(theta[self.size :] / 2)).sum()

    def derived(self, thetas: Array) -> Derived:
        roots = self._root(thetas)
        each = {pair: np.sum(roots[:, pair[0]] * roots[:, pair[1]], axis=1) for pair in self._pairs}
        return {
            self._name("cor", *pair): (2 * np.arctanh(values.clip(-1 + 1e-15, 1 - 1e-15)), CORRELATION)
            for pair, values in each.items()
        }


class Multivariate(Kronecker):
    """A `field` in `Unstructured` groups, whose precisions take the place of its own. Each has that one's prior."""

    def __init__(self, field: Component, groups: Unstructured, name: str, options: Mapping[str, Any]) -> None:
        if not _has_common_precision(field):
            raise ModelError(
                "unstructured groups need a model with one precision for the whole of it. For bym, use bym2."
            )
        groups.take(field.hypers[0])
        groups.configure(options)
        super().__init__(UnitPrecision(field), groups, name)
        self._field = field

    def start(self, variance: float) -> list[float]:
        own, *shared = self._field.start(variance)
        return [*shared, *[own] * self._outer.size, *[0.0] * (len(self._outer.hypers) - self._outer.size)]

    def report_factors(self, thetas: Array) -> Array | None:
        shared, precisions = thetas[:, : self._split], thetas[:, self._split :].T[: self._outer.size]
        each: Sequence[Any] = [self._field.report_factors(np.column_stack([own, shared])) for own in precisions]
        return None if each[0] is None else np.hstack(each)

    def derived(self, thetas: Array) -> Derived:
        return self._outer.derived(thetas[:, self._split :])


def _has_common_precision(field: Component) -> bool:
    if not field.hypers or not field.hypers[0].is_precision or field.precision.shift.any():
        return False
    theta = np.sqrt(np.arange(len(field.hypers)) + 2) / 3
    return bool(
        np.allclose(field.coefficients(theta + (np.arange(len(theta)) == 0)), np.exp(1) * field.coefficients(theta))
    )
