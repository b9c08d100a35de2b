"""The functions that users call. They wire the layers together."""

from __future__ import annotations

import os
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

from gmrfkit import controls
from gmrfkit.errors import ModelError, held_warnings, warn
from gmrfkit.files import fits as files
from gmrfkit.fit import Fit
from gmrfkit.formula.recipe import Recipe, Specification
from gmrfkit.identification import identify
from gmrfkit.laplace import engine
from gmrfkit.laplace.strategies import STRATEGIES
from gmrfkit.linalg.backends import BACKENDS
from gmrfkit.options import as_choice, as_flag, as_integer
from gmrfkit.posterior.posterior import Posterior
from gmrfkit.progress import Progress
from gmrfkit.system import System
from gmrfkit.workers import available_cores, single_threaded_blas, spread


class Namespaces(ChainMap[str, Any]):
    """As a context, all the places to look names up in, and not only the first."""

    def __init__(self, maps: Sequence[Any]) -> None:
        super().__init__(*maps)


def _namespaces(context: Any) -> Sequence[Mapping[str, Any]]:
    """The context, and then the scope that called our caller."""
    if not isinstance(context, Mapping | None):
        raise ModelError(f"context must be a dict of names and values, not a {type(context).__name__}.")
    caller = sys._getframe(2)
    return context.maps if isinstance(context, Namespaces) else [context or {}, caller.f_locals, caller.f_globals]


def inla(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    E: Any = None,
    Ntrials: Any = None,
    offset: Any = None,
    weights: Any = None,
    scale: Any = None,
    control_family: Any = None,
    control_fixed: Any = None,
    strategy: str = "auto",
    int_strategy: str = "auto",
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    progress: bool | str = "auto",
    context: Mapping[str, Any] | None = None,
    **control: Any,
) -> Fit:
    """Fit a latent Gaussian model by nested Laplace approximations.

    Parameters
    ----------
    formula : str
        An R-INLA formula. A name is looked up in `data`, then `context`, then the caller's scope.
    data : DataFrame or mapping
        A pandas or polars DataFrame, or a mapping of arrays. A row whose response is NaN is predicted.
    family : str or list of str
        The likelihood, or one for each column of the response.
    E, Ntrials, scale : str or array, optional
        Expected counts, numbers of trials, and factors of the precision: a column's name, or the values.
    offset : str or array, optional
        Added to the linear predictor.
    weights : str or array, optional
        Factors of the rows' log likelihoods.
    control_family : dict or list of dict, optional
        `hyper`, `link`, and the older `prior`, `param`, `initial` and `fixed`, for each likelihood.
    control_fixed : dict, optional
        `mean`, `prec`, `mean.intercept` and `prec.intercept`. `mean` and `prec` may be dicts by coefficient.
    strategy : {"auto", "gaussian", "simplified.laplace", "laplace"}
        How the marginals of the field are approximated, from the cheapest to the most accurate after "auto".
    int_strategy : {"auto", "grid", "ccd", "eb"}
        How the hyperparameters are integrated out. "grid" covers every mode that is found.
    backend : {"auto", "cholmod", "builtin"}
        The sparse Cholesky factorisation.
    threads : int, optional
        By default, the number of cores. It changes no result.
    executor : None
        Not implemented, and refused if given.
    progress : bool or "auto"
        Show progress on standard error; with "auto", once the fit has taken a few seconds.
    context : mapping, optional
        Further names for the formula.
    **control
        R-INLA's `control_data`, `control_inla`, `control_compute` and `control_predictor`.

    Returns
    -------
    Fit

    Raises
    ------
    ModelError
        For a fault in the model or the data. A doubtful result gives a `ConvergenceWarning` instead.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> data = gk.datasets.load("vandrivers")
    >>> fit = gk.inla('y ~ belt + f(month, model="iid")', data, family="poisson")
    >>> print(f"{fit.fixed.loc['belt', 'mean']:.2f}")
    -0.62
    """
    namespaces = _namespaces(context)
    chosen = controls.merged(
        {
            "control_family": control_family,
            "control_fixed": control_fixed,
            "strategy": strategy,
            "int_strategy": int_strategy,
        },
        {"strategy": "auto", "int_strategy": "auto"},
        control,
    )
    strategy = as_choice("auto" if chosen["strategy"] == "adaptive" else chosen["strategy"], "strategy", STRATEGIES)
    int_strategy = as_choice(chosen["int_strategy"], "int_strategy", engine.INTEGRATIONS)
    backend = as_choice(backend, "backend", BACKENDS)
    threads = available_cores() if threads is None else as_integer(threads, "threads", 1)
    if executor is not None:
        raise ModelError("executor= is not implemented. Use threads= to spread a fit over this machine's cores.")
    by_row = {"E": E, "Ntrials": Ntrials, "offset": offset, "weights": weights, "scale": scale}
    by_row = {name: value for name, value in by_row.items() if value is not None}
    specification = Specification(
        formula, family, by_row, chosen["control_family"], chosen["control_fixed"], chosen.get("link")
    )

    display = Progress(progress if progress == "auto" else as_flag(progress, "progress"))
    with closing(display), held_warnings() as doubts, single_threaded_blas():
        display.stage("building the model")
        recipe = Recipe(specification, data, namespaces)
        system = System(recipe.model, identify(recipe.model), backend, threads)
        with single_threaded_blas():  # again, for the BLAS that CHOLMOD may just have brought
            approximation = engine.fit(system, strategy, int_strategy, display)
    messages = tuple(dict.fromkeys([*doubts, *approximation.doubts]))
    for message in messages:
        warn(message)
    return Fit(Posterior(recipe, approximation, threads), messages)


