"""What version 0.1 decided where the user did not, as far as that has changed since."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from gmrfkit.errors import ModelError
from gmrfkit.formula.assembly import Assembly, Decisions
from gmrfkit.formula.coefficients import CoefficientPriors, coefficient_priors
from gmrfkit.formula.terms import LatentTerm
from gmrfkit.inputs.clocks import Clock
from gmrfkit.inputs.options import as_number
from gmrfkit.inputs.times import read_times
from gmrfkit.latent.axes import Axis
from gmrfkit.latent.nodes import Index
from gmrfkit.priors.densities import FAMILIES
from gmrfkit.priors.hyperparameters import Settings

# By the name of the likelihood.
TERM_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {"mixture": {"polynomial": {"initial.variance": 1.0}}}
_INTERCEPT_PRECISIONS = {"mixture": 0.1, "observation": 1.0}
# The noises had log-normal priors, and neither r.time's prior nor the table's size allowed for a forcing.
_PROCESS = {"even shares": False, "forced": False, "points": 0}


def coefficients(
    names: Sequence[str], control: Any, linear: Sequence[LatentTerm], families: Sequence[str]
) -> CoefficientPriors:
    """Any column called Intercept was the intercept, and `control_fixed` reached the linear terms."""
    least = max(_INTERCEPT_PRECISIONS.get(family, 0.0) for family in families)
    priors = coefficient_priors(names, control, [], names.index("Intercept") if "Intercept" in names else None, least)
    for term in linear:
        for key, values in (("mean.linear", priors.means), ("prec.linear", priors.precisions)):
            values[names.index(term.name)] = as_number(term.options.get(key, values[names.index(term.name)]), key)
    return priors


def settled(assembly: Assembly) -> Assembly:
    """With the axes and the priors that its fit had."""
    for field in assembly.copies[0].values():
        for role in field.terms[0].roles:
            index = field.index(role, assembly.reading.terms, {})
            if (axis := _axis(index)) is not None:
                index.memory["axis"] = axis
            if role == "time":  # an interaction's sums covered the rows without a response too
                index.memory["by responses"] = False
    for response in assembly.responses:
        if response.likelihood.name == "mixture":  # a trend's precisions had the same priors as under any likelihood
            assembly.decisions.plugins[response.name] = {"trend priors": False}
    processes = [term.name for term in assembly.terms if term.options.get("model") == "gp_state"]
    for name in processes + [one.name for one in assembly.responses if one.likelihood.name == "observation"]:
        assembly.decisions.plugins[name] = dict(_PROCESS)
    assembly.model  # noqa: B018  (this fills in its decisions)
    now = assembly.decisions.hypers
    then = {owner: [_as_released(assembly, owner, one) for one in settings] for owner, settings in now.items()}
    return assembly if then == now else replace(assembly, decisions=replace(assembly.decisions, hypers=then))


def _axis(index: Index) -> Axis | None:
    """Whatever spelt times was those times, exactly. Other labels stood in the order in which they were listed."""
    listed = index.categories if index.declared is None else index.declared
    labels = index.observed if listed is None else listed
    try:
        times, spelling = read_times(labels)
    except ModelError:
        return None if listed is None else Axis(listed)
    is_time = labels.dtype.kind != "m" and "%H" not in (spelling or "")
    return Axis(None, Clock.of(times), spelling) if is_time else Axis(listed)


def _as_released(assembly: Assembly, owner: str, now: Settings) -> Settings:
    if "param" in now.given:
        return now
    if now.prior == "wishartkd":
        return replace(now, param=(100, *now.param[1:]))
    if "prior" in now.given and now.prior in FAMILIES and now.param != FAMILIES[now.prior].default:
        default = next(one for one in _default_settings(assembly)[owner] if one.name == now.name)
        if default.prior != now.prior:  # a synonym of the default took that prior's usual parameters
            return replace(now, param=FAMILIES[now.prior].default)
    return now


def _default_settings(assembly: Assembly) -> dict[str, list[Settings]]:
    def stripped(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: stripped(one) for key, one in value.items() if key not in ("prior", "param")}
        return list(map(stripped, value)) if isinstance(value, list) else value

    terms = [replace(term, options=stripped(term.options)) for term in assembly.terms]
    decisions = Decisions(assembly.decisions.fields)
    bare = replace(assembly, terms=terms, control_family=stripped(assembly.control_family), decisions=decisions)
    return {name: [Settings.of(hyper) for hyper in owner.hypers] for name, owner in bare.model.owners.items()}
