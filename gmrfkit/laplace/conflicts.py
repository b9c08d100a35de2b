"""Whether a prior of the hyperparameters overrules the data: one search under wide priors, where a cheap test asks.

The wide prior of a standard deviation is a half-Cauchy at the data's scale, and the same curve serves on the internal
scale of any other bounded hyperparameter.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.corrections import corrected_mean
from gmrfkit.laplace.propagation.trial import first_sites, is_correctable, is_plain_regression
from gmrfkit.laplace.search.bfgs import Peak, climb, data_scale_start
from gmrfkit.laplace.search.conditional import Point
from gmrfkit.laplace.search.explorer import Explorer
from gmrfkit.laplace.search.newton import LOOSE
from gmrfkit.model.model import Model
from gmrfkit.model.system import System
from gmrfkit.priors.groups import PriorGroup, prior_groups
from gmrfkit.runtime.progress import Progress

_GAIN = 1.0  # in the log likelihood, on the way to the data's own mode
# That gain and the prior's own fall to the posterior's mode sum to half the square of a normal deviate. A prior that
# was thought about, unlike a default for what has units, is blamed only where chance would not explain that.
_SURPRISE = 4.5
_STEP = 1e-3


@dataclass(frozen=True)
class Conflict:
    """A prior holds the hyperparameter at `slot` near `held`, and the data alone put it at `free`; both internal."""

    prior: PriorGroup
    slot: int
    held: float
    free: float


class _Widened(Explorer):
    """Its points have the density with wide priors for the `chosen` free hyperparameters. Any others keep their own,
    which count as a part of the likelihood.
    """

    def __init__(self, explorer: Explorer, scaled: Array, chosen: Array | bool = True) -> None:
        super().__init__(explorer.system, explorer.progress)
        self.evaluations, self._model, self._centre = explorer.evaluations, explorer.system.model, scaled
        self._chosen = chosen
        self._is_bounded = chosen & np.array([self._model.hypers[k].scale.low > -np.inf for k in self._model.free])

    def wide(self, theta: Array) -> tuple[Array, Array, Array]:
        """Each wide prior's log density, its slope, and minus its second derivative."""
        half = (theta - self._centre) / 2 * self._is_bounded
        return -np.logaddexp(half, -half), -np.tanh(half) / 2, self._is_bounded * (1 - np.tanh(half) ** 2) / 4

    def log_likelihood(self, widened: Point) -> float:
        return widened.log_density - float(self.wide(widened.theta)[0].sum())

    def widened(self, point: Point) -> Point:
        model, (value, slopes, _) = self._model, self.wide(point.theta)
        kept = 0.0 if self._chosen is True else model.log_prior(model.expand(np.where(self._chosen, 0, point.theta)))
        gain = value.sum() + kept - model.log_prior(model.expand(point.theta))
        gradient = point.gradient + slopes - self._chosen * _prior_slopes(model, point.theta)
        return replace(point, log_density=point.log_density + float(gain), gradient=gradient)

    def point(self, theta: Array, near: Point | None, tolerance: float = LOOSE) -> Point | None:
        found = super().point(theta, near, tolerance)
        return found and self.widened(found)


def conflicts(explorer: Explorer, peaks: list[Peak], scaled: Array, intervals: Array) -> list[Conflict]:
    """`intervals` has the lower and the upper ends of the free hyperparameters' 95% intervals."""
    if not len(scaled):
        return []
    model, wide = explorer.system.model, _Widened(explorer, scaled)
    (here, *others), peak = (wide.widened(one.point) for one in peaks), peaks[0]
    least, point = wide.log_likelihood(here) + _GAIN, max([here, *others], key=wide.log_likelihood)
    inverse_hessian = None
    if wide.log_likelihood(point) < least:  # no other mode is known to be nearer the data's
        start, inverse_hessian = _start(model, wide, peak, here, scaled)
        if start is None or (first := here if start is here.theta else wide.point(start, peak.point)) is None:
            return []
        point = first

    def hopeless(point: Point, gain: float) -> bool:
        return wide.log_likelihood(point) + 3 * gain + 0.5 < least

    point = climb(wide, point, inverse_hessian, 0.05, hopeless)[0]
    found = list(_blamed(model, wide, here, point, intervals))
    suspects = np.isin(model.free, [slot for conflict in found for slot in conflict.prior.slots])
    if suspects.all() or not found:
        return found
    # The gain may be owed to another prior, with which these only move along. So they are tried alone.
    alone = _Widened(explorer, scaled, suspects)
    if (first := alone.point(point.theta, point)) is None:
        return found
    again = _blamed(model, alone, alone.widened(peak.point), climb(alone, first, None, 0.05)[0], intervals)
    return [conflict for conflict in again if conflict.prior in {one.prior for one in found}]


