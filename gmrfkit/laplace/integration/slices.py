"""Integration slice by slice along one hyperparameter.

When a variance may be zero, its log precision has a long tail, along which the others move to make up for it:
a curved ridge. With that one held, the others are nearly Gaussian again. So we walk along it, and at each stop
find their mode and probe their axes. The cost grows only linearly with their number.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.integration.design import Integration, log_total, normalised
from gmrfkit.laplace.integration.surrogate import Shape, Warp, falls
from gmrfkit.laplace.search.bfgs import Peak, climb
from gmrfkit.laplace.search.conditional import Point
from gmrfkit.laplace.search.explorer import Explorer, Node, summarise
from gmrfkit.linalg.quadrature import even_points
from gmrfkit.runtime.threads import spread

_DEPTH = 6.0  # the fall in a slice's log mass at which the walk ends
_MOST_SLICES = 30  # on each side
_MOST_BEND = 0.6
_MOST_STAR_BEND, _MOST_LEAN = 0.4, 1.0
_MOST_CHANGE = 0.25  # of the log density at a probe against its slice's centre, for an earlier probe to stand in
_MOST_RESCALING = 0.4  # the log of the factor by which a star may find an axis too long or too short


@dataclass(frozen=True)
class _Slice:
    point: Point
    nodes: list[Node]
    weights: Array
    cloud: Array
    log_weights: Array
    log_mass: float
    axes: Array  # for the next slice to start from
    warp: Warp
    own_axes: Array
    z: Array  # its probes' places on those


def sliced(explorer: Explorer, centre: Node, peak: Peak, j: int, design: Integration) -> Integration | None:
    """None if the slices next to the mode cannot be computed. `design` is the one that did not suffice."""
    explorer.progress.stage("integrating", ahead=20 * len(centre.theta))
    regression = peak.covariance[j] / peak.covariance[j, j]
    conditional = Peak(peak.point, peak.covariance - np.outer(regression, peak.covariance[j]), True)
    axes = conditional.axes[:, 1:] * (np.arange(len(regression)) != j)[:, None]
    middle = _from_star(design, peak, j) or _slice(
        explorer, centre, peak.point, axes, Warp(np.zeros(2 * axes.shape[1]))
    )
    if middle is None:
        return None
    stride = np.sqrt(peak.covariance[j, j])
    if explorer.system.model.hypers[explorer.system.model.free[j]].scale.low > -np.inf:
        stride = min(stride, 0.9)
    (down, low_end), (up, high_end) = spread(
        lambda side: _walk(explorer, middle, j, side * stride * regression), (-1, 1), explorer.system.threads
    )
    slices = [*reversed(down), middle, *up]
    if not (down and up):
        return None
    cloud, log_weights = _spread_out(slices, j)
    shares = normalised(
        np.array([one.log_mass for one in slices]) + np.log(np.gradient([one.point.theta[j] for one in slices]))
    )
    bend = shares @ [one.warp.bends.max() for one in slices]
    warning = "" if low_end and high_end else "a long tail of their posterior could not be followed to its end"
    return Integration(
        "sliced",
        [node for one in slices for node in one.nodes],
        np.concatenate([share * one.weights for share, one in zip(shares, slices, strict=True)]),
        cloud.reshape(-1, len(regression)),
        log_weights.ravel(),
        "their posterior has more than one long tail" if bend > _MOST_BEND else warning,
    )


def star(explorer: Explorer, centre: Node, peak: Peak) -> tuple[Integration, int] | None:
    """One slice through all the hyperparameters, two points an axis; and the one that is least like a Gaussian.

    None if several are unlike one, or if the points do not bear out the peak's covariance.
    """
    d, axes = len(centre.theta), peak.axes
    explorer.progress.stage("integrating", 2 * d)
    if (found := _slice(explorer, centre, peak.point, axes, Warp(np.zeros(2 * d)))) is None:
        return None
    rescaling = np.abs(np.log(np.linalg.svd(np.linalg.solve(axes, found.axes), compute_uv=False))).max()
    # Where the two points of an axis both lean the same way across it, a ridge curves past them.
    leans = np.mean(np.split((np.array([node.gradient for node in found.nodes[1:]]) - centre.gradient) @ axes, 2), 0)
    ridges = np.linalg.norm(leans - np.diag(leans.diagonal()), axis=1)
    bends = Warp.through(np.full(2 * d, _radius(d)), falls(centre, found.nodes[1:])).bends
    unevenness = np.maximum(np.abs(bends).reshape(2, d).max(axis=0) / _MOST_STAR_BEND, ridges / _MOST_LEAN)
    if np.sum(unevenness > 1) > 1 or (rescaling > _MOST_RESCALING and not peak.is_measured):
        return None
    warning = "their posterior has a long tail or a curved ridge" if unevenness.max() > 1 else ""
    integration = Integration("star", found.nodes, found.weights, found.cloud, found.log_weights, warning)
    return integration, int(np.abs(axes[:, unevenness.argmax()]).argmax())


def _from_star(design: Integration, peak: Peak, j: int) -> _Slice | None:
    """The slice through the mode, if all of a star's axes but one lie in it."""
    d, shares = len(peak.covariance), np.abs(peak.axes[j]) / np.sqrt(peak.covariance[j, j])
    if design.strategy != "star" or shares.max() < 0.995:
        return None
    centre, *probes = design.nodes
    own = np.flatnonzero(np.arange(d) != shares.argmax())
    axes, z = peak.axes[:, own] * (np.arange(d) != j)[:, None], _radius(d) * np.vstack([np.eye(d - 1), -np.eye(d - 1)])
    return _fitted(centre, peak.point, [probes[k] for k in (*own, *(own + d))], axes, z)


