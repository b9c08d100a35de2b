"""Stationary autoregressions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.latent.component import Component
from gmrfkit.latent.means import with_mean, with_mean_coefficients
from gmrfkit.latent.nodes import Index, positions
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.latent.walks import stencil
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import CORRELATION, IDENTITY, POSITIVE, Hyper, configure, precision

_MEAN = Hyper("mean", IDENTITY, make_prior("normal", (0, 1)), 0.0, fixed=True)


class Autoregressive1(Component):
    """`ar1`: x[t] = rho x[t - 1] + noise, with the marginal precision prec.

    With D the differences and h = exp(theta) = (1 + rho) / (1 - rho), the exponent is prec times
    (h - 1 / h) / 4 |Dx|^2 + |x|^2 / h + (1 - 1 / h) / 2 (x[1]^2 + x[n]^2), which stays accurate as rho nears 1.
    A cyclic series has no ends, and so no last part. The third hyperparameter, `mean`, is there only if it is named.
    """

    hypers: Sequence[Hyper] = (
        precision(),
        Hyper("rho", CORRELATION, make_prior("normal", (0, 0.15)), 2.0, aliases=("logit lag one correlation",)),
    )

    def __init__(self, index: Index, *, cyclic: bool = False) -> None:
        self.nodes, self._cyclic = index.steps(3 if cyclic else 2, cyclic), cyclic
        size = len(self.nodes)
        parts = [
            stencil(size if cyclic else size - 1, size, [-1, 1]),
            identity(size),
            identity(size)[[] if cyclic else [0, -1]],
        ]
        piece = np.repeat(np.arange(3), [part.shape[0] for part in parts])
        self.precision = Precision.independent(sp.vstack(parts), piece, count=3)

    def configure(self, options: Mapping[str, Any]) -> None:
        *plain, mean = configure([*self.hypers, _MEAN], options)
        self.hypers = plain
        if mean.given:
            self.hypers, self.precision = [*plain, mean], with_mean(self.precision, np.ones(self.size))
            self.refuses = ("diagonal",)

    def coefficients(self, theta: Array) -> Array:
        own = np.exp(theta[0]) * np.array([np.sinh(theta[1]) / 2, np.exp(-theta[1]), (1 - np.exp(-theta[1])) / 2])
        return own if len(theta) == 2 else with_mean_coefficients(own, theta[2])

    def log_determinant(self, theta: Array) -> Any:
        size, log_gain = len(self.nodes), 2 * np.log(np.cosh(theta[1] / 2))  # -log(1 - rho^2)
        if self._cyclic:
            return size * (theta[0] + log_gain) + 2 * np.log(1 - np.tanh(theta[1] / 2) ** size)
        return size * theta[0] + (size - 1) * log_gain

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance), 1.5, *(hyper.initial for hyper in self.hypers[2:])]


class Autoregressive(Component):
    """`ar`: an autoregression of `order` up to 10, by its marginal precision and its partial autocorrelations."""

    def __init__(self, index: Index, *, order: int) -> None:
        if not 1 <= order <= 10:
            raise ModelError(f"order must be from 1 to 10, not {order}.")
        self.nodes, self._order = index.steps(order + 1), order
        self.hypers = [precision(prior="pc.prec", param=(3, 0.01))] + [
            Hyper(f"pacf{lag}", CORRELATION, make_prior("pc.cor0", (0.5, max(6 - lag, 1) / 10)), float(lag == 1))
            for lag in range(1, order + 1)
        ]
        # A piece for each pair of lags in the full innovations, and one for each entry of the first block.
        size, lags, first = len(self.nodes), order + 1, np.arange(order**2)
        pairs, times = np.arange(lags**2), np.arange(order, size)[:, None]
        rows, columns = np.append(times - pairs // lags, first // order), np.append(times - pairs % lags, first % order)
        piece = np.append(np.tile(pairs, len(times)), lags**2 + first)
        self.precision = Precision(
            identity(size), rows, columns, np.ones(len(rows)), piece, lags**2 + order**2, np.zeros(size)
        )

    def _log_precisions(self, theta: Array) -> Array:
        """Of the errors in predicting from 0, 1, ..., `order` earlier values."""
        return np.cumsum(np.append(theta[0], 2 * np.log(np.cosh(theta[1:] / 2))))

    def coefficients(self, theta: Array) -> Array:
        order, precisions = self._order, np.exp(self._log_precisions(theta))
        error, first = np.ones(1, theta.dtype), np.zeros((order, order), theta.dtype)
        for lag, correlation in enumerate(np.tanh(theta[1:] / 2)):  # Levinson and Durbin's recursion
            first[: lag + 1, : lag + 1] += precisions[lag] * np.outer(error[::-1], error[::-1])
            error = np.append(error, 0) - correlation * np.append(0, error[::-1])
        return np.append(precisions[-1] * np.outer(error, error), first)

    def log_determinant(self, theta: Array) -> Any:
        each = self._log_precisions(theta)
        return each[:-1].sum() + (self.size - self._order) * each[-1]

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance), 1.0, *[0.1] * (self._order - 1)]  # the prior has a cusp at 0


class OrnsteinUhlenbeck(Component):
    """`ou`: the marginal precision prec, and the correlation exp(-phi gap), at times that may be irregular.

    With T = tanh(phi gap / 2), each gap adds (1 - T^2) / (4 T) times its squared difference to the exponent,
    and T / 2 times the squares at its two ends. The first and the last node add half their squares.
    """

    hypers = (precision(), Hyper("phi", POSITIVE, make_prior("normal", (0, 0.2)), -1.0, aliases=("log phi",)))

    def __init__(self, index: Index) -> None:
        self.nodes = index.locations(2)
        size = len(self.nodes)
        self._gaps, kind, self._counts = np.unique(
            np.diff(positions(self.nodes)), return_inverse=True, return_counts=True
        )
        steps, kinds = np.arange(size - 1), len(self._gaps)
        rows = np.concatenate([steps, size - 1 + steps, size + steps, [size - 1, 2 * size - 2]])
        piece = np.concatenate([kind, kinds + kind, kinds + kind, [2 * kinds] * 2])
        operator = sp.csr_array(sp.vstack([stencil(size - 1, size, [-1, 1]), identity(size)]))
        self.precision = Precision(
            operator, rows, rows, np.ones(len(rows)), piece, 2 * kinds + 1, np.zeros(2 * size - 1)
        )

    def coefficients(self, theta: Array) -> Array:
        half = np.tanh(np.exp(theta[1]) * self._gaps / 2)
        return np.exp(theta[0]) * np.concatenate([(1 - half**2) / (4 * half), half / 2, [0.5]])

    def log_determinant(self, theta: Array) -> Any:
        half = np.tanh(np.exp(theta[1]) * self._gaps / 2)
        return self.size * theta[0] - self._counts @ np.log(4 * half / (1 + half) ** 2)

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance), -math.log(5 * float(self._counts @ self._gaps) / (self.size - 1))]
