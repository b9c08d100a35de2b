"""Fields on the areas of a map."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, some, warn
from gmrfkit.graphs import Graph
from gmrfkit.inputs.labels import match
from gmrfkit.latent.component import Component
from gmrfkit.latent.nodes import Index, Nodes
from gmrfkit.latent.precision import Precision, identity, selection
from gmrfkit.linalg.builtin.supernodal import SupernodalFactor, factoriser
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import POSITIVE, PROPORTION, Hyper, precision


def areas(index: Index, graph: Graph) -> Nodes:
    """Every area of the graph, with or without data, under the labels that the data use."""
    labels, size, file = graph._own_labels(index.name), len(graph), graph._links.file
    seen = index.observed if index.declared is None else index.declared
    has_first, has_last = (match(pd.Index([end]), seen).max() == 0 for end in (0, size))
    is_from_zero = labels is not None and labels.equals(pd.RangeIndex(size))
    # The labels 0 to n - 1 are mere places to data that have n and no 0.
    if labels is None or (is_from_zero and has_last):
        nodes = index.numbered(size, "areas of the graph")
        if file and len(seen) < size and (has_last if is_from_zero else has_first):
            first = nodes.labels[0]
            warn(
                f"the graph file counts its areas from {1 - first}, but {index.name} has {size if first else 0}, so it "
                f"is taken to count them from {first}. If so, give values={first}:{size - 1 + first}; if not, correct "
                "those rows."
            )
        return nodes
    if is_from_zero and file == "R-INLA" and not has_first:
        warn(
            f"the graph file counts its areas from 0, and {index.name} is matched to those ids, although it has no 0. "
            f"If it counts from 1, as R-INLA would take it to, give values=1:{size}; if from 0, values=0:{size - 1}."
        )
    if index.declared is not None and (len(index.declared) != size or (match(labels, index.declared) < 0).any()):
        raise ModelError("the graph has labels of its own, and values= or n= differs from them. Leave it out.")
    places = match(labels, index.observed)
    if index.observed.dtype != labels.dtype and (places >= 0).all() and len(set(places)) == size:
        labels = index.observed[np.argsort(places)]
    return Nodes(labels, where="the areas of the graph")


def incidence(graph: Graph) -> Sparse:
    """A row for each pair of neighbours, which takes their difference."""
    edges = sp.triu(graph.adjacency, format="coo")
    return selection(edges.row, len(graph)) - selection(edges.col, len(graph))


class Besag(Component):
    """`besag`: the differences between neighbours are N(0, 1 / prec).

    Each connected component of two or more areas is scaled and constrained on its own, and when scaled an
    island is N(0, 1 / prec) (Freni-Sterrantino, Ventrucci and Rue, 2018). Unscaled, an island is flat.
    With `adjust_for_con_comp` off, there is one constraint on the sum of all areas.
    """

    has_unordered_index = True
    constrained_by_default = True

    def __init__(
        self, index: Index, *, graph: Graph, scale_model: bool = False, adjust_for_con_comp: bool = True
    ) -> None:
        self.nodes, self._separately = areas(index, graph), adjust_for_con_comp
        size, block = len(graph), graph.components
        counts = np.bincount(block)
        alone = counts[block] == 1
        if alone.all():
            raise ModelError('no area of the graph has a neighbour. Check the graph, or use model="iid".')
        if scale_model and not adjust_for_con_comp and len(counts) > 1:
            raise ModelError("scale.model on a disconnected graph needs adjust.for.con.comp=TRUE, the default.")
        if alone.any() and not scale_model:
            warn(
                f"the graph has islands ({some(self.nodes.labels[alone])}), and without scaling their prior is flat. "
                'Set scale.model=TRUE, or use model="bym2", which make an island a standard normal.'
            )
        differences, membership = incidence(graph), selection(block, len(counts))
        self._sums = sp.csr_array(membership.T)[counts > 1]

        self._differences, self._block = differences, block
        if not scale_model:
            self.precision, self.null_space = Precision.independent(differences), sp.csc_array(membership)
            return
        average = partial(_block_means, block, counts)
        pattern, factor = self._pinned_factor()
        row_means = factor.solve(1 / counts[block])
        variances = factor.selected_inverse()[pattern.diagonal] - 2 * row_means + average(row_means)
        scale = np.exp(average(np.log(np.where(alone, 1.0, variances))))
        self.total_variance = float(np.sum(np.where(alone, 1.0, variances) / scale))
        operator = sp.csr_array(sp.vstack([differences, identity(size)[alone]]))
        self.precision = Precision.independent(operator, values=scale[operator.indices[operator.indptr[:-1]]])
        self.null_space = sp.csc_array(self._sums.T)
        self._log_unit_determinant = self._log_determinant_of(factor) + float(np.log(scale) @ (1 - 1 / counts[block]))

    def _pinned_factor(self) -> tuple[Pattern, SupernodalFactor]:
        """With one area of each component pinned, the inverse differs from the generalised one by a projection."""
        pattern, values = Pattern.of(self._differences.T @ self._differences)
        values[pattern.diagonal[np.unique(self._block, return_index=True)[1]]] += 1
        return pattern, factoriser(pattern, 3)(values)

    def _log_determinant_of(self, pinned: SupernodalFactor) -> float:
        return pinned.log_determinant + float(np.log(np.bincount(self._block)).sum())

    @cached_property
    def _log_unit_determinant(self) -> float:
        return self._log_determinant_of(self._pinned_factor()[1])

    def log_determinant(self, theta: Array) -> Any:
        return self.rank * theta[0] + self._log_unit_determinant

    def sum_to_zero(self) -> Sparse:
        return self._sums if self._separately else super().sum_to_zero()


def _block_means(block: Array, counts: Array, values: Array) -> Array:
    return (np.bincount(block, values) / counts)[block]


class Convolution(Component):
    """A total effect for each area, made of a Besag field and independent noise; and then the Besag field."""

    has_unordered_index = True
    constrained_by_default = True
    parts = ("total", "spatial")

    def _define(self, spatial: Besag) -> None:
        """The operator takes the noise, total - spatial, and then the spatial differences."""
        self._spatial, self.nodes = spatial, spatial.nodes
        eye, inner = identity(spatial.size), spatial.precision
        operator = sp.block_array([[eye, -eye], [None, inner.operator]])
        piece = np.repeat([0, 1], [spatial.size, len(inner.values)])
        self.precision = Precision.independent(operator, piece, np.append(np.ones(spatial.size), inner.values))
        self.null_space = sp.csc_array(sp.vstack([spatial.null_space] * 2))

    def log_determinant(self, theta: Array) -> Any:
        noise, spatial = np.log(self.coefficients(theta))
        doubled = self.null_space.shape[1] * math.log(2)  # each null vector stands in both halves
        return self._spatial.size * noise + self._spatial.log_determinant(np.array([spatial])) + doubled

    def sum_to_zero(self) -> Sparse:
        sums = self._spatial.sum_to_zero()
        return sp.hstack([sp.csr_array(sums.shape), sums], format="csr")


class BYM(Convolution):
    """`bym`: the model of Besag, York and Mollié (1991), with a precision for each of its two parts."""

    hypers = (
        precision("prec.unstruct", param=(1, 5e-4), aliases=("prec.iid", "log unstructured precision")),
        precision("prec.spatial", param=(1, 5e-4), aliases=("log spatial precision",)),
    )

    def __init__(
        self, index: Index, *, graph: Graph, scale_model: bool = False, adjust_for_con_comp: bool = True
    ) -> None:
        self._define(Besag(index, graph=graph, scale_model=scale_model, adjust_for_con_comp=adjust_for_con_comp))

    def start(self, variance: float) -> list[float]:
        return super().start(variance / 2)


class ProperField(Component):
    """Q = c[0] I + c[1] R, where R is the structure of the unscaled Besag model."""

    has_unordered_index = True

    def __init__(self, index: Index, *, graph: Graph) -> None:
        self.nodes, differences = areas(index, graph), incidence(graph)
        piece = np.repeat([0, 1], [len(graph), differences.shape[0]])
        self.precision = Precision.independent(sp.vstack([identity(len(graph)), differences]), piece, count=2)

    def start(self, variance: float) -> list[float]:
        return [-math.log(2 * variance), 0.0]


class BesagProper(ProperField):
    """`besagproper`: Q = prec (diag I + R)."""

    hypers = (
        precision(param=(1, 5e-4), initial=2.0),
        Hyper("diag", POSITIVE, make_prior("loggamma", (1, 1)), 1.0, aliases=("log diagonal",)),
    )

    def coefficients(self, theta: Array) -> Array:
        return np.exp([theta[0] + theta[1], theta[0]])


class Leroux(ProperField):
    """`besagproper2` or `leroux`: Q = prec ((1 - lambda) I + lambda R)."""

    hypers = (
        precision(param=(1, 5e-4), initial=2.0),
        Hyper("lambda", PROPORTION, make_prior("gaussian", (0, 0.45)), 3.0, aliases=("logit lambda",)),
    )

    def coefficients(self, theta: Array) -> Array:
        return np.exp(theta[0]) / (1 + np.exp([theta[1], -theta[1]]))
