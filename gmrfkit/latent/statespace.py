"""Dynamic linear models: the states follow x[t] = G x[t - 1] + w[t], and F[t]'x[t] enters the linear predictor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_numbers
from gmrfkit.latent.component import Component, is_by_row
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision
from gmrfkit.latent.trajectories import free_paths, innovations, path_basis
from gmrfkit.priors.hyperparameters import precision

_MOST_STATES = 400


class DynamicLinear(Component):
    """What the state-space components share. The precision comes straight from the system equation.

    `W` gives each state's innovation variance: NaN for unknown, 0 for none. The state one step before the first
    time is N(`initial_mean`, `initial_variance`). Without those, the first state has a flat prior of density 1.

    Attributes
    ----------
    innovation_rows
        For each row of the operator, the number of the hyperparameter that is its log precision, or -1.
    """

    def _define(
        self,
        index: Index,
        names: Sequence[str],
        loadings: Any,
        evolution: Array,
        W: Any,
        initial: tuple[Any, Any],
        shared: bool = False,
    ) -> None:
        self.nodes, size = index.steps(2), len(names)
        variances = _per_state(math.nan if W is None else W, size, "W")
        if (variances < 0).any() or np.isinf(variances).any():
            raise ModelError("W must be variances that are finite and not negative, or NA for those to estimate.")
        unknown, noisy = np.isnan(variances), variances != 0
        self.hypers = [precision(f"prec.{names[k]}", aliases=(f"prec{k + 1}",)) for k in range(size) if unknown[k]]
        if len(self.hypers) == 1 or (shared and self.hypers):
            self.hypers = [precision(aliases=("precision", *self.hypers[0].aliases, self.hypers[0].name))]
        owner = np.where(unknown, np.minimum(np.cumsum(unknown), len(self.hypers)) - 1, -1)

        start, start_mean = _initial_state(*initial, size)
        lead = int(len(start) > 0)  # the state before the first time is a node too, and is not reported
        if lead and self.nodes.fitted[0]:
            raise ModelError("it has an initial state, so it cannot be predicted before its first time.")
        steps = len(self.nodes) + lead
        basis = path_basis(evolution, noisy, steps)
        noise = innovations(evolution, steps)[np.tile(noisy, steps - 1)] @ basis
        first = basis[:size]
        self.node_states = np.arange(basis.shape[1]) % (size if noisy.all() else 1)
        self.innovation_rows = np.concatenate([np.tile(owner[noisy], steps - 1), np.full(len(start), -1)])
        weights = np.concatenate([np.tile(1 / np.where(unknown, 1, variances)[noisy], steps - 1), np.ones(len(start))])
        operator = _pruned(sp.vstack([noise, sp.csr_array(start) @ first]))
        shift = np.append(np.zeros(noise.shape[0]), start @ start_mean)
        self.precision = Precision.independent(
            operator, self.innovation_rows % (len(self.hypers) + 1), weights, shift, len(self.hypers) + 1
        )

        flat = np.eye(size)[:, ~start.any(axis=0)]
        paths = free_paths(evolution, flat, steps)
        self._log_unit_determinant = float(np.log(weights).sum()) + _log_squared_determinant(
            start[:, start.any(axis=0)]
        )
        if not noisy.all():  # from the coordinates in the basis to the first state and the innovations
            change = scipy.sparse.linalg.splu(sp.csc_array(sp.vstack([first, noise])))
            self._log_unit_determinant += 2 * float(np.log(np.abs(change.U.diagonal())).sum())
            paths = change.solve(np.pad(flat, [(0, noise.shape[0]), (0, 0)])) if flat.size else paths[: basis.shape[1]]
        self.log_flat_volume = float(np.linalg.slogdet(paths.T @ paths)[1])
        self.null_space = sp.csc_array(paths / np.abs(paths).max(axis=0))
        self._steps_of = np.bincount(self.innovation_rows + 1, minlength=len(self.hypers) + 1)[1:]
        self._observe(names, loadings, basis[lead * size :])

    def _observe(self, names: Sequence[str], loadings: Any, states: Sparse) -> None:
        """`states` maps the field to the path. The table starts with what is observed: a state, or F'x."""
        size, times = len(names), len(self.nodes)
        each = [states[k::size] for k in range(size)]
        self.parts, shown, self._is_by_row = list(names), list(each), is_by_row(loadings)
        if not self._is_by_row:
            loadings = _loadings(loadings, size, times, self.nodes.fitted)
            signal = _pruned(
                sum(sp.diags_array(column) @ state for column, state in zip(loadings.T, each, strict=True))
            )
            observed = [k for k in range(size) if (loadings == np.eye(size)[k]).all()]
            self.parts.insert(0, self.parts.pop(observed[0]) if observed else "signal")
            shown.insert(0, shown.pop(observed[0]) if observed else signal)
        self.readout = sp.csr_array(sp.vstack(shown))

    def coefficients(self, theta: Array) -> Array:
        return np.concatenate([np.exp(theta), [1.0]])

    def log_determinant(self, theta: Array) -> Any:
        return self._steps_of @ theta + self._log_unit_determinant

    def start(self, variance: float) -> list[float]:
        # The series' variance is that of all its steps together, so one step has far less.
        return [math.log(len(self.nodes)) / 2 - math.log(variance)] * len(self.hypers)

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        assert self.readout is not None
        times = self.nodes.locate(labels)
        if not self._is_by_row:
            return self.readout[times]
        if len(more) != len(self.parts):
            raise ModelError(f"F has {len(more)} columns, but G has {len(self.parts)} states.")
        return sum(
            sp.diags_array(column.to_numpy(float)) @ self.readout[times + k * len(self.nodes)]
            for k, column in enumerate(more)
        )

    def sum_to_zero(self) -> Sparse:
        assert self.readout is not None
        return sp.csr_array(np.ones((1, len(self.nodes.fitted)))) @ self.readout[self.nodes.fitted]


