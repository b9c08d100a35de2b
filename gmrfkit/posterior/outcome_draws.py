"""From draws of the field to the tables of `Draws`, with new observations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.formula.recipe import Recipe
from gmrfkit.model.model import FIXED
from gmrfkit.posterior.draws import Draws

_LARGEST_LOG_COUNT = 36.0  # a wide prior goes beyond the counts that can be drawn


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
        etas = quantities[own, model.predictor]
        for number, response in enumerate(model.responses):
            likelihood, theta = response.likelihood, thetas[point, model.slots[response.name]]
            sizes = recipe.sizes.get(likelihood.size_argument or "", np.ones(model.rows))
            rows = np.flatnonzero(model.row_response == number)
            means[np.ix_(own, rows)] = likelihood.unit_mean(sizes[rows], etas[:, rows], theta)
            responses[np.ix_(own, rows[sizes[rows] == 0])] = 0
            rows = rows[sizes[rows] > 0]
            most = _LARGEST_LOG_COUNT - np.log(sizes[rows]) if likelihood.size_argument == "E" else np.inf
            responses[np.ix_(own, rows)] = likelihood.sample(sizes[rows], np.minimum(etas[:, rows], most), theta, rng)
            if response.name in real:
                at, each = (
                    np.ix_(own, response.rows),
                    likelihood.log_density(response.data, etas[:, response.at], theta),
                )
                log_likelihood[at] = np.nan_to_num(log_likelihood[at]) + response.weighted(each)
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
