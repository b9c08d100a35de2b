"""R-INLA's `control.*` arguments. A key is honoured, or changes no number and is accepted, or is refused by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from gmrfkit.errors import ModelError, unknown
from gmrfkit.inputs.options import as_options, spelled

_ARGUMENTS = (
    "control.data",
    "control.family",
    "control.fixed",
    "control.hazard",
    "control.inla",
    "control.compute",
    "control.predictor",
    "int.strategy",
)
_HONOURED = {"control.inla": ("strategy", "int.strategy"), "control.compute": (), "control.predictor": ("link", "A")}
# These switch on an output, and here every output is computed when it is asked for.
_OUTPUTS = {
    "control.inla": ("verbose",),
    "control.compute": (
        *("dic", "waic", "cpo", "po", "mlik", "config", "hyperpar", "graph", "q", "residuals", "save.memory"),
        *("return.marginals", "return.marginals.predictor", "openmp.strategy"),
    ),
    "control.predictor": ("compute",),
}
_REFUSED = {
    "control.inla": (
        *(
            "h",
            "dz",
            "diff.logdens",
            "tolerance",
            "npoints",
            "fast",
            "diagonal",
            "cmin",
            "restart",
            "step.len",
            "stencil",
        ),
        *("control.vb", "int.design", "optimiser", "reordering", "force.diagonal", "numint.maxfeval", "cutoff"),
    ),
    "control.compute": ("smtp", "control.gcpo"),
    "control.predictor": ("cross", "hyper", "initial", "fixed", "prior", "param", "precision", "cdf", "quantiles"),
}
_SHARED = (
    "E",
    "Ntrials",
    "offset",
    "weights",
    "scale",
    "priors",
    "backend",
    "threads",
    "executor",
    "progress",
    "context",
)
_LAPLACE = ("strategy", "int_strategy")
_SAMPLING = ("draws", "warmup", "thin", "chains", "seed", "sampler", "checkpoint", "checkpoint_every")
_R_ONLY = (
    "lincomb",
    "quantiles",
    "strata",
    "control.mode",
    "control.lincomb",
    "control.expert",
    "control.results",
)


def read_controls(given: Mapping[str, Any], ours: tuple[str, ...]) -> dict[str, Any]:
    """The settings among these further arguments, under the names of `gk.inla`'s own (and `link`)."""
    settings: dict[str, Any] = {}
    for argument, value in given.items():
        name = spelled(argument)
        if name in _HONOURED:
            options = as_options(value, argument, (*_HONOURED[name], *_OUTPUTS[name], *_REFUSED[name]))
            if refused := [key for key in options if key in _REFUSED[name]]:
                raise ModelError(f"{argument}: {refused[0]} is not implemented. Leave it out.")
            settings |= {key.replace(".", "_"): options[key] for key in _HONOURED[name] if key in options}
        elif name in _ARGUMENTS:
            settings[name.replace("data", "family").replace(".", "_")] = value
        elif name in _R_ONLY:
            raise ModelError(f"R-INLA's argument {argument} is not implemented. Leave it out.")
        else:
            raise unknown("argument", argument, [*ours, *(known.replace(".", "_") for known in _ARGUMENTS)])
    return {key: value for key, value in settings.items() if value is not None}


def merged(
    own: dict[str, Any], defaults: Mapping[str, Any], further: Mapping[str, Any], sampled: bool = False
) -> dict[str, Any]:
    """`own` with the settings from the `further` arguments. None may be given in two ways."""
    ours, others = (_SAMPLING, _LAPLACE) if sampled else (_LAPLACE, _SAMPLING)
    settings = read_controls({key: value for key, value in further.items() if key not in others}, (*_SHARED, *ours))
    if strays := [key for key in (*further, *settings) if key in others]:
        raise ModelError(f"{strays[0]} is an argument of gk.{'inla' if sampled else 'mcmc'} only. Leave it out.")
    for key, value in settings.items():
        default = defaults.get(key)
        if not (own.get(key) is default or (isinstance(own[key], str) and own[key] in (default, value))):
            raise ModelError(f"{key} is given twice, once in R-INLA's spelling. Keep one.")
        own[key] = value
    return own
