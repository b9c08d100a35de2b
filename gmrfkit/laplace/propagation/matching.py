"""How far the likelihoods are from their Gaussian sites, and the sites that would match their moments.

With r[i] for row i's likelihood over its site, p(y | theta) is the Gaussian integral under the sites, times the
mean of the product of all r[i]. The log of that mean is taken as a sum of two terms:

1. for each row, log E[r[i]] under the marginal of its predictor, as in expectation propagation (Minka, 2001);
2. for each cluster, log E[product of its r[i]] as its node alone varies, less the sum of log E[r[i]] under the
   same variation. This makes a cluster exact if the rest of the field is known.

The moments are combined in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.propagation.clusters import Clusters, Layout, Members
from gmrfkit.laplace.propagation.tilting import Rule, over_site, rule_for, tilt
from gmrfkit.model.model import Model, Response
from gmrfkit.runtime.jit import kernel
from gmrfkit.runtime.threads import spread


@dataclass(frozen=True)
class Gaussian:
    """What the matching needs of the field's Gaussian. The sites' `slope` is at the mean `eta`."""

    eta: Array
    variance: Array
    slope: Array
    curvature: Array
    conditional_variance: Array  # of the nodes
    design_values: Array


@dataclass
class Mismatch:
    """The two terms' sum and, for each row, what the tilting does to its predictor.

    That is its mean's `shift`, the mean `force` of the likelihood beyond the site's, the `curvature` that the site
    lacks, and the `third` derivative that would give its skewness.
    """

    value: float
    shift: Array
    force: Array
    curvature: Array
    third: Array


def mismatch(model: Model, layout: Layout, gaussian: Gaussian, theta: Array, threads: int) -> Mismatch:
    found = Mismatch(0.0, *np.zeros((4, model.height)))

    def own(piece: Response) -> float:
        at, sd = piece.at, np.sqrt(gaussian.variance[piece.at])
        rule = rule_for(piece.likelihood.link, float(sd.max()) ** 2)
        moments = tilt(_log_ratios(model, piece, gaussian, sd, rule, theta), rule)
        rate = _rate(sd, gaussian.eta[at])
        found.shift[at], found.force[at] = moments.mean * sd, moments.mean * rate
        found.curvature[at], found.third[at] = moments.added_precision * rate**2, moments.third * rate**3
        return float(moments.log_mass.sum())

    found.value = sum(spread(own, layout.pieces, threads))
    for clusters in layout.clusters:
        if clusters.pieces:
            _add_clusters(found, model, clusters, gaussian, theta, threads)
    return found


def _add_clusters(
    found: Mismatch, model: Model, clusters: Clusters, gaussian: Gaussian, theta: Array, threads: int
) -> None:
    sds = np.sqrt(gaussian.conditional_variance[clusters.nodes])
    scales = [gaussian.design_values[piece.entry] * sds[piece.cluster] for piece in clusters.pieces]
    widest = max(float(np.abs(scale).max()) for scale in scales) ** 2
    rule = max((rule_for(piece.response.likelihood.link, widest) for piece in clusters.pieces), key=lambda r: len(r[0]))
    together, sums = np.zeros((len(rule.nodes), len(sds))), np.zeros((4, len(sds)))
    for piece, scale in zip(clusters.pieces, scales, strict=True):
        at = piece.response.at
        ratios = _log_ratios(model, piece.response, gaussian, scale, rule, theta)
        _add_columns(ratios, piece.cluster, together)
        alone, weight = tilt(ratios, rule), np.abs(gaussian.curvature[at]) * scale**2
        found.value -= float(alone.log_mass.sum())
        found.shift[at] -= alone.mean * scale
        found.force[at] -= alone.mean * _rate(scale, gaussian.eta[at])
        _add_columns(np.array([alone.added_precision, alone.third, weight, weight * scale**2]), piece.cluster, sums)
    whole = tilt(together, rule)
    found.value += float(whole.log_mass.sum())
    together /= together.sum(axis=0)
    # What a cluster has beyond its rows' sum is shared among them by their curvatures.
    precision, third = (np.array([whole.added_precision, whole.third]) - sums[:2]) / np.maximum(sums[2:], 1e-12)

    def share(pair: tuple[Members, Array]) -> None:
        (response, cluster), scale = (pair[0].response, pair[0].cluster), pair[1]
        at, shift = response.at, whole.mean[cluster] * scale
        etas = gaussian.eta[at] + rule.nodes[:, None] * scale
        slopes = response.likelihood.slope(response.data, etas, theta[model.slots[response.name]])
        expected = response.weighted(_weighted_sums(np.ascontiguousarray(slopes), cluster, together))
        found.shift[at] += shift
        found.force[at] += expected - gaussian.slope[at] + gaussian.curvature[at] * shift
        found.curvature[at] += precision[cluster] * np.abs(gaussian.curvature[at])
        found.third[at] += third[cluster] * np.abs(gaussian.curvature[at]) * scale

    spread(share, list(zip(clusters.pieces, scales, strict=True)), threads)


def _log_ratios(model: Model, piece: Response, gaussian: Gaussian, scale: Array, rule: Rule, theta: Array) -> Array:
    """At the rule's points, which lie `scale` apart for each standard deviation."""
    at = piece.at
    etas = gaussian.eta[at] + rule.nodes[:, None] * scale
    values = piece.weighted(piece.likelihood.log_density(piece.data, etas, theta[model.slots[piece.name]]))
    return over_site(values, rule, gaussian.slope[at] * scale, gaussian.curvature[at] * scale**2)


def _rate(scale: Array, eta: Array) -> Array:
    """1 / `scale`; and 0 for a predictor that is as good as known, where the moments hold only rounding."""
    return 1 / np.where(np.abs(scale) > 1e-7 * np.abs(eta) + 1e-30, scale, np.inf)


@kernel
def _add_columns(values: Array, places: Array, sums: Array) -> None:
    for k in range(len(values)):
        row, into = values[k], sums[k]
        for i in range(len(places)):
            into[places[i]] += row[i]


@kernel
def _weighted_sums(values: Array, places: Array, weights: Array) -> Array:
    sums = np.zeros(len(places))
    for k in range(len(values)):
        row, own = values[k], weights[k]
        for i in range(len(places)):
            sums[i] += row[i] * own[places[i]]
    return sums
