"""Random walks and the seasonal model (Rue and Held, 2005, chapter 3)."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, warn
from gmrfkit.latent.component import Component
from gmrfkit.latent.determinant import intrinsic_variances, log_volume
from gmrfkit.latent.nodes import Index, Line, positions
from gmrfkit.latent.precision import Precision, selection

# The smallest gap of an rw2, as a share of its range. The condition of Q grows with the cube of its inverse.
_CLOSEST = 1e-5


def stencil(rows: int, size: int, weights: Any) -> Sparse:
    """The matrix whose row i has `weights` (one set, or a set a row) from column i on, wrapping round."""
    weights = np.broadcast_to(weights, (rows, np.shape(weights)[-1])).astype(float)
    columns = (np.arange(rows)[:, None] + np.arange(weights.shape[1])) % size
    return sp.csr_array(
        (weights.ravel(), (np.repeat(np.arange(rows), weights.shape[1]), columns.ravel())), (rows, size)
    )


class Differences(Component):
    """An intrinsic field whose differences Bx are independent, with precisions prec * weights."""

    _log_unit_determinant: float
    _typical_precision = 1.0

    def _define(self, operator: Sparse, weights: Array, null_space: Array) -> None:
        """For a B in which each row reaches one node further than the row before."""
        self.precision = Precision.independent(operator, values=weights)
        self.null_space = sp.csc_array(null_space)
        order = null_space.shape[1]
        self._typical_precision = math.exp(np.log(weights * operator.diagonal(order) ** 2).mean())
        self._log_unit_determinant = self.rank * math.log(self._typical_precision)
        self._log_unit_determinant += log_volume(self.null_space, np.arange(order))

    def log_determinant(self, theta: Array) -> Any:
        return self.rank * theta[0] + self._log_unit_determinant


class RandomWalk(Differences):
    """What the walks of order 1 and 2 share.

    `scale_model` makes the geometric mean of the variances 1 when prec is 1 (Sørbye and Rue, 2014). As in
    R-INLA, each node counts by the mean of the gaps beside it. For order 2, R-INLA's weights for the linear trend are
    right only on even values; `exact_scale` is `scale_model` with the right ones.

    Attributes
    ----------
    typical_variance
        That geometric mean, as it truly is.
    """

    constrained_by_default = True
    order: ClassVar[int]
    _interpolates = False

    def __init__(
        self, index: Index, *, cyclic: bool = False, scale_model: bool = False, exact_scale: bool = False
    ) -> None:
        scale_model = scale_model or exact_scale
        if cyclic:
            self.nodes = index.steps(3, cyclic=True)
            self._define_cyclic(scale_model)
            return
        self.nodes = index.locations(self.order + 1, between=self.order == 1, periodic=True)
        self._interpolates = len(index.wanted) > 0
        at = positions(self.nodes)
        fitted = at[self.nodes.fitted]
        operator, weights = self._differences(at)
        self._variance = self.typical_variance = self._typical_variance(fitted, exact=True)
        if self.order == 2 and not exact_scale:
            self._variance = self._typical_variance(fitted, exact=False)
        if scale_model:
            weights, self.typical_variance = weights * self._variance, self.typical_variance / self._variance
            self._variance = 1.0
            if not 0.5 < (sd := math.sqrt(self.typical_variance)) < 2:
                warn(
                    "on values as uneven as these, R-INLA's scale of an rw2, which scale.model=TRUE follows, is off: "
                    f"at a precision of 1 the typical sd is {sd:.2g}, not 1, so a prior means "
                    "something else. Give the term exact.scale=TRUE for the true scale."
                )
        self._define(operator, weights, np.vander((at - at.mean()) / np.ptp(at), self.order, increasing=True))

    def _define_cyclic(self, scale_model: bool) -> None:
        size = len(self.nodes)
        eigenvalues = (2 * np.sin(np.pi * np.arange(1, size) / size)) ** (2 * self.order)
        variance = float(np.sum(1 / eigenvalues)) / size
        scale, self._variance = (variance, 1.0) if scale_model else (1.0, variance)
        self.typical_variance = self._variance
        operator = stencil(size, size, np.diff(np.eye(self.order + 1), self.order, axis=0))
        self.precision = Precision.independent(operator, values=scale)
        self.null_space = sp.csc_array(np.ones((size, 1)))
        self._typical_precision = scale
        self._log_unit_determinant = float(np.log(scale * eigenvalues).sum())

    def start(self, variance: float) -> list[float]:
        # Between a walk whose whole range has this variance and one in which each step has.
        smooth, rough = math.log(self._variance / variance), -math.log(self._typical_precision * variance)
        return [(smooth + rough) / 2]

    def _typical_variance(self, at: Array, exact: bool) -> float:
        span = float(np.ptp(at))
        at = (at - at[0]) / span
        lengths = np.gradient(at)
        null = np.vander(at, self.order, increasing=True)
        constraints = np.column_stack([lengths, lengths * at if exact else np.cumsum(lengths)][: self.order])
        # From the walk that starts at zero, project along the null space onto the constraints.
        variances, covariances = self._started_at_zero(at, lengths, constraints)
        projection = null @ np.linalg.inv(constraints.T @ null)
        variances += np.sum(projection * (projection @ (constraints.T @ covariances) - 2 * covariances), axis=1)
        return math.exp(lengths @ np.log(variances) / lengths.sum()) * span ** (2 * self.order - 1)

    def _differences(self, at: Array) -> tuple[Sparse, Array]:
        raise NotImplementedError

    def _started_at_zero(self, at: Array, lengths: Array, vectors: Array) -> tuple[Array, Array]:
        """The variances of the walk, and its covariance matrix times `vectors`, by running sums."""
        raise NotImplementedError


def _tail_sums(values: Array) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1]


class RandomWalk1(RandomWalk):
    """`rw1`: x[i + 1] - x[i] ~ N(0, gap / prec)."""

    order = 1

    def _differences(self, at: Array) -> tuple[Sparse, Array]:
        return stencil(len(at) - 1, len(at), [-1, 1]), 1 / np.diff(at)

    def _started_at_zero(self, at: Array, lengths: Array, vectors: Array) -> tuple[Array, Array]:
        return at.copy(), np.cumsum(np.diff(at, prepend=0)[:, None] * _tail_sums(vectors), axis=0)


class RandomWalk2(RandomWalk):
    """`rw2`: the slope changes at node i by N(0, length[i] / prec), where length[i] is the mean of the two gaps.

    This is the model of Lindgren and Rue (2008). With gaps of 1 it makes second differences independent.
    """

    order = 2

    def _differences(self, at: Array) -> tuple[Sparse, Array]:
        gaps = np.diff(at)
        close = int(gaps.argmin())
        if gaps[close] < min(_CLOSEST * np.ptp(at), 0.01 * gaps.mean()):
            raise ModelError(
                f"the values {self.nodes.labels[close]} and {self.nodes.labels[close + 1]} are too close for an rw2 to "
                "be computed accurately. Bin the index, as in f(inla.group(x, n=100), ...), or round it."
            )
        left, right = 1 / gaps[:-1], 1 / gaps[1:]
        return stencil(len(at) - 2, len(at), np.column_stack([left, -left - right, right])), 2 / (gaps[:-1] + gaps[1:])

    def _started_at_zero(self, at: Array, lengths: Array, vectors: Array) -> tuple[Array, Array]:
        noise, t = np.concatenate([[0], lengths[1:-1], [0]]), at[:, None]
        variances = at**2 * np.cumsum(noise) - 2 * at * np.cumsum(noise * at) + np.cumsum(noise * at**2)
        kicks = noise[:, None] * (_tail_sums(t * vectors) - t * _tail_sums(vectors))
        return variances, t * np.cumsum(kicks, axis=0) - np.cumsum(t * kicks, axis=0)

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        """Between two nodes, where only a prediction can ask for it, the walk is the straight line."""
        places = self.nodes.find(labels)
        between = np.flatnonzero(places < 0)
        if not (len(between) and self._interpolates and isinstance(self.nodes, Line)):
            return super().design(labels)
        at = places.astype(float)
        at[between] = np.interp(self.nodes.position_of(labels[between]), self.nodes.positions, np.arange(self.size))
        left = np.minimum(at.astype(int), self.size - 2)
        share = sp.diags_array(at - left)
        return sp.csr_array(
            selection(left, self.size) + share @ (selection(left + 1, self.size) - selection(left, self.size))
        )


class Seasonal(Differences):
    """`seasonal`: the sums of `season_length` consecutive values are independent N(0, 1 / prec)."""

    def __init__(self, index: Index, *, season_length: int, scale_model: bool = False) -> None:
        if season_length < 2:
            raise ModelError(f"season.length must be at least 2, not {season_length}.")
        self.nodes = index.steps(season_length)
        scale = 1.0
        if scale_model:
            operator, null = self._sums(len(self.nodes.fitted), season_length)
            scale = math.exp(np.log(intrinsic_variances(operator.T @ operator, sp.csc_array(null))).mean())
        operator, null = self._sums(len(self.nodes), season_length)
        self._define(operator, np.full(operator.shape[0], scale), null)

    @staticmethod
    def _sums(size: int, length: int) -> tuple[Sparse, Array]:
        patterns = np.vstack([np.eye(length - 1), -np.ones(length - 1)])
        return stencil(size - length + 1, size, np.ones(length)), patterns[np.arange(size) % length]
