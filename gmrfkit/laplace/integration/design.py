"""What an integration over the hyperparameters yields, and their marginals from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.laplace.search.explorer import Node
from gmrfkit.linalg.quadrature import even_points

_BANDWIDTH = 0.22  # of a standard deviation at the mode


@dataclass(frozen=True)
class Integration:
    """The few points at which the field is approximated, and a dense cloud that stands for all of theta.

    The cloud costs no factorisation: its log weights interpolate the nodes' densities and gradients, and sum to
    the marginal likelihood. `warning` says why the integration may be poor, if it may. A cloud of few points needs
    more `smoothing`.
    """

    strategy: str
    nodes: list[Node]
    weights: Array
    cloud: Array
    log_weights: Array
    warning: str = ""
    smoothing: float = field(default=1.0, kw_only=True)

    @property
    def log_evidence(self) -> float:
        return log_total(self.log_weights)

    def marginal(self, values: Array, scale: float | None = None) -> tuple[Array, Array]:
        """A grid and the density of `values` over the cloud, smoothed on the `scale` of its narrowest feature."""
        keep = self.log_weights > self.log_weights.max() - 25
        values, weights = values[keep], normalised(self.log_weights[keep])
        scale = scale or float(weights @ np.abs(values - weights @ values))
        width = max(_BANDWIDTH * self.smoothing * scale, np.ptp(values) / 2000)
        spacing, reach = width / 8, 48
        position = (values - values.min()) / spacing + reach
        cell, size = position.astype(int), int(position.max()) + reach + 2
        mass = np.bincount(cell, weights * (cell + 1 - position), size) + np.bincount(
            cell + 1, weights * (position - cell), size
        )
        u = np.arange(-reach, reach + 1) / 8
        # A kernel of the fourth order, which leaves the variance as it is.
        density = np.convolve(mass, (3 - u**2) * np.exp(-(u**2) / 2), mode="same")
        return values.min() + (np.arange(size) - reach) * spacing, density.clip(min=0)


def central_intervals(densities: list[tuple[Array, Array]]) -> Array:
    """The 2.5% points of these marginals, and then their 97.5% points."""
    ends = [np.interp([0.025, 0.975], np.cumsum(density) / density.sum(), grid) for grid, density in densities]
    return np.reshape(ends, (-1, 2)).T


@lru_cache(8)
def normal_cloud(dimension: int, count: int) -> tuple[Array, Array]:
    """Evenly spread points that cover a standard normal well into its tails, and the log volume of each."""
    widen = 1 + 1.2 / (dimension + 1)
    half = special.ndtri(even_points(count // 2, dimension))
    points = np.vstack([half, -half])
    log_volumes = np.sum(points**2, axis=1) / 2 + dimension * np.log(widen * np.sqrt(2 * np.pi)) - np.log(len(points))
    return np.asfortranarray(widen * points), log_volumes


def log_total(log_weights: Array) -> float:
    """`scipy.special.logsumexp`, without its overhead, which on a few hundred weights is most of its time."""
    top = float(log_weights.max())
    return top + math.log(np.exp(log_weights - top).sum()) if math.isfinite(top) else top


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
