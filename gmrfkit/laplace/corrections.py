"""Cheap improvements of the Gaussian approximation: its mean, and its skewness."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.laplace.conditional import Conditional

_MEAN_TOLERANCE = 1e-4  # the squared length of a step, in standard deviations
_BLOCK = 2_000_000  # numbers held at once while columns of the covariance are formed


def corrected_mean(conditional: Conditional) -> Array:
    """The mean that brings the Gaussian, with its covariance kept, nearest to the posterior in KL divergence.

    This is the variational correction of van Niekerk and Rue (2024), here in all directions of the field.
    """
    setting, factor, x = conditional.setting, conditional.mode.factor, conditional.mode.state.x
    if setting.system.is_quadratic:
        return x
    variances = [np.minimum(conditional.row_variances[r.at], r.likelihood.link.widest) for r, _ in setting.responses]

    def expected_gradient(mean: Array) -> Array:
        eta, slope = setting.predictor(mean), np.zeros(setting.model.height)
        for (response, theta), variance in zip(setting.responses, variances, strict=True):
            slope[response.at] += response.weighted(
                response.likelihood.expected_slope(response.data, eta[response.at], variance, theta)
            )
        return setting.gradient(slope, setting.weights @ setting.residual(mean))

    gradient = expected_gradient(x)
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


def combinations(conditional: Conditional, quantities: Array) -> Sparse:
    """The rows that give these quantities (nodes, and then rows of A) from the field."""
    setting = conditional.setting
    return sp.vstack([sp.eye_array(setting.model.size, format="csr"), setting.design.sparse()], format="csr")[
        quantities
    ]


def skewness(conditional: Conditional, rows: Sparse) -> Array:
    """The skewness of each of `rows` times x, from the third-order term of the simplified Laplace approximation.

    It is the sum over observations of l'''(eta) cov(quantity, eta)^3, over the cube of the quantity's sd.
    """
    setting, third = conditional.setting, conditional.mode.state.derivatives[2]
    result, width = np.zeros(rows.shape[0]), max(1, min(128, _BLOCK // max(setting.model.size, setting.model.height)))
    for begin in range(0, len(result), width):
        sides = rows[begin : begin + width].T.toarray(order="C")
        columns = conditional.mode.factor.solve(sides)
        variances = np.einsum("ij,ij->j", sides, columns)
        covariances = setting.design @ columns
        np.divide(
            third @ (covariances * covariances * covariances),
            np.abs(variances) ** 1.5,
            out=result[begin : begin + width],
            where=variances > 0,
        )
    return result
