"""Priors of hyperparameters, as R-INLA defines them: each is a log density of the internal value theta."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_choice, as_numbers, squashed
from gmrfkit.priors.expressions import is_written, read_written

LogDensity = Callable[[float], float]
LOG_2PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class Prior:
    """A named prior with its parameters. Calling it gives the log density of theta."""

    name: str
    param: tuple[float, ...]
    log_density: LogDensity

    def __call__(self, theta: float) -> float:
        return self.log_density(theta)

    def __str__(self) -> str:
        if is_written(self.name):
            return str(self.log_density)
        return f"{self.name}({', '.join(f'{value:g}' for value in self.param)})" if self.param else self.name


@dataclass(frozen=True)
class Family:
    """A prior's class, the parameters that it has when none are given, and the one scale it suits, if any."""

    build: Callable[..., LogDensity]
    default: tuple[float, ...]
    scale: str | None = None


def require(holds: bool, rule: str) -> None:
    if not holds:
        raise ModelError(f"its param must be {rule}.")


def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


def _exp(x: float) -> float:
    return math.exp(min(x, 700.0))


@dataclass(frozen=True)
class LogGamma:
    """exp(theta) has a gamma distribution."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        require(self.shape > 0 and self.rate > 0, "c(shape, rate), both positive")

    def __call__(self, theta: float) -> float:
        return self.shape * (math.log(self.rate) + theta) - self.rate * _exp(theta) - math.lgamma(self.shape)


@dataclass(frozen=True)
class Normal:
    """theta is normal. A precision of 0 is flat."""

    mean: float
    precision: float

    def __post_init__(self) -> None:
        require(self.precision >= 0, "c(mean, precision), with a precision that is not negative")

    def __call__(self, theta: float) -> float:
        if not self.precision:
            return 0.0
        return (math.log(self.precision) - LOG_2PI - self.precision * (theta - self.mean) ** 2) / 2


@dataclass(frozen=True)
class Flat:
    """Density 1 for theta."""

    def __call__(self, theta: float) -> float:
        return 0.0


@dataclass(frozen=True)
class LogTruncatedNormal(Normal):
    """The standard deviation exp(-theta / 2) is a normal truncated to positive values."""

    def __call__(self, theta: float) -> float:
        mass = float(special.log_ndtr(self.mean * math.sqrt(self.precision))) if self.precision else 0.0
        return super().__call__(_exp(min(-theta / 2, 300))) - mass - theta / 2 - math.log(2)


@dataclass(frozen=True)
class ExponentialVariance:
    """The variance exp(-theta) is exponential. Of two such with a given sum, the share of each is uniform."""

    mean: float

    def __post_init__(self) -> None:
        require(self.mean > 0, "the variance's mean, which is positive")

    def __call__(self, theta: float) -> float:
        return -theta - math.log(self.mean) - _exp(-theta) / self.mean


@dataclass(frozen=True)
class LogitBeta:
    """The inverse logit of theta has a beta distribution."""

    a: float
    b: float

    def __post_init__(self) -> None:
        require(self.a > 0 and self.b > 0, "c(a, b), both positive")

    def __call__(self, theta: float) -> float:
        return -self.a * softplus(-theta) - self.b * softplus(theta) - float(special.betaln(self.a, self.b))


@dataclass(frozen=True)
class PCPrecision:
    """The standard deviation is exponential, with P(sd > u) = alpha (Simpson et al., 2017)."""

    u: float
    alpha: float

    def __post_init__(self) -> None:
        require(self.u > 0 and 0 < self.alpha < 1, "c(u, alpha), with u > 0 and 0 < alpha < 1")

    def __call__(self, theta: float) -> float:
        rate = -math.log(self.alpha) / self.u
        return math.log(rate / 2) - rate * _exp(-theta / 2) - theta / 2


@dataclass(frozen=True)
class HalfCauchy:
    """The standard deviation is half-Cauchy, with this `median` (Gelman, 2006). R-INLA has no name for it."""

    median: float

    def __post_init__(self) -> None:
        require(self.median > 0, "one positive median")

    def __call__(self, theta: float) -> float:
        log_ratio = -theta / 2 - math.log(self.median)
        return log_ratio - softplus(2 * log_ratio) - math.log(math.pi)


@dataclass(frozen=True)
class PCCorrelation0:
    """Shrinks a correlation to 0, with P(|rho| > u) = alpha. The distance is sqrt(-log(1 - rho^2))."""

    u: float
    alpha: float

    def __post_init__(self) -> None:
        require(0 < self.u < 1 and 0 < self.alpha < 1, "c(u, alpha), both between 0 and 1")

    def __call__(self, theta: float) -> float:
        rate = -math.log(self.alpha) / math.sqrt(-math.log1p(-(self.u**2)))
        half = max(abs(theta) / 2, 1e-100)
        distance = math.sqrt(math.log1p(math.sinh(half) ** 2) if half < 20 else 2 * half - math.log(4))
        return math.log(rate * math.tanh(half) / (4 * distance)) - rate * distance


class PCCorrelation1:
    """Shrinks a correlation to 1, with P(rho > u) = alpha. The distance is sqrt(1 - rho)."""

    def __init__(self, u: float, alpha: float) -> None:
        require(-1 < u < 1 and math.sqrt((1 - u) / 2) < alpha < 1, "c(u, alpha), with sqrt((1 - u) / 2) < alpha < 1")
        self.rate = truncated_exponential_rate(math.sqrt(1 - u), math.sqrt(2), alpha)

    def __call__(self, theta: float) -> float:
        log_distance = (math.log(2) - softplus(theta)) / 2
        scale = self.rate / -math.expm1(-math.sqrt(2) * self.rate)
        return math.log(scale / 2) - self.rate * math.exp(log_distance) + log_distance - softplus(-theta)


@dataclass(frozen=True)
class PCSize:
    """Shrinks a negative binomial to the Poisson. The distance, sqrt(2 (log size - digamma(size))), has this `rate`."""

    rate: float

    def __post_init__(self) -> None:
        require(self.rate > 0, "one positive rate")

    def __call__(self, theta: float) -> float:
        size = math.exp(min(max(theta, -300), 300))
        if size > 50:  # the series, where the differences cancel
            half, slope = (
                (1 + 1 / (6 * size) - size**-3 / 60) / (2 * size),
                (1 + 1 / (3 * size) - size**-3 / 15) / (2 * size),
            )
        else:
            half, slope = theta - float(special.digamma(size)), size * float(special.zeta(2, size)) - 1
        distance = math.sqrt(2 * half)
        return math.log(self.rate * slope / distance) - self.rate * distance


@dataclass(frozen=True)
class PCDegrees:
    """Shrinks Student's t, of unit variance and 2 + exp(theta) degrees, to the normal, with P(dof < u) = alpha."""

    u: float
    alpha: float

    def __post_init__(self) -> None:
        require(self.u > 2 and 0 < self.alpha < 1, "c(u, alpha), with u > 2 and 0 < alpha < 1")

    @staticmethod
    def _distance(excess: float) -> tuple[float, float]:
        """sqrt(2 KLD) at dof = 2 + excess, which is a difference of entropies, and minus its slope in theta."""
        dof = 2 + excess
        if dof > 300:  # the series, where the differences cancel
            powers = dof ** -np.arange(2.0, 6)
            divergence, slope = powers @ [0.75, 1.5, 2.125, 2.9], -powers @ [1.5, 4.5, 8.5, 14.5] / dof
        else:
            halves = [(dof + 1) / 2, dof / 2]
            gap, bend = -np.diff(special.digamma(halves))[0], -np.diff(special.zeta(2, halves))[0]
            divergence = (LOG_2PI + 1 - (dof + 1) * gap - math.log(excess)) / 2 - special.betaln(dof / 2, 0.5)
            slope = -(dof + 1) * bend / 4 - 1 / (2 * excess)
        distance = math.sqrt(2 * divergence)
        return distance, -slope * excess / distance

    def __call__(self, theta: float) -> float:
        rate = -math.log(self.alpha) / self._distance(self.u - 2)[0]
        distance, slope = self._distance(math.exp(min(max(theta, -300), 100)))
        return math.log(rate * slope) - rate * distance


