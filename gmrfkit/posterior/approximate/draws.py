"""Joint draws from a Laplace fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.laplace.extension import revisit
from gmrfkit.model.model import FIXED
from gmrfkit.posterior.approximate.posterior import Posterior
from gmrfkit.posterior.draws import Draws


def draw(posterior: Posterior, count: int, seed: Any) -> Draws:
    model, fitted, rng = posterior.model, posterior.approximation, np.random.default_rng(seed)
    points = rng.choice(len(fitted.weights), count, p=fitted.weights)
    quantities = np.empty((count, model.size + model.height))
    means, responses, log_likelihood = np.full((3, count, model.rows), np.nan)
    real = {response.name for response in model.real_responses}
    for point in np.unique(points):
        own = np.flatnonzero(points == point)
        quantities[own] = _field(posterior, point, rng.standard_normal((model.size, len(own)))).T
        etas = quantities[own, model.predictor]
        for number, response in enumerate(model.responses):
            likelihood, theta, sizes = (
                response.likelihood,
                fitted.thetas[point, model.slots[response.name]],
                posterior.sizes(response),
            )
            rows = np.flatnonzero(model.row_response == number)
            means[np.ix_(own, rows)] = likelihood.unit_mean(sizes[rows], etas[:, rows], theta)
            responses[np.ix_(own, rows[sizes[rows] == 0])] = 0
            rows = rows[sizes[rows] > 0]
            responses[np.ix_(own, rows)] = likelihood.sample(sizes[rows], etas[:, rows], theta, rng)
            if response.name in real:
                at, each = (
                    np.ix_(own, response.rows),
                    likelihood.log_density(response.data, etas[:, response.at], theta),
                )
                log_likelihood[at] = np.nan_to_num(log_likelihood[at]) + response.weighted(each)
    terms = {}
    for name, term in posterior.terms.items():
        factors = posterior.factors(term)
        terms[name] = pd.DataFrame(
            quantities[:, model.reported(term.field)] * (1.0 if factors is None else factors[points]),
            columns=term.labels,
        )
    fixed = terms.pop(FIXED, pd.DataFrame(index=range(count)))
    by_row = (
        pd.DataFrame(values, columns=model.row_labels)
        for values in (quantities[:, model.predictor], means, responses, log_likelihood)
    )
    return Draws(_hyperparameters(posterior, points, rng), fixed, terms, *by_row)


def _field(posterior: Posterior, point: int, noise: Array) -> Array:
    """Draws of x and of the rows of A at one point, one a column."""
    model, fitted = posterior.model, posterior.approximation
    setting, factor = revisit(posterior.system, fitted, point)
    moves = factor.draw(noise)
    if fitted.skews.any():
        # This quadratic map gives every combination the third cumulant of the simplified Laplace approximation.
        variances, third = (
            fitted.sds[point, model.size :] ** 2,
            setting.likelihood(fitted.means[point, model.size :])[1][2],
        )
        third = third / np.maximum(1, np.abs(third) * variances**1.5)
        bends = third[:, None] * ((setting.design @ moves) ** 2 - variances[:, None])
        moves += factor.solve(setting.design.sparse().T @ bends) / 6
    return fitted.means[point, :, None] + np.vstack([moves, setting.design @ moves])


def _hyperparameters(posterior: Posterior, points: Array, rng: np.random.Generator) -> pd.DataFrame:
    """Each point stands for its own stretch of each hyperparameter's marginal, and a draw falls evenly within it."""
    fitted, columns = posterior.approximation, {}
    for slot, (name, marginal) in zip(sorted(fitted.hyper_densities), posterior.hyper_marginals.items(), strict=True):
        rank = np.unique(fitted.thetas[:, slot].round(9), return_inverse=True)[1]
        shares = np.bincount(rank, fitted.weights)
        columns[name] = marginal.ppf(
            (np.cumsum(shares)[rank[points]] - shares[rank[points]] * rng.random(len(points))).clip(0, 1)
        )
    return pd.DataFrame(columns, range(len(points)))