def _radius(dimension: int) -> float:
    return float(np.sqrt(max(3.0, dimension + 0.5)))


def _walk(explorer: Explorer, last: _Slice, j: int, move: Array) -> tuple[list[_Slice], bool]:
    """The slices on one side, and whether they reach the end of the mass."""
    found: list[_Slice] = []
    top, slope, first, probed = last.log_mass, 0.0, abs(move[j]), last
    for _ in range(_MOST_SLICES):
        here = explorer.conditional(last.point.theta + move, last.point)
        if here is not None:
            point, _ = climb(explorer, here.point, last.axes @ last.axes.T, tolerance=0.15)
            here = here if point is here.point else explorer.conditional(point.theta, point)
        one = None
        if here is not None:
            centre, point, here = summarise(here), here.point, None
            is_frugal = explorer.system.is_costly and not point.sites
            probes = _carried(probed, centre, 3.0 if last.log_mass < top - 2 else 1.0) if is_frugal else None
            if probes:
                one = _fitted(centre, point, probes, probed.own_axes, probed.z)
            elif one := _slice(explorer, centre, point, last.axes, last.warp):
                probed = one
        if one is None:
            return found, last.log_mass < top - 4
        found.append(one)
        top, fall = max(top, one.log_mass), last.log_mass - one.log_mass
        if one.log_mass < top - _DEPTH or (one.log_mass < top - 3 and fall > 2.5):
            return found, True
        # Aim at the conditional mode, and stride out while the ridge and its height run straight.
        actual = one.point.theta + one.axes @ (one.axes.T @ one.point.gradient) - last.point.theta
        straight = (
            len(found) > 1
            and abs(fall - slope * abs(move[j])) < 0.25
            and np.linalg.norm(np.linalg.pinv(one.axes) @ (actual - move)) < 0.5
        )
        slope = fall / abs(move[j])
        move, last = actual * (min(1.4, 3 * first / abs(move[j])) if straight else 1.0), one
    return found, False


def _carried(probed: _Slice, centre: Node, leeway: float) -> list[Node] | None:
    """The probes of an earlier slice, moved to this `centre`, if the gradients show that it has hardly changed."""
    old, *probes = probed.nodes
    turns = np.array([(centre.gradient - old.gradient) @ (probe.theta - old.theta) for probe in probes])
    changes = np.array([(probe.gradient - old.gradient) @ (centre.theta - old.theta) for probe in probes])
    if max(np.abs(turns).max() / 3, np.abs(np.mean(np.split(changes, 2), axis=0)).max()) > leeway * _MOST_CHANGE:
        return None

    def ratio(new: Array, before: Array) -> Array:
        return np.divide(new, before, out=np.ones(len(new)), where=before != 0).clip(0.2, 5)

    def moved(probe: Node, turn: float) -> Node:
        return Node(
            centre.theta + probe.theta - old.theta,
            centre.log_density + probe.log_density - old.log_density + turn,
            centre.gradient + probe.gradient - old.gradient,
            centre.mean + probe.mean - old.mean,  # a sum of fields keeps the constraints, and its rows
            centre.sd * ratio(probe.sd, old.sd),
            centre.curvature * ratio(probe.curvature, old.curvature),
            centre.slope,
        )

    return [moved(*pair) for pair in zip(probes, turns.tolist(), strict=True)]


