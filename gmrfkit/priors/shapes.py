"""The penalised complexity prior of a Weibull's shape (van Niekerk, Bakka and Rue, 2021)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.priors.densities import Family, require

WEIBULL_RATE = 0.1  # as in R-INLA, the shape is exp(0.1 theta)
_ROUNDING = 0.7  # the most that it takes from the log density


def _distance(log_shape: float) -> tuple[float, float]:
    """sqrt(2 KLD) from the exponential distribution, with the sign of `log_shape`, and its slope in that."""
    if abs(log_shape) < 1e-3:  # the differences cancel, and a line through their two sides serves
        slopes = [_distance(side)[0] / side for side in (-1e-3, 1e-3)]
        middle, bend = sum(slopes) / 2, (slopes[1] - slopes[0]) / 2e-3
        return log_shape * (middle + bend * log_shape), middle + 2 * bend * log_shape
    inverse = math.exp(-log_shape)
    mean = math.gamma(1 + inverse)
    divergence = mean - 1 + log_shape + np.euler_gamma * math.expm1(-log_shape)
    distance = math.copysign(math.sqrt(2 * divergence), log_shape)
    return distance, (1 - inverse * (np.euler_gamma + mean * float(special.digamma(1 + inverse)))) / distance


@dataclass(frozen=True)
class PCWeibull:
    """Shrinks a Weibull to the exponential. On either side of it, the distance has this `rate`.

    That makes a kink, which a `rounding` above 0 takes off.
    """

    rate: float
    rounding: float = 0.0

    def __post_init__(self) -> None:
        require(self.rate > 0, "one positive rate")

    def __call__(self, theta: float) -> float:
        distance, slope = _distance(max(WEIBULL_RATE * theta, -4.5))
        return math.log(self.rate / 2 * slope * WEIBULL_RATE) - math.hypot(self.rate * distance, self.rounding)

    def rounded(self) -> PCWeibull:
        return replace(self, rounding=_ROUNDING)

    def lack(self, thetas: Array) -> Array:
        """What the `rounding` takes from the log density."""
        grid = np.linspace(thetas.min(), thetas.max(), 60)
        distances = [_distance(max(WEIBULL_RATE * theta, -4.5))[0] for theta in grid.tolist()]
        falls = self.rate * np.abs(np.interp(thetas, grid, distances))
        return np.hypot(falls, self.rounding) - falls


WEIBULL_PRIORS = {"pc.alphaw": Family(PCWeibull, (5,))}
