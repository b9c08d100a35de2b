"""The latent component x[t] = g(t, x[t - 1], ..., x[t - lags]) + noise, with g unknown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, warn
from gmrfkit.inputs.options import as_choice, as_numbers
from gmrfkit.latent.component import Component
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity, selection
from gmrfkit.model.blocks import Block, Evidence, Random
from gmrfkit.model.model import FIXED, Model
from gmrfkit.model.plugins import Plugin, Results, Sampled
from gmrfkit.priors.hyperparameters import Hyper
from gmrfkit.processes.covariance import scaled_prior
from gmrfkit.processes.defaults import (
    MOST_DIMENSIONS,
    Extent,
    as_noise,
    define,
    points_for_forcing,
    remembered,
    started_at_their_priors,
    with_range,
)
from gmrfkit.processes.observation import GPObservation
from gmrfkit.processes.paths import Path
from gmrfkit.processes.process import Table
from gmrfkit.processes.regression import function_draw, scatter_about
from gmrfkit.processes.results import FunctionResults
from gmrfkit.processes.schedule import MOVES, state_blocks

_MOST_POINTS = 250  # of a default table


class GPState(Plugin, Component):
    """`gp_state`: g is a linear mean plus a Gaussian process, known through a look-up table. For `gk.mcmc` only.

    The field holds each dimension's path, from the `lags` states before the first time. Its precision is a stand-in.
    """

    hypers: Sequence[Hyper] = ()
    without_mlik = "a gp_state is not Gaussian given its hyperparameters, so no proposal covers its posterior"

    def __init__(
        self,
        index: Index,
        *,
        dim: int = 1,
        lags: int = 1,
        time_varying: bool = True,
        grid: Any = None,
        range: Any = None,
        initial_mean: Any = None,
        initial_variance: Any = None,
        beta_mean: Any = None,
        beta_variance: Any = None,
        psi: float | None = None,
        wishart: Any = None,
        process_wishart: Any = None,
        moves: Any = "auto",
    ) -> None:
        self._options = {key: value for key, value in locals().items() if key not in ("self", "index")}
        if not 1 <= dim <= MOST_DIMENSIONS:
            raise ModelError(f"dim must be from 1 to {MOST_DIMENSIONS}, not {dim}.")
        if not 1 <= dim * lags <= MOST_DIMENSIONS:
            most = f"{MOST_DIMENSIONS // dim}" + f" with dim={dim}" * (dim > 1)
            raise ModelError(f"lags must be from 1 to {most}, not {lags}.")
        if isinstance(grid, str):
            raise ModelError("its grid must be a number of points, or the points: g always has a table.")
        self.nodes, self.width, self._moves = index.steps(3), dim, as_choice(moves, "moves", MOVES)
        if self.nodes.fitted[0]:
            raise ModelError("it has an initial state, so it cannot be predicted before its first time.")
        self.lags, nodes = lags, np.arange(dim * (len(self.nodes) + lags)).reshape(dim, -1)
        self.precision = Precision.of(identity(nodes.size))
        self.readout = selection(nodes[:, lags:].ravel(), nodes.size)
        self.parts = [f"state{j}" for j in np.arange(dim) + 1] if dim > 1 else ()

    def coefficients(self, theta: Array) -> Array:
        return np.ones(1)

    def log_determinant(self, theta: Array) -> Any:
        return 0.0

    def design(self, labels: Any, *more: Any) -> Any:
        return selection(self.nodes.locate(labels) + self.lags, self.size)

    def prepare(self, model: Model, name: str, rows: int) -> None:
        options, design = self._options, model.term(name).design
        is_seen = np.diff(design.indptr) > 0
        users = [one for one in model.responses if is_seen[one.rows].any()]
        if not users:
            raise ModelError("no observed row has it. Check its index.")
        own, memory = [one.subset(is_seen[one.rows] & (one.rows < rows)) for one in users], self.memory
        if isinstance(likelihood := users[0].likelihood, GPObservation):
            (states, guess), own = likelihood.extents(model, users[0].name, rows), own[:1]
            rough = np.atleast_2d(own[0].data.y)
        else:
            each = [one.likelihood.rough_predictor(one.data) - model.offset[one.rows] for one in own]
            rough = np.concatenate(each)[None]
            states, guess = Extent.of(rough, 0.0 if likelihood.link.name == "identity" else 0.3), None
        states = with_range(states, options["range"], options["grid"], guess)
        self.extent = states = Extent(*remembered(memory, "extent", states))
        for one in users:
            if one.likelihood.is_quadratic and not (hyper := one.likelihood.hypers[0]).given:
                hyper = replace(hyper, prior=(prior := scaled_prior(0.2 * states.spread[0])), initial=prior.param[0])
                one.likelihood.hypers = [as_noise(hyper, memory, states.spread[0])]
        memory.setdefault("forced", True)
        if "points" not in memory:
            is_wanted = options["time_varying"] and options["grid"] is None
            seen = np.concatenate([one.rows for one in own])
            memory["points"] = self._points(model, name, seen, rough) if is_wanted else 0
        times = np.arange(design[:rows].indices.max() - self.lags + 1) + 1.0
        self.process = define(options, memory, times, states, states, 0.5)
        defaults = {"initial_mean": states.centre, "initial_variance": 4 * states.spread**2}
        self.initial = remembered(memory, "initial", (_per_state(options[key], defaults[key], key) for key in defaults))
        if (self.initial[1] <= 0).any():
            raise ModelError("initial.variance must be positive.")
        self.hypers = self.process.hypers()
        self.apply_settings()
        self.hypers = [as_noise(self.hypers[0], memory, states.spread[0]), *started_at_their_priors(self.hypers[1:])]

    def _points(self, model: Model, name: str, rows: Array, rough: Array) -> int:
        """The least size of a table that follows any cycle in the `rough` predictors of these `rows`."""
        if model.components.keys() - {name, FIXED}:  # another term may be there for that cycle
            return 0
        if FIXED in model.components and not np.isnan(rough).any():
            covariates = model.term(FIXED).design[rows].toarray()
            rough = rough - (covariates @ np.linalg.lstsq(covariates, rough.T, rcond=None)[0]).T
        design = model.term(name).design
        points = points_for_forcing(design.indices[design.indptr[rows]] - self.lags, rough)
        if points <= _MOST_POINTS:
            return points
        warn(
            f"the data have a cycle that the default table of f({name}) cannot follow in time, so a forcing would be "
            f"taken for noise. Give it grid={points}, which is slow; or learn the cycle with lags=2 and "
            "time.varying=FALSE, or add a seasonal term."
        )
        return 0

    def log_prior(self, theta: Array) -> float:
        return super().log_prior(theta) + self.process.log_joint_prior(theta)

    def definition(self) -> list[Array | str]:
        return [*self.process.definition(), *self.initial, *self.extent, self._moves]

    def blocks(self, model: Model, name: str, evidence: Sequence[Evidence]) -> Sequence[Block]:
        return state_blocks(model, Path(model, name, self.process, self.extent, self.initial, evidence), self._moves)

    def results(self, name: str, sampled: Sampled) -> Results:
        return FunctionResults(name, sampled)

    def function(self, model: Model, name: str, draw: Mapping[str, Array], inputs: Array, rng: Random) -> Array:
        """A draw of g at each input, given one draw of the chain."""
        return function_draw(self.process, draw["theta"][model.slots[name]], draw[f"{name}.weights"], inputs, rng)

    def mean_coefficients(self, sampled: Sampled, name: str) -> Array:
        """Their draws."""
        return sampled.draws[f"{name}.weights"][:, : len(self.process.prior_mean)]

    def iterated(self, theta: Array, weights: Array, states: Array, times: Array, noise: float, rng: Random) -> Array:
        """The states (dimension, point) after each of the `times`, along a new first axis. `noise` is 1 or 0.

        The first `states` have a row for each input of g after the time.
        """
        process, found = self.process, []
        table, basis = Table(process, process.rates(theta)), process.basis(theta)
        for time in times:
            means, leftover = table.evaluate(process.inputs(time, states), weights)
            found.append(scatter_about(basis, means, noise + leftover[:, None] * basis.ratios, rng).T)
            states = np.vstack([found[-1], states[: -process.size]])
        return np.array(found)

    def continued(self, name: str, draw: Mapping[str, Array], theta: Array, x: Array, rng: Random) -> Array:
        path = x.reshape(self.process.size, -1)
        times = np.arange(path.shape[1] - self.lags, len(self.nodes)) + 1
        last = path.T[::-1][: self.lags].reshape(-1, 1)
        return np.hstack([path, *self.iterated(theta, draw[f"{name}.weights"], last, times, 1.0, rng)]).ravel()

    def warnings(self, model: Model, name: str, draws: Mapping[str, Array]) -> Iterator[str]:
        states = draws["x"][..., model.reported(name)].reshape(-1, self.process.size, len(self.nodes))
        outside = float(((states < self.extent.low[:, None]) | (states > self.extent.high[:, None])).mean())
        if outside > 0.1:
            low, high = np.quantile(states, [0.005, 0.995])
            yield (
                f"{outside:.0%} of the states of f({name}) are outside its table, where g falls back on its linear "
                f"mean. Give it range=c({low:.3g}, {high:.3g})."
            )


def _per_state(given: Any, default: Array, what: str) -> Array:
    numbers = default if given is None else as_numbers(given, what)
    if len(numbers) not in (1, len(default)) or not np.isfinite(numbers).all():
        raise ModelError(f"{what.replace('_', '.')} must be one finite number, or one for each dimension.")
    return numbers * np.ones(len(default))
