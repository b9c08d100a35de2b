"""How the marginals of the field are improved at the integration points."""

from __future__ import annotations

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace import nested
from gmrfkit.laplace.corrections import combinations, skewness
from gmrfkit.laplace.search.conditional import Conditional, Point, approximate
from gmrfkit.laplace.search.explorer import Explorer, Node
from gmrfkit.model.model import FIXED
from gmrfkit.runtime.threads import spread

STRATEGIES = ("auto", "gaussian", "simplified.laplace", "laplace")
_CHEAP_SKEWNESS = 1e8  # flops
_STRONG_SKEWNESS = 0.45  # past this, a third-order correction of a coefficient is not good enough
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
    in_full = np.flatnonzero(is_fixed & (np.abs(skews[0]) > _STRONG_SKEWNESS))
    if strategy == "laplace":  # for all but what a constraint fixes
        in_full = np.flatnonzero(nodes[0].sd[quantities] > 1e-7 * np.median(nodes[0].sd[: model.size]))
    return skews, dict(
        zip(in_full.tolist(), _nested_densities(explorer, nodes, weights, quantities[in_full]), strict=True)
    )


def _revisit(explorer: Explorer, node: Node) -> Conditional:
    size = explorer.system.model.size
    near = Point(node.theta, node.log_density, node.gradient, node.mean[:size])
    return approximate(explorer.system, node.theta, near)


def _nested_densities(
    explorer: Explorer, nodes: list[Node], weights: Array, quantities: Array
) -> list[tuple[Array, Array]]:
    """Profiles are taken at a spread of the points, and each other point borrows the shape from the nearest."""
    if not len(quantities):
        return []
    system = explorer.system
    affordable = int(_NESTED_BUDGET / (20 * len(quantities) * (system.work + 2e5)))
    anchors, shape_of = _representatives(
        np.array([node.theta for node in nodes]), weights, max(affordable, 1 + 2 * len(nodes[0].theta))
    )
    explorer.progress.stage("Laplace marginals", len(anchors) * len(quantities))

    def shapes_at(anchor: int) -> list[nested.Profile]:
        conditional, node, shapes = _revisit(explorer, nodes[anchor]), nodes[anchor], []
        rows = combinations(conditional.setting, quantities)
        for number, quantity in enumerate(quantities):
            row = rows[[number]].toarray().ravel()
            abscissae, values = nested.profile(conditional, row)
            shapes.append(((abscissae - row @ node.mean[: len(row)]) / node.sd[quantity], values))
            explorer.progress.step()
        return shapes

    shapes = spread(shapes_at, anchors, system.threads)
    means, sds = np.array([node.mean[quantities] for node in nodes]), np.array([node.sd[quantities] for node in nodes])
    return [
        nested.mix([each[k] for each in shapes], means[:, k], sds[:, k], weights, shape_of)
        for k in range(len(quantities))
    ]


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
