"""Linear combinations of a fit's quantities, with their exact variances at each integration point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.laplace.corrections import combinations, moments
from gmrfkit.laplace.extension import revisit, third_derivatives
from gmrfkit.laplace.search.conditional import Point
from gmrfkit.laplace.strategies import STRONG_SKEWNESS, Targets, nested_densities
from gmrfkit.model.system import Setting
from gmrfkit.posterior.approximate.mixtures import Mixtures
from gmrfkit.posterior.approximate.posterior import Posterior
from gmrfkit.posterior.combinations import read_combinations
from gmrfkit.posterior.marginal import Marginal
from gmrfkit.runtime.progress import Progress


def combine(posterior: Posterior, wanted: Mapping[Any, Mapping[str, Any]]) -> Mixtures:
    model, fitted, found = posterior.model, posterior.approximation, []
    rows, quantities, weights = read_combinations(model, fitted.thetas, wanted)

    def mix(point: int) -> Sparse:
        return sp.csr_array((weights[point], (rows, quantities)), shape=(len(wanted), model.size + model.height))

    def of_field(point: int, setting: Setting) -> Sparse:
        return mix(point) @ combinations(setting, slice(None))

    for point in range(len(fitted.weights)):
        setting, factor = revisit(posterior.system, fitted, point)
        variances, skews = moments(setting, factor, third_derivatives(setting, fitted, point), of_field(point, setting))
        found.append([mix(point) @ fitted.means[point], np.sqrt(variances.clip(min=0)), skews])
    mixtures = Mixtures(fitted.weights, *np.stack(found, axis=1))
    if not len(own := _in_full(posterior, mixtures, mix(0))):
        return mixtures
    targets = Targets(
        lambda point, setting: of_field(point, setting)[own],
        mixtures.means[:, own],
        mixtures.sds[:, own],
        fitted.is_corrected,
    )
    pairs = zip(fitted.thetas[:, model.free], fitted.means[:, : model.size], strict=True)
    starts = [Point(theta, np.nan, np.empty(0), mean) for theta, mean in pairs]
    densities = nested_densities(posterior.system, starts, fitted.weights, targets, Progress())
    return replace(
        mixtures, exact={k: Marginal._tabulate(*one) for k, one in zip(own.tolist(), densities, strict=True)}
    )


def _in_full(posterior: Posterior, mixtures: Mixtures, mix: Sparse) -> Array:
    """The combinations that get a full Laplace marginal: those that are skewed, if any of the fit's own got one."""
    fitted = posterior.approximation
    centre, exact = fitted.weights.argmax(), list(fitted.densities)
    has_exact_part = abs(mix[:, exact]).sum(axis=1) > 0
    least = np.where(has_exact_part, STRONG_SKEWNESS / 2, STRONG_SKEWNESS if exact else np.inf)
    return np.flatnonzero((np.abs(mixtures.skews[centre]) > least) & (mixtures.sds.min(axis=0) > 0))
