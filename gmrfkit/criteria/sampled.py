"""Each observation's share of DIC and WAIC, its CPO and its PIT, from draws.

Leaving an observation out by importance weights fails where it has a node to itself, which follows it closely. Such a
node is first integrated out against its prior given the other nodes (Li et al., 2016).
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.criteria.pareto import smoothed
from gmrfkit.criteria.pointwise import SCORES
from gmrfkit.criteria.sites import log_mean_exp
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.model.blocks import Random
from gmrfkit.model.model import Response
from gmrfkit.model.plugins import Plugin, plugins
from gmrfkit.posterior.sampled.empirical import chunks
from gmrfkit.posterior.sampled.simulation import Simulation


class PrivateNodes:
    """For each row, the least certain of the free Gaussian nodes that no other observation sees, or -1."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, model = simulation, simulation.model
        self.nodes, self._loads = np.full(model.height, -1), np.zeros(model.height)
        if model.design_varies or any(isinstance(one.likelihood, Plugin) for one in model.responses):
            return
        rows, columns, values, piece = model.precision.lower_entries()
        halves = np.where(rows == columns, 0.5, 1.0) * values
        both = np.tile(halves, 2), (np.append(rows, columns), np.append(columns, rows) + np.tile(piece, 2) * model.size)
        self._pieces = sp.csr_array(both, (model.size, model.precision.count * model.size))
        self._diagonals = sp.csr_array((values * (rows == columns), (rows, piece)), (model.size, model.precision.count))
        self._shifts = model.precision.pulls(model.precision.shift)
        self._coefficients = np.array([model.coefficients(theta) for theta in simulation.thetas])
        diagonal = self._diagonals @ np.median(self._coefficients, axis=0)
        observed = np.concatenate([one.rows for one in model.responses])
        entries = sp.coo_array(model.design(simulation.thetas[0])[observed])
        is_free = (np.bincount(entries.col, entries.data != 0, model.size) == 1) & (diagonal > 0)
        is_free[model.constraints.matrix.indices] = False
        for name in plugins(model):
            is_free[model.nodes[name]] = False
        own = np.flatnonzero(is_free[entries.col] & (entries.data != 0))
        own = own[np.argsort(entries.data[own] ** 2 / diagonal[entries.col[own]])]
        self.nodes[observed[entries.row[own]]], self._loads[observed[entries.row[own]]] = (
            entries.col[own],
            entries.data[own],
        )

    def cavities(self, rows: Array, etas: Array) -> tuple[Array, Array]:
        """The mean and variance of these rows' predictors under the prior of their nodes, in each draw."""
        simulation, nodes, loads = self._simulation, self.nodes[rows], self._loads[rows]
        size = simulation.model.size
        pulls, pieces = np.zeros(etas.shape), self._pieces[nodes]
        for k in np.unique(pieces.indices // size):
            pulls += self._coefficients[:, k, None] * (simulation.fields @ pieces[:, k * size : (k + 1) * size].T)
        pulls -= self._coefficients @ self._shifts[:, nodes]
        variances = 1 / (self._coefficients @ self._diagonals[nodes].T)
        return etas - loads * variances * pulls, loads**2 * variances


def sampled_scores(simulation: Simulation) -> pd.DataFrame:
    """A row for each real observation, indexed by its likelihood and its place in the data."""
    private, rng, parts = PrivateNodes(simulation), np.random.default_rng(0), {}
    with np.errstate(all="ignore"):  # what is not finite is flagged
        for response in simulation.model.real_responses:
            each = chunks(len(response.rows), len(simulation) // 2)
            if (episodes := response.episodes) is None:
                tables = [_scores(simulation, response.subset(chosen), private, rng) for chosen in each]
            else:
                begins = np.unique(episodes.starts[episodes.of[[chosen[0] for chosen in each]]])
                each = np.split(np.arange(len(response.rows)), begins[1:])
                tables = [_subject_scores(simulation, response.subset(chosen)) for chosen in each]
            parts[response.name] = pd.DataFrame(np.vstack(tables), response.whole.rows, SCORES)
    return pd.concat(parts)


def _scores(simulation: Simulation, response: Response, private: PrivateNodes, rng: Random) -> Array:
    likelihood, thetas = response.likelihood, simulation.own_thetas(response)
    etas = simulation.signals(response, response.rows, rng)
    logs, centre = simulation.log_likelihoods(response, etas), etas.mean(axis=0)
    average, waic_penalty = logs.mean(axis=0), logs.var(axis=0, ddof=1)
    dic_penalty = 2 * (response.weighted(likelihood.log_density(response.data, centre, np.median(thetas, 0))) - average)
    waic = 2 * (waic_penalty - special.logsumexp(logs, axis=0) + np.log(len(logs)))
    if (own := private.nodes[response.rows] >= 0).any():
        means, variances = private.cavities(response.rows[own], etas[:, own])
        subset, each = response.subset(own), zip(means, variances, thetas, strict=True)
        logs[:, own] = [_integrated(subset, centre[own], *draw) for draw in each]
        etas[:, own] = means + np.sqrt(variances) * rng.standard_normal(means.shape)
    weights, shapes = smoothed(-logs.T)
    log_cpo = special.logsumexp(weights + logs.T, axis=1)
    below = np.array([likelihood.cdf(response.data, *pair) for pair in zip(etas, thetas, strict=True)])
    pit, flagged = (np.exp(weights) * below.T).sum(axis=1).clip(0, 1), ~(shapes < 0.7) | ~np.isfinite(log_cpo)
    return np.column_stack([dic_penalty - 2 * average, dic_penalty, waic, waic_penalty, log_cpo, pit, flagged])


def _subject_scores(simulation: Simulation, response: Response) -> Array:
    """From all the episodes of some subjects."""
    etas, data = simulation.predictors(response.rows), response.data
    each = response.weighted(response.likelihood.log_density(data, np.vstack([etas.mean(axis=0), etas]), np.empty(0)))
    at_centre, logs = response.by_subject(each[0]), response.by_subject(each[1:])
    average, waic_penalty = logs.mean(axis=0), logs.var(axis=0, ddof=1)
    waic = 2 * (waic_penalty - special.logsumexp(logs, axis=0) + np.log(len(logs)))
    weights, shapes = smoothed(-logs.T)
    log_cpo, dic_penalty = special.logsumexp(weights + logs.T, axis=1), 2 * (at_centre - average)
    below = np.where(response.by_subject(data.y) > 0, -np.expm1(-response.by_subject(data.size * np.exp(etas))), 1)
    pit, flagged = (np.exp(weights) * below.T).sum(axis=1).clip(0, 1), ~(shapes < 0.7) | ~np.isfinite(log_cpo)
    return np.column_stack([dic_penalty - 2 * average, dic_penalty, waic, waic_penalty, log_cpo, pit, flagged])


def _integrated(response: Response, centre: Array, mean: Array, variance: Array, theta: Array) -> Array:
    """The log of the likelihood's mean over a normal predictor, by quadrature round the product of the two."""
    likelihood, (nodes, masses) = response.likelihood, gauss_hermite(1 if response.likelihood.is_quadratic else 11)
    _, slope, bend, _ = map(response.weighted, likelihood.derivatives(response.data, centre, theta))
    narrow = 1 / (1 / variance - np.minimum(bend, 0))
    etas = centre + narrow * (slope + (mean - centre) / variance) + np.sqrt(narrow) * nodes[:, None]
    logs = response.weighted(likelihood.log_density(response.data, etas, theta))
    logs += (nodes[:, None] ** 2 - (etas - mean) ** 2 / variance + np.log(narrow / variance)) / 2
    return log_mean_exp(logs, masses[:, None], 0)
