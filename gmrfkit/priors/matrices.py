"""Priors of a precision matrix W. `chart` takes a stack of matrices to their owner's internal hyperparameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.priors.densities import require

Chart = Callable[[Array], Array]


@dataclass(frozen=True)
class Wishart:
    """With `degrees` of freedom and the mean degrees inv(R)."""

    degrees: float
    rates: Array  # R
    chart: Chart

    @classmethod
    def of(cls, order: int, chart: Chart, degrees: float, *entries: float) -> Wishart:
        """R is given by its diagonal, and then by the entries below it, column by column."""
        rates = np.diag(entries[:order])
        rates[np.triu_indices(order, 1)] = rates.T[np.triu_indices(order, 1)] = entries[order:]
        rule = f"c(r, the diagonal of R, the rest of R), with r > {order - 1} and R positive definite"
        require(degrees > order - 1 and np.linalg.eigvalsh(rates).min() > 0, rule)
        return cls(degrees, rates, chart)

    @cached_property
    def _constant(self) -> float:
        half = self.degrees / 2
        return float(half * np.linalg.slogdet(self.rates / 2)[1] - special.multigammaln(half, len(self.rates)))

    def __call__(self, matrix: Any) -> float:
        power = self.degrees / 2 - (len(self.rates) + 1) / 2
        return float(self._constant + power * np.linalg.slogdet(matrix)[1] - (self.rates * matrix).sum() / 2)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        roots = np.linalg.cholesky(np.linalg.inv(self.rates)) @ _bartlett(self.degrees, len(self.rates), count, rng)
        return self.chart(roots @ roots.transpose(0, 2, 1))


@dataclass(frozen=True)
class Separated:
    """Each standard deviation is exponential, as under `pc.prec`, and apart from them the correlations have the
    density det(C)^(eta - 1) of Lewandowski, Kurowicka and Joe (2009).
    """

    rates: Array
    eta: float
    chart: Chart

    @classmethod
    def of(cls, chart: Chart, *param: float) -> Separated:
        *bounds, alpha, eta = param
        rule = "c(a bound u for each sd, alpha = P(sd > u), eta), all positive and with alpha < 1"
        require(min(param) > 0 and alpha < 1, rule)
        return cls(-math.log(alpha) / np.array(bounds), eta, chart)

    def __call__(self, matrix: Any) -> float:
        order, (sign, log_determinant) = len(self.rates), np.linalg.slogdet(matrix)
        if sign <= 0 or (variances := np.linalg.inv(matrix).diagonal()).min() <= 0:
            return -math.inf
        sds, half = np.sqrt(variances), self.eta + (order - 1) / 2
        correlations = (self.eta - 1) * (-log_determinant - 2 * np.log(sds).sum())
        correlations += order * special.gammaln(half) - special.multigammaln(half, order)
        jacobian = -order * np.log(2 * sds).sum() + order * (order - 1) * math.log(2) - (order + 1) * log_determinant
        return float(np.log(self.rates).sum() - self.rates @ sds + correlations + jacobian)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        order = len(self.rates)
        roots = _bartlett(2 * self.eta + order - 1, order, count, rng)
        roots *= rng.exponential(1 / self.rates, (count, order))[..., None] / np.linalg.norm(roots, axis=2)[..., None]
        inverses = np.linalg.inv(roots)
        return self.chart(inverses.transpose(0, 2, 1) @ inverses)


def _bartlett(degrees: float, order: int, count: int, rng: np.random.Generator) -> Array:
    """Cholesky factors of standard Wishart matrices."""
    roots = np.tril(rng.standard_normal((count, order, order)), -1)
    roots[:, np.arange(order), np.arange(order)] = np.sqrt(rng.chisquare(degrees - np.arange(order), (count, order)))
    return roots
