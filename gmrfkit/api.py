"""The functions that users call. They wire the layers together."""

from __future__ import annotations

import os
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from gmrfkit import controls
from gmrfkit.blocks import plugins
from gmrfkit.errors import ModelError, held_warnings, warn
from gmrfkit.files import fits as files
from gmrfkit.fits.base import Fit
from gmrfkit.fits.laplace import LaplaceFit
from gmrfkit.fits.running import Settings, run
from gmrfkit.fits.sampled import SampledFit
from gmrfkit.formula.recipe import Recipe, Specification
from gmrfkit.identification import identify
from gmrfkit.laplace import engine
from gmrfkit.laplace.strategies import STRATEGIES
from gmrfkit.linalg.backends import BACKENDS
from gmrfkit.memory import within_limits
from gmrfkit.model import Model
from gmrfkit.options import as_choice, as_flag, as_integer, as_number
from gmrfkit.posterior.posterior import Posterior
from gmrfkit.progress import Progress
from gmrfkit.remote import Remote, check_executor
from gmrfkit.sampling.chains import Sample, Schedule
from gmrfkit.sampling.sampler import SAMPLERS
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


def _specification(formula: str, family: Any, by_row: Mapping[str, Any], chosen: Mapping[str, Any]) -> Specification:
    given = {name: value for name, value in by_row.items() if value is not None}
    return Specification(formula, family, given, chosen["control_family"], chosen["control_fixed"], chosen.get("link"))


class WholeFit(NamedTuple):
    """As an executor: one of its workers makes the whole fit."""

    executor: Any


def _approximate(
    model: Model,
    strategy: str,
    int_strategy: str,
    backend: str,
    threads: int = 1,
    executor: Any = None,
    display: Progress | None = None,
) -> tuple[engine.Approximation, list[str]]:
    with held_warnings() as doubts:
        system = System(model, identify(model), backend, threads)
    with closing(Remote(executor, system)) as remote, single_threaded_blas():  # CHOLMOD may just have brought a BLAS
        return engine.fit(system, strategy, int_strategy, display or Progress(), executor and remote), doubts


def _threads(threads: int | None) -> int:
    return available_cores() if threads is None else as_integer(threads, "threads", 1)


def _mode(progress: bool | str) -> bool | str:
    return progress if progress == "auto" else as_flag(progress, "progress")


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
    executor : concurrent.futures.Executor or distributed.Client, optional
        Its workers take the integration points. It changes no result.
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
    threads = _threads(threads)
    check_executor(executor.executor if isinstance(executor, WholeFit) else executor)
    by_row = {"E": E, "Ntrials": Ntrials, "offset": offset, "weights": weights, "scale": scale}
    specification, display = _specification(formula, family, by_row, chosen), Progress(_mode(progress))
    with closing(display), held_warnings() as doubts, single_threaded_blas(), within_limits():
        display.stage("building the model")
        recipe = Recipe(specification, data, namespaces)
        for name in plugins(recipe.model):
            what = f"f({name})" if name in recipe.model.components else f"the family {name}"
            raise ModelError(
                f"{what} is not Gaussian given its hyperparameters, so it needs sampling. Use gk.mcmc (or --mcmc)."
            )
        if isinstance(executor, WholeFit):
            with closing(Remote(executor.executor, recipe.model)) as remote:
                ((approximation, more),) = remote.map(_approximate, [(strategy, int_strategy, backend)])
        else:
            approximation, more = _approximate(
                recipe.model, strategy, int_strategy, backend, threads, executor, display
            )
    messages = tuple(dict.fromkeys([*doubts, *more, *approximation.doubts]))
    for message in messages:
        warn(message)
    return LaplaceFit(Posterior(recipe, approximation, threads), messages)


