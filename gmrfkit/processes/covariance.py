"""A covariance matrix as hyperparameters: log precisions, and then partial correlations on the logit scale."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_numbers
from gmrfkit.priors.densities import Flat, Prior, make_prior
from gmrfkit.priors.hyperparameters import CORRELATION, Hyper, precision
from gmrfkit.runtime.jit import kernel

_LOG_SPREAD = 2.0  # of a log precision under its default prior


def scaled_prior(sd: float) -> Prior:
    """For a log precision: the standard deviation is within a factor of 7 of `sd`, with probability 0.95."""
    return make_prior("normal", (-2 * math.log(sd), _LOG_SPREAD**-2))


@kernel
def root(theta: Array, size: int) -> Array:
    """The Cholesky factor of the covariance (Lewandowski, Kurowicka and Joe, 2009)."""
    factor = np.zeros((size, size))
    for i in range(size):
        length = math.exp(-theta[i] / 2)
        for k in range(i):
            partial = math.tanh(theta[size + i * (i - 1) // 2 + k] / 2)
            factor[i, k], length = length * partial, length * math.sqrt(1 - partial**2)
        factor[i, i] = length
    return factor


def _theta_of(half: Array) -> Array:
    """Of the covariance half @ half.T."""
    factor, below = np.linalg.cholesky(half @ half.T), np.tri(len(half), k=-1, dtype=bool)
    rest = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
    return np.concatenate([-2 * np.log(rest[:, 0]), 2 * np.arctanh(factor[below] / rest[below])])


def transformed(theta: Array, matrix: Array) -> tuple[Array, float]:
    """The theta of variables that are multiplied by a `matrix` of determinant 1 or -1, and the log Jacobian."""
    moved, size = _theta_of(matrix @ root(theta, len(matrix))), len(matrix)
    # With these arguments the density is flat in the covariance, and only its Jacobian is left.
    before, after = (_inverse_wishart(one, -size - 1.0, np.zeros(size))[0] for one in (theta, moved))
    return moved, before - after


@kernel
def chained(factor: Array, slopes: Array) -> Array:
    """The chain rule, from `slopes` in the entries of a covariance's Cholesky `factor` to those in its theta."""
    size = len(factor)
    found = np.empty(size * (size + 1) // 2)
    for i in range(size):
        later, rest = slopes[i, i] * factor[i, i], factor[i, i] ** 2
        for k in range(i - 1, -1, -1):
            length = math.sqrt(rest + factor[i, k] ** 2)
            found[size + i * (i - 1) // 2 + k] = (slopes[i, k] * rest - factor[i, k] * later) / (2 * length)
            later, rest = later + slopes[i, k] * factor[i, k], length**2
        found[i] = -later / 2
    return found


@dataclass(frozen=True)
class Covariance:
    """Its prior is inverse Wishart, with `freedom` degrees of freedom and a diagonal scale matrix.

    One variance alone needs neither, and then has a prior of its own.
    """

    sds: Array  # typical ones
    prefix: str
    freedom: float = 0.0
    scale: Array | None = None

    @classmethod
    def of(cls, sds: Array, prefix: str, wishart: Any, what: str) -> Covariance:
        if wishart is None:
            return cls(sds, prefix) if len(sds) == 1 else cls(sds, prefix, len(sds) + 2.0, 3 * sds**2)
        numbers = as_numbers(wishart, what)
        if len(numbers) not in (2, 1 + len(sds)) or not (numbers[0] > len(sds) - 1 and (numbers > 0).all()):
            raise ModelError(
                f"{what} must be c(degrees of freedom, scale): more than {len(sds) - 1} degrees of freedom, and a "
                "positive scale, or one for each dimension."
            )
        return cls(sds, prefix, float(numbers[0]), numbers[1:] * np.ones(len(sds)))

    def hypers(self) -> list[Hyper]:
        size, is_joint = len(self.sds), self.scale is not None
        joint = self.scale is not None and Prior("wishart", (self.freedom, *self.scale.tolist()), Flat())
        names = [f"{self.prefix}prec{j + 1 if size > 1 else ''}" for j in range(size)]
        found = [
            replace(
                precision(name), prior=joint or scaled_prior(sd), initial=-2 * math.log(sd), has_joint_prior=is_joint
            )
            for name, sd in zip(names, self.sds, strict=True)
        ]
        pairs = [f"{self.prefix}pcor{j + 1}{i + 1}" for i in range(size) for j in range(i)]
        return found + [Hyper(name, CORRELATION, found[0].prior, 0.0, has_joint_prior=True) for name in pairs]

    def draw_given(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Its hyperparameters from their posterior, given rows that have this covariance (Bartlett's method)."""
        assert self.scale is not None
        size = len(self.sds)
        bartlett = np.tril(rng.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(self.freedom + len(residuals) - np.arange(size))))
        half = np.linalg.solve(bartlett, np.linalg.cholesky(np.diag(self.scale) + residuals.T @ residuals).T)
        return _theta_of(half.T)

    def log_prior(self, theta: Array) -> float:
        """What the hyperparameters' own priors leave out: the inverse Wishart density, with its Jacobian."""
        if self.scale is None:
            return 0.0
        return _inverse_wishart(theta, self.freedom, self.scale)[0] + self._constant

    def prior_slopes(self, theta: Array) -> Array:
        """Those of `log_prior`."""
        return _inverse_wishart(theta, self.freedom, self.scale)[1]

    @cached_property
    def _constant(self) -> float:
        assert self.scale is not None
        half = self.freedom / 2
        return float(half * np.log(self.scale / 2).sum() - special.multigammaln(half, len(self.scale)))


@kernel
def _inverse_wishart(theta: Array, freedom: float, scale: Array) -> tuple[float, Array]:
    """The log density of theta but for its constant, and its slopes."""
    size, total = len(scale), 0.0
    factor, whiten, slopes = root(theta, size), np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for k in range(i + 1):
            entry = 1.0 * (i == k)
            for j in range(k, i):
                entry -= factor[i, j] * whiten[j, k]
            whiten[i, k] = entry / factor[i, i]
        total -= (freedom + size + 1) * math.log(factor[i, i]) + (size + 1) / 2 * theta[i]
    for i in range(size):
        for j in range(size):
            entry = 0.0
            for k in range(size):
                entry += whiten[i, k] * scale[k] * whiten[j, k]
            total -= entry / 2 * (i == j)
            for k in range(size):
                slopes[k, j] += whiten[i, k] * (entry - (freedom + size + 1) * (i == j))
    found = chained(factor, slopes)
    for i in range(size):
        found[i] -= (size + 1) / 2
        for k in range(i):
            at = size + i * (i - 1) // 2 + k
            partial = math.tanh(theta[at] / 2)
            total += (size - k) / 2 * math.log(1 - partial * partial) - math.log(2)
            found[at] -= (size - k) / 2 * partial
    return total, found