def truncated_exponential_rate(distance: float, longest: float, probability: float) -> float:
    """The rate at which an exponential, cut off at `longest`, has `probability` below `distance`."""
    low, high = 0.0, -math.log1p(-probability) / distance
    for _ in range(60):
        rate = (low + high) / 2
        if math.expm1(-rate * distance) / math.expm1(-rate * longest) < probability:
            low = rate
        else:
            high = rate
    return high


FAMILIES = {
    "loggamma": Family(LogGamma, (1, 5e-5)),
    "normal": Family(Normal, (0, 0.001)),
    "gaussian": Family(Normal, (0, 0.001)),
    "flat": Family(Flat, ()),
    "logtnormal": Family(LogTruncatedNormal, (0, 0.001), "log"),
    "logtgaussian": Family(LogTruncatedNormal, (0, 0.001), "log"),
    "exp.variance": Family(ExponentialVariance, (1,), "log"),
    "logitbeta": Family(LogitBeta, (1, 1)),
    "betacorrelation": Family(LogitBeta, (1, 1), "correlation"),
    "pc.prec": Family(PCPrecision, (1, 0.01), "log"),
    "half.cauchy": Family(HalfCauchy, (1,), "log"),
    "pc.mgamma": Family(PCSize, (7,), "log"),
    "pc.dof": Family(PCDegrees, (15, 0.5), "log"),
    "pc.cor0": Family(PCCorrelation0, (0.5, 0.5), "correlation"),
    "pc.cor1": Family(PCCorrelation1, (0, 0.9), "correlation"),
}


_FORMER_NAMES = {"pcrho0": "pc.cor0", "pcrho1": "pc.cor1"}


def prior_name(name: Any, known: Collection[str]) -> str | None:
    """The one of the `known` priors that `name` spells, if any."""
    wanted = squashed(_FORMER_NAMES.get(squashed(name), name))
    return next((one for one in known if squashed(one) == wanted), None) if isinstance(name, str) else None


def make_prior(name: str, param: Any = None, families: dict[str, Family] = FAMILIES) -> Prior:
    """The prior that R-INLA calls `name`."""
    if is_written(name):
        if param is not None and len(as_numbers(param, "param")):
            raise ModelError("an expression or a table as prior takes no param. Write the values into it.")
        return Prior(name, (), read_written(name))
    name = as_choice(
        name if isinstance(name, str) and name in families else prior_name(name, families) or name, "prior", families
    )
    family = families[name]
    values = family.default if param is None else tuple(as_numbers(param, "param").tolist())
    if len(values) != len(family.default) or not all(map(math.isfinite, values)):
        raise ModelError(f"the prior {name} takes {len(family.default)} numbers as param, not {list(values)}.")
    try:
        return Prior(name, values, family.build(*values))
    except ModelError as error:
        raise ModelError(f"the prior {name} cannot take {list(values)}: {error}") from None
