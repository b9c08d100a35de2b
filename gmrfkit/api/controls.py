"""R-INLA's further arguments. Each is honoured; or steers only its own program, and is noted; or is refused by name."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from gmrfkit.errors import ModelError, about, unknown
from gmrfkit.fits.base import Fit
from gmrfkit.formula.modes import GivenMode
from gmrfkit.formula.outputs import Outputs, further_columns
from gmrfkit.inputs.options import as_flag, as_number, as_numbers, as_options, spelled
from gmrfkit.posterior.combinations import as_combinations
from gmrfkit.runtime.threads import available_cores

_ARGUMENTS = (
    "control.data",
    "control.family",
    "control.fixed",
    "control.hazard",
    "control.mode",
    "int.strategy",
    "contrasts",
    "lincomb",
    "quantiles",
    "verbose",
    "num.threads",
)
_HONOURED = {
    "control.inla": ("strategy", "int.strategy", "verbose"),
    "control.compute": (),
    "control.predictor": ("link", "A"),
    "control.lincomb": (),
    "control.expert": (),
    "control.results": (),
}
# These switch on an output, and here every output is computed when it is asked for.
_OUTPUTS = {
    "control.compute": """dic waic cpo po pit mlik config hyperpar graph q residuals return.marginals
        return.marginals.predictor""",
    "control.predictor": "compute cdf quantiles",
    "control.results": "return.marginals.random return.marginals.predictor",
}
# These tune R-INLA's search, integration, solver and files.
_IDLE = {
    "control.inla": """h dz diff.logdens tolerance tolerance.f tolerance.g tolerance.x tolerance.step npoints fast
        diagonal cmin b.strategy restart step.len step.factor stencil control.vb optimiser optimise.strategy reordering
        force.diagonal numint.maxfeval numint.relerr numint.abserr cutoff interpolator linear.correction huge cpo.diff
        print.joint.hyper skip.configurations mode.known adjust.weights adapt.hessian.mode adapt.hessian.max.trials
        adapt.hessian.scale adaptive.max lincomb.derived.only lincomb.derived.correlation.matrix global.node.factor
        global.node.degree stupid.search stupid.search.max.iter stupid.search.factor num.gradient num.hessian
        use.directions constr.marginal.diagonal improved.simplified.laplace parallel.linesearch compute.initial.values
        hessian.correct.skewness.only correct correct.factor correct.strategy correct.verbose""",
    "control.compute": "smtp openmp.strategy save.memory internal.opt gdensity likelihood.info control.gcpo",
    "control.lincomb": "verbose precision",
    "control.expert": "disable.gaussian.check dot.product.gain opt.solve opt.num.threads",
}
_IDLE_ARGUMENTS = (
    *("inla.mode", "inla.call", "inla.arg", "safe", "silent", "keep", "debug", "only.hyperparam"),
    *("working.directory", "blas.num.threads", "control.pardiso", "control.taucs", "control.stiles"),
)
_REFUSED = {
    "control.inla": ("int.design",),
    "control.predictor": ("cross", "hyper", "initial", "fixed", "prior", "param", "precision"),
    "control.expert": ("jp", "cpo.manual", "cpo.idx", "globalconstr"),
}
_R_ONLY = (
    "strata",
    "selection",
    "link.covariates",
    "lp.scale",
    "control.lp.scale",
    "control.update",
)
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
_JITTER = 1e-4  # up to here, control.inla's diagonal is a prop for R-INLA's factorisation, and not a prior


def read_controls(given: Mapping[str, Any], ours: tuple[str, ...]) -> dict[str, Any]:
    """The settings among these further arguments, under the names of `gk.inla`'s own; and what `specified` reads."""
    settings: dict[str, Any] = {}
    idle: list[str] = []
    columns: dict[str, dict[str, list[float]]] = {}
    for argument, value in given.items():
        name = spelled(argument)
        if name in _HONOURED:
            options = _read_group(name, argument, value, idle)
            settings |= {key.replace(".", "_"): options[key] for key in _HONOURED[name] if key in options}
            columns |= {"predictor": further_columns(options)} if name == "control.predictor" else {}
        elif name in _ARGUMENTS:
            settings[name.replace("data", "family").replace(".", "_")] = value
        elif name in _IDLE_ARGUMENTS:
            idle += [argument] * (value is not None)
        elif name in _R_ONLY:
            if value is not None:
                raise ModelError(f"R-INLA's argument {argument} is not implemented. Leave it out.")
        else:
            known = (*_ARGUMENTS, *_HONOURED)
            raise unknown("argument", argument, [*ours, *(one.replace(".", "_") for one in known)])
    settings = {key: value for key, value in settings.items() if value is not None}
    if as_flag(settings.pop("verbose", False), "verbose") or given.get("verbose"):
        settings["progress"] = True
    if "num_threads" in settings:
        settings["threads"] = _threads(settings.pop("num_threads"))
    with about("control_mode"):
        settings["mode"] = _mode(settings.pop("control_mode", None), idle)
    columns["all"] = further_columns({"quantiles": settings.pop("quantiles", None)})
    settings["outputs"] = Outputs(columns, as_combinations(settings.pop("lincomb", {})), tuple(idle))
    return settings


