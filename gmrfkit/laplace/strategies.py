"""How the marginals of the field are improved at the integration points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array, Sparse
from gmrfkit.laplace import nested
from gmrfkit.laplace.corrections import combinations, skewness
from gmrfkit.laplace.search.conditional import Conditional, Point, approximate
from gmrfkit.laplace.search.explorer import Explorer, Node
from gmrfkit.model.model import FIXED
from gmrfkit.model.system import Setting, System
from gmrfkit.runtime.progress import Progress
from gmrfkit.runtime.threads import spread

STRATEGIES = ("auto", "corrected", "uncorrected", "gaussian", "simplified.laplace", "laplace")
_CHEAP_SKEWNESS = 1e8  # flops
STRONG_SKEWNESS = 0.45  # past this, a third-order correction of a coefficient is not good enough
_NESTED_BUDGET = 2e9  # flops, with Python's overhead counted in, for profiles at more than the fewest points


def improve(
    explorer: Explorer, centre: Conditional, nodes: list[Node], weights: Array, strategy: str, quantities: Array
) -> tuple[Array, dict[int, tuple[Array, Array]]]:
    """The skewness of `quantities` (a row for all nodes, or one for each), and densities that replace mixtures."""
    system, model = explorer.system, explorer.system.model
    skews = np.zeros((1, len(quantities)))
    if system.is_quadratic or strategy == "gaussian":
        return skews, {}
    if strategy == "simplified.laplace":
        explorer.progress.stage("skewness", len(nodes))

        def at(node: Node) -> Array:
            conditional = _revisit(explorer, node)
            explorer.progress.step()
            return skewness(conditional, quantities)

        return np.array(spread(at, nodes, system.threads)), {}

    # Skewness changes slowly with theta, so its value at the mode serves for all the points.
    coefficients = model.nodes.get(FIXED, slice(0, 0))
    is_fixed = (quantities >= coefficients.start) & (quantities < coefficients.stop)
    chosen = is_fixed | (len(quantities) * system.solve_work < _CHEAP_SKEWNESS)
    skews[0, chosen] = skewness(centre, quantities[chosen])
    in_full = np.flatnonzero(is_fixed & (np.abs(skews[0]) > STRONG_SKEWNESS))
    if strategy == "laplace":  # for all but what a constraint fixes
        in_full = np.flatnonzero(nodes[0].sd[quantities] > 1e-7 * np.median(nodes[0].sd[: model.size]))
    if not len(in_full):
        return skews, {}
    chosen, size = quantities[in_full], model.size
    means, sds = np.array([node.mean[chosen] for node in nodes]), np.array([node.sd[chosen] for node in nodes])
    targets = Targets(lambda _, setting: combinations(setting, chosen), means, sds, centre.point.sites is not None)
    starts = [Point(node.theta, node.log_density, node.gradient, node.mean[:size]) for node in nodes]
    densities = nested_densities(system, starts, weights, targets, explorer.progress)
    return skews, dict(zip(in_full.tolist(), densities, strict=True))


def _revisit(explorer: Explorer, node: Node) -> Conditional:
    size = explorer.system.model.size
    near = Point(node.theta, node.log_density, node.gradient, node.mean[:size])
    return approximate(explorer.system, node.theta, near)


class Targets(NamedTuple):
    """Linear combinations of the field: their `rows` at a point, by its number, and their moments at all points."""

    rows: Callable[[int, Setting], Sparse]
    means: Array
    sds: Array
    is_corrected: bool


def nested_densities(
    system: System, starts: list[Point], weights: Array, targets: Targets, progress: Progress
) -> list[tuple[Array, Array]]:
    """Profiles are taken at a spread of the points, and each other point borrows the shape from the nearest."""
    count, means, sds = targets.means.shape[1], targets.means, targets.sds
    affordable = int(_NESTED_BUDGET / (20 * count * (system.work + 2e5)))
    anchors, shape_of = _representatives(
        np.array([start.theta for start in starts]), weights, max(affordable, 1 + 2 * len(starts[0].theta))
    )
    # With coefficients alone there is little to integrate out, and a profile needs no correction.
    is_moved = targets.is_corrected and set(system.model.components) != {FIXED}
    progress.stage("Laplace marginals", len(anchors) * count)

    def shapes_at(anchor: int) -> list[nested.Profile]:
        conditional, shapes = approximate(system, starts[anchor].theta, starts[anchor]), []
        rows = targets.rows(anchor, conditional.setting)
        for number in range(count):
            row = rows[[number]].toarray().ravel()
            abscissae, values = nested.profile(conditional, row)
            shape = (abscissae - row @ starts[anchor].mode) / sds[anchor, number], values
            shapes.append(nested.with_corrected_moments(shape) if is_moved else shape)
            progress.step()
        return shapes

    shapes = spread(shapes_at, anchors, system.threads)
    return [nested.mix([each[k] for each in shapes], means[:, k], sds[:, k], weights, shape_of) for k in range(count)]


def _representatives(thetas: Array, weights: Array, count: int) -> tuple[list[int], Array]:
    """Points chosen one by one where most weight is furthest from those so far, and each point's nearest."""
    chosen, nearest, gap = [int(weights.argmax())], np.zeros(len(thetas), int), np.full(len(thetas), np.inf)
    while True:
        distance = np.sum((thetas - thetas[chosen[-1]]) ** 2, axis=1)
        nearest[distance < gap] = len(chosen) - 1
        gap = np.minimum(gap, distance)
        if len(chosen) >= min(count, len(thetas)):
            return chosen, nearest
        chosen.append(int((weights * gap).argmax()))
