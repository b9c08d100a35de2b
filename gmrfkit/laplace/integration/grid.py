"""Integration on a lattice that grows from the modes until the density is negligible, whatever its shape."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.integration.design import Integration, log_total, normalised
from gmrfkit.laplace.integration.tails import beyond_rounding
from gmrfkit.laplace.search.bfgs import Peak
from gmrfkit.laplace.search.conditional import Point
from gmrfkit.laplace.search.explorer import Explorer, Node
from gmrfkit.linalg.quadrature import even_points

Site = tuple[int, ...]
_AGREEMENT = 0.03  # the lattice is refined until its two estimates of the log evidence agree to this, at a step of 1
_LONGEST_STEP = 1.25  # in a log precision: whatever the curvature at the mode, a prior can end this abruptly


def grid(explorer: Explorer, centre: Node, peaks: list[Peak], step: float, depth: float, most: int) -> Integration:
    """`step` is in standard deviations at the first mode; the lattice ends `depth` below it, or at `most` points."""
    d, axes = len(centre.theta), peaks[0].axes
    for other in peaks[1:]:  # fine enough for the narrowest mode
        axes = axes / np.sqrt(np.sum(axes * np.linalg.solve(other.covariance, axes), axis=0)).clip(min=1)
    logarithmic = [explorer.system.model.hypers[slot].scale.low > -np.inf for slot in explorer.system.model.free]
    reach = step * np.abs(axes[logarithmic]).max(axis=0, initial=0)
    basis = step * axes / np.maximum(1, reach / (_LONGEST_STEP * step))
    explorer.progress.stage("integrating", ahead=min(most, int((1 + 1.8 * (2 * depth) ** 0.5 / step) ** d)))
    best = _lattice(explorer, centre, peaks, basis, depth, most)
    if best.warning and d < 3:  # a cusp at the mode makes the steps too short
        wider = _lattice(explorer, centre, peaks, 1.5 * basis, depth, most)
        return best if wider.warning else wider
    for _ in range(3):
        if best.gap < _AGREEMENT * step**2:
            return best
        basis = 0.7 * basis
        if len(best.nodes) > most * 0.7**d or (finer := _lattice(explorer, centre, peaks, basis, depth, most)).warning:
            break
        best = finer
    return (
        best
        if best.gap < 0.1
        else replace(best, warning="their posterior has a ridge that is narrower than the grid's steps")
    )


@dataclass(frozen=True)
class _Lattice(Integration):
    gap: float = 0.0  # between the log evidence from the plain sum and from the interpolation


def _lattice(explorer: Explorer, centre: Node, peaks: list[Peak], basis: Array, depth: float, most: int) -> _Lattice:
    nodes, stand_ins, failed, complete = _flood(explorer, centre, peaks, basis, depth, most)
    warning = "" if complete else f"their posterior is so flat that {most} grid points do not reach its edge"
    if failed > centre.log_density - 4.5:
        warning = "the approximation cannot be computed for values of them that still have posterior mass"
    cloud, log_weights = _interpolate(nodes, basis, basis.T @ np.linalg.solve(peaks[0].covariance, basis))
    values = np.array([node.log_density for node in nodes.values()])
    gap = abs(log_total(values) + np.linalg.slogdet(basis)[1] - log_total(log_weights))
    weights = dict(zip(nodes, normalised(values).tolist(), strict=True))
    for site, other in stand_ins.items():
        weights[other] += weights.pop(site)
    kept = {site: weight for site, weight in weights.items() if weight > 1e-6}
    return _Lattice(
        "grid",
        [nodes[site] for site in kept],
        np.array(list(kept.values())) / sum(kept.values()),
        centre.theta + cloud @ basis.T,
        log_weights,
        warning,
        gap=gap,
    )


def _flood(
    explorer: Explorer, centre: Node, peaks: list[Peak], basis: Array, depth: float, most: int
) -> tuple[dict[Site, Node], dict[Site, Site], float, bool]:
    """The nodes, the highest density expected where one failed, and whether the edge was reached.

    After the nodes come those of them whose density is only continued, each with the node that stands in for its field.
    """
    d = len(basis)
    moves = np.vstack([np.eye(d, dtype=int), -np.eye(d, dtype=int)])
    falls = (
        np.sum(moves @ basis.T * np.linalg.solve(peaks[0].covariance, basis @ moves.T).T, axis=1) / 4
    )  # half the mode's curvature
    origin: Site = (0,) * d
    nodes, tried, failed = {origin: centre}, {origin}, -np.inf
    front = {origin: peaks[0].point}
    stand_ins: dict[Site, Site] = {}
    wanted = {
        tuple(np.round(np.linalg.solve(basis, peak.point.theta - centre.theta)).astype(int).tolist()): (
            peak.point.log_density,
            peak.point,
        )
        for peak in peaks[1:]
    }
    while True:
        floor = max(node.log_density for node in nodes.values()) - depth
        for site, point in front.items():
            _propose(
                wanted, np.array(site) + moves, point.log_density + moves @ basis.T @ point.gradient - falls, point
            )
        sites = [site for site, (expected, _) in wanted.items() if site not in tried and expected > floor]
        if not sites or len(tried) + len(sites) > most:
            return nodes, stand_ins, failed, not sites
        tried.update(sites)
        front = {}
        for site, result in zip(
            sites,
            explorer.stepping_stones([(centre.theta + basis @ site, wanted[site][1]) for site in sites]),
            strict=True,
        ):
            if result is not None:
                nodes[site], front[site] = result
            elif on := beyond_rounding(explorer.system.model, peaks[0], wanted[site][1], centre.theta + basis @ site):
                stand_ins[site] = min(sorted(nodes.keys() - stand_ins), key=partial(math.dist, site))
                front[site], known = on, nodes[stand_ins[site]]
                nodes[site] = replace(known, theta=on.theta, log_density=on.log_density, gradient=on.gradient)
            else:
                failed = max(failed, wanted[site][0])
        wanted = {}


def _propose(wanted: dict[Site, tuple[float, Point]], sites: Array, expected: Array, point: Point) -> None:
    """The guesses err upwards, so the lowest neighbour's is the best."""
    for site, value in zip(map(tuple, sites.tolist()), expected.tolist(), strict=True):
        if site not in wanted or value < wanted[site][0] - 1e-6:
            wanted[site] = value, point


