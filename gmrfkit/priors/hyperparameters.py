"""Hyperparameters: their scales, their priors, and the `hyper=` option that sets them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, unknown
from gmrfkit.inputs.options import as_flag, as_number, as_numbers, as_options, squashed
from gmrfkit.priors.densities import FAMILIES, Family, Prior, make_prior, prior_name
from gmrfkit.priors.expressions import is_written

SETTINGS = ("prior", "param", "initial", "fixed")


@dataclass(frozen=True)
class Scale:
    """The increasing map from the internal theta, which is unbounded, to the user's value in (low, high)."""

    low: float = -math.inf
    high: float = math.inf
    centre: float = 0.0  # the theta that lies halfway between finite bounds
    rate: float = 1.0  # of the exponential, if there is only a lower bound

    def __call__(self, theta: Any) -> Any:
        if self.low == -math.inf:
            return theta
        if self.high == math.inf:
            return self.low + np.exp(self.rate * theta)
        return self.low + (self.high - self.low) / (1 + np.exp(self.centre - theta))

    @property
    def farthest(self) -> float:
        """From 0, for theta. On a log or logit scale, squares of the user's value overflow beyond it."""
        return math.inf if self.low == -math.inf else 300.0

    def internal(self, value: Any) -> Any:
        """The inverse map."""
        if self.low == -math.inf:
            return value
        if self.high == math.inf:
            return np.log(value - self.low) / self.rate
        return self.centre + np.log(value - self.low) - np.log(self.high - value)


IDENTITY, POSITIVE, PROPORTION, CORRELATION = Scale(), Scale(0), Scale(0, 1), Scale(-1, 1)


def bounded(given: Any) -> Scale:
    """From the option `range`. Equal ends, as in R-INLA, or none, leave the value unbounded."""
    bounds = as_numbers([0, 0] if given is None else given, "range")
    if len(bounds) != 2 or not bounds[0] <= bounds[1] or (bounds[0] == -math.inf and bounds[1] < math.inf):
        raise ModelError(
            "range must be c(low, high) or c(low, Inf), with a finite low below high. For an upper bound alone, change "
            "the sign of what the coefficient multiplies."
        )
    return IDENTITY if bounds[0] == bounds[1] else Scale(float(bounds[0]), float(bounds[1]))


_SUITS = {"log": lambda scale: scale.high == math.inf and scale.low > -math.inf, "correlation": CORRELATION.__eq__}


@dataclass(frozen=True)
class Hyper:
    """One hyperparameter. `initial` is internal: the value when `fixed`, and otherwise a start for the search."""

    name: str
    scale: Scale
    prior: Prior
    initial: float
    fixed: bool = False
    aliases: tuple[str, ...] = ()
    is_precision: bool = False
    edge: int = 0  # the sign of the infinite theta at which a likelihood becomes a simpler one, if it does
    rival: float = 0.0  # another mode may lie this far below the search's usual start
    families: Mapping[str, Family] = field(default_factory=dict)  # priors that only this hyperparameter has
    has_joint_prior: bool = False  # with its owner's other hyperparameters, so that it can take no other
    given: frozenset[str] = frozenset()  # the settings that came from the user

    def configured(self, settings: Mapping[str, Any]) -> Hyper:
        changes: dict[str, Any] = {"given": self.given | frozenset(settings)}
        if "initial" in settings:
            changes["initial"] = as_number(settings["initial"], "initial")
            if self.scale != IDENTITY and abs(changes["initial"]) > 200:
                raise ModelError(f"initial={changes['initial']:g} is out of range: it is on the log or logit scale.")
        if "fixed" in settings:
            changes["fixed"] = as_flag(settings["fixed"], "fixed")
        if "prior" in settings or "param" in settings:
            changes["prior"] = self._prior(settings.get("prior", self.prior.name), settings.get("param"))
        return replace(self, **changes)

    def _prior(self, name: Any, param: Any) -> Prior:
        allowed = [self.prior.name, *self.families]
        if self.has_joint_prior and not prior_name(name, allowed):
            others = "".join(f", or the prior to {other}" for other in self.families if other != self.prior.name)
            raise ModelError(
                f"its prior is {self.prior.name}, as part of a joint one, and only its param can be set{others}."
            )
        if callable(name):
            if param is not None:
                raise ModelError("a Python function as prior takes no param. Build the values into the function.")
            return _from_function(name, self.initial)
        families = {**FAMILIES, **self.families}
        if param is None and prior_name(name, [self.prior.name]):
            return self.prior
        prior = make_prior(name, param, families)
        if is_written(name):
            if not any(math.isfinite(prior(theta)) for theta in (self.initial, *range(-8, 9))):
                raise ModelError(f"its prior, {prior}, is nowhere finite. It must give the log density of theta.")
            return prior
        if param is None and families[prior.name] == families.get(self.prior.name):  # a synonym, as normal for gaussian
            return replace(self.prior, name=prior.name)
        suits = families[prior.name].scale
        if suits and not _SUITS[suits](self.scale):
            raise ModelError(f"the prior {prior.name} does not suit it. Its default is {self.prior}.")
        return prior


