"""The blocks that a model needs, in the order of a sweep, and where its chains start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.laplace.engine import find_peaks
from gmrfkit.laplace.search.bfgs import data_scale_start, given_start
from gmrfkit.laplace.search.explorer import Explorer, summarise
from gmrfkit.model.blocks import Block, Evidence, Random, State
from gmrfkit.model.model import Model
from gmrfkit.model.plugins import Plugin, plugins
from gmrfkit.model.system import Setting, System
from gmrfkit.runtime.progress import Progress
from gmrfkit.sampling.augmentation import augmented
from gmrfkit.sampling.banded_hmc import Series
from gmrfkit.sampling.conditional import GivenField
from gmrfkit.sampling.gibbs import Componentwise, StateGibbs
from gmrfkit.sampling.hmc import Field
from gmrfkit.sampling.proposal import Proposal
from gmrfkit.sampling.reparametrisation import Frame, gaussian_system
from gmrfkit.sampling.restriction import Restricted

BASELINES = ("gibbs", "componentwise")
SAMPLERS = ("auto", "gradient", "augmented", *BASELINES)
_RESTART_EVERY = 100  # sweeps, in the first half of the warm-up


@dataclass(frozen=True)
class Start:
    """A field that keeps the constraints, and its theta; with a Laplace fit, also its modes and the moments of eta."""

    theta: Array
    x: Array
    modes: Proposal | None = None
    moments: Array | None = None


def find_start(model: Model, system: System, progress: Progress) -> Start:
    scaled = data_scale_start(model)
    if plugins(model):
        setting, curvature = (
            Setting(system, given_start(model, scaled)),
            np.bincount(model.observed, minlength=model.height) * 1.0,
        )
        return Start(setting.theta, setting.best_fit(curvature, model.offset))
    peaks = find_peaks(Explorer(system, progress), scaled)
    node = summarise(peaks[0].conditional(system))
    modes = None
    if len(scaled):
        shares = np.exp(np.array([peak.log_mass for peak in peaks]) - max(peak.log_mass for peak in peaks)) + 0.05
        centres, axes = np.array([peak.point.theta for peak in peaks]), np.array([peak.axes for peak in peaks])
        modes = Proposal.of(shares, centres, axes @ axes.transpose(0, 2, 1))
    moments = np.array([node.mean[model.size :], node.sd[model.size :] ** 2])
    return Start(model.expand(node.theta), node.mean[: model.size], modes, moments)


class Sampler:
    """`method` is how the Gaussian field moves. Plug-ins bring their own blocks, which come first."""

    def __init__(self, model: Model, start: Start, method: str, backend: str, system: System | None = None) -> None:
        self._arguments = model, start, method, backend
        self.model, self.start, self.system = model, start, system or gaussian_system(model, backend, quiet=True)
        self.evidence = evidence = [
            one.likelihood.evidence(model, one) if isinstance(one.likelihood, Plugin) else Evidence(model, one)
            for one in model.responses
        ]
        self.blocks = [block for name, one in plugins(model).items() for block in one.blocks(model, name, evidence)]
        claimed = {slot for block in self.blocks for slot in block.slots}
        slots = [int(slot) for slot in model.free if slot not in claimed]
        if method == "auto":
            wanted = all(one.is_exact or (one.prefers_augmentation and augmented(one)) for one in evidence)
            method = "augmented" if wanted else "gradient"
        self.method = method
        if all(isinstance(component, Plugin) for component in model.components.values()):
            self.method = "its own blocks"
            self.blocks += [GivenField(self.system, evidence, slots)] if slots else []
        elif method in BASELINES or not (further := self._further_blocks()):
            self.blocks += self._field_blocks(slots)
        else:
            self.blocks = [*further, *self.blocks, *map(Restricted, self._field_blocks(slots))]

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, self._arguments

    def _further_blocks(self) -> list[Block]:
        owners = plugins(self.model).items()
        return [block for name, one in owners for block in one.field_blocks(self.model, name, self.system)]

    def _field_blocks(self, slots: Sequence[int]) -> list[Block]:
        model, system, start, evidence = self.model, self.system, self.start, self.evidence
        if self.method in ("augmented", "gibbs"):
            evidence = [self._augmented(one) for one in evidence]
        is_plain = not any(isinstance(component, Plugin) for component in model.components.values())
        if self.method not in BASELINES:
            slots = list(dict.fromkeys([*slots, *(slot for one in evidence for slot in one.slots)]))
            frame = Frame(model, system, evidence, start.x)
            return [Series.of(frame, slots, start.modes) or Field(frame, slots, start.modes, start.moments)]
        if system.subspace.count or not is_plain or not all(one.is_pointwise for one in evidence):
            raise ModelError(
                f'sampler="{self.method}" moves one part of the field at a time, which constraints and Gaussian '
                'processes do not allow. Use sampler="auto".'
            )
        groups = np.concatenate([n * model.size + one.node_states for n, one in enumerate(model.components.values())])
        if self.method == "gibbs":
            return [StateGibbs(system, evidence, groups), GivenField(system, self.evidence, slots)]
        seen = np.unique(model.design_pattern[model.observed].indices)
        groups[seen] = -1
        return [
            Componentwise(system, evidence, seen),
            StateGibbs(system, [], groups),
            GivenField(system, evidence, slots),
        ]

    def _augmented(self, evidence: Evidence) -> Evidence:
        if (found := augmented(evidence)) is None:
            raise ModelError(
                f'sampler="{self.method}" is for Gaussian likelihoods, and for binomial ones and mixtures with the '
                f'logit or probit link and without weights; not for this {evidence.response.name}. Use sampler="auto".'
            )
        return found

    def first_state(self, warmup: int, rng: Random) -> State:
        return self._scattered(State(self.start.theta, self.start.x, self.model.offset, warmup), rng)

    def _scattered(self, state: State, rng: Random) -> State:
        """About the start, so that chains which agree have forgotten where they began."""
        model, start, theta = self.model, self.start, self.start.theta.copy()
        noise = rng.standard_normal(len(model.free))
        if start.modes is None:
            theta[model.free] += 0.5 * noise * [model.hypers[slot].is_precision for slot in model.free]
        else:
            theta[model.free] += (1.5 * start.modes.roots[0] @ noise).clip(-2, 2)
        state.theta, state.x, state.eta = theta, start.x, self.predictor(theta, start.x)
        for block in self.blocks:
            block.scatter(state, rng)
        return self.started(state, rng)

    def started(self, state: State, rng: Random) -> State:
        for block in self.blocks:
            block.start(state, rng)
        return state

    def predictor(self, theta: Array, x: Array) -> Array:
        return self.model.design(theta) @ x + self.model.offset

    def sweep(self, state: State, rng: Random) -> None:
        for block in self.blocks:
            block.update(state, rng)
        state.sweep += 1
        is_due = state.sweep % _RESTART_EVERY == 0 and 2 * state.sweep <= state.warmup
        if is_due and any(block.is_stranded(state) for block in self.blocks):
            state.cache.clear()
            self._scattered(state, rng)

    def keep(self, state: State, rng: Random) -> dict[str, Array]:
        kept = {"theta": state.theta, "x": state.x}
        for block in self.blocks:
            kept |= block.keep(state, rng)
        return kept
