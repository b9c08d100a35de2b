"""Several effects for each level, as lme4's (1 + x | g) has them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.latent.component import Component, Derived
from gmrfkit.latent.grouped import repeated
from gmrfkit.latent.multivariate import correlation_root, partial_correlations
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity, selection
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import CORRELATION, POSITIVE, Hyper, precision, scaled_pc_prior

_FAR = 3.0  # sds of a covariate between its mean and 0


class Effects(Component):
    """`effects`: each level has a coefficient for each of the columns that are named in `of`.

    Each kind of coefficient has a precision, and their correlations have the LKJ prior with `eta`. A covariate that
    lies far from 0, as a year does, would make an intercept at 0 huge, and all but a multiple of the slope. The prior
    is then about the intercept at that covariate's mean, and the intercept at 0 is derived from it.
    """

    has_unordered_index = True
    follows_the_data = has_slopes = True
    refuses = ("extraconstr",)

    def __init__(self, index: Index, *, of: Any, correlated: bool = True, eta: float = 1.5) -> None:
        self.nodes, self.parts = index.levels(), list(of)
        order, levels = len(self.parts), len(self.nodes)
        if "centres" not in index.memory:
            index.memory.update(_learnt(np.column_stack(index.sample()[1]), self.parts, correlated))
        self._centres, self._sizes = index.memory["centres"], index.memory["sizes"]
        self._pairs = list(itertools.combinations(range(order), 2)) * correlated
        self._to_zero = np.eye(order) - np.outer(np.arange(order) == 0, self._centres)
        names = list(self.parts)
        if self._centres.any():
            names[0] = " ".join(f"{name}={at:.6g}" for name, at in zip(names, self._centres, strict=True) if at)
            self.readout = sp.kron(self._to_zero, identity(levels), format="csr")
        self.hypers = [
            *(precision(f"prec[{name}]" if order > 1 else "prec", "pc.prec", (1, 0.01)) for name in names),
            *(partial_correlations(names, eta, "cor" if order == 2 else "pcor") if correlated else ()),
        ]
        self._entries = np.nonzero(np.ones((order, order)) if correlated else np.eye(order))
        pieces = (sp.coo_array(([1.0], ([i], [j])), shape=(order, order)) for i, j in zip(*self._entries, strict=True))
        self.precision = Precision.of(*pieces).kron(Precision.of(identity(levels)))

    def _root(self, theta: Array) -> Array:
        order = len(self.parts)
        return correlation_root(theta[..., order:], order) if self._pairs else np.eye(order)

    def coefficients(self, theta: Array) -> Array:
        whitener = np.linalg.inv(self._root(theta)) * np.exp(theta[: len(self.parts)] / 2)
        return (whitener.T @ whitener)[self._entries]

    def log_determinant(self, theta: Array) -> Any:
        order = len(self.parts)
        return len(self.nodes) * (theta[:order].sum() + 2 * np.log(np.cosh(theta[order:] / 2)).sum())

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        order, levels = len(self.parts), len(self.nodes)
        if len(more) != order:
            raise ModelError(f"of= gives {len(more)} columns, but the term has {order} effects.")
        values = np.column_stack([column.to_numpy(float) for column in more]) - self._centres
        columns = self.nodes.locate(labels)[:, None] + levels * np.arange(order)
        return sp.csr_array(
            (values.ravel(), columns.ravel(), order * np.arange(len(labels) + 1)), (len(labels), self.size)
        )

    def sum_to_zero(self) -> Sparse:
        total = sp.csr_array(np.ones((1, len(self.nodes.fitted)))) @ selection(self.nodes.fitted, len(self.nodes))
        return repeated(len(self.parts), total)

    def start(self, variance: float) -> list[float]:
        each = variance * np.mean(self._sizes**2) / self._sizes**2
        return [*(-np.log(each)).tolist(), *[0.0] * len(self._pairs)]

    def scaled_hypers(self, sd: float) -> Sequence[Hyper]:
        priors = [make_prior("pc.prec", scaled_pc_prior(sd / size)) for size in self._sizes]
        return [*(replace(h, prior=p) for h, p in zip(self.hypers, priors, strict=False)), *self.hypers[len(priors) :]]

    def derived(self, thetas: Array) -> Derived:
        order, is_moved = len(self.parts), bool(self._centres.any())
        if not (is_moved or len(self._pairs) > 1):
            return {}
        roots = self._to_zero @ (np.exp(-thetas[:, :order, None] / 2) * self._root(thetas))
        sds = np.linalg.norm(roots, axis=2)
        found = {f"sd[{self.parts[0]}]": (np.log(sds[:, 0]), POSITIVE)} if is_moved else {}
        for i, j in self._pairs:
            values = (np.sum(roots[:, i] * roots[:, j], axis=1) / sds[:, i] / sds[:, j]).clip(-1 + 1e-15, 1 - 1e-15)
            found[f"cor[{self.parts[i]},{self.parts[j]}]"] = 2 * np.arctanh(values), CORRELATION
        return found


def _learnt(columns: Array, names: Sequence[str], correlated: bool) -> dict[str, Array]:
    """Where the intercept's prior is placed, and the root mean square of each column about that place."""
    columns = np.nan_to_num(columns)
    means = columns.mean(axis=0)
    if len(idle := np.flatnonzero(~columns.any(axis=0))):
        raise ModelError(f"{names[idle[0]]} is 0 in every row with a response, so it has no effect. Leave it out.")
    has_intercept = bool((columns[:, 0] == 1).all())
    is_constant = (np.ptp(columns, axis=0) == 0) & (np.arange(len(names)) > 0)
    if has_intercept and is_constant.any():
        raise ModelError(f"{names[is_constant.argmax()]} is the same in all rows, like the intercept. Leave it out.")
    is_far = (np.abs(means) > _FAR * columns.std(axis=0)) & (columns.min(axis=0) * columns.max(axis=0) > 0)
    is_far &= (np.arange(len(names)) > 0) & has_intercept & correlated
    centres = np.zeros(len(names))
    for k in np.flatnonzero(is_far):  # a round number, since it stands in a name
        centres[k] = round(means[k], 1 - math.floor(math.log10(columns[:, k].std())))
    return {"centres": centres, "sizes": np.sqrt(((columns - centres) ** 2).mean(axis=0))}
