"""The mode of the hyperparameters, by BFGS with exact gradients, and the curvature there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.search.conditional import Conditional, Point
from gmrfkit.laplace.search.explorer import Explorer, conditional_at
from gmrfkit.laplace.search.newton import LOOSE, TIGHT
from gmrfkit.latent.nodes import Line
from gmrfkit.model.model import Model, Response
from gmrfkit.model.system import System
from gmrfkit.runtime.threads import together

_LONGEST_STEP = 2.0
_MOST_STEPS = 200
_ROUGHNESS = 0.01  # far from the peak, the field's mode is found only to this share of what a step should gain
_LONG_SERIES = 10_000
_FLATTEST = 1e-3  # the curvature that stands in where the posterior has none


@dataclass(frozen=True, eq=False)
class Peak:
    """A mode, with the covariance of the Gaussian that fits there."""

    point: Point
    covariance: Array
    converged: bool
    known: Conditional | None = None  # the field at the mode, if the search has it still
    is_measured: bool = True  # if not, the covariance is only a guess, which the integration has to bear out

    def conditional(self, system: System) -> Conditional:
        return self.known or conditional_at(system, self.point.theta, self.point)

    @property
    def log_mass(self) -> float:
        return self.point.log_density + float(np.linalg.slogdet(2 * np.pi * self.covariance)[1]) / 2

    @property
    def axes(self) -> Array:
        """theta = mode + axes z makes z standard normal. Signs are fixed, since an eigensolver's are arbitrary."""
        variances, vectors = np.linalg.eigh(self.covariance)
        signs = np.sign(np.sqrt(np.arange(len(variances)) + 2) @ vectors)
        return vectors * signs * np.sqrt(np.abs(variances))

    def distance(self, theta: Array) -> float:
        """From the mode, in standard deviations."""
        move = theta - self.point.theta
        return float(np.sqrt(move @ np.linalg.solve(self.covariance, move)))


def data_scale_start(model: Model) -> Array:
    """Share the variance of the rows' own guesses of eta among the terms and the noise."""
    spreads = {}
    for response in model.responses:
        guess = response.likelihood.rough_predictor(response.data)
        if np.ptp(guess) > 0:  # faked observations have no scale
            spreads[response.name] = _spread(model, response, guess - model.offset[response.at])
    spreads = {name: spread for name, spread in spreads.items() if spread > 0}
    typical = float(np.exp(np.mean(np.log(list(spreads.values()) or [1.0]))))
    shares = 1 + sum(any(not hyper.fixed for hyper in component.hypers) for component in model.components.values())
    for term in model.terms:
        if term.name == term.field and term.design.data.any():
            spreads[term.name] = (
                typical * np.count_nonzero(np.diff(term.design.indptr)) / float(term.design.data @ term.design.data)
            )
    theta = [
        value for name, owner in model.owners.items() for value in owner.start(spreads.get(name, typical) / shares)
    ]
    return np.array(theta, dtype=float)[model.free]


def given_start(model: Model, scaled: Array) -> Array:
    """The user's initial values, and `scaled` where there are none."""
    hypers = [model.hypers[slot] for slot in model.free]
    return np.where(["initial" in hyper.given for hyper in hypers], [hyper.initial for hyper in hypers], scaled)


def _spread(model: Model, response: Response, guess: Array) -> float:
    """The variance of `guess`. That of a long series grows without limit, so it is capped by the series' roughness."""
    spread = float(np.var(guess))
    for term in model.terms:
        if len(guess) >= _LONG_SERIES and isinstance(model.components[term.field].nodes, Line):
            design = term.design[np.arange(model.height)[response.at]]
            if np.diff(design.indptr).all() and np.bincount(times := design.indices[design.indptr[:-1]]).max() == 1:
                spread = min(spread, 1e3 * float(np.var(np.diff(guess[np.argsort(times)], 2))) or spread)
    return spread


