"""Matérn fields on a mesh, as solutions of a stochastic differential equation (Lindgren, Rue and Lindström, 2011)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_numbers
from gmrfkit.latent.component import Component, Derived, Wrapper
from gmrfkit.latent.determinant import SparseDeterminant
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.meshes import elements
from gmrfkit.meshes.geometry import diameter
from gmrfkit.meshes.mesh import Mesh
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.fields import range_hyper, sd_hyper
from gmrfkit.priors.hyperparameters import IDENTITY, POSITIVE, Hyper

_LEAST_EDGES = 3  # in a range


class OutsideMesh(ModelError):
    """Some of the points, which `lost` marks, are outside the mesh. Whoever knows their rows can name them."""

    lost: Array


class MeshField(Component):
    """A field with a node for each vertex. Rows name vertices or, if it `is_located`, give their coordinates.

    Its index's memory has what followed the data: their `extent` and the response's `spread`, and perhaps the `mesh`
    and the triangles of a `barrier`.
    """

    def __init__(self, index: Index, mesh: Any) -> None:
        self.mesh: Mesh = index.memory.get("mesh", mesh)
        if not isinstance(self.mesh, Mesh):
            raise ModelError(f"mesh must come from gk.mesh or gk.Mesh, and not be a {type(mesh).__name__}.")
        self.is_located, self.note = "extent" in index.memory, index.memory.get("note", "")
        self.nodes = index.numbered(len(self.mesh.vertices), "vertices of the mesh")
        self._usual_range = index.memory["extent"] / 5 if self.is_located else diameter(self.mesh.vertices) / 8
        self._largest_sd = 3 * index.memory.get("spread", 1.0)

    def log_range(self, theta: Array) -> Any:
        return theta[0]

    def start(self, variance: float) -> list[float]:
        return [math.log(self._usual_range), math.log(variance) / 2]

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        if not more:
            return super().design(labels)
        matrix, lost = self.mesh._projection(np.column_stack(more))
        if lost.any():
            error = OutsideMesh("some points are outside the mesh.")
            error.lost = lost
            raise error
        return matrix

    def sum_to_zero(self) -> Sparse:
        """Its integral. Over vertices that rows name it is their plain sum, as in R-INLA."""
        return sp.csr_array(self.mesh.areas[None]) if self.is_located else super().sum_to_zero()

    def warnings(self, theta: Array, seen: Array) -> Iterator[str]:
        """Whether the mesh suits the range. `seen` has the number of rows that see each vertex."""
        from scipy.spatial import KDTree

        mesh, reach = self.mesh, math.exp(self.log_range(theta))
        if not (weights := seen[mesh.triangles].min(axis=1) + 1e-3 * seen[mesh.triangles].sum(axis=1)).any():
            return
        sides = mesh._sides.mean(axis=1)
        order = np.argsort(sides)
        edge = sides[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
        if reach < _LEAST_EDGES * edge:
            yield (
                f"its range, about {reach:.3g}, is under three of the mesh's edges ({edge:.3g} near the data), so the "
                f"mesh shapes the result. Make a finer one: gk.mesh(..., max_edge={_round(reach / 5)})."
            )
        if len(mesh._border):
            first, second = mesh.vertices[mesh._border.T]
            rim = np.vstack([first + share * (second - first) for share in (0, 0.25, 0.5, 0.75, 1)])
            gaps = KDTree(rim).query(mesh.vertices[seen > 0], distance_upper_bound=reach)[0]
            if gaps.min() < reach:
                yield (
                    f"its range, about {reach:.3g}, is beyond the mesh's outer band ({gaps.min():.3g} wide), whose "
                    f"border inflates the variance near it. Make a wider one: gk.mesh(..., offset={_round(2 * reach)})."
                )


def _round(length: float) -> str:
    return f"{float(f'{length:.2g}'):.12g}"


def mesh_field(component: Component) -> MeshField | None:
    """The field on a mesh that a component is, or wraps. Its hyperparameters are the component's first."""
    while isinstance(component, Wrapper):
        component = component.inner
    return component if isinstance(component, MeshField) else None


