"""What a Gaussian-process observation says about the predictor, and the block that learns its function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Evidence, Random, Sites, State
from gmrfkit.model.model import Model, Response
from gmrfkit.processes.process import Process
from gmrfkit.processes.process_block import Learning
from gmrfkit.processes.regression import ExactRegression, function_draw, log_normal


class Sensed(Evidence):
    """Given a table, the rows are independent. Without one the function is integrated out, and they are not."""

    is_steady = False

    def __init__(self, model: Model, response: Response, process: Process, times: Array) -> None:
        super().__init__(model, response)
        self.process, self.times, self._width = process, times[response.rows], model.width
        self.is_pointwise = process.grid is not None
        self.slots = [slot for slot in self.slots if slot == self.own.start and process.size == 1]  # the noise
        self.block = Sensing(model, self, times)

    def inputs(self, eta: Array) -> Array:
        return self.process.inputs(self.times, eta.reshape(*eta.shape[:-1], self._width, -1))

    def outputs(self, state: State) -> Array:
        return state.extra.get(f"{self.response.name}.completed", np.atleast_2d(self.response.data.y).T)

    def regression(self, state: State, theta: Array, eta: Array) -> ExactRegression:
        return ExactRegression(self.process, theta[self.own], self.inputs(eta), self.outputs(state))

    def log_densities(self, state: State, theta: Array, eta: Array) -> Array:
        return self.scorer(state, eta)(theta)

    def scorer(self, state: State, eta: Array) -> Callable[[Array], Array]:
        table, shape = self.block.table(state, state.theta), (*eta.shape[:-1], len(self.times))
        means, leftover = table.evaluate(self.inputs(eta), state.extra[self.block.key])
        residuals = self.outputs(state) - means.reshape(*shape, -1)
        return lambda theta: log_normal(self.process.basis(theta[self.own]), residuals, leftover.reshape(shape))

    def log_likelihood(self, state: State, theta: Array, eta: Array) -> float:
        if self.is_pointwise:
            return super().log_likelihood(state, theta, eta)
        return self.regression(state, theta, eta).log_likelihood

    def constant(self, state: State, theta: Array) -> float:
        return 0.0

    def value_and_slopes(self, state: State, theta: Array, eta: Array) -> tuple[float, Array]:
        if not self.is_pointwise:
            regression = self.regression(state, theta, eta)
            return regression.log_likelihood, regression.slopes().inputs[:, -1]
        step = 1e-5 / np.sqrt(self.process.rates(theta[self.own])[-1] + self.process.unit[-1] ** -2)
        here, above = self.log_densities(state, theta, np.array([eta, eta + step]))
        return float(here.sum()), (above - here) / step

    def sites(self, state: State, theta: Array, mean: Array, variance: Array) -> Sites:
        """From the straight line that the function is nearest to round each `mean`."""
        reach = np.sqrt(variance) + 1e-6 * self.process.unit[-1]
        inputs, basis = self.inputs(np.array([mean - reach, mean + reach])), self.process.basis(theta[self.own])
        if self.is_pointwise:
            ends = self.block.table(state, theta).evaluate(inputs, state.extra[self.block.key])[0]
        else:
            ends = self.regression(state, theta, mean).predict(inputs)[0]
        low, high = ends.reshape(2, len(mean), -1) @ basis.into
        slopes, residuals = (high - low) / (2 * reach[:, None]), self.outputs(state) @ basis.into - (low + high) / 2
        return Sites(mean, (slopes * residuals).sum(axis=1), (slopes**2).sum(axis=1) + 0.01 / (variance + reach**2))


class Sensing(Learning):
    """It also fills in the gaps of rows that are partly observed, and keeps the function's value in every row."""

    def __init__(self, model: Model, evidence: Sensed, times: Array) -> None:
        def pairs(state: State, x: Array, eta: Array) -> tuple[Array, Array]:
            return evidence.inputs(eta[evidence.at]), evidence.outputs(state)

        super().__init__(model, evidence.response.name, evidence.process, pairs)
        self._evidence, self._times, self._name = evidence, times, evidence.response.name
        self._y, self._width = np.atleast_2d(evidence.response.data.y).T, model.width
        self._gaps = np.isnan(self._y)

    def start(self, state: State, rng: Random) -> None:
        state.extra.pop(f"{self._name}.completed", None)
        if self._gaps.any():
            state.extra[f"{self._name}.completed"] = np.where(self._gaps, np.nanmean(self._y, axis=0), self._y)
        super().start(state, rng)

    def update(self, state: State, rng: Random) -> None:
        if self._gaps.any():
            self._complete(state, rng)
        super().update(state, rng)

    def _complete(self, state: State, rng: Random) -> None:
        values, completed = self.values(state, rng), self._y.copy()
        into = self.process.basis(state.theta[self.own]).into
        for gaps in np.unique(self._gaps[self._gaps.any(axis=1)], axis=0):
            rows, precision = (self._gaps == gaps).all(axis=1), into[gaps] @ into.T
            covariance = np.linalg.inv(precision[:, gaps])
            noise = rng.standard_normal((rows.sum(), gaps.sum())) @ np.linalg.cholesky(covariance).T
            noise -= (self._y - values)[rows][:, ~gaps] @ precision[:, ~gaps].T @ covariance
            completed[np.ix_(rows, gaps)] = values[rows][:, gaps] + noise
        state.extra[f"{self._name}.completed"] = completed

    def keep(self, state: State, rng: Random) -> dict[str, Array]:
        rows, kept = self._evidence.response.rows, super().keep(state, rng)
        values = np.full((len(self._times), self.process.size), np.nan)
        if self.process.grid is None:  # the coefficients first, and the values given them
            known: Any = self.current(state).regression
            kept[f"{self._name}.coefficients"] = mean = known.coefficients(rng)
            kept[f"{self._name}.inputs"] = known.inputs
            process = replace(self.process, prior_mean=mean, prior_variance=np.zeros(len(mean)))
            known = ExactRegression(process, state.theta[self.own], known.inputs, known.outputs)
            values[rows] = known.values(rng)
        else:
            known, values[rows] = state.extra[self.key], self.values(state, rng)
        if (others := np.isnan(values[:, 0])).any():
            states = state.eta[: self._width * len(others)].reshape(self._width, -1)[:, others]
            inputs = self.process.inputs(self._times[others], states)
            values[others] = function_draw(self.process, state.theta[self.own], known, inputs, rng)
        if self._gaps.any():
            kept[f"{self._name}.completed"] = self._evidence.outputs(state)
        return kept | {f"{self._name}.values": values.T}
