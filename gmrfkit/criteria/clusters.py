"""What leave-one-out values gain when a row's cluster is integrated as a whole, as a corrected fit has it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.criteria.sites import log_mean_exp
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.propagation.clusters import Clusters, layout, prior_diagonal, variations
from gmrfkit.laplace.propagation.tilting import rule_for
from gmrfkit.latent.precision import identity, selection
from gmrfkit.model.system import Setting, System
from gmrfkit.runtime.threads import spread

_MOST_LEVERAGE = 0.8  # past this, the cluster without the rows is too wide for the quadrature


def cluster_gains(system: System, fitted: Approximation, left_out: Sparse | None = None) -> Array:
    """For each point and each row, what to add to the log CPO that the row's Gaussian cavity gives.

    That is the log CPO as the cluster's node alone varies, with the remaining rows' likelihoods, less the same with
    their sites. `left_out` marks for each row of A the rows that go with it, and by default is the identity.
    """
    terms, height = layout(system, fitted.clusters).clusters, system.model.height
    gone = [_within(one, identity(height) if left_out is None else left_out) for one in terms]

    def at(point: int) -> Array:
        setting = Setting(system, fitted.thetas[point, system.model.free])
        with np.errstate(all="ignore"):
            return np.sum([_gains(setting, *pair, fitted, point) for pair in zip(terms, gone, strict=True)], axis=0)

    return np.array(spread(at, range(len(fitted.weights)), system.threads))


def _members(clusters: Clusters) -> tuple[Array, Array]:
    """The rows, and each one's cluster."""
    pieces = clusters.pieces
    return np.concatenate([one.response.rows for one in pieces]), np.concatenate([one.cluster for one in pieces])


def _within(clusters: Clusters, left_out: Sparse) -> Sparse:
    """The part of `left_out` that is within clusters, in the order of their members."""
    rows, cluster = _members(clusters)
    pairs = sp.coo_array(left_out[rows][:, rows])
    same = cluster[pairs.row] == cluster[pairs.col]
    return sp.csr_array((np.ones(same.sum()), (pairs.row[same], pairs.col[same])), pairs.shape)


def _gains(setting: Setting, clusters: Clusters, gone: Sparse, fitted: Approximation, point: int) -> Array:
    model, (rows, cluster) = setting.model, _members(clusters)
    slope, curvature = fitted.slopes[point, rows, None], fitted.curvatures[point, rows, None]
    variances, loadings = variations(setting, prior_diagonal(setting), fitted.curvatures[point])
    sds = np.sqrt(variances[clusters.nodes])
    nodes, log_masses = rule_for(clusters.pieces[0].response.likelihood.link, np.inf)
    scales, parts = [loadings[piece.entry] * sds[piece.cluster] for piece in clusters.pieces], []
    for response, scale in zip((piece.response for piece in clusters.pieces), scales, strict=True):
        etas = fitted.means[point, model.size :][response.at] + nodes[:, None] * scale
        theta = setting.theta[model.slots[response.name]]
        parts.append(response.weighted(response.likelihood.log_density(response.data, etas, theta)).T)
    values, scale = np.vstack(parts), np.concatenate(scales)[:, None]
    sites = scale * nodes * (slope - curvature * scale * nodes / 2)
    ratios = (selection(cluster, len(sds)).T @ (values - sites))[cluster]
    by_sites = log_masses - gone @ sites
    whole, own = (
        log_mean_exp(cavity + values, np.ones(1), 1) - log_mean_exp(cavity, np.ones(1), 1)
        for cavity in (by_sites + ratios - gone @ (values - sites), by_sites)
    )
    gains, is_all_gone = np.zeros(model.height), np.diff(gone.indptr) == np.bincount(cluster)[cluster]
    gains[rows] = np.where(
        is_all_gone, 0, np.where(gone @ (curvature * scale**2)[:, 0] < _MOST_LEVERAGE, whole - own, np.nan)
    )
    return gains
