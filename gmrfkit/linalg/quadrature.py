"""Rules for integrating against a standard normal, and evenly spread points."""

from __future__ import annotations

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
    """Hammersley's points in the unit cube, with the digits scrambled by a fixed permutation."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, int(n**0.5) + 1)))
    columns, rng = [(np.arange(count) + 0.5) / count], np.random.default_rng(0)
    for base in itertools.islice(primes, dimension - 1):
        rest, column, scale = np.arange(count), np.zeros(count), 1.0
        while rest.any():
            scale /= base
            rest, digit = np.divmod(rest, base)
            column += scale * rng.permutation(base)[digit]
        columns.append(column + scale / 2)
    return np.column_stack(columns)