class _Pencil:
    """log det(exp(t) M + S), with its slope in t for a complex step."""

    def __init__(self, mass: Sparse, stiffness: Sparse) -> None:
        self._precision, self._known = Precision.of(mass, stiffness), dict[float, complex]()

    @cached_property
    def _determinant(self) -> SparseDeterminant:
        return SparseDeterminant(self._precision, sp.csc_array((self._precision.size, 0)))

    def __call__(self, t: Any) -> Any:
        if (found := self._known.get(at := float(np.real(t)))) is None:
            if len(self._known) > 200:
                self._known = {}
            found = self._known[at] = self._determinant(np.array([np.exp(at) * (1 + 1j), 1]))
        return found.real + 1j * found.imag * t.imag if np.iscomplexobj(t) else found.real


class _Stationary(MeshField):
    """Q = tau^2 (kappa^4 C + 2 kappa^2 G + G inv(C) G) for alpha = 2, and tau^2 (kappa^2 C + G) for alpha = 1.

    In between, the three pieces have the weights that best match the spectrum, as in that paper's reply to its
    discussion.
    """

    def __init__(self, index: Index, mesh: Any, alpha: float) -> None:
        super().__init__(index, mesh)
        if not 1 <= alpha <= 2:
            raise ModelError(f"alpha={alpha:g} is not implemented. It must be from 1 to 2.")
        self._alpha, size = alpha, len(self.nodes)
        self._nu = max(alpha - self.mesh.dimension / 2, 0.5)  # the nominal one, where the field has no variance
        areas, stiffness = self.mesh.areas, self.mesh._stiffness
        self._pencil = _Pencil(sp.diags_array(areas), stiffness)
        if alpha == 1:
            self._shares, self.precision = np.ones(2), Precision.of(sp.diags_array(areas), stiffness)
            return
        self._shares, nothing = np.array([1.0, 2, 1]) if alpha == 2 else _spectral_shares(alpha), np.zeros(size)
        pieces = [sp.diags_array(np.append(areas, nothing)), sp.block_diag([stiffness, sp.csr_array((size, size))])]
        pieces = [sp.csr_array(piece) for piece in (*pieces, sp.diags_array(np.append(nothing, 1 / areas)))]
        for piece in pieces:
            piece.eliminate_zeros()
        self.precision = Precision.of(*pieces, operator=sp.vstack([identity(size), stiffness]))

    def log_tau_and_kappa(self, theta: Array) -> tuple[Any, Any]:
        raise NotImplementedError

    def log_range(self, theta: Array) -> Any:
        return math.log(8 * self._nu) / 2 - self.log_tau_and_kappa(theta)[1]

    def _log_unit_sd(self, log_kappa: Any) -> Any:
        """Where tau is 1."""
        nu, half = self._nu, self.mesh.dimension / 2
        return (math.lgamma(nu) - math.lgamma(nu + half) - half * math.log(4 * math.pi)) / 2 - nu * log_kappa

    def coefficients(self, theta: Array) -> Array:
        log_tau, log_kappa = self.log_tau_and_kappa(theta)
        return self._shares * np.exp(2 * log_tau + 2 * log_kappa * (self._alpha - np.arange(len(self._shares))))

    def log_determinant(self, theta: Array) -> Any:
        if self._alpha not in (1, 2):
            return super().log_determinant(theta)
        log_tau, log_kappa = self.log_tau_and_kappa(theta)
        return 2 * self.size * log_tau + self._alpha * self._pencil(2 * log_kappa) - (self._alpha - 1) * self._log_areas

    @cached_property
    def _log_areas(self) -> float:
        return float(np.log(self.mesh.areas).sum())


def _spectral_shares(alpha: float) -> Array:
    """The quadratic in w that is nearest to (1 + w)^alpha, under the weight (1 + w)^-(4 + alpha)."""
    powers = np.arange(3)
    moments = 1 / (3 + alpha - powers[:, None] - powers)
    return np.array([[1, 1, 1], [0, 1, 2], [0, 0, 1]]) @ np.linalg.solve(moments, 1 / (3 - powers))


