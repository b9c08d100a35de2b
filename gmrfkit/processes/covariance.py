"""A covariance matrix as hyperparameters: log precisions, and then partial correlations on the logit scale."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_numbers
from gmrfkit.priors.densities import Flat, Prior, make_prior
from gmrfkit.priors.hyperparameters import CORRELATION, Hyper, precision

_LOG_SPREAD = 2.0  # of a log precision under its default prior


def scaled_prior(sd: float) -> Prior:
    """For a log precision: the standard deviation is within a factor of 7 of `sd`, with probability 0.95."""
    return make_prior("normal", (-2 * math.log(sd), _LOG_SPREAD**-2))


def root(theta: Array, size: int) -> Array:
    """The Cholesky factor of the covariance (Lewandowski, Kurowicka and Joe, 2009)."""
    return _root(theta.tobytes(), size)


@lru_cache(32)  # a sweep asks for the same few again and again
def _root(packed: bytes, size: int) -> Array:
    theta, partial = np.frombuffer(packed), np.eye(size)
    if size > 1:
        partial[np.tri(size, k=-1, dtype=bool)] = np.tanh(theta[size:] / 2)
        partial[:, 1:] *= np.sqrt(np.cumprod(1 - partial[:, :-1] ** 2, axis=1))
    return partial * np.exp(-theta[:size, None] / 2)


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
        factor = np.linalg.cholesky(half.T @ half)
        rest = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
        below = np.tri(size, k=-1, dtype=bool)
        return np.concatenate([-2 * np.log(rest[:, 0]), 2 * np.arctanh(factor[below] / rest[below])])

    def log_prior(self, theta: Array) -> float:
        """What the hyperparameters' own priors leave out: the inverse Wishart density, with its Jacobian."""
        if self.scale is None:
            return 0.0
        return _log_inverse_wishart(theta.tobytes(), self.freedom, self.scale.tobytes())


@lru_cache(32)
def _log_inverse_wishart(packed: bytes, freedom: float, packed_scale: bytes) -> float:
    theta, scale = np.frombuffer(packed), np.frombuffer(packed_scale)
    size = len(scale)
    factor = root(theta, size)
    total = -(freedom + size + 1) * np.log(factor.diagonal()).sum() - (size + 1) / 2 * theta[:size].sum()
    total -= (np.linalg.inv(factor) ** 2).sum(axis=0) @ scale / 2
    columns = np.tril_indices(size, -1)[1]
    total += ((size - columns) / 2 * np.log1p(-(np.tanh(theta[size:] / 2) ** 2)) - math.log(2)).sum()
    return float(total + freedom / 2 * np.log(scale / 2).sum() - special.multigammaln(freedom / 2, size))
