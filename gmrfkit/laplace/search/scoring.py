"""Steps towards the hyperparameters' mode by the average information (Gilmour, Thompson and Cullis, 1995).

That matrix takes no further factorisation, so where those are costly it saves most of the search.
"""

from __future__ import annotations

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.search.conditional import Conditional, Point
from gmrfkit.laplace.search.explorer import Explorer
from gmrfkit.laplace.search.newton import LOOSE
from gmrfkit.model.model import Model

_LONGEST_STEP = 3.0
_MOST_STEPS = 12
_STEP = 1e-3
ROUGH_START = 1e3  # Newton's tolerance at the first point, which has only to show the way


def can_score(model: Model) -> bool:
    """Whether all the free hyperparameters weight independent innovations of the field."""
    owners = [model.components.get(model.hyper_owners[slot]) for slot in model.free]
    # A precision of one piece, as a generic0's, is such a weight whatever the innovations are.
    return model.beta_slots.isdisjoint(model.free.tolist()) and all(
        one and (one.precision.count == 1 or (one.precision.rows == one.precision.columns).all()) for one in owners
    )


def without_noise(model: Model, scaled: Array) -> Array:
    """The start at the data's scale, less the share of that scale which is the observations' own noise."""
    response, theta = max(model.responses, key=lambda one: len(one.rows)), model.expand(scaled)
    guess = response.likelihood.rough_predictor(response.data)
    curvature = np.abs(response.likelihood.derivatives(response.data, guess, theta[model.slots[response.name]])[2])
    noise, spread = 1 / max(float(np.median(curvature)), 1e-9), float(np.var(guess - model.offset[response.at]))
    gain = -np.log(max(0.1, 1 - noise / max(spread, 1e-9)))
    return scaled + gain * np.array([model.hypers[slot].is_precision for slot in model.free])


def information(here: Conditional) -> tuple[Array, Array]:
    """Half of x'Q[j] inv(Q) Q[k] x less what the mode's own change takes back, with the priors' curvature; and the
    diagonal of the first part.
    """
    setting, state, model = here.setting, here.mode.state, here.setting.model
    slopes = np.array([model.component_derivatives(setting.theta, slot)[0] for slot in model.free])
    squares, weights = model.precision.quadratics(state.stretch.residual), setting.coefficients
    whole = (slopes * np.divide(squares, weights, out=np.zeros(len(weights)), where=weights > 0)) @ slopes.T
    pushes = np.array([model.precision.stretch(own, state.x).force for own in slopes])
    assert here.point.sensitivity is not None
    taken = pushes @ here.point.sensitivity.T
    bends = [
        model.log_prior_derivative(setting.theta, slot)
        - model.log_prior_derivative(setting.theta + _STEP * (np.arange(len(setting.theta)) == slot), slot)
        for slot in model.free
    ]
    whole += np.diag(2 * np.array(bends).clip(min=0) / _STEP)
    matrix = (whole - taken) / 2
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values.clip(min=0.1)) @ vectors.T, whole.diagonal().clip(min=1.0)


def score(explorer: Explorer, start: list[Conditional], tolerance: float) -> tuple[Point, Array, Conditional | None]:
    """The last point, the covariance that it suggests, and its field if it is within `tolerance` of the mode.

    The first is taken out of `start`, so that no more than one factor is held at a time.
    """
    here: Conditional | None = start.pop()
    roughness = ROUGH_START
    for _ in range(_MOST_STEPS):
        assert here is not None
        point, (matrix, squares) = here.point, information(here)
        covariance = np.linalg.inv(matrix)
        if (gain := float(point.gradient @ covariance @ point.gradient)) < tolerance and roughness < 1:
            return point, covariance, here
        # The gradient in a log precision is half of the effective nodes less the squares. The log of their ratio is
        # nearly linear in it, where the gradient itself is not.
        step = covariance @ (squares / 2 * np.log1p((2 * point.gradient / squares).clip(min=-0.98)))
        step = np.clip(
            step if step @ point.gradient > 0 else covariance @ point.gradient, -_LONGEST_STEP, _LONGEST_STEP
        )
        least, roughness, here = point.log_density - roughness, max(LOOSE, 0.01 * gain), None
        here = explorer.conditional(point.theta + step, point, roughness)
        if here is None or here.point.log_density < least:
            break
    point = explorer.point(point.theta, point) or point
    return point, covariance, None
