"""One run of the chains: their start, checkpoints and Ctrl-C."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gmrfkit.errors import ModelError, warn
from gmrfkit.model.blocks import Random, State
from gmrfkit.model.model import Model
from gmrfkit.runtime.progress import Progress
from gmrfkit.runtime.threads import single_threaded_blas
from gmrfkit.sampling.chains import Run, Sample, Schedule, packed
from gmrfkit.sampling.reparametrisation import gaussian_system
from gmrfkit.sampling.sampler import Sampler, find_start


class Checkpoints(Protocol):
    def read(self, schedule: Schedule) -> Run | None: ...

    def write(self, run: Run, when_due: bool = False) -> None: ...


@dataclass(frozen=True)
class Settings:
    schedule: Schedule
    seed: Any
    sampler: str
    backend: str
    workers: int
    executor: Any = None
    progress: bool | str = "auto"
    checkpoints: Callable[[Model, dict[str, Any]], Checkpoints] | None = None  # from all that the draws depend on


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
    if settings.checkpoints is not None:
        seed = None if settings.seed is None else str(rngs[0].bit_generator.state["state"]["state"])
        checkpoint = settings.checkpoints(model, method | {"seed": seed})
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
