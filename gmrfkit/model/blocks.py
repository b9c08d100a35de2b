"""What the sampler runs: blocks, which move a chain's state."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.likelihood import Observations
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.model.model import Model, Response

Random = np.random.Generator


@dataclass
class State:
    """Where a chain is. Blocks hold nothing that changes, so this is all that a checkpoint or a worker needs.

    Attributes
    ----------
    theta, x, eta
        All the hyperparameters, the field, and the rows of A. A block replaces them, and keeps `eta` in step.
    extra
        Auxiliary variables and what has been tuned, each under a name that starts with its block's.
    cache
        Whatever can be computed again, to the last bit, from the rest. It may be emptied at any time.
    """

    theta: Array
    x: Array
    eta: Array
    warmup: int
    sweep: int = 0
    extra: dict[str, Array] = field(default_factory=dict)
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def is_tuning(self) -> bool:
        return self.sweep < self.warmup


class Block:
    """One step of a sweep, which leaves the posterior as it is. `slots` are the hyperparameters that it moves."""

    slots: Sequence[int] = ()

    def scatter(self, state: State, rng: Random) -> None:
        """Give the unknowns that are its own their first values, which should differ between chains."""

    def start(self, state: State, rng: Random) -> None:
        """Fill in its part of `extra`. All blocks have been scattered, or the state comes from an earlier fit."""

    def update(self, state: State, rng: Random) -> None:
        raise NotImplementedError

    def is_stranded(self, state: State) -> bool:
        """Whether the chain is where it may stay for long, however unlikely that is. Early on, it then starts anew."""
        return False

    def keep(self, state: State, rng: Random) -> Mapping[str, Array]:
        """What a draw holds beside theta and x."""
        return {}


class Sites(NamedTuple):
    """A Gaussian stand-in for a log likelihood: level + sum(slope d - precision d^2 / 2), with d = eta - centre."""

    centre: Array | None  # None for 0
    slope: Array | float
    precision: Array
    level: float = 0.0

    def at(self, eta: Array) -> tuple[float, Array]:
        """Its value and its slopes."""
        gap = eta if self.centre is None else eta - self.centre
        slopes = self.slope - self.precision * gap
        return self.level + float((slopes + self.slope) @ gap) / 2, slopes


class Evidence:
    """How one response bears on the linear predictor, given the rest of a chain's state.

    Its methods take the predictors that `at` picks, and the whole of theta.

    Attributes
    ----------
    slots
        The hyperparameters that a block may move together with the predictors.
    is_exact
        Whether its `sites` are the likelihood itself.
    is_steady
        Whether it depends on nothing of the state but theta.
    is_pointwise
        Whether each observation depends on its own row's predictors alone, so that it has `log_densities`.
    """

    is_steady = is_pointwise = True
    prefers_augmentation = False

    def __init__(self, model: Model, response: Response) -> None:
        self.response, self.likelihood, self.own = response, response.likelihood, model.slots[response.name]
        self.at: Array | slice = response.at if model.width == 1 else model.widened(response.rows)
        self.is_exact, self.slots = self.likelihood.is_quadratic, free_slots(model, response.name)

    def data(self, state: State) -> Observations:
        return self.response.data

    def refresh(self, state: State, rng: Random) -> None:
        """Draw any auxiliary variables that its `sites` need."""

    def log_densities(self, state: State, theta: Array, eta: Array) -> Array:
        """Of each observation. `eta` may have further axes in front."""
        return self.response.weighted(self.likelihood.log_density(self.data(state), eta, theta[self.own]))

    def scorer(self, state: State, eta: Array) -> Callable[[Array], Array]:
        """`log_densities` as a function of theta, of which only `slots` change."""
        return lambda theta: self.log_densities(state, theta, eta)

    def log_likelihood(self, state: State, theta: Array, eta: Array) -> float:
        return float(self.log_densities(state, theta, eta).sum())

    def constant(self, state: State, theta: Array) -> float:
        return self.response.constant(theta[self.own], self.data(state))

    def value_and_slopes(self, state: State, theta: Array, eta: Array) -> tuple[float, Array]:
        """The log likelihood without its `constant`, and its gradient."""
        value, slopes, *_ = self.likelihood.derivatives(self.data(state), eta, theta[self.own])
        return float(self.response.weighted(value).sum()), self.response.weighted(slopes)

    def sites(self, state: State, theta: Array, mean: Array, variance: Array) -> Sites:
        """The best stand-in for predictors with about this `mean` and `variance`. It must not depend on the field."""
        data, weighted = self.data(state), self.response.weighted
        if self.is_exact:
            centre = self.likelihood.rough_predictor(data)
            value, first, second, _ = map(weighted, self.likelihood.derivatives(data, centre, theta[self.own]))
            return Sites(centre, first, -second, float(value.sum()) + self.constant(state, theta))
        nodes, masses = gauss_hermite(5)
        etas = mean + nodes[:, None] * np.sqrt(np.minimum(variance, self.likelihood.link.widest))
        _, first, second, _ = self.likelihood.derivatives(data, etas, theta[self.own])
        curvature = -masses @ second
        return Sites(mean, weighted(masses @ first), weighted(np.maximum(curvature, 0.02 * masses @ np.abs(second))))


def free_slots(model: Model, name: str) -> list[int]:
    return [int(slot) for slot in model.free if model.hyper_owners[slot] == name]
