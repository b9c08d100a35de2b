"""The mode of the field given the hyperparameters, by Newton's method with a line search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.latent.precision import Stretch
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.kriging import ConstrainedFactor
from gmrfkit.model.system import Setting
from gmrfkit.runtime.threads import together

# Limits on Newton's decrement: the squared length of the last step, in posterior standard deviations.
LOOSE, TIGHT = 1e-5, 1e-11
_NO_REFINEMENT = 1e4  # rounding leaves under 1e-8 of such a step, up to a condition number of 1e10
_MOST_STEPS = 200
_LONGEST_STEP = 8.0  # in the linear predictor of a likelihood that is not Gaussian
_REUSE_FROM = 12  # a factor is kept for further steps if it costs this many solves


class NoMode(ArithmeticError):
    """Newton's method did not settle. `direction` is its last step, if the density was rising along it for ever."""

    def __init__(self, direction: Array | None = None) -> None:
        self.direction = direction


@dataclass(frozen=True)
class State:
    """A value of the field. `log_density` is log p(y, x | theta) without the part that does not depend on x."""

    x: Array
    eta: Array
    stretch: Stretch
    log_density: float
    derivatives: Sequence[Array]

    @classmethod
    def at(cls, setting: Setting, x: Array) -> State:
        def rows() -> tuple[Array, float, Sequence[Array]]:
            return (eta := setting.predictor(x)), *setting.likelihood(eta)

        (eta, value, derivatives), stretch = together([rows, lambda: setting.stretch(x)], setting.system.threads)
        return cls(x, eta, stretch, value + stretch.exponent, derivatives)


@dataclass(frozen=True)
class Mode:
    """The mode, and the factor of the Gaussian approximation, which was made with `curvature` a short way off."""

    state: State
    factor: ConstrainedFactor
    curvature: Array


def cold_start(setting: Setting) -> Array:
    """The field that best fits each row's own guess of its linear predictor."""
    model = setting.model
    guess = model.offset.copy()
    for response in model.responses:
        guess[response.at] = response.likelihood.rough_predictor(response.data)
    return setting.best_fit(np.abs(setting.likelihood(guess)[1][1]), guess)


def find_mode(
    setting: Setting, start: Array, tolerance: float = TIGHT, holding: Array | None = None, may_drift: bool = False
) -> Mode:
    """Climb from `start`, which keeps the constraints. With `holding`, that vector's product with x stays as it is."""
    system, state = setting.system, State.at(setting, start)
    bent = _bent_rows(setting)
    reuse = system.is_quadratic or system.work > _REUSE_FROM * system.solve_work + 1e6
    # How far eta may drift from where a costly factor was made. The determinant is corrected for that to first order.
    leeway = min(1.0, 0.03 * (tolerance / LOOSE) ** 0.2) if reuse and may_drift else 0.0
    refresh, previous = True, np.inf
    for _ in range(_MOST_STEPS):
        if refresh:
            factor = None  # its memory is free for the next
            (factor, curvature, is_true), made_at = _factor(setting, -state.derivatives[1]), state.eta
        assert factor is not None
        gradient = setting.design.transposed_times(state.derivatives[0])
        gradient += state.stretch.force
        step = factor.solve(gradient, system.subspace.shortfall(state.x))
        if holding is not None:
            column = factor.solve(holding)
            step -= column * (holding @ step) / (holding @ column)
        decrement = abs(float(step @ gradient))
        if not np.isfinite(decrement):
            break
        if system.is_quadratic:  # the first step is exact, and further ones only mend rounding
            if decrement < TIGHT or decrement > previous / 4:
                return Mode(state, factor, curvature)
            state, refresh, previous = State.at(setting, state.x + step), False, decrement
            if decrement < _NO_REFINEMENT:
                return Mode(state, factor, curvature)
            continue

        moves = (setting.design @ step)[bent]
        reach = float(max(moves.max(), -moves.min()))
        if reach > 0.1 and decrement < 1e-18:
            raise NoMode(step)
        stalled = previous / 4 < decrement < 1e-4 and reach < 1e-6  # at the level of rounding
        settled = stalled or (decrement < tolerance and reach < (0.01 if tolerance <= LOOSE else max(0.1, leeway)))
        state = _line_search(
            setting, state, step if reach <= _LONGEST_STEP else step * _LONGEST_STEP / reach, decrement
        )
        is_near = leeway > 0 and is_true and float(np.abs((state.eta - made_at)[bent]).max()) < leeway
        if settled and (is_near or (refresh and (is_true or holding is not None))):
            return Mode(state, factor, curvature)
        is_slow = not reuse or reach > max(0.3, leeway) or decrement > previous / 4
        refresh = is_slow or (not is_near and (settled or decrement < 100 * tolerance))
        previous = decrement
    raise NoMode


def _bent_rows(setting: Setting) -> Array | slice:
    bent = [response for response in setting.model.responses if not response.likelihood.is_quadratic]
    return bent[0].at if len(bent) == 1 else np.concatenate([response.rows for response in bent] or [np.empty(0, int)])


def _factor(setting: Setting, curvature: Array) -> tuple[ConstrainedFactor, Array, bool]:
    """Away from the mode, a likelihood that is not log-concave may bend the wrong way. That part is then dropped."""
    try:
        return setting.factor(curvature), curvature, True
    except NotPositiveDefinite:
        if curvature.min() >= 0:
            raise
    return setting.factor(np.abs(curvature)), np.abs(curvature), False


def _line_search(setting: Setting, state: State, step: Array, decrement: float) -> State:
    for _ in range(40):
        trial = State.at(setting, state.x + step)
        # A tiny gain is lost in rounding, and a step that small is safe anyway.
        if trial.log_density >= state.log_density - 1e-11 * abs(state.log_density) or decrement < 1e-6:
            return trial
        step = step / 2
    raise NoMode
