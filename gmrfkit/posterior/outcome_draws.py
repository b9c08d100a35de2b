"""From draws of the field to the tables of `Draws`, with new observations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.formula.recipe import Recipe
from gmrfkit.likelihoods.hazards import time_to
from gmrfkit.model.model import FIXED, Episodes
from gmrfkit.posterior.draws import Draws

_LARGEST_LOG_COUNT = 36.0  # a wide prior goes beyond the counts that can be drawn


def event_times(episodes: Episodes, baselines: Array, etas: Array, rows: Array, rng: np.random.Generator) -> Array:
    """For draws, one a row, of the baseline's nodes and of the predictors of these `rows` of the data."""
    needed, found = rng.exponential(size=etas.shape) * np.exp(-etas), np.full(etas.shape, np.nan)
    firsts, count = episodes.first[rows], len(episodes.cutpoints)
    for first in np.unique(firsts[firsts >= 0]):
        for own in np.array_split(np.flatnonzero(firsts == first), 1 + etas.size // 100_000):
            found[:, own] = time_to(needed[:, own], episodes.cutpoints, baselines[:, None, first : first + count])
    return found


def tabled(
    recipe: Recipe, thetas: Array, points: Array, field: Callable[[int, int], Array], rng: np.random.Generator
) -> Draws:
    """Draw k is at thetas[points[k]]. `field` gives so many draws of x and the rows of A at a point, one a row."""
    model, count = recipe.model, len(points)
    quantities = np.empty((count, model.size + model.height))
    means, responses, log_likelihood = np.full((3, count, model.rows), np.nan)
    real = {response.name for response in model.real_responses}
    for point in np.unique(points):
        own = np.flatnonzero(points == point)
        quantities[own] = field(point, len(own))
        etas = quantities[own, model.size :]
        for number, response in enumerate(model.responses):
            likelihood, theta = response.likelihood, thetas[point, model.slots[response.name]]
            sizes = recipe.sizes.get(likelihood.size_argument or "", np.ones(model.rows))
            rows = np.flatnonzero(model.row_response == number)
            means[np.ix_(own, rows)] = likelihood.unit_mean(sizes[rows], etas[:, rows], theta)
            responses[np.ix_(own, rows[sizes[rows] == 0])] = 0
            rows = rows[sizes[rows] > 0]
            most = _LARGEST_LOG_COUNT - np.log(sizes[rows]) if likelihood.size_argument == "E" else np.inf
            if response.episodes is None:
                further = recipe.sizes.get(likelihood.further_argument or "")
                sample = likelihood.given(None if further is None else further[rows]).sample
                responses[np.ix_(own, rows)] = sample(sizes[rows], np.minimum(etas[:, rows], most), theta, rng)
            else:
                baselines = quantities[own, model.nodes[response.episodes.field]]
                responses[np.ix_(own, rows)] = event_times(response.episodes, baselines, etas[:, rows], rows, rng)
            if response.name in real:
                at = np.ix_(own, response.whole.rows)
                each = response.weighted(likelihood.log_density(response.data, etas[:, response.at], theta))
                log_likelihood[at] = np.nan_to_num(log_likelihood[at]) + response.by_subject(each)
    terms = {}
    for term in model.terms:
        factors = model.factors(term, thetas)
        values = quantities[:, model.reported(term.field)] * (1.0 if factors is None else factors[points])
        terms[term.name] = pd.DataFrame(values, columns=term.labels)
    fixed = terms.pop(FIXED, pd.DataFrame(index=range(count)))
    by_row = (
        pd.DataFrame(values, columns=model.row_labels)
        for values in (quantities[:, model.predictor], means, responses, log_likelihood)
    )
    hyper = {model.hyper_names[slot]: model.hypers[slot].scale(thetas[points, slot]) for slot in sorted(model.free)}
    return Draws(pd.DataFrame(hyper, range(count)), fixed, terms, *by_row)
