"""The states of a `gp_state` as its blocks see them. Given its table they are a Markov chain."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.latent.precision import selection
from gmrfkit.linalg.product import Operator
from gmrfkit.model.blocks import Block, Evidence, Random, State
from gmrfkit.model.model import Model
from gmrfkit.processes.defaults import Extent
from gmrfkit.processes.process import Process
from gmrfkit.processes.process_block import Learning
from gmrfkit.processes.regression import Slopes, log_normal
from gmrfkit.sampling.adaptation import gain


class Path:
    """The states of one term, as arrays with the axes (..., dimension, time). The first `lags` are initial ones.

    Attributes
    ----------
    steps, loads
        For each evidence, the place in time that each of its rows sees and the weight with which it does.
    """

    def __init__(
        self,
        model: Model,
        name: str,
        process: Process,
        extent: Extent,
        initial: Sequence[Array],
        evidence: Sequence[Evidence],
    ) -> None:
        self.name, self.process, self.extent, self.evidence = name, process, extent, evidence
        self.nodes, self._initial, self._offset = model.nodes[name], np.array(initial)[:, :, None], model.offset
        self.shape = process.size, (self.nodes.stop - self.nodes.start) // process.size
        self.lags = (len(process.origin) - process.time_varying) // process.size
        self.times = np.arange(1.0, self.shape[1] - self.lags + 1)
        design = sp.csr_array(model.term(name).design)
        self._design = Operator.of(sp.vstack([design, sp.csr_array((model.height - design.shape[0], design.shape[1]))]))
        seen = [design[one.response.rows] for one in evidence]
        self.loads = [rows @ np.ones(rows.shape[1]) for rows in seen]
        self.steps = [((rows != 0) @ np.arange(rows.shape[1])).astype(int) for rows in seen]
        # A row without the term counts at time 0: it is the same for all states, but not for all theta.
        self._totals = [Operator.of(selection(steps, self.shape[1]).T) for steps in self.steps]
        self._responses = [model.response(one.response.name) for one in evidence]  # a plug-in's may be a stand-in
        self.learning = Learning(model, name, process, self._pairs)

    def _pairs(self, state: State, x: Array, eta: Array) -> tuple[Array, Array]:
        states = self.of(x)
        return self.process.inputs(self.times, self.before(states)), states[:, self.lags :].T

    def before(self, states: Array, places: Array | None = None) -> Array:
        """What g takes to give the states at these `places`, or all: the dimensions at the first lag, and so on."""
        lags = range(1, self.lags + 1)
        parts = [states[..., self.lags - lag : -lag] if places is None else states[..., places - lag] for lag in lags]
        return parts[0] if self.lags == 1 else np.concatenate(parts, axis=-2)

    def pulled_back(self, states: Array, dynamics: Slopes, predictors: Array) -> Array:
        """The slopes in the states of their prior, given those of g's regression and those in the rows of A."""
        slopes = self._design.transposed_times(predictors).reshape(self.shape)
        slopes[:, : self.lags] -= (states[:, : self.lags] - self._initial[0]) / self._initial[1]
        slopes[:, self.lags :] += dynamics.outputs.T
        inputs = dynamics.inputs.T[self.process.time_varying :].reshape(self.lags, self.shape[0], -1)
        for lag, own in enumerate(inputs, 1):
            slopes[:, self.lags - lag : -lag] += own
        return slopes

    def of(self, x: Array) -> Array:
        return x[self.nodes].reshape(self.shape)

    def moved(self, state: State, states: Array) -> tuple[Array, Array]:
        """x and the rows of A, with these states."""
        x = state.x.copy()
        x[self.nodes] = states.ravel()
        return x, state.eta + self._design @ (x[self.nodes] - state.x[self.nodes])

    def log_initial(self, states: Array) -> Array:
        """Of each initial state, along the last axis."""
        return -((states[..., : self.lags] - self._initial[0]) ** 2 / self._initial[1]).sum(axis=-2) / 2

    def forecasts(self, state: State, states: Array) -> tuple[Array, Array]:
        """The mean of each next state, with the axes (..., time, dimension), and the share that the table leaves."""
        inputs, shape = self.process.inputs(self.times, self.before(states)), (*states.shape[:-2], len(self.times))
        means, leftover = self.learning.table(state, state.theta).evaluate(inputs, state.extra[self.learning.key])
        return means.reshape(*shape, -1), leftover.reshape(shape)

    def log_steps(self, state: State, states: Array) -> Array:
        """The log density of each state given those before, or for an initial one under its prior."""
        (means, leftover), basis = self.forecasts(state, states), self.process.basis(state.theta[self.learning.own])
        later = log_normal(basis, np.swapaxes(states[..., self.lags :], -1, -2) - means, leftover)
        return np.concatenate([self.log_initial(states), later], axis=-1)

    def predictors(self, state: State, number: int, states: Array) -> Array:
        shifts = (states - self.of(state.x))[..., self.steps[number]] * self.loads[number]
        return state.eta[self.evidence[number].at] + shifts.reshape(*states.shape[:-2], -1)

    def scorer(self, state: State, states: Array) -> Callable[[Array], Array]:
        """For several candidates of the states, a function of theta: the log likelihood by time and candidate."""
        scorers = [
            one.scorer(state, self.predictors(state, number, states)) for number, one in enumerate(self.evidence)
        ]
        (total, first), *others = zip(self._totals, scorers, strict=True)
        return lambda theta: sum((total @ one(theta).T for total, one in others), total @ first(theta).T)

    def guess(self, rng: Random) -> Array:
        """First states: the rows' own guesses of their predictors, joined by straight lines, with some noise."""
        extent, first = self.extent, int(np.argmax([steps.any() for steps in self.steps]))
        response, steps = self._responses[first], self.steps[first]
        if response.likelihood.is_multivariate:
            y = np.resize(np.atleast_2d(response.data.y), (self.shape[0], len(steps)))
            scores = np.nan_to_num((y - np.nanmean(y, axis=1)[:, None]) / np.nanstd(y, axis=1)[:, None])
            rough = extent.centre[:, None] + extent.spread[:, None] * scores
        else:
            rough = (response.likelihood.rough_predictor(response.data) - self._offset[response.rows])[None]
        known = np.unique(steps[steps > 0])
        counts, every = np.bincount(steps)[known], np.arange(self.shape[1])
        states = np.array([np.interp(every, known, np.bincount(steps, row)[known] / counts) for row in rough])
        return states + 0.1 * extent.spread[:, None] * rng.standard_normal(self.shape)


class Move(Block):
    """What the moves share: a step size for each time, which is tuned, and follows the noise of the states."""

    def __init__(self, path: Path) -> None:
        self.path, self._key = path, f"{path.name}.{type(self).__name__.lower()}"

    def start(self, state: State, rng: Random) -> None:
        known, count = state.extra.get(self._key, np.array([-1.0])), self.path.shape[1]
        state.extra[self._key] = np.append(known, np.full(count - len(known), np.median(known)))

    def sizes(self, state: State, rng: Random) -> Array:
        path = self.path
        noise = np.exp(-state.theta[path.learning.own][: path.shape[0]] / 2)
        jitter = 0.5 * rng.standard_normal(path.shape[1])
        return np.sqrt(noise * path.extent.spread)[:, None] * np.exp(state.extra[self._key] + jitter)

    def tune(self, state: State, excess: Array | float) -> None:
        if state.is_tuning:
            state.extra[self._key] += 2 * gain(state) * excess
