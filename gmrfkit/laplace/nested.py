"""The full Laplace approximation of a quantity's marginal given theta.

At each value of the quantity the rest of the field is moved to its mode and integrated out with the Gaussian
that fits there: equation (5) of Ruiz-Cárdenas, Krainski and Rue.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.search.conditional import Conditional
from gmrfkit.laplace.search.newton import Mode, find_mode

_DEPTH = 11.0  # the fall of the log density at which a tail ends
_STRIDE = 1.1  # between abscissae, in the signed root of twice that fall

Profile = tuple[Array, Array]  # abscissae and the log density at them


class _Held:
    """The field at its mode with row'x held at one value, and the log density of that value."""

    def __init__(self, mode: Mode, row: Array) -> None:
        column = mode.factor.solve(row)
        self.variance = float(row @ column)
        self.x, self.direction, self.at = mode.state.x, column / self.variance, float(row @ mode.state.x)
        self.log_density = mode.state.log_density - (mode.factor.log_determinant + math.log(self.variance)) / 2


def profile(conditional: Conditional, row: Array) -> Profile:
    """The log density of row'x, at distances from its mode that adapt to how fast it falls."""

    def moved(start: _Held, stride: float) -> _Held | None:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return _Held(find_mode(conditional.setting, start.x + stride * start.direction, 1e-6, holding=row), row)
        except (ArithmeticError, ValueError):
            return None

    top = _Held(conditional.mode, row)
    found = [top]
    for side in (-1, 1):
        last, root, stride = top, 0.0, side * _STRIDE * math.sqrt(top.variance)
        for _ in range(40):
            new = moved(last, stride)
            reached = math.inf if new is None else math.sqrt(2 * max(top.log_density - new.log_density, 0))
            if new is None or reached > root + 1.6 * _STRIDE:  # over a cliff
                stride /= 2
                continue
            found.append(new)
            if reached**2 / 2 > _DEPTH:
                break
            stride *= min(_STRIDE / max(reached - root, 1e-9), 1.6 if root else 1.0)
            last, root = new, reached
    # A spline rings where a long stride meets a short one, so such strides are halved.
    for _ in range(20):
        found.sort(key=lambda held: held.at)
        strides = np.diff([held.at for held in found])
        ratios = strides / np.minimum(np.append(strides[1:], np.inf), np.append(np.inf, strides[:-1]))
        k = int(ratios.argmax())
        if (
            ratios[k] < 2.2
            or (new := moved(found[k + (found[k].at < top.at)], strides[k] * (0.5 - (found[k].at < top.at)))) is None
        ):
            break
        found.append(new)
    found.sort(key=lambda held: held.at)
    return np.array([held.at for held in found]), np.array([held.log_density - top.log_density for held in found])


def with_corrected_moments(shape: Profile) -> Profile:
    """A profile, in the sds and from the mean of a corrected fit, moved to that mean and made at least that wide.

    The profile has the error that the correction removes, but it sees a long tail better. If it is far the wider, as
    when a covariate separates the outcomes, that tail rules, and it stays where it is.
    """
    from scipy.interpolate import CubicSpline

    abscissae, values = shape
    fine = np.linspace(abscissae[0], abscissae[-1], 401)
    masses = np.exp(CubicSpline(abscissae, values)(fine))
    mean = np.average(fine, weights=masses)
    sd = math.sqrt(np.average((fine - mean) ** 2, weights=masses))
    return (abscissae - mean) / min(sd, 1.0) + mean * np.clip((sd - 1.05) / 0.1, 0, 1), values


def mix(shapes: Sequence[Profile], means: Array, sds: Array, weights: Array, shape_of: Array) -> tuple[Array, Array]:
    """A grid and the density of a mixture whose component k is shapes[shape_of[k]], moved and scaled."""
    from scipy.interpolate import CubicSpline

    ends = np.array([(shape[0][0], shape[0][-1]) for shape in shapes])[shape_of] * sds[:, None] + means[:, None]
    centre, scale = weights @ means, np.exp(weights @ np.log(sds))
    low, high = np.arcsinh((np.array([ends.min(), ends.max()]) - centre) / scale)
    grid = centre + scale * np.sinh(np.linspace(low, high, 801))
    density = np.zeros(len(grid))
    for number, (abscissae, values) in enumerate(shapes):
        curve = CubicSpline(abscissae, values, extrapolate=False)
        own = shape_of == number
        each = np.nan_to_num(np.exp(curve((grid - means[own, None]) / sds[own, None])))
        fine = np.linspace(abscissae[0], abscissae[-1], 401)
        density += (weights / sds)[own] @ each / (np.nansum(np.exp(curve(fine))) * (fine[1] - fine[0]))
    return grid, density