def conflicts_near(system: System, weights: Array, thetas: Array, intervals: Array) -> list[Conflict]:
    """For a posterior that is given as weighted values of the free hyperparameters."""
    explorer, centre = Explorer(system, Progress()), weights @ thetas
    covariance = (thetas - centre).T @ (weights[:, None] * (thetas - centre)) + 1e-10 * np.eye(len(centre))
    if not len(centre) or (laplace := explorer.conditional(centre, None)) is None:
        return []
    point = laplace.point
    if is_correctable(system.model) and not is_plain_regression(system.model):
        point = explorer.point(centre, first_sites(laplace, corrected_mean(laplace))) or point
    return conflicts(explorer, [Peak(point, covariance, True)], data_scale_start(system.model), intervals)


def _prior_slopes(model: Model, free: Array) -> Array:
    theta = model.expand(free)
    return np.array([model.log_prior_derivative(theta, slot) for slot in model.free])


def _start(model: Model, wide: _Widened, peak: Peak, here: Point, scaled: Array) -> tuple[Array | None, Array | None]:
    """Where to search from, if anywhere, and the covariance to expect there."""
    theta, hessian = here.theta, np.linalg.inv(peak.covariance)
    _, wide_slopes, wide_bends = wide.wide(theta)
    prior_slopes, slopes = _prior_slopes(model, theta), here.gradient - wide_slopes
    bends = np.array([prior_slopes - _prior_slopes(model, theta + step) for step in _STEP * np.eye(len(theta))]) / _STEP
    own = hessian - (bends + bends.T) / 2  # the likelihood's

    # Where a prior has switched a term off, the likelihood is flat in the log precision. In the variance it is not.
    hypers, owners = [model.hypers[slot] for slot in model.free], np.array(model.hyper_owners)[model.free]
    is_joint = np.array([hyper.has_joint_prior for hyper in hypers])
    is_off = is_joint | [hyper.is_precision for hyper in hypers]
    is_off &= (own.diagonal() < hessian.diagonal() / 2) & (theta > scaled + 1)
    is_off &= -slopes * np.exp(np.minimum((theta - scaled) * (1 + is_joint), 50)) > _GAIN / 2
    is_off |= is_joint & np.isin(owners, owners[is_off & is_joint])
    if is_off.any():
        return np.where(is_off, scaled, theta), None
    values, vectors = np.linalg.eigh(own)
    own = (vectors * values.clip(min=0)) @ vectors.T
    covariance = np.linalg.inv(own + np.diag(np.maximum(wide_bends, 0.02 * hessian.diagonal())))
    step = covariance @ here.gradient
    is_pulled = slopes @ step - step @ own @ step / 2 > _GAIN / 2
    return (theta if is_pulled and (step**2 > peak.covariance.diagonal()).any() else None), covariance


def _blamed(model: Model, wide: _Widened, here: Point, there: Point, intervals: Array) -> Iterator[Conflict]:
    """The priors that lose most on the way to the data's mode, if that is outside the posterior's interval."""
    gain, place = wide.log_likelihood(there) - wide.log_likelihood(here), {s: j for j, s in enumerate(model.free)}
    beyond = np.maximum(intervals[0] - there.theta, there.theta - intervals[1]) / np.ptp(intervals, axis=0).clip(
        min=1e-9
    )
    before, after, losses = model.expand(here.theta), model.expand(there.theta), {}
    wide_losses = wide.wide(here.theta)[0] - wide.wide(there.theta)[0]
    for group in prior_groups(model.hyper_names, model.hypers):
        moved = before.copy()
        moved[list(group.slots)] = after[list(group.slots)]
        own = [place[slot] for slot in group.slots]
        losses[group] = model.log_prior(before) - model.log_prior(moved) - wide_losses[own].sum()
    for group, loss in losses.items():
        slot = max(group.slots, key=lambda slot: beyond[place[slot]])
        is_arbitrary = (group.first.is_precision or group.first.has_joint_prior) and not group.is_stated
        is_guilty = loss > max(1.0, min(0.1 * max(losses.values()), 4.0)) and beyond[place[slot]] > 0
        is_clear = is_guilty and gain > _GAIN + (len(group.slots) - 1) / 2
        if is_clear and (is_arbitrary or gain + _fall(model, group, before) > _SURPRISE + len(group.slots) - 1):
            yield Conflict(group, slot, before[slot], after[slot])


def _fall(model: Model, group: PriorGroup, theta: Array) -> float:
    """Of a prior's log density, from its own mode to `theta`."""
    from scipy.optimize import minimize

    def height(own: Array) -> float:
        moved = theta.copy()
        moved[list(group.slots)] = own
        return model.log_prior(moved)

    here = theta[list(group.slots)]
    with np.errstate(all="ignore"):
        top = minimize(lambda own: -height(own), here, method="Nelder-Mead", bounds=[(x - 15, x + 15) for x in here])
    return float(-top.fun - height(here))
