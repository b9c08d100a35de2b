"""Joint draws from a model's priors alone."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.errors import some, warn
from gmrfkit.formula.recipe import Recipe
from gmrfkit.latent.precision import block_diagonal
from gmrfkit.linalg.constraints import Solver, Subspace
from gmrfkit.model.identification import flat_directions
from gmrfkit.model.model import Model
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.outcome_draws import tabled
from gmrfkit.priors.groups import prior_groups


def draw_from_priors(recipe: Recipe, count: int, rng: np.random.Generator) -> Draws:
    model = recipe.model
    thetas = model.expand(np.zeros((count, len(model.free))))
    for group in prior_groups(model.hyper_names, model.hypers):
        thetas[:, list(group.slots)] = group.draw(count, rng)
    subspace, (pattern, scatter) = _proper_subspace(model), model.precision.scatter()
    solver, fields = Solver(pattern, subspace, count).using(), np.empty((count, model.size))
    for theta, field in zip(thetas, fields, strict=True):
        coefficients = model.coefficients(theta)
        factor = solver(scatter.transposed_times(coefficients))
        field[:] = factor.solve(model.precision.linear_term(coefficients), subspace.target)
        field += factor.draw(rng.standard_normal((model.size, 1)))[:, 0]
    quantities = np.hstack([fields, model.predictors(thetas, fields, np.arange(model.height))])
    with np.errstate(all="ignore"):  # a wide prior makes the data impossible in some draws
        return tabled(recipe, thetas, np.arange(count), lambda point, _: quantities[point], rng)


def _proper_subspace(model: Model) -> Subspace:
    """The model's constraints, and further ones that hold each flat direction at the data's own level."""
    flat, constraints = flat_directions(model), model.constraints
    target: Array = np.empty(0)
    if flat.shape[1]:
        warn(
            f"the prior is flat in {some(model.describe(abs(flat) @ np.ones(flat.shape[1])), quoted=False)}, so the "
            "draws hold that part where it fits the data best. For an intercept, give mean.intercept and "
            "prec.intercept in control_fixed."
        )
        design = model.design(model.expand(np.ones(len(model.free)))) @ flat
        images = sp.vstack([design[response.rows] for response in model.real_responses]).toarray()
        guesses = [one.likelihood.rough_predictor(one.data) - model.offset[one.at] for one in model.real_responses]
        target = flat.T @ (flat @ np.linalg.lstsq(images, np.concatenate(guesses), rcond=None)[0])
    null_space = sp.csc_array(block_diagonal([component.null_space for component in model.components.values()]))
    matrix = sp.csr_array(sp.vstack([constraints.matrix, flat.T]))
    return Subspace(matrix, np.append(constraints.target, target), [null_space])
