"""An unknown function of (t, x) with noise: a linear mean, and a Gaussian process with the correlation exp(-sum r d^2).

Both equations of the model are one. Inputs and outputs have a row for each point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from gmrfkit.arrays import Array
from gmrfkit.linalg.elementary import exponential
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.priors.hyperparameters import Hyper
from gmrfkit.processes.covariance import Covariance, root
from gmrfkit.runtime.jit import inlined, kernel, pointer

# A table's values have this share of independent variance, so that close points cannot make it singular.
_NUGGET = 1e-7
CHUNK = 256  # points at a time, whose correlations with a table then stay in the processor's cache


class Basis(NamedTuple):
    """Coordinates of the outputs in which they are independent, and the noise has variance 1.

    `ratios` are the process variances there, and `scales` multiply the prior variances of the mean's coefficients.
    """

    into: Array
    back: Array
    ratios: Array
    scales: Array
    log_determinant: float


@lru_cache(32)  # a sweep asks for the same few again and again
def _diagonalised(packed: bytes, size: int) -> Basis:
    noise, signal = (root(theta, size) for theta in np.frombuffer(packed).reshape(2, -1).copy())
    whiten, is_singular = lapack.dtrtri(noise, lower=1)
    if is_singular or not np.isfinite(relative := whiten @ signal).all():
        raise NotPositiveDefinite
    vectors, values, _ = np.linalg.svd(relative)
    return Basis(whiten.T @ vectors, (noise @ vectors).T, values**2, values**2, np.log(whiten.diagonal()).sum())


def cholesky(matrix: Array) -> Array:
    """The lower factor. `matrix` is symmetric, and is used up."""
    factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=1, overwrite_a=1)
    if failed or not math.isfinite(factor[-1, -1]):
        raise NotPositiveDefinite
    return factor


def correlations(first: Array, second: Array, rates: Array) -> Array:
    values = np.zeros((len(first), len(second)))
    _correlate(np.ascontiguousarray(first), np.ascontiguousarray(second.T), rates, values)
    return values


def correlation_slopes(first: Array, second: Array, rates: Array, terms: Array) -> tuple[Array, Array]:
    """Of a weighted sum of `correlations`, which has these `terms`: in `first`, and in the log rates."""
    in_first, in_rates = np.empty(first.shape), np.zeros(len(rates))
    _differentiate(np.ascontiguousarray(first), np.ascontiguousarray(second.T), rates, terms, in_first, in_rates)
    return in_first, in_rates


@kernel
def _differentiate(first: Array, second: Array, rates: Array, terms: Array, in_first: Array, in_rates: Array) -> None:
    for i in range(len(first)):
        for d in range(len(rates)):
            pull = square = 0.0
            for j in range(second.shape[1]):
                gap = second[d, j] - first[i, d]
                pull += terms[i, j] * gap
                square += terms[i, j] * gap * gap
            in_first[i, d] = 2 * rates[d] * pull
            in_rates[d] -= rates[d] * square


@kernel
def _correlate(first: Array, second: Array, rates: Array, values: Array) -> None:
    out, others, count = pointer(values), pointer(second), second.shape[1]
    for i in range(len(first)):
        for d in range(len(rates)):
            value, rate = first[i, d], rates[d]
            for j in range(count):
                out[i * count + j] -= rate * (value - others[d * count + j]) ** 2
    for entry in range(values.size):
        out[entry] = decay(out[entry])


@kernel
def _standardise(inputs: Array, origin: Array, unit: Array, regressors: Array) -> None:
    for i in range(len(inputs)):
        regressors[i, 0] = 1.0
        for d in range(len(origin)):
            regressors[i, d + 1] = (inputs[i, d] - origin[d]) / unit[d]


@inlined
def decay(exponent: float) -> float:
    """Its exponential, held above what would underflow in a product."""
    return exponential(exponent if exponent > -60.0 else -60.0)


class Features(NamedTuple):
    """Of some points: what multiplies a table's weights, the share of the process variance that the table leaves
    open, and the correlations with its grid.
    """

    values: Array
    leftover: Array
    shared: Array


class Table:
    """The look-up table at given rates. Given its values, the function is independent from point to point."""

    def __init__(self, process: Process, rates: Array) -> None:
        assert process.grid is not None
        self.process, self.rates, self._grid = process, rates, process.grid
        self._own = correlations(self._grid, self._grid, rates)
        own = self._own.copy()
        own.flat[:: len(own) + 1] += _NUGGET
        self._whitener = lapack.dtrtri(cholesky(own), lower=1, overwrite_c=1)[0].T

    def _whitened(self, shared: Array, is_spare: bool = False) -> tuple[Array, Array]:
        white = blas.dtrmm(1.0, self._whitener.T, shared.T, lower=1, overwrite_b=is_spare).T
        return white, np.maximum(1 - np.einsum("ij,ij->i", white, white), 0)

    def features(self, inputs: Array) -> Features:
        white, leftover = self._whitened(shared := correlations(inputs, self._grid, self.rates))
        return Features(np.concatenate([self.process.regressors(inputs), white], axis=1), leftover, shared)

    def slopes(self, inputs: Array, features: Features, slopes: Array, with_rates: bool) -> tuple[Array, Array]:
        """The chain rule, from `slopes` in the features' values to those in the inputs, and perhaps the log rates."""
        count = len(self.process.prior_mean)
        in_shared = slopes[:, count:] @ self._whitener.T
        in_inputs, in_rates = correlation_slopes(inputs, self._grid, self.rates, in_shared * features.shared)
        if with_rates:  # they also change the correlations within the grid
            in_own = self._whitener @ (features.values[:, count:].T @ in_shared)
            in_rates -= correlation_slopes(self._grid, self._grid, self.rates, in_own * self._own)[1] / 2
        return in_inputs + slopes[:, 1:count] / self.process.unit, in_rates * with_rates

    def evaluate(self, inputs: Array, weights: Array) -> tuple[Array, Array]:
        """The function's mean given the table, and that share."""
        count = len(self.process.prior_mean)
        means, leftover = self.process.regressors(inputs) @ weights[:count], np.empty(len(inputs))
        for begin in range(0, len(inputs), CHUNK):
            shared = correlations(inputs[begin : begin + CHUNK], self._grid, self.rates)
            white, leftover[begin : begin + CHUNK] = self._whitened(shared, is_spare=True)
            means[begin : begin + CHUNK] += white @ weights[count:]
        return means, leftover


