"""Integration on a central composite design, and its one-point limit, empirical Bayes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.cloud import Integration, normal_cloud, normalised
from gmrfkit.laplace.explorer import Explorer, Node
from gmrfkit.laplace.search import Peak
from gmrfkit.quadrature import central_composite

_SYMMETRIC = 0.04  # below this bend, the probes of an axis serve as they are as its design points
# The design is doubted past these: the bend of an axis, and the log density's spread about the fitted shape.
_MOST_BEND, _MOST_MISFIT = 0.55, 0.75


@dataclass(frozen=True)
class Warp:
    """z(u), axis by axis and side by side, such that the log density falls as -u^2 / 2 along each axis.

    A bend a > 0 gives u + a u^2 / 2, for a tail that falls linearly; a < 0 gives log(1 - a u) / -a, for one
    that falls exponentially. Those are the two tails of a log precision.
    """

    above: Array
    below: Array

    def __call__(self, u: Array) -> tuple[Array, Array]:
        """z and dz/du."""
        bend, size = np.where(u >= 0, self.above, self.below), np.abs(u)
        rate = np.maximum(-bend, 1e-9)
        z = np.where(bend >= 0, size + bend * size**2 / 2, np.log1p(rate * size) / rate)
        return np.copysign(z, u), np.where(bend >= 0, 1 + bend * size, 1 / (1 + rate * size))


def _bend(z: float, drop: float) -> float:
    """The bend at which the log density has fallen by `drop` at z."""
    u = np.sqrt(2 * np.clip(drop, 0.05, 1e3))
    if u <= z:
        return float(min(2 * (z - u) / u**2, 2.0))
    rate = 1.0
    for _ in range(100):
        rate = np.log1p(rate * u) / z
    return -float(rate)


def empirical_bayes(centre: Node, peak: Peak) -> Integration:
    """The field at the mode alone, and a Gaussian for the hyperparameters."""
    if not len(centre.theta):
        return Integration("eb", [centre], np.ones(1), np.empty((1, 0)), np.array([centre.log_density]))
    z, log_volumes = normal_cloud(len(centre.theta))
    log_weights = np.log(normalised(log_volumes - np.sum(z**2, axis=1) / 2) + 1e-300) + peak.log_mass
    return Integration("eb", [centre], np.ones(1), centre.theta + z @ peak.axes.T, log_weights)


def composite(explorer: Explorer, centre: Node, peak: Peak) -> Integration:
    d, axes = len(centre.theta), peak.axes
    u, weights = central_composite(d)
    radius = float(u[1, 0])
    explorer.progress.stage("integrating", len(u) + 2 * d - 1)
    probes = explorer.nodes(centre.theta + u[1 : 2 * d + 1] @ axes.T, peak.point)
    slopes = u[1 : 2 * d + 1] @ axes.T @ centre.gradient  # the mode is only nearly found
    drops = [np.inf if probe is None else centre.log_density + slope - probe.log_density for probe, slope in zip(probes, slopes, strict=True)]
    bends = np.array([_bend(radius, drop) for drop in drops])
    bends[np.abs(bends) < _SYMMETRIC] = 0
    warp = Warp(bends[:d], bends[d:])
    z, stretch = warp(u)
    ready = {0: centre} | {k + 1: probe for k, probe in enumerate(probes) if not bends[k]}
    todo = [k for k in range(len(u)) if k not in ready]
    del probes
    found = ready | dict(zip(todo, explorer.nodes(centre.theta + z[todo] @ axes.T, peak.point), strict=True))
    kept, nodes = zip(*((k, node) for k, node in sorted(found.items()) if node is not None), strict=True)
    u, weights, stretch = u[list(kept)], weights[list(kept)], stretch[list(kept)]

    # What the warp leaves unexplained, which is mostly how one axis' spread changes along another.
    excess = np.array([node.log_density for node in nodes]) - centre.log_density + np.sum(u**2, axis=1) / 2
    excess_gradient = np.array([node.gradient for node in nodes]) @ axes * stretch + u
    misfit = float(np.sqrt(weights @ excess**2))
    polynomial = _fit_polynomial(u, excess.clip(-8, 8), excess_gradient.clip(-8, 8))

    cloud, log_volumes = normal_cloud(d)
    lengths = np.sqrt(np.sum(cloud**2, axis=1))
    inside = cloud * np.minimum(1, (radius + 0.5) / np.maximum(lengths, 1e-9))[:, None]  # a cubic must not extrapolate
    cloud_z, cloud_stretch = warp(cloud)
    log_weights = log_volumes - lengths**2 / 2 + polynomial(inside) + np.log(cloud_stretch).sum(axis=1)
    log_weights += centre.log_density + np.linalg.slogdet(axes)[1]
    doubtful = bends.max() > _MOST_BEND or misfit > _MOST_MISFIT or len(kept) < len(found)
    return Integration(
        "ccd",
        list(nodes),
        normalised(np.log(weights) + excess + np.log(stretch).sum(axis=1)),
        centre.theta + cloud_z @ axes.T,
        log_weights,
        "their posterior has a long tail or a curved ridge, which a central composite design covers poorly" * doubtful,
    )


@dataclass(frozen=True)
class _Polynomial:
    factors: Array  # four for each monomial; the dimension itself stands for a factor of 1
    coefficients: Array

    def __call__(self, u: Array) -> Array:
        padded = np.vstack([u.T, np.ones(len(u))])
        total = np.zeros(len(u))
        for (a, b, c, d), coefficient in zip(self.factors, self.coefficients, strict=True):
            total += coefficient * padded[a] * padded[b] * padded[c] * padded[d]
        return total


def _fit_polynomial(u: Array, values: Array, gradients: Array) -> _Polynomial:
    """All monomials up to the third degree, and the products of squares, by least squares."""
    d = u.shape[1]
    cubics = [(*term, d) for term in itertools.combinations_with_replacement(range(d + 1), 3) if term[0] < d]
    factors = np.array(cubics + [(i, i, j, j) for i, j in itertools.combinations_with_replacement(range(d), 2)])
    terms = np.column_stack([u, np.ones(len(u))])[:, factors]
    others = np.stack([np.delete(terms, k, axis=2).prod(axis=2) for k in range(4)], axis=2)
    rows = np.vstack([terms.prod(axis=2), *(np.sum(others * (factors == j), axis=2) for j in range(d))])
    # The Hessian at the mode is known, so terms of the second degree are held near zero.
    penalty = np.where((factors < d).sum(axis=1) <= 2, 30.0, 1e-3)
    target = rows.T @ np.concatenate([values, *gradients.T])
    return _Polynomial(factors, np.linalg.solve(rows.T @ rows + np.diag(penalty), target))
