"""Rules for integrating against a standard normal, and evenly spread points."""

from __future__ import annotations

import inspect
import itertools
from functools import cache

import numpy as np

from gmrfkit.arrays import Array


@cache
def gauss_hermite(count: int) -> tuple[Array, Array]:
    """Nodes, and weights that sum to 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@cache
def central_composite(dimension: int) -> tuple[Array, Array]:
    """The centre, the 2d ends of the axes (all positive ones first) and the corners of a fractional factorial.

    All but the centre lie at the radius sqrt(d + 2), which makes every moment up to the fourth exact, but for
    some products of four different coordinates in six or more dimensions. To have those too would take twice the
    corners or more, which R-INLA needs and gradients make needless.
    """
    radius, axes = np.sqrt(dimension + 2), np.eye(dimension)
    if dimension == 1:
        return np.array([[0], [radius], [-radius]]), np.array([4, 1, 1]) / 6
    corners = _fractional_factorial(dimension) * radius / np.sqrt(dimension)
    weights = [2 * (dimension + 2)] + [1] * (2 * dimension) + [dimension**2 / len(corners)] * len(corners)
    return np.vstack([np.zeros(dimension), radius * axes, -radius * axes, corners]), np.array(weights) / radius**4


def _fractional_factorial(factors: int) -> Array:
    """Walsh functions of which no few multiply to a constant: no four up to five factors, and no three beyond."""
    odd = (index for index in itertools.count(1) if index.bit_count() % 2)
    chosen = [1, 2, 4, 8, 15][:factors] if factors <= 5 else list(itertools.islice(odd, factors))
    runs = range(2 ** chosen[-1].bit_length())
    return np.array([[1 - 2 * ((run & factor).bit_count() % 2) for factor in chosen] for run in runs], dtype=float)


@cache
def even_points(count: int, dimension: int) -> Array:
    """Hammersley's points in the unit cube: even steps, and then a scrambled Halton sequence with a fixed seed."""
    steps = (np.arange(count) + 0.5) / count
    if dimension == 1:
        return steps[:, None]
    from scipy.stats import qmc  # it is slow to import

    seed = "rng" if "rng" in inspect.signature(qmc.Halton).parameters else "seed"  # its name before SciPy 1.15
    return np.column_stack([steps, qmc.Halton(dimension - 1, **{seed: np.random.default_rng(0)}).random(count)])