@dataclass(frozen=True)
class Process:
    """Its own theta holds the noise's covariance, the process's, and the log rates r.

    The mean is regressors(inputs) @ B. Each row of B has the prior mean `prior_mean` and the variance
    `prior_variance`, which with several outputs multiplies the process's covariance.
    """

    time_varying: bool
    noise: Covariance
    signal: Covariance
    rate_hypers: list[Hyper]
    origin: Array
    unit: Array
    prior_mean: Array
    prior_variance: Array
    grid: Array | None

    @property
    def size(self) -> int:
        return len(self.noise.sds)

    @cached_property
    def sections(self) -> tuple[slice, slice, slice]:
        count = self.size * (self.size + 1) // 2
        return slice(0, count), slice(count, 2 * count), slice(2 * count, 2 * count + len(self.rate_hypers))

    def hypers(self) -> list[Hyper]:
        return [*self.noise.hypers(), *self.signal.hypers(), *self.rate_hypers]

    def definition(self) -> list[Array | str]:
        return [
            self.origin,
            self.unit,
            self.prior_mean,
            self.prior_variance,
            "exact" if self.grid is None else self.grid,
        ]

    def log_joint_prior(self, theta: Array) -> float:
        return self.noise.log_prior(theta[self.sections[0]]) + self.signal.log_prior(theta[self.sections[1]])

    def joint_prior_slopes(self, theta: Array) -> Array:
        """Those of `log_joint_prior`."""
        slopes = np.zeros(len(theta))
        for part, section in zip((self.noise, self.signal), self.sections, strict=False):
            if part.scale is not None:
                slopes[section] = part.prior_slopes(theta[section])
        return slopes

    def rates(self, theta: Array) -> Array:
        return np.exp(theta[self.sections[2]])

    def inputs(self, times: Array, states: Array) -> Array:
        """From states with the axes (..., dimension, point)."""
        states = np.swapaxes(states, -1, -2)
        inputs = np.empty((*states.shape[:-1], len(self.origin)))
        inputs[..., 0], inputs[..., int(self.time_varying) :] = times, states
        return inputs.reshape(-1, len(self.origin))

    def regressors(self, inputs: Array) -> Array:
        regressors = np.empty((len(inputs), len(self.origin) + 1))
        _standardise(np.ascontiguousarray(inputs), self.origin, self.unit, regressors)
        return regressors

    def basis(self, theta: Array) -> Basis:
        if self.size == 1:
            noise, signal = theta[:2].tolist()
            values = np.exp([noise / 2, -noise / 2, noise - signal, noise])
            return Basis(values[:1, None], values[1:2, None], values[2:3], values[3:], noise / 2)
        return _diagonalised(theta[: self.sections[2].start].tobytes(), self.size)

    def stretched(self, theta: Array, dimension: int, factor: float, outputs: bool) -> Array:
        """The theta that keeps the function's shape if a state, and with `outputs` that output, is multiplied."""
        theta, change = theta.copy(), 2 * math.log(abs(factor))
        # The inputs of g hold each of its outputs once for every lag.
        theta[self.sections[2]][self.time_varying + dimension :: self.size if outputs else len(self.origin)] -= change
        for section in self.sections[:2] if outputs else ():
            theta[section][dimension] -= change
            if factor < 0:
                theta[section][self.size :][(np.array(np.tril_indices(self.size, -1)) == dimension).any(axis=0)] *= -1
        return theta
