"""The PC prior of a Matérn field (Fuglstad et al., 2019), which is one for its log range and one for its log sd."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from gmrfkit.errors import ModelError, about
from gmrfkit.inputs.options import as_numbers
from gmrfkit.priors.densities import Family, make_prior, require
from gmrfkit.priors.hyperparameters import POSITIVE, Hyper


@dataclass(frozen=True)
class ExponentialPower:
    """exp(power theta) is exponential, and is above u^power with the probability `alpha`."""

    power: float
    u: float
    alpha: float

    def __post_init__(self) -> None:
        require(self.u > 0 and 0 < self.alpha < 1, "c(u, alpha), with u > 0 and 0 < alpha < 1")

    def __call__(self, theta: float) -> float:
        log_scaled = math.log(-math.log(self.alpha)) + self.power * (theta - math.log(self.u))
        return math.log(abs(self.power)) + log_scaled - math.exp(min(log_scaled, 700.0))


def range_hyper(given: Any, default: float, dimension: int) -> Hyper:
    """With P(range < u) = alpha, by default a half below `default`."""
    return _hyper("range", -dimension / 2, "prior.range", given, (default, 0.5), ("log range",))


def sd_hyper(given: Any, default: float) -> Hyper:
    """With P(sd > u) = alpha, by default 1% above `default`."""
    return _hyper("sd", 1.0, "prior.sigma", given, (default, 0.01), ("sigma", "stdev", "log sigma"))


def _hyper(name: str, power: float, option: str, given: Any, default: tuple[float, float], aliases: Any) -> Hyper:
    """As in R-INLA, an alpha of NA fixes the value at u."""
    param = default if given is None else tuple(as_numbers(given, option).tolist())
    if len(param) != 2 or not 0 < param[0] < math.inf:
        raise ModelError(f"{option} must be c(u, alpha): a positive {name}, and a probability or NA.")
    families, is_fixed = {f"pc.{name}": Family(partial(ExponentialPower, power), default)}, math.isnan(param[1])
    with about(option):
        prior = make_prior(f"pc.{name}", default if is_fixed else param, families)
    chosen = frozenset(() if given is None else ("fixed", "initial") if is_fixed else ("param",))
    return Hyper(name, POSITIVE, prior, math.log(param[0]), is_fixed, aliases, families=families, given=chosen)
