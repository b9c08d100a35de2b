"""Cox's model, with a baseline hazard that is constant between cutpoints (Holford, 1980)."""

from __future__ import annotations

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.censoring import Times
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import Derivatives, exp


class ProportionalHazards(Likelihood):
    """`coxph`: the hazard is exp(eta + the baseline).

    `check` gets the subjects. The other methods get episodes, each a subject's stay between two cutpoints: `size` is
    its length, `y` is whether it ends in the event, and `eta` includes the baseline.
    """

    links = ("log",)
    support = (0, np.inf)
    is_survival = has_baseline = True
    fitted_is = "hazard over the baseline's"

    def check(self, data: Observations) -> None:
        times = Times.of(data)
        data.require(
            times.is_exact | times.is_open,
            "left- and interval-censored times are not implemented for coxph",
            "Use a parametric family, such as weibullsurv.",
        )

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        hazard = -data.size * exp(eta)
        return data.y * eta + hazard, data.y + hazard, hazard, hazard

    def log_density(self, data: Observations, eta: Array, theta: Array) -> Array:
        return data.y * eta - data.size * exp(eta)

    def expected_slope(self, data: Observations, mean: Array, variance: Array, theta: Array) -> Array:
        return data.y - data.size * exp(mean + variance / 2)

    def rough_predictor(self, data: Observations) -> Array:
        """Most episodes have no event, so each is drawn halfway to the overall rate."""
        rate = max(data.y.sum(), 0.5) / (data.size.sum() or 1.0)
        return np.log((data.y + 1) / (data.size + 1 / rate))

    def has_mass(self, data: Observations) -> Array:
        return ~Times.of(data).is_exact


def exposures(cutpoints: Array, entry: Array, times: Array) -> Array:
    """How long a stay from `entry` to each time lasts in each interval, on a new last axis. The last has no end."""
    ends = np.append(cutpoints[1:], np.inf)
    return (np.minimum(times[..., None], ends) - np.maximum(entry[..., None], cutpoints)).clip(min=0)


def time_to(cumulative: Array, cutpoints: Array, log_hazards: Array) -> Array:
    """When the hazard adds up to `cumulative`. The intervals are the last axis of `log_hazards`."""
    hazards = exp(np.maximum(log_hazards, -300))
    steps = hazards * np.append(np.diff(cutpoints), 0)
    left = cumulative[..., None] - np.concatenate([0 * steps[..., :1], np.cumsum(steps[..., :-1], axis=-1)], axis=-1)
    return cutpoints[0] + np.clip(left / hazards, 0, np.append(np.diff(cutpoints), np.inf)).sum(axis=-1)
