"""Integration on a lattice that grows from the modes until the density is negligible, whatever its shape."""

from __future__ import annotations

import itertools

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.cloud import Integration, normalised
from gmrfkit.laplace.conditional import Point
from gmrfkit.laplace.explorer import Explorer, Node
from gmrfkit.laplace.search import Peak
from gmrfkit.quadrature import even_points

Site = tuple[int, ...]
_LONGEST_STEP = 1.25  # in a log precision: whatever the curvature at the mode, a prior can end this abruptly


def grid(explorer: Explorer, centre: Node, peaks: list[Peak], step: float, depth: float, most: int) -> Integration:
    """`step` is in standard deviations at the first mode; the lattice ends `depth` below it, or at `most` points."""
    d, axes = len(centre.theta), peaks[0].axes
    for other in peaks[1:]:  # fine enough for the narrowest mode
        axes = axes / np.sqrt(np.sum(axes * np.linalg.solve(other.covariance, axes), axis=0)).clip(min=1)
    logarithmic = [explorer.system.model.hypers[slot].scale.low > -np.inf for slot in explorer.system.model.free]
    reach = step * np.abs(axes[logarithmic]).max(axis=0, initial=0)
    basis = step * axes / np.maximum(1, reach / (_LONGEST_STEP * step))
    explorer.progress.stage("integrating")
    for attempt in range(4):
        nodes, failed, complete = _flood(explorer, centre, peaks, basis, depth, most)
        weights = normalised(np.array([node.log_density for node in nodes.values()]))
        if attempt == 3 or (complete and weights.max() < 1.25 * (max(step, 1.2) / np.sqrt(2 * np.pi)) ** d):
            break
        basis = basis * (0.6 if complete else 1.5)  # the curvature at the mode was a poor guide
        if not complete and attempt:
            basis = basis / 1.5
            break
    doubt = "" if complete else f"their posterior is so flat that {most} grid points do not reach its edge"
    if failed > centre.log_density - 4.5:
        doubt = "the approximation cannot be computed for values of them that still have posterior mass"
    cloud, log_weights = _interpolate(nodes, basis, np.linalg.solve(peaks[0].covariance, basis).T @ basis)
    kept = weights > 1e-6
    return Integration("grid", list(itertools.compress(nodes.values(), kept)), normalised(np.log(weights[kept])), centre.theta + cloud @ basis.T, log_weights, doubt)


def _flood(explorer: Explorer, centre: Node, peaks: list[Peak], basis: Array, depth: float, most: int) -> tuple[dict[Site, Node], float, bool]:
    """The nodes, the highest density expected where one failed, and whether the edge was reached."""
    d = len(basis)
    moves = np.vstack([np.eye(d, dtype=int), -np.eye(d, dtype=int)])
    origin: Site = (0,) * d
    nodes, tried, failed = {origin: centre}, {origin}, -np.inf
    front = {origin: peaks[0].point}
    wanted = {tuple(np.round(np.linalg.solve(basis, peak.point.theta - centre.theta)).astype(int).tolist()): (peak.point.log_density, peak.point) for peak in peaks[1:]}
    while True:
        floor = max(node.log_density for node in nodes.values()) - depth
        for site, point in front.items():
            _propose(wanted, np.array(site) + moves, point.log_density + moves @ basis.T @ point.gradient, point)
        sites = [site for site, (expected, _) in wanted.items() if site not in tried and expected > floor]
        if not sites or len(tried) + len(sites) > most:
            return nodes, failed, not sites
        tried.update(sites)
        front = {}
        for site, result in zip(sites, explorer.stepping_stones([(centre.theta + basis @ site, wanted[site][1]) for site in sites]), strict=True):
            if result is None:
                failed = max(failed, wanted[site][0])
            else:
                nodes[site], front[site] = result
        wanted = {}


def _propose(wanted: dict[Site, tuple[float, Point]], sites: Array, expected: Array, point: Point) -> None:
    """A tangent lies above a concave log density, so the lowest neighbour's tangent is the best guess."""
    for site, value in zip(map(tuple, sites.tolist()), expected.tolist(), strict=True):
        if site not in wanted or value < wanted[site][0] - 1e-6:
            wanted[site] = value, point


def _interpolate(nodes: dict[Site, Node], basis: Array, hessian: Array) -> tuple[Array, Array]:
    """Points within each cell that touches a node, in lattice coordinates, and their log weights.

    Blending the corners' values, each moved by half its gradient, is exact for a quadratic. Cells that lack a
    corner extrapolate from the others with the curvature at the mode.
    """
    sites, d = np.array(list(nodes)), len(basis)
    values = np.array([node.log_density for node in nodes.values()])
    gradients = np.array([node.gradient for node in nodes.values()]) @ basis
    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    cells, cell_of = np.unique((sites[:, None] - corners).reshape(-1, d), axis=0, return_inverse=True)
    cell_of = cell_of.reshape(len(sites), -1)
    complete = np.bincount(cell_of.ravel()) == len(corners)
    inner = even_points(64 if d < 3 else 32 if d < 5 else 4, d)
    total, weight = np.zeros((2, len(cells), len(inner)))
    for corner, own in zip(corners, cell_of.T, strict=True):
        offsets = inner - corner
        share, slope = np.prod(1 - np.abs(offsets), axis=1), gradients @ offsets.T
        curved = slope - np.sum(offsets @ hessian * offsets, axis=1) / 2
        estimate = values[:, None] + np.where(complete[own, None], slope / 2, curved)
        # Beside a cliff the gradient is huge, and must not lift the estimate above its surroundings.
        total[own] += share * np.minimum(estimate, values.max() + 1)
        weight[own] += share
    log_weights = total / weight + np.linalg.slogdet(basis)[1] - np.log(len(inner))
    return (cells[:, None] + inner).reshape(-1, d), log_weights.ravel()
