"""One round of the correction at a mode of Laplace's approximation, to tell whether the correction matters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.propagation.clusters import clustering_terms
from gmrfkit.laplace.propagation.fixed_point import propagate
from gmrfkit.laplace.search.conditional import Conditional, Point, Sites
from gmrfkit.laplace.search.newton import LOOSE
from gmrfkit.model.model import FIXED, Model
from gmrfkit.model.system import Setting

# It matters if it moves the hyperparameters far, in sds; or less far, but visibly on their own scale, which with much
# data it does not; or if it changes the field's sds by some share.
_FAR, _NEAR, _VISIBLE, _WIDENING = 0.5, 0.12, 0.03, 0.03


@dataclass(frozen=True)
class Trial:
    """`start` has the sites to go on from. The rest is what the round has changed."""

    start: Point
    evidence: float
    gradient: Array
    widening: float

    def shift(self, covariance: Array) -> float:
        """Of the hyperparameters' mode, in standard deviations."""
        return float(np.sqrt(self.gradient @ covariance @ self.gradient))

    def with_terms_of(self, other: Trial) -> Trial:
        assert self.start.sites is not None
        assert other.start.sites is not None
        return replace(self, start=replace(self.start, sites=replace(self.start.sites, terms=other.start.sites.terms)))

    def matters(self, covariance: Array) -> bool:
        is_visible = np.abs(covariance @ self.gradient).max(initial=0) > _VISIBLE
        return self.shift(covariance) > (_NEAR if is_visible else _FAR) or self.widening > _WIDENING


def is_correctable(model: Model) -> bool:
    """A site stands for one observation of its row."""
    bent = [response for response in model.responses if not response.likelihood.is_quadratic]
    return bool(bent) and sum(len(response.rows) for response in model.responses) == len(model.observed)


def is_plain_regression(model: Model) -> bool:
    """Coefficients alone under a bent link, for which their skewness and nested Laplace marginals do better."""
    return set(model.components) == {FIXED} and all(one.likelihood.link.name != "identity" for one in model.responses)


def first_sites(laplace: Conditional, mean: Array, terms: tuple[str, ...] | None = None) -> Point:
    """Its point with sites: the curvature at the mode, and the slope that is expected round the corrected `mean`."""
    setting, curvature = laplace.setting, laplace.mode.curvature
    eta, slope = setting.predictor(mean), np.zeros(setting.model.height)
    for response, theta in setting.responses:
        variance = np.minimum(laplace.row_variances[response.at], response.likelihood.link.widest)
        own = response.likelihood.expected_slope(response.data, eta[response.at], variance, theta)
        slope[response.at] = response.weighted(own)
    terms = clustering_terms(setting, curvature) if terms is None else terms
    return replace(laplace.point, mode=mean, sensitivity=None, sites=Sites(eta, slope, curvature, terms))


def cautious_sites(setting: Setting, near: Point) -> Point:
    """A start at the `setting`, whose sites all bend the right way. `near` gives only a field."""
    eta = setting.predictor(near.mode)
    slope, second, _ = setting.likelihood(eta)[1]
    sites = Sites(eta, slope.copy(), np.abs(second), clustering_terms(setting, np.abs(second)))
    return replace(near, theta=setting.free, sensitivity=None, sites=sites)


def trial(laplace: Conditional, mean: Array) -> Trial | None:
    """None if even one round cannot be computed."""
    system, point = laplace.setting.system, laplace.point
    try:
        found = propagate(system, point.theta, first_sites(laplace, mean), LOOSE, rounds=1, like=laplace)
    except ArithmeticError:
        return None
    # The coefficients count one by one, and the observed rows by their mean.
    own, seen = system.model.nodes.get(FIXED, slice(0, 0)), system.model.observed
    seen = seen[laplace.row_variances[seen] > 0]
    ratios = found.node_variances[own] / laplace.node_variances[own].clip(min=1e-300)
    changes = np.append(np.abs(ratios - 1), np.abs(found.row_variances[seen] / laplace.row_variances[seen] - 1).mean())
    gaps = found.point.log_density - point.log_density, found.point.gradient - point.gradient
    return Trial(found.point, *gaps, float(changes.max()) / 2)
