"""`rgeneric`: a field whose precision matrix, mean and prior are the user's functions of theta."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.latent.component import Component
from gmrfkit.latent.means import bordered
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.priors.densities import LOG_2PI, Flat, Prior
from gmrfkit.priors.hyperparameters import IDENTITY, Hyper

_STEP = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Definition:
    """What `rinla.rgeneric` gives, for `model=`.

    Attributes
    ----------
    rows, columns
        The entries of Q on and above the diagonal.
    values
        From theta to those entries; then, if `has_mean`, Q m and m'Q m; and last, the log normalising constant or NaN.
    """

    names: list[str]
    initial: Array
    rows: Array
    columns: Array
    null_space: Sparse
    has_mean: bool
    values: Callable[[Array], Array]
    log_prior: Callable[[Array], float]

    def __repr__(self) -> str:
        return f"<rgeneric model of {self.null_space.shape[0]:,} nodes, with {', '.join(self.names) or 'no theta'}>"

    def as_options(self) -> dict[str, Any]:
        return {"model": "rgeneric", "definition": self}

    def without_code(self, thetas: Array) -> Definition:
        """For a saved fit: with its functions' values at these rows of its term's hyperparameters."""
        found = []
        for theta in np.unique(thetas[:, : len(self.names)], axis=0) if self.names else np.empty((1, 0)):
            with contextlib.suppress(ArithmeticError), np.errstate(all="ignore"):
                found.append((theta, self.values(theta), self.log_prior(theta)))
        at, values, priors = map(np.array, zip(*found, strict=True))
        return replace(self, values=Lookup(at, values), log_prior=Lookup(at, priors))


@dataclass(frozen=True, eq=False)
class Lookup:
    """Stands in for a function, at the `thetas` of a fit. It has no slope there, and going back to them needs none."""

    thetas: Array
    values: Array

    def __call__(self, theta: Array) -> Any:
        gaps = np.abs(self.thetas - theta).max(axis=1, initial=0)
        if gaps.min() > 2 * _STEP:
            raise ModelError(
                "a saved fit holds an rgeneric model only at the fit's own values of theta, and this needs others. "
                "Compute it before saving, or keep the fit with cloudpickle."
            )
        return self.values[gaps.argmin()]


class Defined(Component):
    """Each entry of Q is a piece. The user's functions need not take complex numbers: their slopes are differences."""

    def __init__(self, index: Index, *, definition: Any = None) -> None:
        if not isinstance(definition, Definition):
            raise ModelError("give model= what rinla.rgeneric returns, without quotes.")
        self._definition, self.null_space, size = definition, definition.null_space, definition.null_space.shape[0]
        self.nodes = index.numbered(size, "rows of Q")
        # The prior and the start are the user's, which no default may replace.
        joint, given = Prior("log_prior", (), Flat()), frozenset(["prior", "initial"])
        self.hypers = [
            Hyper(name, IDENTITY, joint, value, has_joint_prior=True, given=given)
            for name, value in zip(definition.names, definition.initial.tolist(), strict=True)
        ]
        rows, columns, piece = definition.rows, definition.columns, np.arange(len(definition.rows))
        off = rows != columns
        entries = np.append(rows, columns[off]), np.append(columns, rows[off]), np.ones(len(rows) + off.sum())
        self.precision = Precision(identity(size), *entries, np.append(piece, piece[off]), len(piece), np.zeros(size))
        if definition.has_mean:
            self.precision = bordered(self.precision, np.arange(size), -np.ones(size), np.arange(size), np.ones(1))
            self.refuses = ("diagonal",)
        self._recent: dict[bytes, Array] = {}

    def coefficients(self, theta: Array) -> Array:
        return self._values(theta)[:-1]

    def log_determinant(self, theta: Array) -> Any:
        values = self._values(theta)
        if np.isnan(values[-1]):
            return self._sparse_determinant(values[:-1])
        return 2 * values[-1] + self.rank * LOG_2PI

    def log_prior(self, theta: Array) -> float:
        return 0.0 if all(hyper.fixed for hyper in self.hypers) else float(self._definition.log_prior(theta))

    def _values(self, theta: Array) -> Array:
        """A complex theta carries a first-order perturbation through."""
        key, recent = theta.tobytes(), self._recent
        if (found := recent.get(key)) is None:
            if np.iscomplexobj(theta) and (length := np.abs(theta.imag).max()):
                above, below = (
                    self._definition.values(theta.real + h * (theta.imag / length)) for h in (_STEP, -_STEP)
                )
                found = self._values(theta.real.copy()) + 1j * (length * np.nan_to_num(above - below) / (2 * _STEP))
            else:
                found = self._definition.values(theta.real.copy())
            self._recent = {**recent, key: found} if len(recent) < 12 else {key: found}  # threads share it
        return found
