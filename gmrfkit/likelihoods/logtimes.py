"""The standard distributions of a log time."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods import intervals
from gmrfkit.likelihoods.links import exp


class LogTime:
    """`kind` and `shape` are what `intervals.log_interval` knows it by."""

    kind: int
    shape: Any = 1.0

    def log_survival(self, w: Array) -> Array:
        raise NotImplementedError

    def log_moment(self, power: Any) -> Any:
        """log E exp(power w)."""
        raise NotImplementedError

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        raise NotImplementedError


class SmallestExtreme(LogTime):
    """The log of an exponential variable."""

    kind = intervals.EXTREME

    def log_survival(self, w: Array) -> Array:
        return -exp(w)

    def log_moment(self, power: Any) -> Any:
        return special.gammaln(1 + power)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        return -rng.gumbel(size=size)


class StandardNormal(LogTime):
    kind = intervals.NORMAL

    def log_survival(self, w: Array) -> Array:
        return special.log_ndtr(-w)

    def log_moment(self, power: Any) -> Any:
        return power**2 / 2

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_normal(size)


class StandardLogistic(LogTime):
    kind = intervals.LOGISTIC

    def log_survival(self, w: Array) -> Array:
        return -np.logaddexp(0, w)

    def log_moment(self, power: Any) -> Any:
        return -np.log(np.sinc(power)) if power < 1 else np.inf

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.logistic(size=size)


class LogGamma(LogTime):
    """The log of a gamma variable with this `shape` and the rate 1."""

    kind = intervals.GAMMA

    def __init__(self, shape: Any) -> None:
        self.shape = shape

    def log_survival(self, w: Array) -> Array:
        return intervals.log_gamma_survival(self.shape, w)

    def log_moment(self, power: Any) -> Any:
        return special.gammaln(self.shape + power) - special.gammaln(self.shape)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        return np.log(rng.gamma(self.shape + 1, size=size)) - rng.exponential(size=size) / self.shape