class Polynomial(DynamicLinear):
    """`polynomial`: a level, a slope, ..., each of which moves by the next one and by its own noise."""

    def __init__(
        self, index: Index, *, order: int = 1, W: Any = None, initial_mean: Any = None, initial_variance: Any = None
    ) -> None:
        if not 1 <= order <= 6:
            raise ModelError(f"order must be from 1 to 6, not {order}.")
        names = ["level", "slope", "curvature", "state4", "state5", "state6"][:order]
        self._define(
            index, names, np.eye(order)[0], np.eye(order) + np.eye(order, k=1), W, (initial_mean, initial_variance)
        )


class Harmonic(DynamicLinear):
    """`harmonic`: the sum of a[j], where (a[j], b[j]) turns by the angle 2 pi j / period at each step.

    All states share one precision, unless `separate`. At half the period there is no b.
    """

    def __init__(
        self,
        index: Index,
        *,
        period: float,
        harmonics: int = 1,
        separate: bool = False,
        W: Any = None,
        initial_mean: Any = None,
        initial_variance: Any = None,
    ) -> None:
        if not 1 <= harmonics <= min(period, _MOST_STATES) / 2:
            raise ModelError(f"harmonics must be from 1 to half the period ({period:g} steps), not {harmonics}.")
        names, blocks = [], []
        for j in range(1, harmonics + 1):
            cosine, sine, count = (
                math.cos(2 * math.pi * j / period),
                math.sin(2 * math.pi * j / period),
                1 + (2 * j < period),
            )
            names += [f"a{j}", f"b{j}"][:count]
            blocks.append(np.array([[cosine, sine], [-sine, cosine]])[:count, :count])
        loadings = np.array([name[0] == "a" for name in names], dtype=float)
        self._define(
            index, names, loadings, scipy.linalg.block_diag(*blocks), W, (initial_mean, initial_variance), not separate
        )


class StateSpace(DynamicLinear):
    """`statespace`: any G. F is a vector, a matrix with a row for each step, or columns of the data."""

    def __init__(
        self,
        index: Index,
        *,
        F: Any,
        G: Any,
        W: Any = None,
        names: Any = None,
        initial_mean: Any = None,
        initial_variance: Any = None,
    ) -> None:
        evolution = np.atleast_2d(_array(G, "G"))
        size = len(evolution)
        if evolution.shape != (size, size) or size > _MOST_STATES:
            raise ModelError(
                f"G must be square, with up to {_MOST_STATES} states, but it has the shape {evolution.shape}."
            )
        names = [f"state{k + 1}" for k in range(size)] if names is None else [str(name) for name in np.ravel(names)]
        if len(set(names) - {"signal"}) != size or len(names) != size:
            raise ModelError(f'names must be {size} different names, one for each state, other than "signal".')
        self._define(index, names, F, evolution, W, (initial_mean, initial_variance))


def _array(value: Any, what: str) -> Array:
    value = value.toarray() if sp.issparse(value) else value
    numbers = as_numbers(value, what).reshape(np.shape(value))
    if np.isnan(numbers).any() or (what != "initial.variance" and np.isinf(numbers).any()):
        raise ModelError(f"{what} has missing or infinite entries. Replace them.")
    return numbers


def _per_state(value: Any, size: int, what: str) -> Array:
    numbers = as_numbers(value, what)
    if len(numbers) not in (1, size):
        raise ModelError(f"{what} must be one number, or one for each of the {size} states, not {len(numbers)}.")
    return numbers * np.ones(size)


def _loadings(value: Any, size: int, times: int, fitted: Array) -> Array:
    """F at each time."""
    loadings = _array(value, "F")
    if loadings.size == size:
        return np.tile(loadings.ravel(), (times, 1))
    loadings = loadings[:, None] if loadings.ndim == 1 else loadings
    if loadings.shape[1:] != (size,) or len(loadings) < times or fitted[0]:
        raise ModelError(
            f"F must have {size} values, or a row of {size} for each of the {times} steps from the first time, but it "
            f"has the shape {loadings.shape}. For a row of F in each row of the data, name columns: F=cbind(1, x)."
        )
    return loadings[:times]


def _initial_state(mean: Any, variance: Any, size: int) -> tuple[Array, Array]:
    """Rows that turn the initial state into standard normals, none for the states that are diffuse; and its mean."""
    if variance is None:
        if mean is not None:
            raise ModelError("initial.mean needs initial.variance too.")
        return np.empty((0, size)), np.zeros(size)
    centre, spread = (
        _per_state(_array(0 if mean is None else mean, "initial.mean"), size, "initial.mean"),
        _array(variance, "initial.variance"),
    )
    if spread.shape != (size, size):
        spread = np.diag(_per_state(spread, size, "initial.variance"))
    proper = np.isfinite(spread.diagonal())
    block = spread[np.ix_(proper, proper)]
    if not np.allclose(block, block.T) or np.linalg.eigvalsh(block).min(initial=1) <= 0:
        raise ModelError("initial.variance must be positive (Inf for a diffuse state), or a positive definite matrix.")
    return np.linalg.inv(np.linalg.cholesky(block)) @ np.eye(size)[proper], centre


def _log_squared_determinant(matrix: Array) -> float:
    return 2 * float(np.linalg.slogdet(matrix)[1])


def _pruned(matrix: Sparse) -> Sparse:
    matrix = sp.csr_array(matrix)
    matrix.data[np.abs(matrix.data) < 1e-14 * min(1.0, np.abs(matrix.data).max(initial=0))] = 0
    matrix.eliminate_zeros()
    return matrix
