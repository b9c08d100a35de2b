"""Cheap improvements of the Gaussian approximation: its mean, and its skewness."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.laplace.search.conditional import Conditional
from gmrfkit.latent.precision import identity
from gmrfkit.linalg.kriging import ConstrainedFactor
from gmrfkit.model.model import Response
from gmrfkit.model.system import Setting
from gmrfkit.runtime.jit import kernel
from gmrfkit.runtime.threads import together

_MEAN_TOLERANCE = 1e-4  # the squared length of a step, in standard deviations
_BLOCK = 2_000_000  # numbers held at once while columns of the covariance are formed


def corrected_mean(conditional: Conditional) -> Array:
    """The mean that brings the Gaussian, with its covariance kept, nearest to the posterior in KL divergence.

    This is the variational correction of van Niekerk and Rue (2024), here in all directions of the field.
    """
    setting, factor, x = conditional.setting, conditional.mode.factor, conditional.mode.state.x
    if setting.system.is_quadratic:
        return x

    def from_rows(mean: Array) -> Array:
        eta, slope = setting.predictor(mean), np.zeros(setting.model.height)

        def add(theta: Array, slab: Response) -> None:
            variance = np.minimum(conditional.row_variances[slab.at], slab.likelihood.link.widest)
            slope[slab.at] += slab.weighted(slab.likelihood.expected_slope(slab.data, eta[slab.at], variance, theta))

        for response, theta in setting.responses:
            setting.system.over_rows(response, partial(add, theta))
        return setting.design.transposed_times(slope)

    def expected_gradient(mean: Array) -> Array:
        return np.add(*together([lambda: from_rows(mean), lambda: setting.stretch(mean).force], setting.system.threads))

    gradient = from_rows(x) + conditional.mode.state.stretch.force
    for _ in range(30):
        step = factor.solve(gradient)
        gain = float(step @ gradient)
        if gain < _MEAN_TOLERANCE:
            return x + step
        step /= max(1.0, float(np.abs(setting.design @ step).max()))
        gain, beyond = float(step @ gradient), expected_gradient(x + step)
        share = gain / max(gain - float(step @ beyond), gain / 2)  # where the slope along the step vanishes
        if abs(share - 1) < 0.3:
            x, gradient = x + step, beyond
        else:
            x = x + max(share, 0.05) * step
            gradient = expected_gradient(x)
    return x


def combinations(setting: Setting, quantities: Array | slice) -> Sparse:
    """The rows that give these quantities (nodes, and then rows of A) from the field."""
    return sp.vstack([identity(setting.model.size), setting.design.sparse()], format="csr")[quantities]


def skewness(conditional: Conditional, quantities: Array) -> Array:
    setting, mode = conditional.setting, conditional.mode
    return moments(setting, mode.factor, mode.state.derivatives[2], combinations(setting, quantities))[1]


def moments(setting: Setting, factor: ConstrainedFactor, third: Array, rows: Sparse) -> Array:
    """The variance and the skewness of each of `rows` times x.

    The third cumulant is that of the simplified Laplace approximation: the sum over the observations of the
    `third` derivative of their log likelihood, times the cube of their eta's covariance with the quantity.
    """
    result, rows = np.zeros((2, rows.shape[0])), rows.tocsr()
    width = max(1, min(128, _BLOCK // max(setting.model.size, setting.model.height)))
    for begin in range(0, rows.shape[0], width):
        starts, (variances, skews) = rows.indptr[begin : begin + width + 1], result[:, begin : begin + width]
        sides, own = np.zeros((rows.shape[1], len(skews))), slice(starts[0], starts[-1])
        sides[rows.indices[own], np.repeat(np.arange(len(skews)), np.diff(starts))] = rows.data[own]
        columns = factor.solve(sides)
        variances[:] = np.einsum("ij,ij->j", sides, columns)
        covariances = setting.design @ columns
        _add_cubes(third, covariances, skews)
        skews /= np.where(variances > 0, np.abs(variances) ** 1.5, np.inf)
    return result


@kernel
def _add_cubes(weights: Array, values: Array, sums: Array) -> None:
    for row in range(len(weights)):
        for k in range(len(sums)):
            sums[k] += weights[row] * values[row, k] ** 3
