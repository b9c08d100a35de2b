"""Stationary autoregressions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.hyperparameters import CORRELATION, Hyper, precision
from gmrfkit.latent.component import Component
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.latent.walks import stencil
from gmrfkit.priors import make_prior


class Autoregressive1(Component):
    """`ar1`: x[t] = rho x[t - 1] + noise, with the marginal precision prec.

    With D the differences and h = exp(theta) = (1 + rho) / (1 - rho), the exponent is prec times
    (h - 1 / h) / 4 |Dx|^2 + |x|^2 / h + (1 - 1 / h) / 2 (x[1]^2 + x[n]^2), which stays accurate as rho nears 1.
    A cyclic series has no ends, and so no last part.
    """

    hypers = (
        precision(),
        Hyper("rho", CORRELATION, make_prior("normal", (0, 0.15)), 2.0, aliases=("logit lag one correlation",)),
    )

    def __init__(self, index: Index, *, cyclic: bool = False) -> None:
        self.nodes, self._cyclic = index.steps(3 if cyclic else 2, cyclic), cyclic
        size = len(self.nodes)
        parts = [
            stencil(size if cyclic else size - 1, size, [-1, 1]),
            identity(size),
            identity(size)[[] if cyclic else [0, -1]],
        ]
        piece = np.repeat(np.arange(3), [part.shape[0] for part in parts])
        self.precision = Precision.independent(sp.vstack(parts), piece, count=3)

    def coefficients(self, theta: Array) -> Array:
        return np.exp(theta[0]) * np.array([np.sinh(theta[1]) / 2, np.exp(-theta[1]), (1 - np.exp(-theta[1])) / 2])

    def log_determinant(self, theta: Array) -> Any:
        size, log_gain = len(self.nodes), 2 * np.log(np.cosh(theta[1] / 2))  # -log(1 - rho^2)
        if self._cyclic:
            return size * (theta[0] + log_gain) + 2 * np.log(1 - np.tanh(theta[1] / 2) ** size)
        return size * theta[0] + (size - 1) * log_gain

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance), 1.5]