def _read_group(name: str, argument: str, value: Any, idle: list[str]) -> dict[str, Any]:
    """One `control.*` list. Its keys that have no effect are added to `idle`."""
    tuning, refused = _IDLE.get(name, "").split(), _REFUSED.get(name, ())
    options = as_options(value, argument, (*_HONOURED[name], *_OUTPUTS.get(name, "").split(), *tuning, *refused))
    if found := [key for key in options if key in refused]:
        raise ModelError(f"{argument}: {found[0]} is not implemented. Leave it out.")
    if (diagonal := as_number(options.get("diagonal", 0), f"{argument}: diagonal", 0)) > _JITTER:
        raise ModelError(
            f"{argument}: diagonal={diagonal:g} would change the prior of every term, and is not implemented. If it is "
            "there to steady a first fit, leave it out. For a prior, give diagonal= in f(), or prec in control_fixed."
        )
    idle += [f"{argument} {key}" for key in options if key in tuning]
    return options


def _threads(value: Any) -> int:
    """R-INLA's "A:B" is A outer threads of B inner ones each, where 0 leaves the choice open."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    if not re.fullmatch(r"\s*\d+\s*(:\s*-?\d*\s*){0,2}", text, re.ASCII):
        raise ModelError(f'num_threads must be a whole number or like "4:1", not {value!r}.')
    count = math.prod(abs(int(part)) for part in re.findall(r"-?\d+", text)[:2])
    return min(count or available_cores(), available_cores())


def _mode(value: Any, idle: list[str]) -> GivenMode | None:
    options = as_options(value, "it", ("result", "theta", "x", "restart", "fixed"))
    is_fixed, theta = as_flag(options.get("fixed", False), "fixed"), options.get("theta")
    idle += ["control_mode x"] * ("x" in options)
    if not as_flag(options.get("restart", True), "restart") and not is_fixed:
        idle.append("control_mode restart")  # the search always goes on from the values
    if theta is None and "result" in options:
        if not isinstance(options["result"], Fit):
            raise ModelError(f"result must be a fit, not a {type(options['result']).__name__}.")
        theta = options["result"].internal_mode
    if theta is None:
        return GivenMode(None, fixed=True) if is_fixed else None
    return GivenMode(as_numbers(theta, "theta"), tuple(theta.index) if isinstance(theta, pd.Series) else (), is_fixed)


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
        if key in ("threads", "progress") and own.get(key, default) != default:
            continue  # ours come first, since inla_many sets them for each of its fits
        if not (own.get(key) is default or (isinstance(own[key], str) and own[key] in (default, value))):
            raise ModelError(f"{key} is given twice, once in R-INLA's spelling. Keep one.")
        own[key] = value
    return own
