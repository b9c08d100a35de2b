"""A field in space and time that is seen at a few stations, fitted at those alone.

Its precision is Q(time) x Q(space). The values u = Px at the stations then have Q(time) x inv(S), with S = P inv(Q) P',
and given them the rest of the field is kriged, time by time. That is exact, and the cost falls with the cube of the
stations' share of the vertices.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.extension import extend, revisit
from gmrfkit.laplace.warnings import about_meshes
from gmrfkit.latent.component import Component, Derived
from gmrfkit.latent.grouped import Kronecker
from gmrfkit.latent.matern import MeshField
from gmrfkit.latent.nodes import Nodes
from gmrfkit.latent.precision import Precision, identity, selection
from gmrfkit.linalg.builtin.supernodal import factoriser
from gmrfkit.linalg.gram import Gram
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.model.model import Model
from gmrfkit.model.system import System
from gmrfkit.runtime.progress import Progress
from gmrfkit.runtime.threads import spread

_MOST_SHARE, _MOST_ENTRIES = 0.6, 1e7  # of the vertices; in the stations' precision
_MOST_STATIONS = 400
_MOST_OTHERS = 300  # nodes of the other terms that new rows have, each of which takes a solve
_LEAST_SINGULAR_VALUE = 1e-2  # of P. Stations that share a triangle can be all but redundant


class _Factors:
    """Those of a component's own precision."""

    def __init__(self, component: Component, rows: Sparse | None = None) -> None:
        """The pattern also has the pairs of nodes that each of `rows` joins."""
        entries = component.precision.lower_entries()
        pairs = sp.tril(sp.csr_array((component.size,) * 2) if rows is None else abs(rows).T @ abs(rows), format="coo")
        self.pattern = Pattern(component.size, np.append(entries[0], pairs.row), np.append(entries[1], pairs.col))
        self._component, self.scatter = component, component.precision.on(self.pattern, entries)
        self._factorise = factoriser(self.pattern)

    def at(self, theta: Array) -> Any:
        return self._factorise(self.scatter.transposed_times(self._component.coefficients(theta)))


class _Stations(Component):
    """The values of a `field` under a `projector`. Each entry of their dense precision is a coefficient."""

    def __init__(self, field: MeshField, projector: Sparse) -> None:
        self.field, self.sides, self.hypers = field, projector.T.toarray(), field.hypers
        count = projector.shape[0]
        self.nodes, self._lower = Nodes(pd.RangeIndex(count)), np.tril_indices(count)
        rows, columns = np.indices((count, count)).reshape(2, -1)
        piece = np.maximum(rows, columns) * (np.maximum(rows, columns) + 1) // 2 + np.minimum(rows, columns)
        self.precision = Precision(
            identity(count), rows, columns, np.ones(count**2), piece, len(self._lower[0]), np.zeros(count)
        )
        self._known: dict[bytes, tuple[Array, Array, float, Array]] = {}

    @cached_property
    def factors(self) -> _Factors:
        return _Factors(self.field)

    def _at(self, theta: Array) -> tuple[Array, Array, float, Array]:
        """inv(S) and its log determinant, each with its derivatives in theta."""
        if (found := self._known.get(key := (real := np.ascontiguousarray(theta.real)).tobytes())) is None:
            columns = self.factors.at(real).solve(self.sides)
            covariance = self.sides.T @ columns
            try:
                log_determinant = -2 * float(np.log(np.linalg.cholesky(covariance).diagonal()).sum())
            except np.linalg.LinAlgError:
                raise ArithmeticError from None
            inverse, own = np.linalg.inv(covariance), self.field.precision
            residuals, pulls = own.operator @ columns, []
            for step in 1e-30j * np.eye(len(real)):  # the derivative of S is minus columns' Q' columns
                slopes = self.field.coefficients(real + step).imag * 1e30
                forces = sp.coo_array((own.values * slopes[own.piece], (own.rows, own.columns)), (len(residuals),) * 2)
                pulls.append(residuals.T @ (forces @ residuals))
            changes = inverse @ np.array(pulls)
            found = (
                inverse[self._lower],
                (changes @ inverse)[:, *self._lower],
                log_determinant,
                np.trace(changes, 0, 1, 2),
            )
            self._known = {**dict(list(self._known.items())[-8:]), key: found}
        return found

    def coefficients(self, theta: Array) -> Array:
        values, slopes = self._at(theta)[:2]
        return values + 1j * (theta.imag @ slopes) if np.iscomplexobj(theta) else values

    def log_determinant(self, theta: Array) -> Any:
        value, slopes = self._at(theta)[2:]
        return value + 1j * (theta.imag @ slopes) if np.iscomplexobj(theta) else value

    def log_prior(self, theta: Array) -> float:
        return self.field.log_prior(theta)

    def start(self, variance: float) -> list[float]:
        return self.field.start(variance)

    def derived(self, thetas: Array) -> Derived:
        return self.field.derived(thetas)