def mcmc(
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
    draws: int = 1000,
    warmup: int = 1000,
    thin: int = 1,
    chains: int = 4,
    seed: Any = None,
    sampler: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    progress: bool | str = "auto",
    context: Mapping[str, Any] | None = None,
    **control: Any,
) -> SampledFit:
    """Sample the posterior of the model that `inla` approximates, or of one with mixtures or Gaussian processes.

    Ctrl-C ends the run, and returns the draws so far. The arguments that are not listed here are those of `inla`.

    Parameters
    ----------
    draws, warmup, thin, chains : int
        Each chain tunes itself for `warmup` sweeps, and then keeps every `thin`-th sweep until it has `draws`.
    seed : int, optional
        Fixes the draws, however the chains are spread over cores or workers.
    sampler : {"auto", "gradient", "augmented", "gibbs", "componentwise"}
        How the field moves. The last two move one state or one node at a time, and are there as baselines.
    checkpoint : path, optional
        A file that the run is written to as it goes. If it exists, the run goes on from it, to the same draws.
    checkpoint_every : float
        In seconds.
    threads : int, optional
        How many chains run at once, each in a process of its own if the run is long enough to gain by that.

    Returns
    -------
    Fit
        With diagnostics in its tables, and the further methods that the manual lists for sampled fits.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> fit = gk.mcmc("y ~ belt", gk.datasets.load("vandrivers"), family="poisson", seed=1)
    >>> print(f"{fit.fixed.loc['belt', 'mean']:.1f}")
    -0.6
    """
    namespaces = _namespaces(context)
    chosen = controls.merged(
        {"control_family": control_family, "control_fixed": control_fixed}, {}, control, sampled=True
    )
    check_executor(executor)
    counts = {"draws": (draws, 1), "warmup": (warmup, 0), "thin": (thin, 1), "chains": (chains, 1)}
    settings = Settings(
        Schedule(*(as_integer(value, name, least) for name, (value, least) in counts.items())),
        seed,
        as_choice(sampler, "sampler", SAMPLERS),
        as_choice(backend, "backend", BACKENDS),
        _threads(threads),
        executor,
        _mode(progress),
        checkpoint,
        as_number(checkpoint_every, "checkpoint_every", 0),
    )
    by_row = {"E": E, "Ntrials": Ntrials, "offset": offset, "weights": weights, "scale": scale}
    with held_warnings() as doubts, single_threaded_blas(), within_limits():
        recipe = Recipe(_specification(formula, family, by_row, chosen), data, namespaces)
        sample = run(recipe.model, settings)
    return SampledFit.judged(recipe, sample, doubts, settings.workers)


def inla_many(
    formulas: Any,
    data: Any,
    family: Any = "gaussian",
    *,
    threads: int | None = None,
    executor: Any = None,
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
    executor : concurrent.futures.Executor or distributed.Client, optional
        Its workers each take whole fits.

    Returns
    -------
    list or dict
        Like `formulas`, and ready for `compare`.
    """
    if isinstance(formulas, str) or not isinstance(formulas, Mapping | Sequence):
        raise ModelError("inla_many takes a list or a dict of formulas. For one, use inla.")
    check_executor(executor)
    named = dict(formulas if isinstance(formulas, Mapping) else enumerate(formulas))
    count, namespaces = (
        _threads(threads),
        _namespaces(context),
    )

    def attempt(entry: Any) -> tuple[Fit | Exception, list[str]]:
        arguments = {"data": data, "family": family, "threads": count, "progress": False, **shared}
        arguments["executor"] = executor and WholeFit(executor)
        arguments |= entry if isinstance(entry, Mapping) else {"formula": entry}
        with held_warnings() as doubts:
            try:
                arguments["context"] = Namespaces([{**namespaces[0], **arguments.get("context", {})}, *namespaces[1:]])
                return inla(**arguments), doubts
            except Exception as error:
                return error, [f"the fit failed: {error}"]

    with single_threaded_blas():
        results = dict(zip(named, spread(attempt, named.values(), 64 if executor else count), strict=True))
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
    recipe, result, warnings, refits = files.load(path)
    if isinstance(result, Sample):
        return SampledFit(recipe, result, warnings, available_cores())
    return LaplaceFit(Posterior(recipe, result, available_cores()), warnings, refits)
