"""Running chains in short stretches, which can be shown, stopped, saved and handed to any worker."""

from __future__ import annotations

import json
import multiprocessing
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Random, State
from gmrfkit.runtime.executors import Remote, own_pool
from gmrfkit.runtime.memory import require_memory
from gmrfkit.runtime.progress import Progress
from gmrfkit.sampling.sampler import Sampler

Packed = dict[str, Any]  # a state and its random generator, as plain values
_FIRST_STRETCH, _STRETCH = 0.1, 0.6  # seconds; they decide where the work is done, and never a draw
_WORTH_PROCESSES = 5.0


@dataclass(frozen=True)
class Schedule:
    draws: int
    warmup: int
    thin: int
    chains: int

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def kept(self, sweep: int) -> int:
        return max(sweep - self.warmup, 0) // self.thin


@dataclass(frozen=True)
class Sample:
    """A finished run: its draws by name, with the axes chain and draw first; where its chains ended; and its method."""

    draws: dict[str, Array]
    states: list[Packed]
    method: dict[str, Any]


def packed(state: State, rng: Random) -> Packed:
    plain = {name: value for name, value in vars(state).items() if name != "cache"}
    return plain | {"rng": json.dumps(rng.bit_generator.state)}


def unpacked(plain: Packed) -> tuple[State, Random]:
    """Copies, so that an interrupted stretch leaves nothing half done."""
    rng = np.random.default_rng(0)
    rng.bit_generator.state = json.loads(plain["rng"])
    theta, x, eta = (plain[name].copy() for name in ("theta", "x", "eta"))
    extra = {name: np.array(value) for name, value in plain["extra"].items()}
    return State(theta, x, eta, plain["warmup"], plain["sweep"], extra), rng


def advance(sampler: Sampler, plain: Packed, schedule: Schedule, seconds: float) -> tuple[Packed, dict[str, Array]]:
    """A chain some sweeps later, and the draws that it kept."""
    (state, rng), kept, deadline = unpacked(plain), [], time.monotonic() + seconds
    with np.errstate(all="ignore"):  # a proposal that overflows is rejected
        while state.sweep < schedule.sweeps:
            sampler.sweep(state, rng)
            if state.sweep > schedule.warmup and (state.sweep - schedule.warmup) % schedule.thin == 0:
                kept.append({name: np.array(value) for name, value in sampler.keep(state, rng).items()})
            if time.monotonic() > deadline:
                break
    return packed(state, rng), {name: np.array([draw[name] for draw in kept]) for name in (kept[0] if kept else ())}


class Run:
    """The chains' `states`, and their `draws` so far by name, with the axes chain and draw first."""

    def __init__(self, schedule: Schedule, states: Sequence[Packed]) -> None:
        self.schedule, self.states = schedule, list(states)
        self.draws: dict[str, Array] = {}
        nodes = len(states[0]["x"])
        what = f"{schedule.chains} x {schedule.draws:,} draws of {nodes:,} nodes"
        require_memory(12.0 * schedule.chains * schedule.draws * nodes, what, "Keep fewer, with thin=")

    def record(self, chain: int, state: Packed, draws: dict[str, Array]) -> None:
        end = self.schedule.kept(state["sweep"])
        for name, values in draws.items():
            if name not in self.draws:
                self.draws[name] = np.empty((self.schedule.chains, self.schedule.draws, *values.shape[1:]))
            self.draws[name][chain, end - len(values) : end] = values
        self.states[chain] = state

    @property
    def counts(self) -> list[int]:
        return [self.schedule.kept(state["sweep"]) for state in self.states]

    @property
    def unfinished(self) -> list[int]:
        return [chain for chain, state in enumerate(self.states) if state["sweep"] < self.schedule.sweeps]

    @property
    def swept(self) -> int:
        return sum(state["sweep"] for state in self.states)

    def complete(
        self, sampler: Sampler, workers: int, executor: Any, progress: Progress, after: Callable[[], None]
    ) -> None:
        """Here while that is quicker than starting processes. `after` is called whenever a stretch is in."""
        schedule, began, first = self.schedule, time.monotonic(), self.swept
        total = schedule.sweeps * schedule.chains
        progress.stage("sampling, sweep", total)
        progress.step(first)

        def take(chain: int, result: tuple[Packed, dict[str, Array]]) -> None:
            progress.step(result[0]["sweep"] - self.states[chain]["sweep"])
            self.record(chain, *result)
            after()

        can_spread = min(workers, schedule.chains) > 1 and not multiprocessing.current_process().daemon
        while self.unfinished and executor is None:
            chain = min(self.unfinished, key=lambda chain: self.states[chain]["sweep"])
            spent = time.monotonic() - began
            take(chain, advance(sampler, self.states[chain], schedule, _FIRST_STRETCH if spent < 1 else _STRETCH))
            if can_spread and spent > 0.5 and spent * (total - self.swept) > _WORTH_PROCESSES * (self.swept - first):
                executor = own_pool(workers)
        if self.unfinished:
            with closing(Remote(executor, sampler)) as remote:
                for chain in self.unfinished:
                    remote.submit(chain, advance, self.states[chain], schedule, _STRETCH)
                for chain, result in remote.results():
                    if result[0]["sweep"] < schedule.sweeps:
                        remote.submit(chain, advance, result[0], schedule, _STRETCH)
                    take(chain, result)
