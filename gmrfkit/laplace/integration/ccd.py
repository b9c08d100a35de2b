"""Integration on a central composite design, and its one-point limit, empirical Bayes."""

from __future__ import annotations

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.integration.design import Integration, log_total, normal_cloud, normalised
from gmrfkit.laplace.integration.surrogate import Shape, Warp, falls
from gmrfkit.laplace.search.bfgs import Peak
from gmrfkit.laplace.search.explorer import Explorer, Node
from gmrfkit.linalg.quadrature import central_composite

_SYMMETRIC = 0.04  # below this bend, the probes of an axis serve as they are as its design points
# The design is doubted past these: the bend of an axis, and the log density that it misses, for each unit of radius.
_MOST_BEND, _MOST_MISFIT = 0.5, 0.52


def empirical_bayes(centre: Node, peak: Peak) -> Integration:
    """The field at the mode alone, and a Gaussian for the hyperparameters."""
    if not len(centre.theta):
        return Integration("eb", [centre], np.ones(1), np.empty((1, 0)), np.array([centre.log_density]))
    z, log_volumes = normal_cloud(len(centre.theta), 16384)
    log_weights = np.log(normalised(log_volumes - np.sum(z**2, axis=1) / 2) + 1e-300) + peak.log_mass
    return Integration("eb", [centre], np.ones(1), centre.theta + z @ peak.axes.T, log_weights)


def composite(explorer: Explorer, centre: Node, peak: Peak) -> tuple[Integration, int]:
    """The integration, and the hyperparameter whose posterior is least like a Gaussian."""
    d, axes = len(centre.theta), peak.axes
    u, weights = central_composite(d)
    radius = float(u[1, 0])
    explorer.progress.stage("integrating", ahead=len(u) + d)
    probes = explorer.nodes(centre.theta + u[1 : 2 * d + 1] @ axes.T, peak.point)
    bends = Warp.through(np.full(2 * d, radius), falls(centre, probes)).bends
    warp = Warp(np.where(np.abs(bends) < _SYMMETRIC, 0.0, bends))
    z, stretch = warp(u)
    ready = {0: centre} | {k + 1: probe for k, probe in enumerate(probes) if not warp.bends[k]}
    todo = [k for k in range(len(u)) if k not in ready]
    del probes
    found = ready | dict(zip(todo, explorer.nodes(centre.theta + z[todo] @ axes.T, peak.point), strict=True))
    kept = [k for k in sorted(found) if found[k] is not None]
    nodes = [node for k in kept if (node := found[k]) is not None]
    u, weights, stretch = u[kept], weights[kept], stretch[kept]
    shape = Shape(nodes, u, axes, warp, exact_axes=True)
    cloud, log_weights = shape.cloud(16384 if d > 1 else 1024)

    # A steep gradient across a point's ray means that a ridge passes it by. This is the excess one sd aside.
    rays = u / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1e-9)
    across = shape.excess_gradient - rays * np.sum(rays * shape.excess_gradient, axis=1, keepdims=True)
    misfit = float(np.max(shape.excess + np.linalg.norm(across, axis=1)))
    doubtful = bends.max() > _MOST_BEND * min(d, 3) / 3 or misfit > _MOST_MISFIT * radius or len(kept) < len(found)
    integration = Integration(
        "ccd",
        nodes,
        normalised(np.log(weights) + shape.excess + np.log(stretch).sum(axis=1)),
        centre.theta + cloud @ axes.T,
        log_weights,
        "their posterior has a long tail or a curved ridge, which a composite design covers poorly" if doubtful else "",
    )
    unevenness = (
        np.abs(np.reshape(bends, (2, d))).sum(axis=0) + (weights * np.linalg.norm(across, axis=1)) @ rays**2 * d
    )
    return integration, int(np.abs(axes[:, unevenness.argmax()]).argmax())


def joined(parts: list[Integration], peaks: list[Peak]) -> Integration:
    """The designs round several modes as one. Each keeps the region in which its own Gaussian is the highest."""

    def owner(thetas: Array) -> Array:
        moves = [thetas - peak.point.theta for peak in peaks]
        falls = [
            np.sum(move * np.linalg.solve(peak.covariance, move.T).T, axis=1) / 2
            for move, peak in zip(moves, peaks, strict=True)
        ]
        return np.argmax([peak.point.log_density - fall for peak, fall in zip(peaks, falls, strict=True)], axis=0)

    log_weights = [np.where(owner(part.cloud) == k, part.log_weights, -np.inf) for k, part in enumerate(parts)]
    shares = normalised(np.array([log_total(own) for own in log_weights]))
    return Integration(
        "ccd",
        [node for part in parts for node in part.nodes],
        np.concatenate([share * part.weights for share, part in zip(shares, parts, strict=True)]),
        np.vstack([part.cloud for part in parts]),
        np.concatenate(log_weights),
        max(part.warning for part, share in zip(parts, shares, strict=True) if share > 0.05),
    )