@dataclass(frozen=True)
class Condensed:
    """`model` is the `whole` one with the field called `name` at its `stations` only. `time` links the groups."""

    whole: Model
    model: Model
    name: str
    stations: _Stations
    time: Component

    def _laid_out(self, system: System) -> tuple[Array, Array]:
        """The stations' nodes, a row for each time; and where each time's covariances are in the pattern."""
        own = self.model.nodes[self.name]
        nodes = np.arange(own.start, own.stop).reshape(self.time.size, self.stations.size)
        first, second = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        places = system.pattern.find(np.maximum(first, second).ravel(), np.minimum(first, second).ravel())
        return nodes, places.reshape(first.shape)

    def _kriging(self, theta: Array, space: _Factors, times: _Factors) -> tuple[Array, Array, Array, Array]:
        """For each vertex, its covariances with the stations and their weights in it; the field's covariances on
        the pattern of `space`; and each time's variance.
        """
        own, rest = np.split(theta[self.model.slots[self.name]], [len(self.stations.hypers)])
        factor = space.at(own)
        columns = factor.solve(self.stations.sides)
        weights = columns @ np.linalg.inv(self.stations.sides.T @ columns)
        return columns, weights, factor.selected_inverse(), times.at(rest).selected_inverse()[times.pattern.diagonal]

    def expanded(self, system: System, fitted: Approximation) -> Approximation:
        """The approximation of the whole model, from that of the condensed one."""
        (nodes, blocks), space, times = self._laid_out(system), self.stations.factors, _Factors(self.time)
        own = self.model.nodes[self.name]
        moments = np.empty((2, len(fitted.weights), self.whole.size + self.whole.height))

        def fill(point: int) -> None:
            columns, weights, prior, scales = self._kriging(fitted.thetas[point], space, times)
            left = (prior[space.pattern.diagonal] - (columns * weights).sum(axis=1)).clip(min=0)
            covariances = revisit(system, fitted, point)[1].selected_inverse()[blocks]
            variances = np.einsum("tvs,vs->tv", weights @ covariances, weights) + np.outer(scales, left)
            found = fitted.means[point, nodes] @ weights.T, np.sqrt(variances.clip(min=0))
            for out, known, new in zip(moments, (fitted.means, fitted.sds), found, strict=True):
                out[point] = np.concatenate([known[point, : own.start], new.ravel(), known[point, own.stop :]])

        spread(fill, range(len(fitted.weights)), system.threads)
        skews, warnings = np.zeros((1, moments.shape[2])), (*fitted.warnings, *about_meshes(self.whole, fitted.mode))
        return replace(fitted, means=moments[0], sds=moments[1], skews=skews, warnings=warnings)

    def extended(self, system: System, fitted: Approximation, rows: Array, progress: Progress) -> Approximation:
        """The posterior of the predictors of the last `rows`, which the condensed model has without the field."""
        (nodes, blocks), size = self._laid_out(system), len(self.stations.sides)
        design = self.whole.term(self.name).design[rows]
        time = np.append(design.indices, 0)[design.indptr[:-1]] // size
        places = sp.csr_array((design.data, design.indices % size, design.indptr), (len(rows), size))
        space, times = _Factors(self.stations.field, places), _Factors(self.time)
        gram, others = Gram(places, space.pattern, 1), np.unique(self.model.design_pattern[rows].indices)
        known = extend(system, fitted, np.append(nodes, self.model.size + rows), progress)
        means, variances = known.means[:, nodes.size :], known.sds[:, nodes.size :] ** 2

        def add(point: int) -> None:
            columns, weights, prior, scales = self._kriging(fitted.thetas[point], space, times)
            (setting, factor), weights = revisit(system, fitted, point), places @ weights
            left = gram.row_variances(places.data, prior) - ((places @ columns) * weights).sum(axis=1)
            means[point] += (known.means[point, : nodes.size].reshape(nodes.shape)[time] * weights).sum(axis=1)
            variances[point] += scales[time] * left.clip(min=0)
            rest = setting.design.sparse()[rows][:, others]
            crossed = factor.solve(selection(others, self.model.size).T.toarray()) if len(others) else None
            covariances = factor.selected_inverse()[blocks]
            for moment in np.unique(time):
                own = np.flatnonzero(time == moment)
                pulls = weights[own] @ covariances[moment]
                pulls += 0 if crossed is None else 2 * (rest[own] @ crossed[nodes[moment]].T)
                variances[point, own] += (pulls * weights[own]).sum(axis=1)

        spread(add, range(len(fitted.weights)), system.threads)
        return replace(known, means=means, sds=np.sqrt(variances.clip(min=0)), skews=np.zeros((1, len(rows))))


