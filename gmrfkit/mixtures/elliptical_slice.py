"""Elliptical slice sampling (Murray, Adams and MacKay, 2010) of stretches of the field, with the classes summed out.

Each stretch moves on an ellipse through a draw from its prior given the other nodes, as in Knorr-Held's (1999)
conditional prior proposals. The steps so have the field's own scale, however large that is, and need no tuning.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gmrfkit.arrays import Array
from gmrfkit.linalg.product import Operator
from gmrfkit.mixtures.collapsed import Collapsed, log_likelihood
from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.model.model import FIXED
from gmrfkit.model.system import System
from gmrfkit.runtime.jit import inlined, kernel
from gmrfkit.sampling.variates import uniform

_PASSES = 4  # over the field in one update, from long stretches to short
_SHORTEST = 2
_WIDEST = 16  # band that is factorised. In a wider one, such as a map's, no stretch is longer than this
_MOST_NEIGHBOURS, _MOST_CONSTRAINTS = 40, 8
_LEAST_PIVOT = 1e-11  # as a share of its diagonal entry. A stretch with less has a flat direction, and is left


class EllipticalSlice(Block):
    """`nodes` are those that move, in an order that keeps neighbours near each other."""

    def __init__(self, collapsed: Collapsed, system: System, nodes: Array) -> None:
        self._collapsed, self._scatter, self._nodes = collapsed, system.scatter, nodes
        numbered = system.pattern.matrix(np.arange(1.0, system.pattern.count + 1))[nodes][:, nodes]
        self._precision = Operator.of(numbered)
        self._entries = self._precision.values.astype(int) - 1
        self._width = int(np.abs(np.subtract(*numbered.nonzero())).max())
        self._longest = 2 * len(nodes) if self._width <= _WIDEST else _WIDEST
        self._columns = Operator.of(collapsed.design.sparse()[:, nodes].T)
        self._constraints = np.ascontiguousarray(system.subspace.matrix[:, nodes].toarray())

    @classmethod
    def of(cls, collapsed: Collapsed, system: System) -> EllipticalSlice | None:
        """Coefficients, and other nodes that touch much of the field, are left to other blocks."""
        graph = system.pattern.matrix(np.ones(system.pattern.count))
        is_moved = np.diff(graph.indptr) <= _MOST_NEIGHBOURS
        is_moved[collapsed.model.nodes.get(FIXED, slice(0))] = False
        if not len(nodes := np.flatnonzero(is_moved)) or system.subspace.count > _MOST_CONSTRAINTS:
            return None
        order = reverse_cuthill_mckee(sp.csr_matrix(graph[nodes][:, nodes]), symmetric_mode=True)
        return cls(collapsed, system, nodes[order])

    def update(self, state: State, rng: Random) -> None:
        collapsed, nodes, size = self._collapsed, self._nodes, len(self._nodes)
        coefficients = collapsed.model.coefficients(state.theta)
        values = self._scatter.transposed_times(coefficients)[self._entries]
        precision = self._precision.starts, self._precision.columns, values
        columns = self._columns.starts, self._columns.columns, self._columns.values
        likelihood = collapsed.link, collapsed.densities(state.theta)[0], collapsed.predictors(state)
        x, counter = state.x.copy(), rng.bit_generator.random_raw(1)
        force = collapsed.model.precision.stretch(coefficients, x).force[nodes]
        for share in ((np.arange(_PASSES, 0, -1) - rng.random()) / _PASSES).tolist():
            length = math.ceil(_SHORTEST * (self._longest / _SHORTEST) ** share)
            steps = rng.standard_normal(size)
            cuts = -int(length * rng.random()), length, min(self._width, length - 1)
            _move_stretches(cuts, precision, self._constraints, columns, likelihood, counter, force, steps)
            x[nodes] += steps
        collapsed.place(state, x)


@kernel
def _move_stretches(
    cuts: tuple[int, int, int],
    precision: tuple[Array, Array, Array],
    constraints: Array,
    columns: tuple[Array, Array, Array],
    likelihood: tuple[int, Array, Array],
    counter: Array,
    force: Array,
    steps: Array,
) -> None:
    """Turns the standard normal `steps` into those that the nodes take, and keeps the predictors and `force` in step.

    `cuts` are where the first stretch begins, the stretches' length, and their bandwidth.
    """
    (first, length, width), (starts, neighbours, values), (link, densities, predictors) = cuts, precision, likelihood
    (column_starts, column_rows, loadings), (count, rows), size = columns, predictors.shape, len(force)
    band = np.zeros((min(length, size), width + 1))
    # The way to the conditional mean, the draw about that mean, and the constraints.
    vectors = np.empty((2 + len(constraints), len(band)))
    pull, push, flat = np.zeros(count * rows), np.zeros(count * rows), predictors.reshape(-1)
    touched, seen_by = np.empty(rows, np.int64), np.full(rows, -1)
    # For the rows that a stretch reaches, side by side: their densities, and their predictors and its two axes.
    near, parts, factors, work = np.empty(densities.shape), np.empty((3, count, rows)), np.ones(3), np.empty((2, rows))
    for cut in range(first, size, length):
        begin, end = max(cut, 0), min(cut + length, size)
        for i in range(begin, end):
            vectors[0, i - begin], vectors[1, i - begin], steps[i] = force[i], steps[i], 0.0
            for number in range(len(constraints)):
                vectors[2 + number, i - begin] = constraints[number, i]
        if not _factorise(starts, neighbours, values, begin, end, band):
            continue
        _condition(band, end - begin, vectors)
        reached = 0
        for i in range(begin, end):
            for entry in range(column_starts[i], column_starts[i + 1]):
                row = place = np.int64(column_rows[entry])
                pull[place] += loadings[entry] * vectors[0, i - begin]
                push[place] += loadings[entry] * vectors[1, i - begin]
                while row >= rows:
                    row -= rows
                if seen_by[row] != begin:
                    seen_by[row], touched[reached], reached = begin, row, reached + 1

        for j in range(count + 1):
            for i in range(reached):
                near[j, i] = densities[j, touched[i]]
        for j in range(count):
            for i in range(reached):
                place = j * rows + touched[i]
                parts[0, j, i], parts[1, j, i], parts[2, j, i] = flat[place], pull[place], push[place]
                pull[place] = push[place] = 0.0
        inward, across = _slice(link, near, parts, factors, reached, work, counter)
        for j in range(count):
            for i in range(reached):
                flat[j * rows + touched[i]] += inward * parts[1, j, i] + across * parts[2, j, i]
        for i in range(begin, end):
            steps[i] = inward * vectors[0, i - begin] + across * vectors[1, i - begin]
            entry = starts[i]
            while entry < starts[i + 1]:
                force[neighbours[entry]] -= values[entry] * steps[i]
                entry += 1


@inlined
def _slice(
    link: int, densities: Array, parts: Array, factors: Array, rows: int, work: Array, counter: Array
) -> tuple[float, float]:
    """A point of the ellipse: how far it lies towards the mean, and along the draw."""
    factors[1] = factors[2] = 0.0
    level = log_likelihood(link, densities, parts, factors, rows, work) + math.log(uniform(counter))
    high = 2 * math.pi * uniform(counter)
    low = high - 2 * math.pi
    while high - low > 1e-12:
        angle = low + (high - low) * uniform(counter)
        factors[1], factors[2] = 1 - math.cos(angle), math.sin(angle)
        if log_likelihood(link, densities, parts, factors, rows, work) > level:
            return factors[1], factors[2]
        low, high = (angle, high) if angle < 0 else (low, angle)
    return 0.0, 0.0


@inlined
def _factorise(starts: Array, neighbours: Array, values: Array, begin: int, end: int, band: Array) -> bool:
    """The Cholesky factor L of a stretch's precision: band[i, d] is L[i, i - d], and band[i, 0] is 1 / L[i, i]."""
    for i in range(end - begin):
        reach = min(i, band.shape[1] - 1)
        for d in range(reach + 1):
            band[i, d] = 0.0
        for entry in range(starts[begin + i], starts[begin + i + 1]):
            if begin <= neighbours[entry] <= begin + i:
                band[i, begin + i - neighbours[entry]] = values[entry]
        pivot, d = band[i, 0], reach
        while d > 0:  # rows are short, and vectorised loops would only pay for their set-up
            total, far = band[i, d], reach
            while far > d:
                total, far = total - band[i, far] * band[i - d, far - d], far - 1
            band[i, d] = total * band[i - d, 0]
            pivot, d = pivot - band[i, d] ** 2, d - 1
        if not pivot > _LEAST_PIVOT * band[i, 0]:
            return False
        band[i, 0] = 1 / math.sqrt(pivot)
    return True


