"""Fixed effects, as a component without hyperparameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.latent.component import Component
from gmrfkit.latent.nodes import Nodes
from gmrfkit.latent.precision import Precision, identity

DEFAULT_PRECISION = 0.001


class Coefficients(Component):
    """Independent normal coefficients. One with a precision of 0 is flat. `defaults` are precisions too."""

    hypers = ()

    def __init__(self, names: list[str], means: Array, precisions: Array, defaults: Array) -> None:
        self.defaults = defaults
        self.nodes, self.means, self.precisions = Nodes(pd.Index(names)), means, precisions
        proper, eye = precisions > 0, identity(len(names))
        self.precision = Precision.independent(eye[proper], values=precisions[proper], shift=means[proper], count=1)
        self.null_space = sp.csc_array(eye[~proper].T)
        self._log_determinant = float(np.log(precisions[proper]).sum())

    def described(self, place: int) -> str:
        """One coefficient's prior."""
        mean, precision = self.means[place], self.precisions[place]
        return f"normal(mean {mean:g}, prec {precision:g})" if precision else "flat"

    def coefficients(self, theta: Array) -> Array:
        return np.ones(1)

    def log_determinant(self, theta: Array) -> Any:
        return self._log_determinant
