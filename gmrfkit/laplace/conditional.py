"""The Laplace approximation of log p(theta, y) at one theta, with its exact gradient."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.mode import TIGHT, Mode, NoMode, cold_start, find_mode
from gmrfkit.priors import LOG_2PI
from gmrfkit.system import Setting, System


@dataclass(frozen=True)
class Point:
    """A value of the free hyperparameters, and what predicts the field's mode near it."""

    theta: Array
    log_density: float
    gradient: Array
    mode: Array
    sensitivity: Array  # d mode / d theta

    def predict(self, theta: Array) -> Array:
        move = theta - self.theta
        return self.mode + self.sensitivity @ move / max(1.0, float(np.abs(move).max(initial=0)))


@dataclass(frozen=True)
class Conditional:
    """The Gaussian approximation of the field at one theta."""

    setting: Setting
    mode: Mode
    point: Point
    node_variances: Array
    row_variances: Array


def approximate(system: System, free: Array, near: Point | None = None, tolerance: float = TIGHT) -> Conditional:
    """Raises an `ArithmeticError` where the approximation cannot be computed."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # the result is checked instead
        setting = Setting(system, free)
        mode = find_mode(setting, cold_start(setting) if near is None else near.predict(free), tolerance)
        covariance = mode.factor.selected_inverse()
        variances = system.gram.row_variances(setting.design.values, covariance)
        # The factor is one small Newton step old. This is the first-order change of its determinant since.
        log_determinant = mode.factor.log_determinant - variances @ (mode.state.derivatives[1] + mode.curvature)
        value = (
            setting.log_constant()
            + mode.state.log_density
            + (system.subspace.dimension * LOG_2PI - log_determinant) / 2
        )
        gradient, sensitivity = _gradient(setting, mode, covariance, variances)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise NoMode
    point = Point(free, float(value), gradient, mode.state.x, sensitivity)
    return Conditional(setting, mode, point, covariance[system.pattern.diagonal].clip(min=0), variances.clip(min=0))


def _gradient(setting: Setting, mode: Mode, covariance: Array, variances: Array) -> tuple[Array, Array]:
    """The explicit derivative at the mode, less half the change of log det Q*, directly and through the mode.

    The direct change is tr(covariance dQ*), which needs the covariance only on the pattern of Q*.
    """
    system, model, state, theta = setting.system, setting.model, mode.state, setting.theta
    first, second, third = state.derivatives
    precision, responses = model.precision, {response.name: (response, own) for response, own in setting.responses}
    spread = precision.quadratics(state.residual) + system.scatter @ (covariance * system.pattern.multiplicity)
    gradient, pushes = np.zeros(len(model.free)), np.zeros((model.size, len(model.free)))
    for j, slot in enumerate(model.free):
        owner = model.hyper_owners[slot]
        if owner in model.components:
            slopes, normaliser = model.component_derivatives(theta, slot)
            gradient[j] = normaliser - slopes @ spread / 2
            pushes[:, j] = -system.operator.transposed_times(precision.weights(slopes) @ state.residual)
        elif owner in responses:
            response, own = responses[owner]
            changes = response.likelihood.sensitivity(
                response.data, state.eta[response.at], own, slot - model.slots[owner].start
            )
            gradient[j] = response.weighted(changes[0] + variances[response.at] * changes[2] / 2).sum()
            push = np.zeros(model.height)
            push[response.at] = response.weighted(changes[1])
            pushes[:, j] = setting.design.transposed_times(push)
        else:  # the coefficient of a copy, which changes A
            change = setting.design.with_values(model.design_derivative(theta, slot))
            moved = change @ state.x
            above, below = (
                system.gram.row_variances(setting.design.values + sign * change.values, covariance) for sign in (1, -1)
            )
            gradient[j] = (first + variances * third / 2) @ moved + second @ (above - below) / 4
            pushes[:, j] = change.transposed_times(first) + setting.design.transposed_times(second * moved)
        gradient[j] += model.log_prior_derivative(theta, slot)
    sensitivity = mode.factor.solve(pushes) if len(gradient) else pushes
    if not system.is_quadratic:
        gradient += setting.design.transposed_times(variances * third) @ sensitivity / 2
    return gradient, sensitivity