def _slice(explorer: Explorer, centre: Node, point: Point, axes: Array, guess: Warp) -> _Slice | None:
    m = axes.shape[1]
    z = guess(_radius(m) * np.vstack([np.eye(m), -np.eye(m)]))[0]
    probes = [probe for probe in explorer.nodes(centre.theta + z @ axes.T, point) if probe is not None]
    return _fitted(centre, point, probes, axes, z) if len(probes) == 2 * m else None


def _fitted(centre: Node, point: Point, probes: list[Node], axes: Array, z: Array) -> _Slice:
    m = axes.shape[1]
    reach = np.abs(z).max(axis=1)
    warp = Warp.through(reach, falls(centre, probes))
    shape = Shape([centre, *probes], np.vstack([np.zeros(m), warp.inverse(z)]), axes, warp, exact_axes=False)
    cloud, log_weights = shape.cloud(16384 if m == len(axes) else 1024 if m < 4 else 8192)

    # Weights under which the two probes of each axis have the cloud's mean and mean square.
    mass, (above, below) = normalised(log_weights), np.split(reach, 2)
    mean, square = mass @ cloud, mass @ cloud**2
    weights = np.concatenate([(square + mean * below) / above, (square - mean * above) / below]) / np.tile(
        above + below, 2
    )
    weights = np.append(1 - weights.sum(), weights).clip(min=1e-3)

    # For the next slice: undo the correlations and the change of scale that the probes show.
    gradients = np.array([probe.gradient for probe in probes]) @ axes
    hessian = (gradients[m:] - gradients[:m]) / (above + below)[:, None]
    scale = np.sqrt(hessian.diagonal().clip(min=0.05))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(scale, scale))
    common = (
        np.minimum(*np.split(np.abs(warp.bends), 2))
        * np.sign(np.split(warp.bends, 2)[0])
        * (np.prod(np.split(warp.bends, 2), axis=0) > 0)
    )
    wider = Warp(np.tile(common, 2))(np.full(m, 1.5))[0] / 1.5
    following = axes * wider @ (vectors / np.sqrt(values.clip(0.25, 4))) @ vectors.T
    log_mass = log_total(log_weights)
    return _Slice(
        point,
        [centre, *probes],
        weights / weights.sum(),
        centre.theta + cloud @ axes.T,
        log_weights,
        log_mass,
        following,
        Warp(warp.bends - np.tile(common, 2)),
        axes,
        z,
    )


def _spread_out(slices: list[_Slice], j: int) -> tuple[Array, Array]:
    """Smear each slice's cloud over the stretch of the ridge that is nearest to it."""
    at, log_mass = np.array([one.point.theta[j] for one in slices]), np.array([one.log_mass for one in slices])
    centres = np.array([normalised(one.log_weights) @ one.cloud for one in slices])
    edges = np.concatenate([[1.5 * at[0] - 0.5 * at[1]], (at[1:] + at[:-1]) / 2, [1.5 * at[-1] - 0.5 * at[-2]]])
    count = len(slices[0].log_weights)
    t = edges[:-1, None] + np.diff(edges)[:, None] * np.tile(even_points(count // 2, len(centres.T))[:, -1], 2)
    # The slope of a slice's log mass is the mean slope of the log density along the ridge.
    tangents = np.gradient(centres, at, axis=0)
    slopes = np.array(
        [
            one.weights @ np.array([node.gradient for node in one.nodes]) @ tangent
            for one, tangent in zip(slices, tangents, strict=True)
        ]
    )
    cloud = np.array([one.cloud for one in slices]) + (t - at[:, None])[:, :, None] * tangents[:, None]
    log_weights = np.array([one.log_weights for one in slices]) + _hermite(t, at, log_mass, slopes) - log_mass[:, None]
    return cloud, log_weights + np.log(np.diff(edges))[:, None]


def _hermite(t: Array, at: Array, values: Array, slopes: Array) -> Array:
    inside = t.clip(at[0], at[-1])
    k = (np.searchsorted(at, inside) - 1).clip(0, len(at) - 2)
    width = at[k + 1] - at[k]
    s = (inside - at[k]) / width
    curve = (1 - s) ** 2 * ((1 + 2 * s) * values[k] + s * width * slopes[k]) + s**2 * (
        (3 - 2 * s) * values[k + 1] - (1 - s) * width * slopes[k + 1]
    )
    return np.minimum(
        curve + (t - inside) * np.where(t < at[0], slopes[0], slopes[-1]), np.maximum(values[k], values[k + 1]) + 0.3
    )
