"""The full Laplace approximation of a quantity's marginal given theta.

At each value of the quantity the rest of the field is moved to its mode and integrated out with the Gaussian
that fits there: equation (5) of Ruiz-Cárdenas, Krainski and Rue.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.conditional import Conditional
from gmrfkit.laplace.mode import find_mode

_DEPTH = 11.0  # the fall of the log density at which a tail ends
_STRIDE = 1.1  # between abscissae, in the signed root of twice that fall

Profile = tuple[Array, Array]  # abscissae and the log density at them


def profile(conditional: Conditional, row: Array) -> Profile:
    """The log density of row'x, at distances from its mode that adapt to how fast it falls."""
    setting, peak = conditional.setting, conditional.mode
    column = peak.factor.solve(row)
    variance = float(row @ column)
    top = peak.state.log_density - (peak.factor.log_determinant + math.log(variance)) / 2
    found = {0.0: 0.0}
    for side in (-1, 1):
        x, direction, at, root = peak.state.x, column / variance, 0.0, 0.0
        stride = side * _STRIDE * math.sqrt(variance)
        for _ in range(40):
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    mode = find_mode(setting, x + stride * direction, 1e-6, holding=row)
            except ArithmeticError:
                stride /= 3
                continue
            along = mode.factor.solve(row)
            value = mode.state.log_density - (mode.factor.log_determinant + math.log(row @ along)) / 2 - top
            reached = math.sqrt(max(-2 * value, 0))
            if reached > root + 2 * _STRIDE:  # over a cliff
                stride /= 2
                continue
            x, direction, at = mode.state.x, along / (row @ along), at + stride
            found[at] = value
            if value < -_DEPTH:
                break
            stride *= min(_STRIDE / max(reached - root, 1e-9), 1.6 if root else 1.0)
            root = reached
    abscissae = np.array(sorted(found))
    return abscissae + row @ peak.state.x, np.array([found[at] for at in abscissae])


def mix(shapes: Sequence[Profile], means: Array, sds: Array, weights: Array, shape_of: Array) -> tuple[Array, Array]:
    """A grid and the density of a mixture whose component k is shapes[shape_of[k]], moved and scaled."""
    from scipy.interpolate import Akima1DInterpolator, CubicSpline

    ends = np.array([(shape[0][0], shape[0][-1]) for shape in shapes])[shape_of] * sds[:, None] + means[:, None]
    centre, scale = weights @ means, np.exp(weights @ np.log(sds))
    grid = centre + scale * np.sinh(np.linspace(*np.arcsinh((np.array([ends.min(), ends.max()]) - centre) / scale), 801))
    density = np.zeros(len(grid))
    for number, (abscissae, values) in enumerate(shapes):
        strides = np.diff(abscissae)
        curve = (CubicSpline if strides.max() < 6 * strides.min() else Akima1DInterpolator)(abscissae, values, extrapolate=False)
        own = shape_of == number
        each = np.nan_to_num(np.exp(curve((grid - means[own, None]) / sds[own, None])))
        fine = np.linspace(abscissae[0], abscissae[-1], 401)
        density += (weights / sds)[own] @ each / (np.nansum(np.exp(curve(fine))) * (fine[1] - fine[0]))
    return grid, density