def condensed(model: Model, new: int = 0) -> Condensed | None:
    """If the likelihoods are Gaussian, and some grouped field on a mesh gains by it. The last rows may be `new`."""
    if not all(response.likelihood.is_quadratic for response in model.responses):
        return None
    for name, component in model.components.items():
        if type(component) is not Kronecker or not isinstance(field := component.inner, MeshField):
            continue
        time, terms = component._outer, [term for term in model.terms if term.field == name]
        links = time.precision.matrix(time.coefficients(np.ones(len(time.hypers)))).nnz
        if time.null_space.shape[1] or time.constraints or links == time.size:
            continue
        if (found := _at_stations([term.design[: model.rows - new] for term in terms], field.size)) is None:
            continue
        projector, designs = found
        if new:
            others = [term.design[-new:].indices for term in model.terms if term.field != name]
            if len(terms) > 1 or sum(len(np.unique(one)) for one in others) > _MOST_OTHERS:
                continue
            designs = [sp.csr_array(sp.vstack([designs[0], sp.csr_array((new, designs[0].shape[1]))]))]
        if projector.shape[0] ** 2 * len(time.precision.values) > _MOST_ENTRIES:
            continue
        stations = _Stations(field, projector)
        smaller = Kronecker(stations, time, "group")
        smaller.hypers, labels = component.hypers, pd.RangeIndex(smaller.size)
        own = {term.name: replace(term, design=one, labels=labels) for term, one in zip(terms, designs, strict=True)}
        owners, every = model.owners | {name: smaller}, [own.get(term.name, term) for term in model.terms]
        return Condensed(model, model.replaced(owners=owners, terms=every), name, stations, time)
    return None


def _at_stations(designs: Sequence[Sparse], size: int) -> tuple[Sparse, list[Sparse]] | None:
    """P, and the designs in terms of Px. Its rows are the distinct places, or else the vertices that are seen."""
    whole = sp.coo_array(sp.vstack(designs))
    times, vertices = np.divmod(whole.col.astype(np.int64), size)
    count = whole.shape[1] // size
    pairs, pair = np.unique(whole.row.astype(np.int64) * count + times, return_inverse=True)
    if not len(pairs):
        return None
    rows, seen = sp.csr_array((whole.data, (pair, vertices)), (len(pairs), size)), np.unique(vertices)
    projector, loadings = selection(seen, size), sp.coo_array(rows[:, seen])
    if np.abs(totals := rows.sum(axis=1)).min() > 0:
        places = sp.csr_array(sp.diags_array(1 / totals) @ rows)
        marks = (places @ np.cos(np.arange(size)[:, None] * [1.0, 2**0.5])).round(11) @ [1, 1j]
        _, first, place = np.unique(marks, return_index=True, return_inverse=True)
        is_few = len(first) < min(len(seen), _MOST_STATIONS) and abs(places - places[first][place]).max() < 1e-10
        if is_few and np.linalg.svd(places[first][:, seen].toarray(), compute_uv=False)[-1] > _LEAST_SINGULAR_VALUE:
            projector, loadings = places[first], sp.coo_array((totals, (np.arange(len(pairs)), place)))
    if (stations := projector.shape[0]) > min(_MOST_SHARE * size, _MOST_STATIONS):
        return None
    row, time = np.divmod(pairs[loadings.row], count)
    joined = sp.csr_array((loadings.data, (row, time * stations + loadings.col)), (whole.shape[0], count * stations))
    height = designs[0].shape[0]
    return projector, [joined[k * height : (k + 1) * height] for k in range(len(designs))]
