"""The priors of the fixed effects' coefficients."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, some, unknown, warn
from gmrfkit.formula.outputs import further_columns
from gmrfkit.formula.terms import LatentTerm
from gmrfkit.inputs.options import as_choice, as_number, as_options, spelled
from gmrfkit.latent.fixed import DEFAULT_PRECISION

_KEYS = (
    *("mean", "prec", "mean.intercept", "prec.intercept", "expand.factor.strategy"),
    *("compute", "correlation.matrix", "quantiles", "cdf"),
)


@dataclass(frozen=True)
class CoefficientPriors:
    """Normal priors, and the precisions that they would have by default."""

    means: Array
    precisions: Array
    defaults: Array


def coefficient_priors(
    names: Sequence[str],
    control: Any,
    linear: Sequence[LatentTerm],
    intercept: int | None,
    least_precision: float,
    defaults: Array | None = None,
) -> CoefficientPriors:
    """From `control_fixed`, and for the `linear` terms from their own options, as in R-INLA.

    `intercept` is the place of the formula's own. A flat one gets the `least_precision` that the likelihood needs.
    `defaults` are the precisions of those that the user gives none.
    """
    if twice := {name for name in names if names.count(name) > 1}:
        remedy = "Keep one; - 1 drops the formula's own intercept." if twice == {"Intercept"} else "Keep one."
        raise ModelError(f"{some(twice)} is in the formula twice as a linear effect. {remedy}")
    options, own = as_options(control, "control_fixed", _KEYS), {term.name: term for term in linear}
    priors, defaults = [], np.full(len(names), DEFAULT_PRECISION) if defaults is None else defaults
    for key, values, least in (("mean", np.zeros(len(names)), -np.inf), ("prec", defaults, 0.0)):
        given, default = options.get(key, {}), dict(zip(names, values.tolist(), strict=True))
        by_name = dict(given) if isinstance(given, Mapping) else {"default": given}
        chosen = dict.fromkeys(names, by_name.pop("default")) if "default" in by_name else default.copy()
        if intercept is not None:
            chosen[names[intercept]] = options.get(f"{key}.intercept", 0.0)
        for wanted, value in by_name.items():
            if (name := coefficient_named(wanted, names)) is None:
                raise unknown("coefficient in control_fixed", wanted, names)
            chosen[name] = value
            if name in own:
                warn(f"as in R-INLA, control_fixed does not reach the linear term f({name}). Give it {key}.linear=.")
        for name, term in own.items():
            with about(f"f({name})"):
                chosen[name] = as_number(
                    _linear_options(term).get(f"{key}.linear", default[name]), f"{key}.linear", least
                )
        priors.append(
            np.array([as_number(one, f"control_fixed {key} of {name}", least) for name, one in chosen.items()])
        )
    if intercept is not None:
        priors[1][intercept], defaults[intercept] = priors[1][intercept] or least_precision, least_precision
    return CoefficientPriors(priors[0], priors[1], defaults)


def expands_factors(control: Any) -> bool:
    """Whether `control_fixed` asks for a coefficient to every level."""
    strategy = as_options(control, "control_fixed", _KEYS).get("expand.factor.strategy", "model.matrix")
    return as_choice(strategy, "expand.factor.strategy", ("model.matrix", "inla")) == "inla"


def fixed_columns(control: Any) -> dict[str, dict[str, list[float]]]:
    """The part of `Outputs.columns` that `control_fixed` gives."""
    with about("control_fixed"):
        return {"fixed": further_columns(as_options(control, "control_fixed", _KEYS))}


def _linear_options(term: LatentTerm) -> dict[str, Any]:
    if extra := set(term.nodes) - {"index", "weights"}:
        raise ModelError(f"a linear term takes no {extra.pop()}.")
    return as_options(term.options, "a linear term", ("model", "mean.linear", "prec.linear"))


def coefficient_named(wanted: str, names: Sequence[str]) -> str | None:
    """A coefficient by our name for it, or by R's: trtB for trt[T.B], and (Intercept)."""
    if wanted in names:
        return wanted
    for name in names:
        in_r = spelled(re.sub(r"\[(T\.)?|\]| ", "", re.sub(r"\[(T\.)?(True|False)\]", lambda m: m[2].upper(), name)))
        if spelled(wanted).replace(" ", "") in (
            in_r,
            f"{in_r}TRUE",
            spelled(re.sub(r"\[(T\.)?|\]| ", "", name)),
            f"({name})",
        ):
            return name
    return None
