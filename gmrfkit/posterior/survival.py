"""Survival curves and median times, from joint draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, rows_named
from gmrfkit.inputs.options import as_integer
from gmrfkit.likelihoods.censoring import Times
from gmrfkit.likelihoods.hazards import exposures
from gmrfkit.likelihoods.lifetimes import Lifetime
from gmrfkit.likelihoods.links import exp
from gmrfkit.model.model import Model, Response
from gmrfkit.posterior.marginal import PROBABILITIES
from gmrfkit.posterior.sampled.simulation import Simulation

COLUMNS = ["mean", "sd", "q0.025", "q0.5", "q0.975"]
_MOST_AVERAGED = 400  # subjects
_MOST_DRAWS = 1000  # of an average
_CHUNK = 1_000_000  # numbers at a time
_LogSurvival = Callable[[Array], Array]  # from times to values, both with a row for each draw and a column for each row


def survival_response(model: Model, link: Any) -> int:
    """The place of the likelihood that is meant. `link` is its number, from 1."""
    numbers = [number for number, response in enumerate(model.responses, 1) if response.likelihood.is_survival]
    if not numbers:
        raise ModelError('this is for a survival model, as by "inla.surv(time, event) ~ ...", family="weibullsurv".')
    if (link is None and len(numbers) > 1) or (link is not None and as_integer(link, "link") not in numbers):
        raise ModelError(f"link= must be the number of a survival likelihood: {' or '.join(map(str, numbers))}.")
    return (numbers[0] if link is None else int(link)) - 1


def follow_up(response: Response) -> float:
    """The last time at which anyone was seen."""
    times = Times.of(response.whole.data)
    return float(np.where(times.is_open, times.lower, times.upper).max())


def _log_survival(simulation: Simulation, response: Response, rows: Array) -> _LogSurvival:
    etas, likelihood = simulation.predictors(rows), response.likelihood
    if (episodes := response.episodes) is None:
        assert isinstance(likelihood, Lifetime)
        thetas = simulation.own_thetas(response).T[:, :, None]
        return lambda times: likelihood.log_survival(times, etas, thetas)
    firsts, stratum = np.unique(episodes.first[rows], return_inverse=True)
    baselines = simulation.fields[:, simulation.model.nodes[episodes.field]]
    hazards, ratios = exp(baselines[:, firsts[:, None] + np.arange(len(episodes.cutpoints))]), exp(etas)

    def at(times: Array) -> Array:
        lengths = exposures(episodes.cutpoints, np.zeros(1), times)
        if times.shape[1] == 1:  # the rows share them
            return -ratios * np.sum(lengths * hazards, axis=-1)[:, stratum]
        return -ratios * np.sum(lengths * hazards[:, stratum], axis=-1)

    return at


@dataclass(frozen=True)
class Curves:
    """Those of some `rows`, or their average with the weights `shares`, for subjects who are alive at `start`."""

    simulation: Simulation
    response: Response
    rows: Array
    start: float
    shares: Array | None = None

    @classmethod
    def of_rows(
        cls, simulation: Simulation, response: Response, rows: Array, labels: pd.Index, start: float
    ) -> list[Curves]:
        """In runs that take little memory."""
        if response.episodes is not None and (lost := response.episodes.first[rows] < 0).any():
            raise ModelError(f"the stratum is missing in {rows_named(labels, lost)}. Fill it in.")
        parts = np.array_split(rows, 1 + 4 * len(rows) * len(simulation) // _CHUNK)
        return [cls(simulation, response, own, start) for own in parts if len(own)]

    @classmethod
    def average(cls, simulation: Simulation, response: Response, subjects: Response, start: float) -> Curves:
        """Of many subjects it takes some, evenly spread over their risks."""
        rows, shares = subjects.rows, subjects.weighted(np.ones(len(subjects.rows)))
        if len(rows) > _MOST_AVERAGED:
            model = simulation.model
            risks = model.predictors(simulation.thetas.mean(axis=0)[None], simulation.fields.mean(axis=0)[None], rows)
            order = np.lexsort([risks[0], 0 * rows if response.episodes is None else response.episodes.first[rows]])
            steps = (np.arange(_MOST_AVERAGED) + 0.5) / _MOST_AVERAGED * shares.sum()
            rows, shares = rows[order[np.searchsorted(np.cumsum(shares[order]), steps)]], np.ones(_MOST_AVERAGED)
        some = np.linspace(0, len(simulation) - 1, min(len(simulation), _MOST_DRAWS)).astype(int)
        return cls(simulation.subset(some), response, rows, start, shares / shares.sum())

    def _survival(self) -> Callable[[Array], Array]:
        log_survival = _log_survival(self.simulation, self.response, self.rows)
        at_start = log_survival(np.full((1, 1), self.start))

        def at(times: Array) -> Array:
            each = np.exp(log_survival(np.maximum(times, self.start)) - at_start)
            return each if self.shares is None else (each @ self.shares)[:, None]

        return at

    def table(self, times: Array) -> Array:
        """A row of `COLUMNS` for each curve and time, curve after curve."""
        survival = self._survival()
        return np.concatenate(np.stack([_summary(survival(np.full((1, 1), time))) for time in times], axis=1))

    def medians(self) -> Array:
        """A row of `COLUMNS` for each curve, and then the probability that its median is after the follow-up."""
        survival, end = self._survival(), follow_up(self.response)
        shape = len(self.simulation), len(self.rows) if self.shares is None else 1
        low, high = np.full(shape, -40.0), np.full(shape, 40.0)  # the log of the time from the start, in follow-ups
        for _ in range(22):
            middle = (low + high) / 2
            is_early = survival(self.start + end * np.exp(middle)) > 0.5
            low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
        found = self.start + end * np.exp((low + high) / 2)
        return np.column_stack([_summary(found), (found > end).mean(axis=0)])


def _summary(values: Array) -> Array:
    return np.column_stack([values.mean(axis=0), values.std(axis=0), *np.quantile(values, PROBABILITIES, axis=0)])