def inla_many(
    formulas: Any,
    data: Any,
    family: Any = "gaussian",
    *,
    threads: int | None = None,
    context: Any = None,
    **shared: Any,
) -> Any:
    """Fit several models side by side. One that fails gives a warning, and its exception stands in its place.

    Parameters
    ----------
    formulas : list or dict
        Each is a formula, or a dict of `formula` and any arguments of `inla` in which that model differs.
    data, family, context, **shared
        As for `inla`.
    threads : int, optional
        How many fits run at once. By default, the number of cores.

    Returns
    -------
    list or dict
        Like `formulas`, and ready for `compare`.
    """
    if isinstance(formulas, str) or not isinstance(formulas, Mapping | Sequence):
        raise ModelError("inla_many takes a list or a dict of formulas. For one, use inla.")
    named = dict(formulas if isinstance(formulas, Mapping) else enumerate(formulas))
    count, namespaces = (
        available_cores() if threads is None else as_integer(threads, "threads", 1),
        _namespaces(context),
    )

    def attempt(entry: Any) -> tuple[Fit | Exception, list[str]]:
        arguments = {"data": data, "family": family, "threads": count, "progress": False, **shared}
        arguments |= entry if isinstance(entry, Mapping) else {"formula": entry}
        with held_warnings() as doubts:
            try:
                arguments["context"] = Namespaces([{**namespaces[0], **arguments.get("context", {})}, *namespaces[1:]])
                return inla(**arguments), doubts
            except Exception as error:
                return error, [f"the fit failed: {error}"]

    with single_threaded_blas():
        results = dict(zip(named, spread(attempt, named.values(), count), strict=True))
    for name, (_, doubts) in results.items():
        for doubt in doubts:
            warn(f"model {name!r}: {doubt}")
    fits = {name: fit for name, (fit, _) in results.items()}
    return fits if isinstance(formulas, Mapping) else list(fits.values())


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. No code in the file is run, and no other file is read.

    Raises
    ------
    ModelError
        If the file is cut short, is something else, or is of a newer format.
    """
    return Fit(*files.load(path))
