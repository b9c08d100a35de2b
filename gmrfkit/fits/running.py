"""One run of `gk.mcmc` from end to end: the start, the chains, checkpoints and Ctrl-C."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfkit.blocks import Random, State
from gmrfkit.errors import ModelError, warn
from gmrfkit.files.checkpoints import Checkpoint
from gmrfkit.model import Model
from gmrfkit.progress import Progress
from gmrfkit.sampling.chains import Run, Sample, Schedule, packed
from gmrfkit.sampling.sampler import Sampler, find_start
from gmrfkit.sampling.transport import gaussian_system
from gmrfkit.workers import single_threaded_blas


@dataclass(frozen=True)
class Settings:
    schedule: Schedule
    seed: Any
    sampler: str
    backend: str
    workers: int
    executor: Any = None
    progress: bool | str = "auto"
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0


def generators(seed: Any, count: int) -> list[Random]:
    try:
        entropy = np.random.default_rng(seed).integers(2**63, size=4)
    except (TypeError, ValueError):
        raise ModelError(f"seed must be a whole number that is not negative, not {seed!r}.") from None
    return [np.random.default_rng(child) for child in np.random.SeedSequence(entropy.tolist()).spawn(count)]


def run(model: Model, settings: Settings, inherit: Callable[[Sampler, int, Random], State] | None = None) -> Sample:
    """`inherit` gives a chain its first state, if that is to come from an earlier fit."""
    schedule, rngs = settings.schedule, generators(settings.seed, settings.schedule.chains)
    method = {key: getattr(schedule, key) for key in ("warmup", "thin", "chains")} | {"asked": settings.sampler}
    checkpoint = None
    if settings.checkpoint is not None:
        seed = None if settings.seed is None else str(rngs[0].bit_generator.state["state"]["state"])
        checkpoint = Checkpoint(settings.checkpoint, settings.checkpoint_every, model, method | {"seed": seed})
    chains = checkpoint.read(schedule) if checkpoint else None
    system = gaussian_system(model, settings.backend)
    with closing(Progress(settings.progress)) as progress, single_threaded_blas():
        sampler = Sampler(model, find_start(model, system, progress), settings.sampler, settings.backend, system)
        if chains is None:
            with np.errstate(all="ignore"):
                states = [
                    inherit(sampler, chain, rng) if inherit else sampler.first_state(schedule.warmup, rng)
                    for chain, rng in enumerate(rngs)
                ]
            chains = Run(schedule, [packed(*pair) for pair in zip(states, rngs, strict=True)])

        def note(when_due: bool = True) -> None:
            if checkpoint:
                checkpoint.write(chains, when_due)

        note(when_due=False)  # a path that cannot be written to shows now, and not after a minute
        try:
            chains.complete(sampler, settings.workers, settings.executor, progress, note)
        except KeyboardInterrupt:
            if not min(chains.counts):
                raise
            warn(f"the run was interrupted, and has {min(chains.counts):,} of its {schedule.draws:,} draws a chain.")
        except ArithmeticError as error:
            raise ModelError(
                "a chain reached values at which the model cannot be computed in double precision. The posterior may "
                "be improper: give flat directions and vague hyperparameters proper priors, and rescale the data."
            ) from error
        finally:
            note(when_due=False)
    count = min(chains.counts)
    draws = {name: np.ascontiguousarray(values[:, :count]) for name, values in chains.draws.items()}
    return Sample(draws, chains.states, method | {"draws": count, "sampler": sampler.method, "backend": system.backend})
