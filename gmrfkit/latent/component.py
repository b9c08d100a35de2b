"""The contract of a latent component."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.latent.determinant import SparseDeterminant
from gmrfkit.latent.nodes import Nodes
from gmrfkit.latent.precision import Precision, selection
from gmrfkit.priors.hyperparameters import Hyper, Parametrised, Scale, precision

# Stands for an option, such as F, whose values are columns of the data. `design` gets them after the index.
BY_ROW = "columns of the data"
Derived = dict[str, tuple[Array, Scale]]


def is_by_row(option: Any) -> bool:
    return isinstance(option, str) and option == BY_ROW


@dataclass(frozen=True)
class Constraints:
    """Cx = e, with independent rows."""

    matrix: Sparse
    target: Array

    def __len__(self) -> int:
        return len(self.target)


class Component(Parametrised):
    """A Gaussian field with a sparse precision Q(theta), which may be singular.

    A subclass is built as ``Subclass(index, **options)``, from an `Index` and the options of `f()`, and sets
    `nodes` and `precision`. Everything else has a default that suits Q = exp(theta) S with a regular S.

    `coefficients` and `log_determinant` are differentiated by a complex step, so they are written with NumPy's
    analytic functions, and without `abs`, `float` or comparisons of theta.

    Attributes
    ----------
    nodes
        The labels that the index can take.
    precision
        The fixed sparse pieces of Q.
    null_space
        A sparse basis, one vector a column, of the null space of Q, which must not depend on theta.
    constraints
        Those in force. `constr` and `extraconstr` are added from outside.
    parts
        Names for the copies of the nodes that the field reports, if there are several (`bym` has two).
    readout
        The sparse map from the field to what it reports, if that is not the field itself.
    bundles
        For each node of a Kronecker product, its place in the longer factor. It guides the ordering.
    has_coefficient
        Whether its first hyperparameter multiplies its term, and takes no part in Q.
    multiples
        The values that it reports, if nothing but that coefficient is unknown.
    refuses
        The options of `f()` that make no sense for it, though other components all take them.
    follows_the_data
        Whether it is none of R-INLA's, so that its default priors are always the `scaled_hypers`.
    is_curve
        Whether it is drawn as a line through its nodes, although those are no `Line`.
    has_slopes
        Whether its `parts` are an intercept and slopes, which are drawn side by side.
    note
        What the summary adds to its model's name.
    """

    hypers: Sequence[Hyper] = (precision(),)
    constrained_by_default: ClassVar[bool] = False
    indices: ClassVar[int] = 1  # how many index columns f() and the constructor take
    has_unordered_index: ClassVar[bool] = False  # so that in a file, its labels are kept as they are typed
    nodes: Nodes
    precision: Precision
    constraints: Constraints | None = None
    parts: Sequence[str] = ()
    readout: Sparse | None = None
    bundles: Array | None = None
    has_coefficient = False
    multiples: Array | None = None
    refuses: tuple[str, ...] = ()
    follows_the_data: ClassVar[bool] = False
    is_curve = has_slopes = False
    note = ""
    log_flat_volume = 0.0  # log det(N'N), if it is in the coordinates of a basis N that a flat prior has density 1

    @property
    def size(self) -> int:
        return self.precision.size

    @cached_property
    def null_space(self) -> Sparse:
        return sp.csc_array((self.size, 0))

    @cached_property
    def rank(self) -> int:
        """The number of directions that keep the constraints and in which the prior is not flat."""
        return self.size - self.null_space.shape[1] - len(self.constraints or ())

    @cached_property
    def node_states(self) -> Array:
        """For each node, the state that it belongs to. A Gibbs sampler draws one state's whole path at a time."""
        return np.zeros(self.size, int)

    def coefficients(self, theta: Array) -> Array:
        """The coefficients of the pieces of Q."""
        return np.exp(theta)

    def log_determinant(self, theta: Array) -> Any:
        """The log of the product of the nonzero eigenvalues of Q on the constraints' subspace.

        If the constraints keep the field from its prior mean, this includes the least value of r'Wr under them.
        """
        return self._sparse_determinant(self.coefficients(theta))

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        """What the rows with these values of the index add to the linear predictor, as a map of the field."""
        return selection(self.nodes.locate(labels), self.size)

    def sum_to_zero(self) -> Sparse:
        """The rows that `constr=TRUE` sets to zero."""
        total = sp.csr_array(np.ones((1, len(self.nodes.fitted))))
        return total @ self.design(self.nodes.labels[self.nodes.fitted])

    def summed_to_zero(self) -> Component | None:
        """Itself under `constr=TRUE`, if it knows a quicker way to that than from `sum_to_zero`."""
        return None

    def labels(self, name: str) -> pd.Index:
        """The labels of the rows that the field reports, for an index column called `name`."""
        labels = self.nodes.labels.rename(name)
        return pd.MultiIndex.from_product([pd.Index(self.parts, name="part"), labels]) if self.parts else labels

    def report_factors(self, thetas: Array) -> Array | None:
        """For each row of `thetas`, what to multiply each reported value by, if anything."""
        return None

    def derived(self, thetas: Array) -> Derived:
        """Further functions of each row of `thetas` that have marginals: unbounded values, and their scale."""
        return {}

    def scaled_hypers(self, sd: float) -> Sequence[Hyper]:
        """If it `follows_the_data`: its hyperparameters, with wide priors for a linear predictor of this `sd`."""
        raise NotImplementedError

    @cached_property
    def _sparse_determinant(self) -> SparseDeterminant:
        return SparseDeterminant(self.precision, self.null_space)


class Wrapper(Component):
    """A component made from another, and the same as it in whatever the subclass does not replace."""

    def __init__(self, inner: Component) -> None:
        self.inner = inner
        self.hypers, self.nodes, self.precision = inner.hypers, inner.nodes, inner.precision
        self.constraints, self.readout, self.parts = inner.constraints, inner.readout, inner.parts
        self.bundles = inner.bundles
        self.null_space, self.rank, self.log_flat_volume = inner.null_space, inner.rank, inner.log_flat_volume
        self.has_coefficient = inner.has_coefficient

    @cached_property
    def node_states(self) -> Array:
        return np.resize(self.inner.node_states, self.size)

    def coefficients(self, theta: Array) -> Array:
        return self.inner.coefficients(theta)

    def log_determinant(self, theta: Array) -> Any:
        return self.inner.log_determinant(theta)

    def log_prior(self, theta: Array) -> float:
        return self.inner.log_prior(theta)

    def adopt(self, hypers: Sequence[Hyper]) -> None:
        self.inner.adopt(hypers)
        self.hypers = hypers

    def start(self, variance: float) -> list[float]:
        return self.inner.start(variance)

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        return self.inner.design(labels, *more)

    def labels(self, name: str) -> pd.Index:
        return self.inner.labels(name)

    def report_factors(self, thetas: Array) -> Array | None:
        return self.inner.report_factors(thetas)

    def derived(self, thetas: Array) -> Derived:
        return self.inner.derived(thetas)


def innermost(component: Component) -> Component:
    """Without its constraints, groups and the like. Its hyperparameters are the first of the whole."""
    return innermost(component.inner) if isinstance(component, Wrapper) else component
