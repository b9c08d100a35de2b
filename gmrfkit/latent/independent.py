"""Independent effects."""

from __future__ import annotations

from typing import Any

from gmrfkit.arrays import Array
from gmrfkit.latent.component import Component
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity


class Independent(Component):
    """`iid`: x[i] ~ N(0, 1 / prec), for each level of the index."""

    has_unordered_index = True

    def __init__(self, index: Index) -> None:
        self.nodes = index.levels()
        self.precision = Precision.independent(identity(len(self.nodes)))

    def log_determinant(self, theta: Array) -> Any:
        return self.size * theta[0]
