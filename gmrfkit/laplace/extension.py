"""Going back to a fit's integration points: for their factors, or with a larger model, as a prediction needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.laplace.corrections import corrected_mean
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.propagation.trial import first_sites
from gmrfkit.laplace.search.conditional import approximate
from gmrfkit.laplace.search.explorer import Explorer, Node, conditional_at, summarise
from gmrfkit.laplace.strategies import improve
from gmrfkit.linalg.kriging import ConstrainedFactor
from gmrfkit.model.system import Setting, System
from gmrfkit.runtime.progress import Progress


def revisit(system: System, fitted: Approximation, point: int) -> tuple[Setting, ConstrainedFactor]:
    """The model at one of a fit's points, and the factor of its Gaussian there."""
    setting = Setting(system, fitted.thetas[point, system.model.free])
    curvature = -setting.likelihood(system.model.offset)[1][1] if system.is_quadratic else fitted.curvatures[point]
    return setting, setting.factor(curvature)


def third_derivatives(setting: Setting, fitted: Approximation, point: int) -> Array:
    """Of each row's log likelihood, as the skewness takes them. They are 0 if the fit has none."""
    if not fitted.is_corrected:
        return setting.likelihood(fitted.means[point, setting.model.size :])[1][2] * fitted.skews.any()
    # It is the rows' skewness that stays the same from point to point.
    sds = fitted.sds[:, setting.model.size :]
    return fitted.thirds * (sds[fitted.weights.argmax()] / sds[point].clip(min=1e-150)).clip(max=1) ** 3


def extend(system: System, fitted: Approximation, quantities: Array, progress: Progress) -> Approximation:
    """The posterior of `quantities` of the larger model, at the fit's integration points and with its weights."""
    explorer, thetas = Explorer(system, progress), fitted.thetas[:, system.model.free]
    progress.stage("predicting", len(thetas))
    try:
        centre = approximate(system, fitted.mode[system.model.free])
        if fitted.is_corrected:
            start = first_sites(centre, corrected_mean(centre), fitted.clusters)
            centre = conditional_at(system, start.theta, start)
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
