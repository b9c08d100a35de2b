"""Fields in space and time: state-space terms with correlated innovations, and Knorr-Held's interactions."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.graphs import Graph
from gmrfkit.inputs.options import as_choice
from gmrfkit.latent.areal import Besag, areas
from gmrfkit.latent.component import Component
from gmrfkit.latent.grouped import Kronecker, UnitPrecision, crossed, in_blocks, repeated
from gmrfkit.latent.independent import Independent
from gmrfkit.latent.nodes import Index, positions
from gmrfkit.latent.precision import Precision, identity, selection
from gmrfkit.latent.restricted import Constrained, independent
from gmrfkit.latent.statespace import DynamicLinear
from gmrfkit.latent.walks import RandomWalk1, RandomWalk2


class CorrelatedInnovations(Component):
    """A state-space model in each area. At each step, each state's innovations over the areas are a draw of `space`.

    Every precision of `dynamics` is replaced by its own copy of the hyperparameters of `space`, whose first is
    that precision. Innovations of known variance, and the initial states, are independent between areas.
    """

    def __init__(self, dynamics: DynamicLinear, space: Component, space_name: str) -> None:
        if space.null_space.shape[1] or space.parts or not space.hypers[0].is_precision:
            raise ModelError(
                "innovations must be a proper model with one value an area, such as generic1 or leroux. "
                'For besag, use group= with control.group=list(model="besag", ...).'
            )
        self._dynamics, self._space, self._space_name = dynamics, space, space_name
        self.nodes, self.parts = dynamics.nodes, dynamics.parts
        self.hypers = []
        for own in dynamics.hypers:
            suffix = own.name.removeprefix("prec")
            self.hypers += [replace(space.hypers[0], name=own.name, aliases=own.aliases)]
            self.hypers += [replace(hyper, name=hyper.name + suffix, aliases=()) for hyper in space.hypers[1:]]
        whole, apart = dynamics.precision, Precision.independent(identity(space.size))

        def rows_of(number: int) -> Precision:
            rows = dynamics.innovation_rows == number
            return Precision.independent(
                whole.operator[rows], values=whole.values[rows], shift=whole.shift[rows], count=1
            )

        parts = [space.precision.kron(rows_of(number)) for number in range(len(dynamics.hypers))]
        self.precision = Precision.joined([*parts, apart.kron(rows_of(-1))], same_field=True)
        self.null_space = sp.csc_array(repeated(space.size, dynamics.null_space))
        self.log_flat_volume = space.size * dynamics.log_flat_volume
        self.readout = repeated(space.size, dynamics.readout)
        self._steps = [int(np.sum(dynamics.innovation_rows == number)) for number in range(len(dynamics.hypers))]
        self._log_unit_determinant = space.size * dynamics.log_determinant(np.zeros(len(dynamics.hypers)))
        self._spaces = [copy.copy(space) for _ in dynamics.hypers]  # each remembers its own last factorisation

    def _each(self, theta: Array) -> Array:
        return theta.reshape(len(self._spaces), len(self._space.hypers))

    def coefficients(self, theta: Array) -> Array:
        return np.concatenate([*map(self._space.coefficients, self._each(theta)), [1.0]])

    def log_determinant(self, theta: Array) -> Any:
        each = zip(self._steps, self._spaces, self._each(theta), strict=True)
        return self._log_unit_determinant + sum(steps * space.log_determinant(own) for steps, space, own in each)

    def start(self, variance: float) -> list[float]:
        return [value for own in self._dynamics.start(variance) for value in self._space.start(np.exp(-own))]

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        return in_blocks(
            self._dynamics.design(labels, *more[:-1]), self._space.nodes.locate(more[-1]), self._space.size
        )

    def sum_to_zero(self) -> Sparse:
        return sp.kron(np.ones((1, self._space.size)), self._dynamics.sum_to_zero(), format="csr")

    def labels(self, name: str) -> pd.Index:
        each = crossed(self._space.nodes.labels.rename(self._space_name), self._dynamics.labels(name))
        return each.swaplevel(0, 1)


class Interaction(Kronecker):
    """`interaction`: Knorr-Held's (2000) space-time interactions, with the areas fastest.

    | type | structure in time | structure in space | sums to zero |
    | 1 | iid | iid | |
    | 2 | random walk | iid | over time, in each area |
    | 3 | iid | besag | over the areas of each component, at each time |
    | 4 | random walk | besag | both |

    Under an `rw2` each area also loses its linear trend, unless `constr_trend` is off, which leaves it flat.
    The sums over time and the scale cover the times from the first response to the last, so that rows which are there
    to be forecast change nothing else.
    """

    has_unordered_index = True
    indices = 2
    constrained_by_default = True

    def __init__(
        self,
        index: Index,
        time: Index,
        *,
        type: int,
        graph: Graph | None = None,
        time_model: str = "rw1",
        scale_model: bool = True,
        constr_trend: bool = True,
    ) -> None:
        if type not in (1, 2, 3, 4):
            raise ModelError(f"type must be 1, 2, 3 or 4, not {type}.")
        walk = {"rw1": RandomWalk1, "rw2": RandomWalk2}[as_choice(time_model, "time_model", ("rw1", "rw2"))]
        if graph is None and type > 2:
            raise ModelError(f"type {type} needs graph=.")
        spatial: Component
        if graph is not None and type > 2:
            spatial = Besag(index, graph=graph, scale_model=scale_model)
        else:
            spatial = Independent(index if graph is None else Index(index.observed, areas(index, graph).labels))
        temporal = walk(time.filled(), scale_model=scale_model) if type in (2, 4) else Independent(time)
        super().__init__(spatial, UnitPrecision(temporal), time.name)
        self._in_space = spatial.sum_to_zero() if type > 2 else None
        self._in_time = None
        if type in (2, 4):
            fitted = temporal.nodes.fitted
            at = positions(temporal.nodes)[fitted]
            shapes = np.vander(at - at.mean(), walk.order if constr_trend else 1, increasing=True).T
            self._in_time = sp.csr_array(shapes) @ selection(fitted, temporal.size)

    def configure(self, options: Mapping[str, Any]) -> None:
        self.inner.configure(options)
        self.hypers = self.inner.hypers

    def summed_to_zero(self) -> Component:
        """The product of its constrained factors, whose ranks and determinants give its own."""

        def held(factor: Component, sums: Sparse | None) -> Component:
            return factor if sums is None else Constrained(factor, independent(sums, np.zeros(sums.shape[0])))

        return Kronecker(held(self.inner, self._in_space), held(self._outer, self._in_time), self._outer_name)