def _interpolate(nodes: dict[Site, Node], basis: Array, hessian: Array) -> tuple[Array, Array]:
    """Points within each cell that touches a node, in lattice coordinates, and their log weights.

    The log density is Hermite's cubic through the corners' values and gradients. Cells that lack a corner
    extrapolate from the others with the curvature at the mode.
    """
    sites, d = np.array(list(nodes)), len(basis)
    values = np.array([node.log_density for node in nodes.values()])
    gradients = np.array([node.gradient for node in nodes.values()]) @ basis
    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    cells, cell_of = np.unique((sites[:, None] - corners).reshape(-1, d), axis=0, return_inverse=True)
    cell_of = cell_of.reshape(len(sites), -1)
    complete = np.bincount(cell_of.ravel()) == len(corners)
    inner = even_points(64 if d < 3 else 32 if d < 5 else 4, d)
    smooth, guessed, weight = np.zeros((3, len(cells), len(inner)))
    ceiling = np.full(smooth.shape, values.max() + 1)
    for corner, own in zip(corners, cell_of.T, strict=True):
        offsets = inner - corner
        away = np.abs(offsets)
        share, tangent = np.prod((1 - away) ** 2 * (1 + 2 * away), axis=1), values[:, None] + gradients @ offsets.T
        fall = np.sum(offsets @ hessian * offsets, axis=1) / 2
        smooth[own] += share * (values[:, None] + gradients @ (offsets / (1 + 2 * away)).T)
        guessed[own] += share * (tangent - fall)
        weight[own] += share
        # Beside a cliff a cubic overshoots. The density is not that far from log-concave.
        ceiling[own] = np.minimum(ceiling[own], tangent + fall / 2)
    estimate = np.where(complete[:, None], smooth, guessed / weight)
    log_weights = np.minimum(estimate, ceiling) + np.linalg.slogdet(basis)[1] - np.log(len(inner))
    return (cells[:, None] + inner).reshape(-1, d), log_weights.ravel()
