"""`inla` and `inla_many`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from gmrfkit.api import controls
from gmrfkit.api.arguments import Namespaces, as_progress_mode, as_threads, calling_scopes, checked, specified
from gmrfkit.errors import ModelError, announced, held_warnings, warn
from gmrfkit.fits.base import Fit
from gmrfkit.fits.laplace import LaplaceFit
from gmrfkit.formula.recipe import Recipe
from gmrfkit.inputs.options import as_choice
from gmrfkit.laplace import engine
from gmrfkit.laplace.condensation import condensed
from gmrfkit.laplace.kinks import rounded
from gmrfkit.laplace.strategies import STRATEGIES
from gmrfkit.linalg.backends import BACKENDS, default_backend
from gmrfkit.model.identification import identify
from gmrfkit.model.model import Model
from gmrfkit.model.plugins import plugins
from gmrfkit.model.system import System
from gmrfkit.posterior.approximate.posterior import Posterior
from gmrfkit.runtime.executors import Remote, check_executor
from gmrfkit.runtime.memory import within_limits
from gmrfkit.runtime.progress import Progress
from gmrfkit.runtime.threads import single_threaded_blas, spread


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
    smaller = condensed(model)
    model = smaller.model if smaller else model
    with held_warnings() as warnings:
        system = System(rounded(model), identify(model), backend, threads)
    with closing(Remote(executor, system)) as remote, single_threaded_blas():  # CHOLMOD may just have brought a BLAS
        fitted = engine.fit(system, strategy, int_strategy, display or Progress(), executor and remote)
        return smaller.expanded(system, fitted) if smaller else fitted, warnings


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
    priors: str = "default",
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
        As R-INLA or lme4 would take it. A name is looked up in `data`, then `context`, then the caller's scope.
    data : DataFrame or mapping
        A pandas or polars DataFrame, or a mapping of arrays. A row whose response is NaN is predicted.
    family : str, list of str or PointProcess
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
    priors : {"default", "scaled"}
        Where none is given: R-INLA's priors, or wide ones in the units of the data.
    strategy : {"auto", "corrected", "uncorrected", "gaussian", "simplified.laplace", "laplace"}
        "auto" corrects Laplace's approximation where a test shows that this matters, and the next two always or never
        do. The last three are R-INLA's ways to the field's marginals, from the cheapest, and are uncorrected like it.
    int_strategy : {"auto", "grid", "ccd", "eb"}
        How the hyperparameters are integrated out. "grid" covers every mode that is found.
    backend : {"auto", "cholmod", "builtin"}
        The sparse Cholesky factorisation. "auto" is the environment's `GMRFKIT_BACKEND`, or else the built-in one.
    threads : int, optional
        By default, the number of cores. It changes no result.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Its workers take the integration points. It changes no result.
    progress : bool or "auto"
        Show progress on standard error; with "auto", once the fit has taken a few seconds.
    context : mapping, optional
        Further names for the formula.
    **control
        R-INLA's other arguments, with _ for its dots: `lincomb`, `quantiles`, `contrasts`, `control_mode`,
        `control_predictor`, `control_hazard`, `verbose` and the rest. The summary names those that
        steer only its own program.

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
    >>> fit = gk.inla("y ~ belt + (1 | month)", data, family="poisson")
    >>> print(f"{fit.fixed.loc['belt', 'mean']:.2f}")
    -0.62
    """
    namespaces = calling_scopes(context)
    chosen = controls.merged(
        {
            "control_family": control_family,
            "control_fixed": control_fixed,
            "strategy": strategy,
            "int_strategy": int_strategy,
            "threads": threads,
            "progress": progress,
        },
        {"strategy": "auto", "int_strategy": "auto", "progress": "auto"},
        control,
    )
    strategy = as_choice("auto" if chosen["strategy"] == "adaptive" else chosen["strategy"], "strategy", STRATEGIES)
    int_strategy = as_choice(chosen["int_strategy"], "int_strategy", engine.INTEGRATIONS)
    backend = default_backend(as_choice(backend, "backend", BACKENDS))
    threads, progress = as_threads(chosen["threads"]), chosen["progress"]
    check_executor(executor.executor if isinstance(executor, WholeFit) else executor)
    by_row = {"E": E, "Ntrials": Ntrials, "offset": offset, "weights": weights, "scale": scale}
    specification, display = specified(formula, family, by_row, chosen, priors), Progress(as_progress_mode(progress))
    with closing(display), held_warnings() as warnings, single_threaded_blas(), within_limits():
        display.stage("building the model")
        recipe = checked(Recipe(specification, data, namespaces))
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
    return LaplaceFit(Posterior(recipe, approximation, threads), announced([*warnings, *more, *approximation.warnings]))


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
    count, namespaces = (as_threads(threads), calling_scopes(context))

    def attempt(entry: Any) -> tuple[Fit | Exception, list[str]]:
        arguments = {"data": data, "family": family, "threads": count, "progress": False, **shared}
        arguments["executor"] = executor and WholeFit(executor)
        arguments |= entry if isinstance(entry, Mapping) else {"formula": entry}
        with held_warnings() as warnings:
            try:
                arguments["context"] = Namespaces([{**namespaces[0], **arguments.get("context", {})}, *namespaces[1:]])
                return inla(**arguments), warnings
            except Exception as error:
                return error, [f"the fit failed: {error}"]

    with single_threaded_blas():
        results = dict(zip(named, spread(attempt, named.values(), 64 if executor else count), strict=True))
    for name, (_, warnings) in results.items():
        for warning in warnings:
            warn(f"model {name!r}: {warning}")
    fits = {name: fit for name, (fit, _) in results.items()}
    return fits if isinstance(formulas, Mapping) else list(fits.values())
