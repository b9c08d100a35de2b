"""`mcmc`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

from gmrfkit.api import controls
from gmrfkit.api.arguments import as_progress_mode, as_threads, calling_scopes, checked, specified
from gmrfkit.errors import held_warnings
from gmrfkit.files.checkpoints import Checkpoint
from gmrfkit.fits.sampled import SampledFit
from gmrfkit.formula.recipe import Recipe
from gmrfkit.inputs.options import as_choice, as_integer, as_number
from gmrfkit.linalg.backends import BACKENDS, default_backend
from gmrfkit.runtime.executors import check_executor
from gmrfkit.runtime.memory import within_limits
from gmrfkit.runtime.threads import single_threaded_blas
from gmrfkit.sampling.chains import Schedule
from gmrfkit.sampling.run import Settings, run
from gmrfkit.sampling.sampler import SAMPLERS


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
    priors: str = "default",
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
    namespaces = calling_scopes(context)
    chosen = controls.merged(
        {"control_family": control_family, "control_fixed": control_fixed, "threads": threads, "progress": progress},
        {"progress": "auto"},
        control,
        sampled=True,
    )
    check_executor(executor)
    counts = {"draws": (draws, 1), "warmup": (warmup, 0), "thin": (thin, 1), "chains": (chains, 1)}
    seconds = as_number(checkpoint_every, "checkpoint_every", 0)
    settings = Settings(
        Schedule(*(as_integer(value, name, least) for name, (value, least) in counts.items())),
        seed,
        as_choice(sampler, "sampler", SAMPLERS),
        default_backend(as_choice(backend, "backend", BACKENDS)),
        as_threads(chosen["threads"]),
        executor,
        as_progress_mode(chosen["progress"]),
        None if checkpoint is None else partial(Checkpoint, checkpoint, seconds),
    )
    by_row = {"E": E, "Ntrials": Ntrials, "offset": offset, "weights": weights, "scale": scale}
    with held_warnings() as warnings, single_threaded_blas(), within_limits():
        recipe = checked(Recipe(specified(formula, family, by_row, chosen, priors), data, namespaces))
        sample = run(recipe.model, settings)
    return SampledFit.judged(recipe, sample, warnings, settings.workers)