@dataclass(frozen=True)
class Settings:
    """All that was chosen for a hyperparameter, by the user or by default, in the plain form that a fit keeps."""

    name: str
    prior: str
    param: tuple[float, ...]
    initial: float
    fixed: bool
    given: tuple[str, ...]

    @classmethod
    def of(cls, hyper: Hyper) -> Settings:
        prior = hyper.prior
        return cls(hyper.name, prior.name, prior.param, hyper.initial, hyper.fixed, tuple(sorted(hyper.given)))

    def applied_to(self, hyper: Hyper) -> Hyper:
        prior = hyper.prior
        if (prior.name, prior.param) != (self.prior, self.param):
            prior = make_prior(self.prior, self.param, {**FAMILIES, **hyper.families})
        return replace(hyper, prior=prior, initial=self.initial, fixed=self.fixed, given=frozenset(self.given))


def _from_function(function: Any, initial: float) -> Prior:
    name = getattr(function, "__name__", type(function).__name__)
    try:
        float(function(initial))
    except (TypeError, ValueError) as error:
        raise ModelError(f"the prior {name} must take theta and return its log density, but: {error}") from error
    return Prior(f"function {name}", (), function)


def precision(name: str = "prec", prior: str = "loggamma", param: Sequence[float] = (1, 5e-5), **more: Any) -> Hyper:
    """A precision, by default with R-INLA's usual prior."""
    aliases = ("precision", "log precision") if name == "prec" else ()
    return replace(Hyper(name, POSITIVE, make_prior(prior, param), 4.0, aliases=aliases, is_precision=True), **more)


def rounded(value: float) -> float:
    """A prior's parameter that follows the data, as a summary prints it."""
    return float(f"{value:.3g}")


def scaled_pc_prior(sd: float) -> tuple[float, float]:
    """The `param` of a wide pc.prec: a chance of 1% to be above three times this `sd`."""
    return rounded(3 * sd), 0.01


def configure(hypers: Sequence[Hyper], options: Mapping[str, Any]) -> list[Hyper]:
    """Apply `hyper=` and its older spellings, in which `prior`, `param`, ... run over the hyperparameters."""
    settings = _older_spellings(hypers, options)
    names: dict[str, int] = {}
    for number, hyper in enumerate(hypers):
        for name in (hyper.name, *hyper.aliases, f"theta{number + 1}", "theta"):
            names.setdefault(squashed(name), number)
    for key, entry in as_options(options.get("hyper"), "hyper").items():
        if (place := names.get(squashed(key))) is None:
            raise unknown("hyperparameter", key, [hyper.name for hyper in hypers])
        given = as_options(entry, f"hyper {key}", SETTINGS)
        if twice := set(given) & set(settings[place]):
            raise ModelError(f"{twice.pop()} is given twice for the hyperparameter {key!r}. Keep one.")
        settings[place] |= given
    configured = []
    for hyper, chosen in zip(hypers, settings, strict=True):
        with about(f"hyperparameter {hyper.name}"):
            configured.append(hyper.configured(chosen))
    return configured


def _older_spellings(hypers: Sequence[Hyper], options: Mapping[str, Any]) -> list[dict[str, Any]]:
    settings: list[dict[str, Any]] = [{} for _ in hypers]
    for key in ("prior", "initial", "fixed"):
        values = np.atleast_1d(np.asarray(options.get(key, []), dtype=object))
        if len(values) > len(hypers):
            raise ModelError(f"{key} has {len(values)} values, but there are {len(hypers)} hyperparameters.")
        for chosen, value in zip(settings, values, strict=False):
            if value is not None and value == value:  # NA keeps the default
                chosen[key] = value
    rest = as_numbers(options.get("param", []), "param")
    for hyper, chosen in zip(hypers, settings, strict=True):
        families = {**FAMILIES, **hyper.families}
        named = prior_name(chosen.get("prior"), families)
        count = 0 if is_written(chosen.get("prior")) else len(families[named].default if named else hyper.prior.param)
        param, rest = rest[:count], rest[count:]
        if not np.isnan(param).all():
            chosen["param"] = param
    if len(rest):
        raise ModelError(f"param has {len(rest)} more values than the priors take.")
    return settings


class Parametrised:
    """Something with hyperparameters: a latent component, a likelihood, or the coefficient of a copy."""

    hypers: Sequence[Hyper] = ()

    def configure(self, options: Mapping[str, Any]) -> None:
        self.hypers = configure(self.hypers, options)

    def adopt(self, hypers: Sequence[Hyper]) -> None:
        """Take these in the place of its own, which differ from them only in their settings."""
        self.hypers = hypers

    def log_prior(self, theta: Array) -> float:
        """The log prior density of those of its internal hyperparameters `theta` that are free."""
        return sum(
            float(hyper.prior(value))
            for hyper, value in zip(self.hypers, theta.tolist(), strict=True)
            if not hyper.fixed
        )

    def start(self, variance: float) -> list[float]:
        """Where to start the search, if this is to explain about `variance` of the linear predictor."""
        return [-math.log(variance) if hyper.is_precision else hyper.initial for hyper in self.hypers]
