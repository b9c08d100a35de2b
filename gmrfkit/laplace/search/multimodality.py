"""Looking for further modes of the hyperparameters.

A gamma prior on a precision has its own mode where the variance is nearly zero. The data cannot tell such
variances apart, so that mode survives in the posterior, beside the one at which the term explains something.
"""

from __future__ import annotations

import math

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.search.bfgs import Peak, climb, measure_peak
from gmrfkit.laplace.search.conditional import Point
from gmrfkit.laplace.search.explorer import Explorer
from gmrfkit.model.model import Model
from gmrfkit.priors.hyperparameters import Hyper
from gmrfkit.runtime.threads import spread

_NEGLIGIBLE = 9.0  # a mode this far below the best, in log density, carries no mass that matters
_COMPARABLE = math.log(5)


def all_peaks(explorer: Explorer, first: Peak, scaled_start: Array) -> list[Peak]:
    """The modes found by switching each variance off or on, the one to fit first."""
    peaks = [first]
    explored: list[Peak] = []
    while (best := max(peaks, key=lambda peak: peak.log_mass)) not in explored and len(explored) < 4:
        explored.append(best)
        starts = _starts(explorer, best, scaled_start)
        for ended in spread(lambda start: _follow(explorer, best, peaks, *start), starts, explorer.system.threads):
            if ended is not None:
                add_peak(explorer, peaks, *ended)
    return ranked(explorer.system.model, peaks)


def add_peak(explorer: Explorer, peaks: list[Peak], point: Point, inverse_hessian: Array) -> None:
    """The mode near `point` joins the `peaks`, if it is one, and is not among them."""
    if _is_new(point, peaks):
        is_lower = point.log_density < max(peak.point.log_density for peak in peaks) - 1
        peak = measure_peak(explorer, point, inverse_hessian, tolerance=0.02 if is_lower else 2e-3)
        if peak.converged and _is_new(peak.point, peaks):
            peaks.append(peak)


def ranked(model: Model, peaks: list[Peak]) -> list[Peak]:
    """By their mass. Between comparable ones, the user's `initial`, which led to the first, chooses as in R-INLA."""
    first, ordered = peaks[0], sorted(peaks, key=lambda peak: -peak.log_mass)
    apart = np.abs(ordered[0].point.theta - first.point.theta)
    is_chosen = "initial" in model.hypers[model.free[apart.argmax()]].given
    if is_chosen and first.log_mass > ordered[0].log_mass - _COMPARABLE:
        ordered.sort(key=lambda peak: peak is not first)
    return ordered


def climbed(explorer: Explorer, known: list[Peak], point: Point, inverse: Array | None) -> tuple[Point, Array] | None:
    """From `point`, for as long as a new mode with mass is in sight."""
    top = max(peak.point.log_density for peak in known)

    def hopeless(point: Point, gain: float) -> bool:
        return point.log_density + 3 * gain + 1 < top - _NEGLIGIBLE or not _is_new(point, known)

    point, inverse = climb(explorer, point, inverse, 0.02, hopeless)
    return (point, inverse) if point.log_density > top - _NEGLIGIBLE else None


def switched_off(model: Model, theta: Array, scaled_start: Array) -> Array:
    """Which free hyperparameters are precisions at their gamma prior's own mode, far beyond the data's scale."""

    def is_off(hyper: Hyper, here: float, scaled: float) -> bool:
        is_gamma = hyper.is_precision and hyper.prior.name == "loggamma"
        if not is_gamma:
            return False
        shape, rate = hyper.prior.param
        is_unwanted = rate * math.exp(here) > shape + 1.5  # the data push it beyond that mode, away from any other
        return here > max(math.log(shape / rate) - 1.5, scaled + 3) and not is_unwanted

    hypers = [model.hypers[slot] for slot in model.free]
    return np.array([is_off(*each) for each in zip(hypers, theta, scaled_start, strict=True)], bool)


def _starts(explorer: Explorer, peak: Peak, scaled_start: Array) -> list[tuple[int, float]]:
    model, starts = explorer.system.model, []
    for j, slot in enumerate(model.free):
        hyper, here = model.hypers[slot], peak.point.theta[j]
        if hyper.rival and here > scaled_start[j] - hyper.rival + 3:
            starts.append((j, scaled_start[j] - hyper.rival))
        if hyper.is_precision and hyper.prior.name == "loggamma":
            prior_mode = math.log(hyper.prior.param[0] / hyper.prior.param[1])
            # Zero is 1 / sd standard errors from the variance found. Far enough, and no prior can make up for it.
            if 1 / (8 * peak.covariance[j, j]) > abs(prior_mode - here) + _NEGLIGIBLE and here < prior_mode - 1.5:
                continue
            if prior_mode > here + max(1.5, 2 * math.sqrt(peak.covariance[j, j])):
                starts.append((j, prior_mode))
            elif switched_off(model, peak.point.theta, scaled_start)[j]:
                starts.append((j, scaled_start[j]))
    return starts


def _follow(explorer: Explorer, peak: Peak, known: list[Peak], j: int, value: float) -> tuple[Point, Array] | None:
    """Climb from the peak with theta[j] moved to `value`."""
    theta = peak.point.theta.copy()
    # The other hyperparameters make up for the change, as far as the curvature at the peak can tell.
    regression = peak.covariance[j] / peak.covariance[j, j]
    theta += regression * np.clip(value - theta[j], -1.5, 1.5)
    theta[j] = value
    point = explorer.point(theta, peak.point)
    if point is None:
        return None
    inverse_hessian = peak.covariance - np.outer(regression, peak.covariance[j])
    inverse_hessian[j, j] = 1 / max(1.0, abs(point.gradient[j]))
    return climbed(explorer, known, point, inverse_hessian)


def _is_new(point: Point, peaks: list[Peak]) -> bool:
    return all(peak.distance(point.theta) > 1.5 for peak in peaks)
