"""The Laplace approximation of log p(theta, y) at one theta, with its exact gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.search.newton import TIGHT, Mode, NoMode, State, cold_start, find_mode
from gmrfkit.model.system import Setting, System
from gmrfkit.priors.densities import LOG_2PI
from gmrfkit.runtime.threads import spread, together


@dataclass(frozen=True)
class Sites:
    """A Gaussian in the place of each row's likelihood, by its `slope` at some `centre`, and its `curvature`.

    The clusters of `terms` are matched as wholes.
    """

    centre: Array
    slope: Array
    curvature: Array
    terms: tuple[str, ...]


@dataclass(frozen=True)
class Point:
    """A value of the free hyperparameters, and what predicts the field's mode near it.

    A point that has `sites` is one of the corrected density, and so is each point that starts from it.
    """

    theta: Array
    log_density: float
    gradient: Array
    mode: Array
    sensitivity: Array | None = None  # d mode / d theta, a row for each hyperparameter
    sites: Sites | None = None

    def predict(self, theta: Array) -> Array:
        if self.sensitivity is None:
            return self.mode
        move = theta - self.theta
        return self.mode + move / max(1.0, float(np.abs(move).max(initial=0))) @ self.sensitivity


@dataclass(frozen=True)
class Conditional:
    """The Gaussian approximation of the field at one theta. Where that is exact, its factor has been used up."""

    setting: Setting
    mode: Mode
    point: Point
    node_variances: Array
    row_variances: Array
    covariance: Array  # on the system's pattern


def approximate(system: System, free: Array, near: Point | None = None, tolerance: float = TIGHT) -> Conditional:
    """Raises an `ArithmeticError` where the approximation cannot be computed."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # the result is checked instead
        setting = Setting(system, free)
        start = cold_start(setting) if near is None else near.predict(free)
        for may_drift in (True, False):
            mode = find_mode(setting, start, tolerance, may_drift=may_drift)
            log_determinant = mode.factor.log_determinant
            covariance = mode.factor.selected_inverse(last_use=system.is_quadratic)
            variances = system.gram.row_variances(setting.design.values, covariance)
            # The factor was made a short way off. These are the first-order change of its determinant since, and a
            # bound on the second.
            change, start = mode.state.derivatives[1] + mode.curvature, mode.state.x
            log_determinant -= variances @ change
            if (
                not system.is_costly
                or variances @ (change**2 / (np.abs(mode.curvature) + 1e-300)) < 0.1 + 10 * tolerance
            ):
                break
        value = (
            setting.log_constant()
            + mode.state.log_density
            + (system.subspace.dimension * LOG_2PI - log_determinant) / 2
        )
        gradient, sensitivity = _gradient(setting, mode, covariance, variances)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise NoMode
    point = Point(free, float(value), gradient, mode.state.x, sensitivity)
    return Conditional(
        setting, mode, point, np.maximum(covariance[system.pattern.diagonal], 0), np.maximum(variances, 0), covariance
    )


def _gradient(setting: Setting, mode: Mode, covariance: Array, variances: Array) -> tuple[Array, Array | None]:
    """The explicit derivative at the mode, less half the change of log det Q*, directly and through the mode.

    The direct change is tr(covariance dQ*), which needs the covariance only on the pattern of Q*. With Gaussian
    likelihoods Q* does not depend on the mode, and the mode needs no prediction, so its change is not computed.
    """
    system, model = setting.system, setting.model
    squares = np.add(*together([
        lambda: system.scatter @ (covariance * system.pattern.multiplicity),
        lambda: model.precision.quadratics(mode.state.stretch.residual),
    ], system.threads))  # fmt: skip
    gradient, pushes = np.zeros(len(model.free)), []
    for j, slot in enumerate(model.free):
        if model.hyper_owners[slot] in model.components and slot not in model.beta_slots:
            direct, push = component_gradient(setting, mode.state, slot, squares)
        elif any(response.name == model.hyper_owners[slot] for response in model.responses):
            direct, push = _likelihood_gradient(setting, mode.state, slot, variances)
        else:
            direct, push = copy_gradient(setting, mode.state, slot, covariance, variances)
        gradient[j] = direct + model.log_prior_derivative(setting.theta, slot)
        if not system.is_quadratic:
            pushes.append(push)
    if not pushes:
        return gradient, None
    sensitivity = np.array(spread(lambda push: mode.factor.solve(push()), pushes, system.threads))
    skewing = setting.design.transposed_times(variances * mode.state.derivatives[2])
    return gradient + sensitivity @ skewing / 2, sensitivity


# The direct derivative in one hyperparameter, and a function for the change of the gradient in x.
_Change = tuple[float, Callable[[], Array]]


def component_gradient(setting: Setting, state: State, slot: int, squares: Array) -> _Change:
    slopes, normaliser = setting.model.component_derivatives(setting.theta, slot)
    return normaliser - slopes @ squares / 2, lambda: setting.model.precision.stretch(slopes, state.x).force


def _likelihood_gradient(setting: Setting, state: State, slot: int, variances: Array) -> _Change:
    model, owner = setting.model, setting.model.hyper_owners[slot]
    response, own = next(pair for pair in setting.responses if pair[0].name == owner)
    value, first, second = response.likelihood.sensitivity(
        response.data, state.eta[response.at], own, slot - model.slots[owner].start
    )

    def push() -> Array:
        return setting.design.transposed_times(np.bincount(response.rows, response.weighted(first), model.height))

    return response.weighted(value + variances[response.at] * second / 2).sum(), push


def copy_gradient(setting: Setting, state: State, slot: int, covariance: Array, variances: Array) -> _Change:
    """Its coefficient changes A."""
    design, (first, second, third) = setting.design, state.derivatives
    change = design.with_values(setting.model.design_derivative(setting.theta, slot))
    moved = change @ state.x
    above, below = (
        setting.system.gram.row_variances(design.values + sign * change.values, covariance) for sign in (1, -1)
    )
    direct = (first + variances * third / 2) @ moved + second @ (above - below) / 4
    return direct, lambda: change.transposed_times(first) + design.transposed_times(second * moved)