def climb(
    explorer: Explorer,
    point: Point,
    inverse_hessian: Array | None = None,
    tolerance: float = 2e-3,
    give_up: Callable[[Point, float], bool] = lambda point, gain: False,
) -> tuple[Point, Array]:
    """Until the squared distance to the mode, in standard deviations, seems to be below `tolerance`."""
    # A log precision that is one unit off has a gradient about as large as its curvature.
    inverse = np.diag(1 / np.maximum(np.abs(point.gradient), 2.0)) if inverse_hessian is None else inverse_hessian
    longest = _LONGEST_STEP
    for _ in range(_MOST_STEPS):
        direction = inverse @ point.gradient
        gain = float(direction @ point.gradient)
        if gain < tolerance or give_up(point, gain):
            break
        length = float(np.abs(direction).max())
        trial = _backtrack(explorer, point, direction * min(1.0, longest / length))
        if trial is None:
            break
        move, change = trial.theta - point.theta, point.gradient - trial.gradient
        longest = (
            1.5 * longest
            if np.abs(move).max() > 0.99 * longest and change @ move < 0.3 * move @ point.gradient
            else _LONGEST_STEP
        )
        if (bend := float(move @ change)) > 1e-3 * abs(move @ point.gradient):
            projection = np.eye(len(move)) - np.outer(move, change) / bend
            inverse = projection @ inverse @ projection.T + np.outer(move, move) / bend
        else:  # not concave here, so be bolder
            inverse = inverse + 2 * np.outer(move, move) / abs(move @ point.gradient)
        point = trial
    return point, inverse


def _backtrack(explorer: Explorer, point: Point, step: Array) -> Point | None:
    for _ in range(12):
        slope = float(step @ point.gradient)
        trial = explorer.point(point.theta + step, point, max(LOOSE, _ROUGHNESS * slope))
        if trial is None:
            step = step / 4
            continue
        gain = trial.log_density - point.log_density
        # Very near the mode, rounding hides the gain, and the slope is the better guide.
        if gain > 1e-4 * slope or (slope < 1e-2 and gain > -1e-2 and abs(step @ trial.gradient) < 0.9 * slope):
            return trial
        step = step * max(0.1, slope / (2 * (slope - gain)))
    return None


def measure_peak(explorer: Explorer, point: Point, inverse_hessian: Array, tolerance: float = 2e-3) -> Peak:
    """Take the Hessian by differences of gradients, and climb on if it shows that the mode is still some way off."""
    converged = False
    for _ in range(5):
        known, inverse_hessian, concave = _covariance(explorer, point, inverse_hessian)
        point = known.point if known else point
        offset = float(point.gradient @ inverse_hessian @ point.gradient)
        converged = concave and offset < 0.25
        if concave and offset < 10 * tolerance:
            break
        if not concave:  # a saddle: leave it along its flattest direction
            flattest = np.linalg.eigh(inverse_hessian)[1][:, -1]
            point = explorer.point(point.theta + np.copysign(0.5, flattest @ point.gradient) * flattest, point) or point
        before = point
        point, guess = climb(explorer, point, inverse_hessian, tolerance)
        if converged and (point is before or offset < 0.02):
            break
        inverse_hessian = guess
    return Peak(point, inverse_hessian, converged, known if known and known.point is point else None)


def _covariance(explorer: Explorer, point: Point, guess: Array) -> tuple[Conditional | None, Array, bool]:
    """The inverse of the curvature, and whether that is positive.

    Before them comes the point again, as exact as its neighbours are, unless it is exact already.
    """
    variances, vectors = np.linalg.eigh(guess)
    length = 0.2 if point.sites else 0.03  # the corrected gradient is less exact
    steps = vectors * np.sign(point.gradient @ vectors + 1e-300) * length * np.sqrt(np.abs(variances)).clip(max=1)
    others, again = together([
        lambda: explorer.points(point.theta + steps.T, point, TIGHT),
        lambda: None if explorer.system.is_quadratic else explorer.conditional(point.theta, point, TIGHT),
    ], explorer.system.threads)  # fmt: skip
    gradient = (again.point if again else point).gradient
    changes = [gradient - other.gradient for other in others if other is not None]
    if len(changes) < len(others):
        return again, guess, False
    hessian = np.linalg.solve(steps.T, np.array(changes))
    curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    floor = min(_FLATTEST, 1e-3 / variances.max())
    return again, (vectors / np.maximum(np.abs(curvatures), floor)) @ vectors.T, bool(curvatures.min() > floor)
