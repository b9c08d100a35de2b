"""Cubic splines of a covariate, with the penalty of O'Sullivan (1986): the integral of the squared curvature."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.inputs.clocks import common_step
from gmrfkit.inputs.times import in_days, read_times
from gmrfkit.latent.component import Component
from gmrfkit.latent.nodes import Index, Nodes
from gmrfkit.latent.precision import Precision, block_diagonal, identity
from gmrfkit.latent.walks import stencil
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import Hyper, precision, rounded

_MOST_REPORTED = 200
_MOST_BASIS = 5000
# The mean variance of an integrated Wiener process on [0, 1] without its straight line, and of a cyclic one.
_OPEN_VARIANCE, _CYCLIC_VARIANCE = 1 / 420, 1 / 720
# Beyond each end the curvature is constant on stretches that start here, in ranges of the data.
_BEYOND = np.append(0, 2.0 ** np.arange(-5, 5))
_STRETCHES = np.append(np.diff(_BEYOND), _BEYOND[-1])
_FULL_TURNS = (1, 2 * math.pi, 7, 12, 24, 360)  # from 0 to one of these, both ends are the same place
_RISE = 15.0  # the prior sd of the change from end to end, in sds of the predictor
_CROWDED = 0.75  # of the basis


class Spline(Component):
    """`spline`: `k` cubic B-splines, whose curvature is white noise with the precision `prec`.

    That is scaled so that at a precision of 1, the curve's typical distance from a straight line is 1. The change
    from one end of the data to the other has the fixed precision `line.prec`. The curve sums to zero over the rows.
    Further nodes carry the noise on beyond both ends, so that the bands widen there as they should.
    """

    constrained_by_default = True
    follows_the_data = True
    refuses = ("extraconstr", "values", "n", "rankdef")

    def __init__(self, index: Index, *, k: int | None = None, cyclic: bool = False, period: float | None = None):
        if period is not None and not (cyclic and 0 < period < math.inf):
            raise ModelError("period is for cyclic=TRUE, and must be above 0.")
        if "knots" not in index.memory:
            index.memory.update(_learnt(index, k, cyclic, period))
        self._memory, self._cyclic, self._knots = index.memory, cyclic, index.memory["knots"]
        self.nodes, self.is_curve = Nodes(index.memory["reported"]), True
        # Short waves can pass for noise at one mode. To follow them takes an sd of about waves^1.5.
        bend = precision("prec", "half.cauchy", (1.0,), rival=3 * math.log(len(self._knots) / 4))
        self.hypers = [bend] if cyclic else [bend, precision("line.prec", initial=math.log(1e-3), fixed=True)]
        self._define_cyclic() if cyclic else self._define_open()
        self.readout = self.design(self.nodes.labels)
        if "sums" not in index.memory:
            index.memory["sums"] = np.ravel(self.design(index.sample()[0]).mean(axis=0))
        self.note = f"{self._count} basis functions" + f", period {index.memory['span']:.6g}" * cyclic

    def _define_cyclic(self) -> None:
        self._count = count = len(self._knots) - 1
        weights = stencil(count, count, [4, 1]) + stencil(count, count, [0, 1]).T
        scale, angles = _CYCLIC_VARIANCE * count**3 / 6, 2 * np.pi * np.arange(1, count) / count
        self.precision = Precision.of(scale * weights, operator=stencil(count, count, [1, -2, 1]))
        self.null_space, self._bends = sp.csc_array(np.ones((count, 1))), count - 1
        self._log_unit = float(np.log(scale * (4 + 2 * np.cos(angles)) * (2 - 2 * np.cos(angles)) ** 2).sum())

    def _define_open(self) -> None:
        knots, gaps = np.pad(self._knots, 3, "edge"), np.diff(self._knots)
        self._count = count = len(self._knots) + 2
        slopes = sp.diags_array(3 / (knots[4:-1] - knots[1:-4])) @ stencil(count - 1, count, [-1, 1])
        curvature = sp.diags_array(2 / (knots[4:-2] - knots[2:-4])) @ stencil(count - 2, count - 1, [-1, 1]) @ slopes
        self._slopes = sp.csr_array(slopes)[[0, count - 2]]
        mass = sp.diags_array([gaps / 6, (np.append(gaps, 0) + np.append(0, gaps)) / 3, gaps / 6], offsets=[-1, 0, 1])
        rise = sp.csr_array(([-1.0, 1.0], ([0, 0], [0, count - 1])), (1, count))
        own, beyond = sp.csc_array(sp.vstack([rise, curvature])), np.tile(_STRETCHES, 2)
        bends = _OPEN_VARIANCE * block_diagonal([sp.csr_array((1, 1)), mass, sp.diags_array(beyond)])
        line = sp.coo_array(([1.0], ([0], [0])), bends.shape)
        self.precision = Precision.of(bends, line, operator=block_diagonal([own, identity(len(beyond))]))
        self.null_space = sp.csc_array((np.arange(self.size) < count)[:, None] * 1.0)
        self._bends = self.size - 2
        self._log_unit = _log_determinant(bends[1:, 1:]) + 2 * _log_determinant(own[:, 1:]) + math.log(count)

    def log_determinant(self, theta: Array) -> Any:
        return self._bends * theta[0] + theta[1:].sum() + self._log_unit

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        from scipy.interpolate import BSpline  # it is slow to import

        at, count = (_numbers(labels, self._memory) - self._memory["start"]) / self._memory["span"], self._count
        if self._cyclic:
            open_ended = BSpline.design_matrix(at % 1, np.arange(-3, count + 4) / count, 3)
            return sp.csr_array(open_ended @ sp.vstack([identity(count), identity(count)[:3]]))
        inside = sp.csr_array(BSpline.design_matrix(at.clip(0, 1), np.pad(self._knots, 3, "edge"), 3))
        outside = np.column_stack([np.minimum(at, 0), np.maximum(at - 1, 0)])
        rows = np.flatnonzero(outside.any(axis=1))
        squares = (np.abs(outside[rows, :, None]) - _BEYOND).clip(min=0) ** 2 / 2
        bent = sp.coo_array(-np.diff(squares, append=0).reshape(len(rows), 2 * len(_BEYOND)))
        beyond = sp.csr_array((bent.data, (rows[bent.row], bent.col)), (len(at), bent.shape[1]))
        return sp.hstack([inside + sp.csr_array(outside) @ self._slopes, beyond], format="csr")

    def sum_to_zero(self) -> Sparse:
        return sp.csr_array(self._memory["sums"][None])

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance), *(hyper.initial for hyper in self.hypers[1:])]

    def scaled_hypers(self, sd: float) -> Sequence[Hyper]:
        bend, *line = self.hypers
        return [
            replace(bend, prior=make_prior("half.cauchy", [rounded(sd)])),
            *(replace(hyper, initial=-2 * math.log(rounded(_RISE * sd))) for hyper in line),
        ]

    def warnings(self, theta: Array, means: Array) -> Iterator[str]:
        """At the precision's mode, the penalty of the posterior mean is the effective number of basis functions."""
        coefficients = np.exp(theta[0]) * (np.arange(len(theta)) == 0)
        curves, penalty = means.reshape(-1, self.size), self.precision.matrix(coefficients)
        used = float(np.sum(curves * (penalty @ curves.T).T)) / len(curves)
        if self._memory["may_grow"] and used > _CROWDED * self._count:
            yield (
                f"it uses nearly all of its {self._count} basis functions, so it may be too stiff for the data. Give "
                f"it k={2 * self._count} or more."
            )


