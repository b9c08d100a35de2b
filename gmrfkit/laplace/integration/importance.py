"""Integration by adaptive importance sampling, for many hyperparameters or several long tails at once.

The proposal is a Gaussian copula, each of whose margins may have a tail that falls only linearly. Each round fits it
to the points so far, and all points are weighted against the mixture of the proposals (Cornuet et al., 2012).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.laplace.integration.design import Integration, normalised
from gmrfkit.laplace.integration.surrogate import Warp
from gmrfkit.laplace.search.bfgs import Peak
from gmrfkit.laplace.search.explorer import Explorer
from gmrfkit.laplace.search.newton import LOOSE
from gmrfkit.linalg.quadrature import even_points

_ROUND, _MOST_ROUNDS = 256, 16
_ENOUGH, _TOO_FEW = 800, 150  # effective points
_SCORES = np.array([-1.8, -0.9, 0.0, 0.9, 1.8])
_AT_ONCE = 32  # each point holds a field, so they are let go in batches
_LEAST_NODES = 96


@dataclass(frozen=True)
class _Proposal:
    """theta = median + scale warp(z), and z = mean + root e for a standard normal e."""

    median: Array
    scale: Array
    warp: Warp
    mean: Array
    root: Array

    def at(self, normals: Array) -> Array:
        return self.median + self.scale * self.warp(self.mean + normals @ self.root.T)[0]

    def scores(self, thetas: Array) -> tuple[Array, Array]:
        """z, and the derivative of theta in it."""
        with np.errstate(over="ignore"):
            z = self.warp.inverse((thetas - self.median) / self.scale).clip(-40, 40)
        return z, self.scale * self.warp(z)[1]

    def log_density(self, thetas: Array) -> Array:
        z, slopes = self.scores(thetas)
        squares = np.sum(np.linalg.solve(self.root, (z - self.mean).T) ** 2, axis=0)
        constant = np.log(self.root.diagonal()).sum() + len(self.mean) * np.log(2 * np.pi) / 2
        return -squares / 2 - np.log(slopes).sum(axis=1) - constant

    def quantiles(self) -> Array:
        """Of its margins, at the `_SCORES`."""
        z = self.mean + _SCORES[:, None] * np.linalg.norm(self.root, axis=1)
        return self.median + self.scale * self.warp(z)[0]


def sampled(explorer: Explorer, peak: Peak, first: Integration | None) -> Integration | None:
    """It sets out from the `first` integration, or else from the peak's Gaussian. None if it cannot be computed."""
    d, sds = len(peak.covariance), np.sqrt(peak.covariance.diagonal())
    root = np.linalg.cholesky(peak.covariance / np.outer(sds, sds))
    proposal = _Proposal(peak.point.theta, sds, Warp(np.zeros(2 * d)), np.zeros(d), root)
    if first is not None:
        proposal = _with_margins(_quantiles(first.cloud, normalised(first.log_weights)), proposal)
    normals = special.ndtri(even_points(_ROUND * _MOST_ROUNDS, d + 1)[:, 1:].clip(1e-9, 1 - 1e-9))
    explorer.progress.stage("integrating", ahead=6 * _ROUND)
    proposals, thetas, values, gradients = [], np.empty((0, d)), np.empty(0), np.empty((0, d))
    for own in np.split(normals, _MOST_ROUNDS):
        proposals.append(proposal)
        thetas = np.vstack([thetas, new := proposal.at(own)])
        for batch in np.split(new, _ROUND // _AT_ONCE):
            points = explorer.points(batch, peak.point, LOOSE)
            values = np.append(values, [one.log_density if one else -np.inf for one in points])
            gradients = np.vstack([gradients, [one.gradient if one else np.zeros(d) for one in points]])
        if np.isinf(values).mean() > 0.3:
            return None
        log_weights = (
            values - special.logsumexp([one.log_density(thetas) for one in proposals], axis=0) - np.log(_ROUND)
        )
        if (count := _effective(log_weights)) > _ENOUGH:
            break
        proposal = _refitted(proposal, thetas, log_weights, gradients)
    chosen, weights = _representatives(proposal.scores(thetas)[0], normalised(log_weights))
    found = explorer.nodes(thetas[chosen], peak.point)
    nodes, weights = [node for node in found if node], weights[[node is not None for node in found]]
    warning = f"importance sampling gave only {count:.0f} effective points" if count < _TOO_FEW else ""
    return Integration("sampled", nodes, weights / weights.sum(), thetas, log_weights, warning, smoothing=2.0)


def _effective(log_weights: Array) -> float:
    return float(1 / np.sum(normalised(log_weights) ** 2))


def _quantiles(values: Array, weights: Array) -> Array:
    order = np.argsort(values, axis=0)
    below = np.cumsum(weights[order], axis=0) - weights[order] / 2
    pairs = zip(below.T, np.take_along_axis(values, order, 0).T, strict=True)
    return np.column_stack([np.interp(special.ndtr(_SCORES), *pair) for pair in pairs])


def _with_margins(quantiles: Array, like: _Proposal) -> _Proposal:
    """With the correlations of `like`. No tail is made lighter than a Gaussian's, so that the weights stay bounded."""
    lowest, low, median, high, highest = quantiles
    scale = np.maximum(np.minimum((high - low) / 1.8, np.minimum(highest - median, median - lowest) / 1.6), 1e-8)
    reach = np.concatenate([highest - median, median - lowest]) / np.tile(scale, 2)
    warp = Warp((2 * (reach - 1.8) / 1.8**2).clip(0, 3))
    root = like.root / np.linalg.norm(like.root, axis=1, keepdims=True)
    return _Proposal(median, scale, warp, np.zeros(len(scale)), root)


def _refitted(last: _Proposal, thetas: Array, log_weights: Array, gradients: Array) -> _Proposal:
    """The margins move only as far as the effective points warrant. The copula comes from the gradients, by Stein's
    identity, which needs far fewer points than a covariance does.
    """
    d, power = thetas.shape[1], 1.0
    while _effective(power * log_weights) < 40 + 2 * d and power > 0.05:
        power *= 0.8
    weights, count = normalised(power * log_weights), _effective(power * log_weights)
    share = count / (count + 3 * d)
    moved = _with_margins(share * _quantiles(thetas, weights) + (1 - share) * last.quantiles(), last)
    z, slopes = moved.scores(thetas)
    bends = np.where(z >= 0, *np.split(moved.warp.bends, 2))
    pulls = gradients * slopes + np.sign(z) * bends * moved.scale / slopes
    centred = z - weights @ z
    covariance = centred.T @ (weights[:, None] * centred) + 1e-9 * np.eye(d)
    precision = -np.linalg.solve(covariance, centred.T @ (weights[:, None] * pulls))
    curvatures, vectors = np.linalg.eigh((precision + precision.T) / 2)
    covariance = (vectors / curvatures.clip(min=0.2)) @ vectors.T
    root = np.linalg.cholesky(covariance)
    root *= (1 + 0.6 / d) * np.maximum(1 / np.linalg.norm(root, axis=1, keepdims=True), 1)
    return _Proposal(moved.median, moved.scale, moved.warp, np.zeros(d), root)


def _representatives(z: Array, weights: Array) -> tuple[Array, Array]:
    """A few of the points, for the field; and weights under which they have the means and variances of all."""
    count = max(_LEAST_NODES, 5 * z.shape[1])
    picked = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count).clip(max=len(z) - 1)
    chosen, repeats = np.unique(picked, return_counts=True)
    features = np.column_stack([np.ones(len(z)), z, z**2])
    own, shares = features[chosen], repeats / count
    products = own.T @ (shares[:, None] * own) + 1e-3 * np.eye(own.shape[1])
    return chosen, shares * (1 + own @ np.linalg.solve(products, weights @ features - shares @ own)).clip(min=0.02)
