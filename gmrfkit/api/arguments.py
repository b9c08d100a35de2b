"""The arguments that both engines take."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmrfkit.errors import ModelError, about
from gmrfkit.formula.recipe import Recipe, Specification
from gmrfkit.inputs.options import as_choice, as_flag, as_integer
from gmrfkit.posterior.combinations import in_our_terms, read_combinations
from gmrfkit.runtime.threads import available_cores


class Namespaces(ChainMap[str, Any]):
    """As a context, all the places to look names up in, and not only the first."""

    def __init__(self, maps: Sequence[Any]) -> None:
        super().__init__(*maps)


def calling_scopes(context: Any) -> Sequence[Mapping[str, Any]]:
    """The context, and then the scope that called our caller."""
    if not isinstance(context, Mapping | None):
        raise ModelError(f"context must be a dict of names and values, not a {type(context).__name__}.")
    caller = sys._getframe(2)
    return context.maps if isinstance(context, Namespaces) else [context or {}, caller.f_locals, caller.f_globals]


def specified(
    formula: str, family: Any, by_row: Mapping[str, Any], chosen: Mapping[str, Any], priors: str
) -> Specification:
    given = {name: value for name, value in by_row.items() if value is not None}
    controls = chosen["control_family"], chosen["control_fixed"], chosen.get("link")
    further = {key: chosen[key] for key in ("A", "control_hazard", "contrasts", "mode", "outputs") if key in chosen}
    priors = as_choice(priors, "priors", ("default", "scaled"))
    return Specification(formula, family, given, *controls, priors, **further)


def checked(recipe: Recipe) -> Recipe:
    """So that a fault in `lincomb` shows before the fit, and not after it."""
    if wanted := recipe.assembly.outputs.lincomb:
        model = recipe.model
        with about("lincomb"):
            read_combinations(model, model.expand(np.ones((1, len(model.free)))), in_our_terms(model, wanted))
    return recipe


def as_threads(threads: int | None) -> int:
    return available_cores() if threads is None else as_integer(threads, "threads", 1)


def as_progress_mode(progress: bool | str) -> bool | str:
    return progress if progress == "auto" else as_flag(progress, "progress")