class Matern(_Stationary):
    """`matern`: smoothness alpha - d / 2, a `range` at which the correlation is near 0.14, and a marginal `sd`."""

    def __init__(
        self,
        index: Index,
        *,
        mesh: Any = None,
        prior_range: Any = None,
        prior_sigma: Any = None,
        alpha: float = 2.0,
        lonlat: bool | None = None,
    ) -> None:
        super().__init__(index, mesh, alpha)
        if alpha <= self.mesh.dimension / 2:
            raise ModelError("with alpha=1 a field in two dimensions has no sd. Raise alpha: 1.5 is the exponential.")
        self._nu = alpha - self.mesh.dimension / 2
        self.hypers = [
            range_hyper(prior_range, self._usual_range, self.mesh.dimension),
            sd_hyper(prior_sigma, self._largest_sd),
        ]

    def derived(self, thetas: Array) -> Derived:
        """For `rinla.spde2_result`."""
        log_tau, log_kappa = self.log_tau_and_kappa(thetas.T)
        return {} if self.is_located else {"tau": (log_tau, POSITIVE), "kappa": (log_kappa, POSITIVE)}

    def log_tau_and_kappa(self, theta: Array) -> tuple[Any, Any]:
        log_kappa = math.log(8 * self._nu) / 2 - theta[0]
        return self._log_unit_sd(log_kappa) - theta[1], log_kappa


class Spde2(_Stationary):
    """`spde2`: R-INLA's `inla.spde2.matern`. Log tau and log kappa are `B.tau` and `B.kappa` times (1, theta)."""

    def __init__(
        self,
        index: Index,
        *,
        mesh: Any = None,
        alpha: float = 2.0,
        B_tau: Any = (0, 1, 0),
        B_kappa: Any = (0, 0, 1),
        prior_variance_nominal: float = 1.0,
        prior_range_nominal: float | None = None,
        prior_tau: float | None = None,
        prior_kappa: float | None = None,
        theta_prior_mean: Any = None,
        theta_prior_prec: Any = 0.1,
        lonlat: bool | None = None,
    ) -> None:
        super().__init__(index, mesh, alpha)
        self._basis = _stationary_basis(B_tau, B_kappa)
        count, reach = self._basis.shape[1] - 1, prior_range_nominal or 0.2 * np.ptp(self.mesh.vertices, axis=0).max()
        if min(one for one in (prior_variance_nominal, reach, prior_tau, prior_kappa) if one is not None) <= 0:
            raise ModelError("the prior's variance, range, tau and kappa must be positive.")
        kappa, nu = prior_kappa or math.sqrt(8 * self._nu) / reach, self._nu
        # R-INLA has 4 pi here also on a line.
        ratio = math.gamma(nu) / math.gamma(nu + self.mesh.dimension / 2)
        tau = prior_tau or math.sqrt(ratio / (4 * math.pi * kappa ** (2 * nu) * prior_variance_nominal))
        means = self._nearest(*np.log([tau, kappa])) if theta_prior_mean is None else theta_prior_mean
        means, precisions = as_numbers(means, "theta.prior.mean"), as_numbers(theta_prior_prec, "theta.prior.prec")
        if count > 1 and len(precisions) == count**2:
            if (square := precisions.reshape(count, count))[~np.eye(count, dtype=bool)].any():
                raise ModelError("a theta.prior.prec with correlations is not implemented. Give its diagonal.")
            precisions = square.diagonal()
        if len(means) != count or len(precisions) not in (1, count):
            raise ModelError(f"theta.prior.mean and theta.prior.prec need a number for each of the {count} thetas.")
        self.hypers = [
            Hyper(f"theta{number}", IDENTITY, make_prior("normal", pair), pair[0])
            for number, pair in enumerate(zip(means.tolist(), np.resize(precisions, count).tolist(), strict=True), 1)
        ]

    def _nearest(self, log_tau: float, log_kappa: float) -> Array:
        return np.linalg.lstsq(self._basis[:, 1:], np.array([log_tau, log_kappa]) - self._basis[:, 0], rcond=None)[0]

    def log_tau_and_kappa(self, theta: Array) -> tuple[Any, Any]:
        log_tau, log_kappa = (row[0] + theta @ row[1:] for row in self._basis)
        return log_tau, log_kappa

    def start(self, variance: float) -> list[float]:
        log_kappa = math.log(math.sqrt(8 * self._nu) / self._usual_range)
        return self._nearest(self._log_unit_sd(log_kappa) - math.log(variance) / 2, log_kappa).tolist()

    def derived(self, thetas: Array) -> Derived:
        log_tau, log_kappa = self.log_tau_and_kappa(thetas)
        found = {"range": self.log_range(thetas), "sd": self._log_unit_sd(log_kappa) - log_tau}
        return {name: (values, POSITIVE) for name, values in (found | {"tau": log_tau, "kappa": log_kappa}).items()}