@inlined
def _condition(band: Array, size: int, vectors: Array) -> None:
    """From the prior's force and standard normal noise, to the way to the mean and a draw about it.

    Where the stretch is white, a constraint is a direction to project out.
    """
    width = band.shape[1] - 1
    for v in range(len(vectors)):
        for i in range(size if v != 1 else 0):
            total, d = vectors[v, i], min(i, width)
            while d > 0:
                total, d = total - band[i, d] * vectors[v, i - d], d - 1
            vectors[v, i] = total * band[i, 0]
    for v in range(len(vectors) - 1, 1, -1):
        square = _dot(vectors, v, v, size)
        for other in range(v if square > 0 else 0):
            before, share = _dot(vectors, other, other, size), _dot(vectors, v, other, size) / square
            is_implied = other > 1 and before - share * share * square < 1e-13 * before
            for i in range(size):
                vectors[other, i] = 0.0 if is_implied else vectors[other, i] - share * vectors[v, i]
    for i in range(size - 1, -1, -1):
        mean, draw, d = vectors[0, i], vectors[1, i], min(size - 1 - i, width)
        while d > 0:
            mean, draw = mean - band[i + d, d] * vectors[0, i + d], draw - band[i + d, d] * vectors[1, i + d]
            d -= 1
        vectors[0, i], vectors[1, i] = mean * band[i, 0], draw * band[i, 0]


@inlined
def _dot(vectors: Array, one: int, other: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += vectors[one, i] * vectors[other, i]
    return total
