"""A smooth stand-in for the hyperparameters' log density round a mode, fitted to a few values and gradients."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.integration.design import normal_cloud
from gmrfkit.laplace.search.explorer import Node
from gmrfkit.linalg.elementary import logarithm
from gmrfkit.runtime.jit import kernel

_MOST_IN_FULL = 20  # hyperparameters


@dataclass(frozen=True)
class Warp:
    """z(u), axis by axis and side by side, such that the log density falls as -u^2 / 2 along each axis.

    A bend a > 0 gives u + a u^2 / 2, for a tail that falls linearly; a < 0 gives log(1 - a u) / -a, for one
    that falls exponentially. Those are the two tails of a log precision. `bends` has the positive sides first.
    """

    bends: Array

    @classmethod
    def through(cls, distances: Array, falls: Array) -> Warp:
        """The warp under which the log density has these `falls` at these `distances` in z."""
        u = np.sqrt(2 * np.clip(falls, 0.05, 1e3))
        rate = np.ones(len(u))
        for _ in range(30):
            rate = np.log1p(rate * u) / distances
        # That iteration crawls for a slight bend, where a series serves.
        rate = np.where(
            u < 1.2 * distances, 2 * (u - distances) / distances**2 * (1 - 2 * (u / distances - 1) / 3), rate
        )
        return cls(np.where(u <= distances, np.minimum(2 * (distances - u) / u**2, 2.0), -rate))

    def __call__(self, u: Array) -> tuple[Array, Array]:
        """z and dz/du."""
        z, stretch = np.empty((2, *u.T.shape))
        _warp(
            self.bends,
            np.ascontiguousarray(u.T).reshape(u.shape[-1], -1),
            z.reshape(len(z), -1),
            stretch.reshape(len(z), -1),
        )
        return z.T, stretch.T

    def inverse(self, z: Array) -> Array:
        bend, size = np.where(z >= 0, *np.split(self.bends, 2)), np.abs(z)
        rate = np.maximum(-bend, 1e-9)
        return np.copysign(
            np.where(bend >= 0, 2 * size / (1 + np.sqrt(1 + 2 * np.abs(bend) * size)), np.expm1(rate * size) / rate), z
        )


@kernel
def _warp(bends: Array, u: Array, z: Array, stretch: Array) -> None:
    for j in range(len(u)):
        above, below = bends[j], bends[len(u) + j]
        for i in range(u.shape[1]):
            bend, size = above if u[j, i] >= 0 else below, abs(u[j, i])
            growth = 1 + abs(bend) * size
            stretch[j, i] = growth if bend > -1e-6 else 1 / growth
            z[j, i] = math.copysign(size + bend * size**2 / 2 if bend > -1e-6 else logarithm(growth) / -bend, u[j, i])


class Shape:
    """log density = that at the centre - |u|^2 / 2 + a polynomial in u, where theta = centre + axes warp(u).

    The polynomial has all terms up to the third degree and the products of squares. It mostly tells how the
    spread along one axis changes along another. `exact_axes` says that the axes come from the true Hessian.

    Attributes
    ----------
    excess, excess_gradient
        What the polynomial is fitted to, at each node.
    """

    def __init__(self, nodes: Sequence[Node], u: Array, axes: Array, warp: Warp, exact_axes: bool) -> None:
        self._centre, self._axes, self._warp = nodes[0], axes, warp
        self._reach = float(np.linalg.norm(u, axis=1).mean()) + 0.5
        self.excess = np.array([node.log_density for node in nodes]) - nodes[0].log_density + np.sum(u**2, axis=1) / 2
        self.excess_gradient = np.array([node.gradient for node in nodes]) @ axes * warp(u)[1] + u
        d = u.shape[1]
        cubics = [(*term, d) for term in itertools.combinations_with_replacement(range(d + 1), 3) if term[0] < d]
        squares = [(i, i, j, j) for i, j in itertools.combinations_with_replacement(range(d), 2)]
        if d > _MOST_IN_FULL:  # they would number d^3 / 6
            cubics, squares = [term for term in cubics if len(set(term) - {d}) < 3], [(i,) * 4 for i in range(d)]
        self._factors = np.array(cubics + squares)  # four for each term; d stands for a factor of 1
        terms = np.column_stack([u, np.ones(len(u))])[:, self._factors]
        others = np.stack([np.delete(terms, k, axis=2).prod(axis=2) for k in range(4)], axis=2)
        rows = np.vstack([terms.prod(axis=2), *(np.sum(others * (self._factors == j), axis=2) for j in range(d))])
        degree = self._degree = (self._factors < d).sum(axis=1)
        penalty = np.where(degree <= 2, 30.0, 1e-3) if exact_axes else np.where(degree <= 2, 1e-3, 0.1)
        target = rows.T @ np.concatenate([self.excess, *self.excess_gradient.T]).clip(-8, 8)
        self._coefficients = np.linalg.solve(rows.T @ rows + np.diag(penalty), target)

    def cloud(self, count: int) -> tuple[Array, Array]:
        """Points z, and log weights that sum to the integral of the density."""
        u, log_volumes = normal_cloud(self._axes.shape[1], count)
        lengths = np.linalg.norm(u, axis=1)
        inside = np.vstack([u.T * np.minimum(1, self._reach / np.maximum(lengths, 1e-9)), np.ones(len(u))])
        log_weights = (
            log_volumes
            - lengths**2 / 2
            + self._centre.log_density
            + np.linalg.slogdet(self._axes.T @ self._axes)[1] / 2
        )
        outwards = np.zeros(len(u))
        _add_polynomial(
            self._factors, self._degree, self._coefficients, np.ascontiguousarray(inside), log_weights, outwards
        )
        # Beyond the nodes the polynomial goes on along its tangent, and not too steeply.
        log_weights += np.maximum(lengths - self._reach, 0) * (outwards / self._reach).clip(max=1.2)
        z, stretch = self._warp(u)
        return z, log_weights + np.log(stretch.prod(axis=1))


@kernel
def _add_polynomial(
    factors: Array, degrees: Array, coefficients: Array, u: Array, values: Array, slopes: Array
) -> None:
    """Adds its value at each column of `u`, and its slope along the ray to there."""
    for k in range(len(factors)):
        a, b, c, d = u[factors[k, 0]], u[factors[k, 1]], u[factors[k, 2]], u[factors[k, 3]]
        coefficient, degree = coefficients[k], float(degrees[k])
        for i in range(len(values)):
            term = coefficient * a[i] * b[i] * c[i] * d[i]
            values[i] += term
            slopes[i] += degree * term


def falls(centre: Node, probes: Sequence[Node | None]) -> Array:
    """How far the log density is below its tangent at the centre, which is only nearly the mode."""

    def fall(probe: Node) -> float:
        return centre.log_density + float(centre.gradient @ (probe.theta - centre.theta)) - probe.log_density

    return np.array([np.inf if probe is None else fall(probe) for probe in probes])
