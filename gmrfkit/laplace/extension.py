"""Carrying a fit over to a larger model that has the same observations, as a prediction needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.laplace.conditional import approximate
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.explorer import Explorer, Node, summarise
from gmrfkit.laplace.strategies import improve
from gmrfkit.progress import Progress
from gmrfkit.system import System


def extend(system: System, fitted: Approximation, quantities: Array, progress: Progress) -> Approximation:
    """The posterior of `quantities` of the larger model, at the fit's integration points and with its weights."""
    explorer, thetas = Explorer(system, progress), fitted.thetas[:, system.model.free]
    progress.stage("predicting", len(thetas))
    try:
        centre = approximate(system, fitted.mode[system.model.free])
    except ArithmeticError:
        found: list[Node | None] = [None]
    else:
        found = explorer.nodes(thetas, centre.point) if len(thetas) > 1 else [summarise(centre)]
    nodes = [node for node in found if node is not None]
    if len(nodes) < len(found):
        raise ModelError("the prediction cannot be computed in double precision. Is newdata very far beyond the data?")
    skews, densities = improve(explorer, centre, nodes, fitted.weights, str(fitted.method["strategy"]), quantities)
    return replace(
        fitted,
        means=np.array([node.mean[quantities] for node in nodes]),
        sds=np.array([node.sd[quantities] for node in nodes]),
        skews=skews,
        densities=densities,
    )