def _log_determinant(matrix: Sparse) -> float:
    return float(np.log(np.abs(splu(sp.csc_matrix(matrix)).U.diagonal())).sum())


def _numbers(labels: pd.Index, memory: dict[str, Any]) -> Array:
    """Dates are in days."""
    if labels.dtype.kind == "b":
        raise ModelError("a smooth needs numbers or dates, not TRUE and FALSE. Make it a fixed effect.")
    times, memory["spelling"] = read_times(labels, memory.get("spelling"))
    numbers = times.to_numpy(float) if times.dtype.kind in "iuf" else in_days(times)
    if not np.isfinite(numbers).all():
        raise ModelError("its covariate has an infinite value. Correct that row; is it the log of 0?")
    return numbers


def _learnt(index: Index, k: int | None, cyclic: bool, period: float | None) -> dict[str, Any]:
    """From the rows that have a response, so that further rows without one change nothing."""
    if index.categories is not None:
        raise ModelError(f"{index.name} is a factor, and a smooth needs numbers or dates. Convert it, or use by=.")
    values = np.unique(_numbers(index.sample()[0].unique(), index.memory))
    values = values[np.diff(values, prepend=-np.inf) > 1e-9 * np.ptp(values)]
    if len(values) < 3:
        raise ModelError(
            f"{index.name} has {len(values)} distinct values, and a smooth needs 3. Make it a fixed effect."
        )
    if k is not None and not 5 <= k <= _MOST_BASIS:
        raise ModelError(f"k must be from 5 to {_MOST_BASIS:,}, not {k}.")
    times = read_times(index.observed, index.memory["spelling"])[0].sort_values()
    span, is_dated = float(np.ptp(values)), times.dtype.kind not in "iuf"
    is_series = np.ptp(np.diff(values)) < 0.15 * np.diff(values).min()  # it may have many short waves
    count = k or (150 if is_series and not cyclic else int(np.clip(2 * math.sqrt(len(values)), 40, 100)))
    if cyclic:
        if period is None and is_dated:
            raise ModelError("a cycle of dates needs its length in days, as in period=365.25.")
        count, span = k or int(np.clip(len(values), 8, count)), period or _period(values)
        knots = np.linspace(0, 1, count + 1)
    else:
        count = k or min(count, len(values) + 2)
        knots = _knots((values - values[0]) / span, count - 2)
    if len(times) > _MOST_REPORTED:
        picked = times[np.linspace(0, len(times) - 1, _MOST_REPORTED).round().astype(int)]
        times = picked if is_dated else pd.Index(np.linspace(times[0], times[-1], _MOST_REPORTED))
    may_grow = k is None and count < len(values)
    return {"knots": knots, "start": float(values[0]), "span": span, "reported": times, "may_grow": may_grow}


def _knots(values: Array, count: int) -> Array:
    """Most follow the quantiles of the distinct values. Even steps fill wide gaps, and keep close knots apart."""
    levels = np.linspace(0, 1, count)
    knots = np.interp(levels, 0.8 * np.linspace(0, 1, len(values)) + 0.2 * values, values)
    gaps = np.maximum(np.diff(knots), 0.02 / count)
    return np.append(0, np.cumsum(gaps)) / np.cumsum(gaps)[-1]


def _period(values: Array) -> float:
    """One step more than the range, so that December is next to January and not the same month."""
    if values[0] == 0 and np.isclose(values[-1], _FULL_TURNS, rtol=1e-6).any():
        return float(values[-1])
    return float(np.ptp(values) + (common_step(values) or np.ptp(values) / (len(values) - 1)))
