"""What leave-one-out values gain when a row's cluster is integrated as a whole, as a corrected fit has it."""

from __future__ import annotations

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.criteria.sites import log_mean_exp
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.propagation.clusters import Clusters, conditional_variances, layout, prior_diagonal
from gmrfkit.laplace.propagation.tilting import rule_for
from gmrfkit.model.system import Setting, System
from gmrfkit.runtime.threads import spread

_MOST_LEVERAGE = 0.8  # past this, the cluster without the row is too wide for the quadrature


def cluster_gains(system: System, fitted: Approximation) -> Array:
    """For each point and each row, what to add to the log CPO that the row's Gaussian cavity gives.

    That is the log CPO as the cluster's node alone varies, with the other rows' likelihoods, less the same with their
    sites.
    """

    def at(point: int) -> Array:
        setting = Setting(system, fitted.thetas[point, system.model.free])
        with np.errstate(all="ignore"):
            return np.sum([_gains(setting, one, fitted, point) for one in layout(system, fitted.clusters).clusters], 0)

    return np.array(spread(at, range(len(fitted.weights)), system.threads))


def _gains(setting: Setting, clusters: Clusters, fitted: Approximation, point: int) -> Array:
    model, slope, curvature = setting.model, fitted.slopes[point], fitted.curvatures[point]
    sds = np.sqrt(conditional_variances(setting, prior_diagonal(setting), curvature)[clusters.nodes])
    nodes, log_masses = rule_for(clusters.pieces[0].response.likelihood.link, np.inf)
    together, parts = np.tile(log_masses, (len(sds), 1)), []
    for piece in clusters.pieces:
        response, scale = piece.response, setting.design.values[piece.entry] * sds[piece.cluster]
        gaps, theta = nodes[:, None] * scale, setting.theta[model.slots[response.name]]
        etas = fitted.means[point, model.size :][response.at] + gaps
        values = response.weighted(response.likelihood.log_density(response.data, etas, theta))
        ratios = values - gaps * (slope[response.at] - curvature[response.at] * gaps / 2)
        np.add.at(together, piece.cluster, ratios.T)
        parts.append((piece, values, ratios + log_masses[:, None], curvature[response.at] * scale**2))
    gains, one = np.zeros(model.height), np.ones(1)
    for piece, values, alone, leverage in parts:
        whole, own = (
            log_mean_exp(tilted, one, 0) - log_mean_exp(tilted - values, one, 0)
            for tilted in (together[piece.cluster].T, alone)
        )
        gains[piece.response.at] = np.where(leverage < _MOST_LEVERAGE, whole - own, np.nan)
    return gains