def _stationary_basis(*given: Any) -> Array:
    rows = []
    for name, value in zip(("B.tau", "B.kappa"), given, strict=True):
        matrix = as_numbers(value, name).reshape(len(value) if np.ndim(value) == 2 else 1, -1)
        if np.ptp(matrix, axis=0).any():
            raise ModelError(f"a {name} that varies over the mesh is not implemented. Give one row.")
        rows.append(matrix[0])
    if len(rows[0]) != len(rows[1]):
        raise ModelError("B.tau and B.kappa must have as many columns: a constant, and one for each theta.")
    return np.array(rows)


class Barrier(MeshField):
    """`barrier`: a Matérn field whose range is only `range.fraction` as long in the barrier (Bakka et al., 2019).

    Q = 2 K inv(C) K / (pi (sd range)^2), with K = M + range^2 G / 8. M is the full mass matrix. In G and in the lumped
    C, the barrier's triangles count with the square of the fraction.
    """

    def __init__(
        self,
        index: Index,
        *,
        barrier: Any,
        mesh: Any = None,
        prior_range: Any = None,
        prior_sigma: Any = None,
        range_fraction: float = 0.2,
        lonlat: bool | None = None,
    ) -> None:
        super().__init__(index, mesh)
        mesh, walls = self.mesh, as_numbers(index.memory.get("barrier", barrier), "barrier")
        if mesh.dimension == 1:
            raise ModelError("a barrier needs a mesh in two dimensions.")
        if not np.isin(walls, np.arange(len(mesh.triangles))).all():
            raise ModelError(f"the barrier's triangles must be counted from 0 to {len(mesh.triangles) - 1}.")
        if not 1e-6 < range_fraction <= 1:
            raise ModelError(f"range.fraction must be above 0 and at most 1, not {range_fraction:g}.")
        self.hypers = [range_hyper(prior_range, self._usual_range, 2), sd_hyper(prior_sigma, self._largest_sd)]
        shares = np.ones(len(mesh.triangles))
        shares[walls.astype(int)] = range_fraction**2
        mass = elements.mass(mesh.triangles, mesh._sizes)
        stiffness = elements.stiffness(mesh.triangles, mesh._corners, shares)
        areas = elements.lumped_mass(mesh.triangles, shares * mesh._sizes)
        blocks = [[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]
        pieces = [sp.kron(sp.csr_array(np.array(block)), sp.diags_array(1 / areas), format="csr") for block in blocks]
        self.precision = Precision.of(*pieces, operator=sp.vstack([mass, stiffness]))
        self._pencil, self._log_areas = _Pencil(mass, stiffness), float(np.log(areas).sum())

    def _logs(self, theta: Array) -> tuple[Any, Any]:
        """Of tau^2 and kappa^2, where Q = tau^2 (kappa^2 M + G) inv(C) (kappa^2 M + G)."""
        squared = math.log(8) - 2 * theta[0]
        return -math.log(4 * math.pi) - squared - 2 * theta[1], squared

    def coefficients(self, theta: Array) -> Array:
        tau, kappa = self._logs(theta)
        return np.exp(tau + kappa * np.array([2, 1, 0]))

    def log_determinant(self, theta: Array) -> Any:
        tau, kappa = self._logs(theta)
        return self.size * tau + 2 * self._pencil(kappa) - self._log_areas
