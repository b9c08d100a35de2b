"""Moves of a precision that rescale the field with it (Yu and Meng, 2011), with the classes summed out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.latent.component import Component
from gmrfkit.linalg.product import Operator
from gmrfkit.mixtures.collapsed import Collapsed, log_likelihood
from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.runtime.jit import kernel
from gmrfkit.sampling.conditional import scaled_rows

# The slice sampler's first interval, in the log precision, is tuned between these; now and then it is the widest.
# Where the classes separate the data give the predictor no upper limit, and a vague prior leaves hundreds open.
_NARROWEST, _WIDEST, _WIDEST_SHARE = 1.5, 300.0, 0.1
# An innovation is a difference of nodes. Those that are this much larger than its sd would leave it too few digits.
_DYNAMIC_RANGE = 1e7
_DELAY = 30  # sweeps of the warm-up


class Interweaving(Block):
    """Draws each precision of one term, and then all together, with the standardised innovations held.

    The field is a sum of parts, which come from the innovations by substitution: one for each precision, which grows
    with its sd; one for the innovations of known variance, such as an initial state; and the prior mean. A term with
    one precision for all of it needs no substitution, so it may have constraints.
    """

    def __init__(self, collapsed: Collapsed, name: str, rows: dict[int, Array], solver: Substitution | None) -> None:
        self._collapsed, self._solver, model = collapsed, solver, collapsed.model
        self._key, self._wait = f"{name}.strides", f"{name}.wait"
        self._component, self._nodes, self._own = model.components[name], model.nodes[name], model.slots[name]
        self.slots, scaled = list(rows), np.array(list(rows.values()))
        self._rows = np.vstack([scaled, ~scaled.any(axis=0)])
        self._limit = min(model.hypers[slot].scale.farthest for slot in rows)
        self._design = Operator.of(collapsed.design.sparse()[:, self._nodes])
        self._offset = model.offset[model.widened(collapsed.response.rows)]
        self._reach = [np.unique(self._component.precision.operator[np.flatnonzero(own)].indices) for own in scaled]
        self._known = int(self._rows[-1].sum())
        self._flat = self._component.size - len(self._component.constraints or ()) - self._component.rank
        # A move shifts the log precisions, and last a made-up one for the known innovations. With that one too, the
        # predictor grows as a whole, and the times at which it changes sign stay.
        count = len(rows)
        joint = [[1.0] * count + [0.0]] * (count > 1) + [[1.0] * (count + 1)] * (self._known > 0)
        self._moves = np.array([*np.eye(count, count + 1), *joint])

    @classmethod
    def of(cls, collapsed: Collapsed, name: str) -> Interweaving | None:
        """If the term has precisions that can be moved so."""
        component, rows = collapsed.model.components[name], scaled_rows(collapsed.model, name)
        if not rows:
            return None
        if len(rows) == 1 and all(own.all() for own in rows.values()) and _is_centred(component):
            return cls(collapsed, name, rows, None)
        solver = None if component.constraints else Substitution.of(component.precision.operator)
        return None if solver is None else cls(collapsed, name, rows, solver)

    def scatter(self, state: State, rng: Random) -> None:
        """It waits: a field that does not yet fit the data loses little by growing without bound, and stays so."""
        state.extra[self._wait] = np.array(_DELAY)

    def start(self, state: State, rng: Random) -> None:
        state.extra.setdefault(self._key, np.full(len(self._moves), 0.5))  # how far each move has lately gone

    def update(self, state: State, rng: Random) -> None:
        if state.is_tuning and state.extra.get(self._wait, 0) > 0:
            state.extra[self._wait] = state.extra[self._wait] - 1
            return
        collapsed, theta, x = self._collapsed, state.theta.copy(), state.x.copy()
        own, slots, first = theta[self._own], np.array(self.slots), np.append(theta[self.slots], 0.0)
        parts, squares = self._parts(x[self._nodes], own)
        sizes = np.array([np.abs(parts.take(reach, axis=1)).max(axis=1) for reach in self._reach])
        x[self._nodes] = parts[-1]
        effects = [*(self._design @ part for part in parts[:-1]), collapsed.design @ x + self._offset]
        densities = collapsed.densities(theta)[0]
        rows = densities.shape[1]
        likelihood = collapsed.link, densities, np.reshape(effects, (len(parts), -1, rows)), np.empty((2, rows))

        def log_density(wanted: Array) -> float:
            if (total := _rescaled(first, wanted, self._limit, sizes, *likelihood)) == -math.inf:
                return total
            theta[slots], known = wanted[:-1], float(wanted[-1])
            total += self._component.log_prior(own) - squares * math.exp(-known) / 2
            return total + self._log_jacobian(float(wanted[0] - first[0]), known)

        here, height = first, log_density(first)
        if not math.isfinite(height):
            return
        strides, count = state.extra[self._key], len(slots)
        one_joint = [count + int(rng.random() * (len(strides) - count))] * (len(strides) > count)
        for number in (*range(count), *one_joint):
            width = _WIDEST if rng.random() < _WIDEST_SHARE else min(_NARROWEST + 6 * strides[number], _WIDEST)
            there, height = slice_step(log_density, here, height, width * self._moves[number], rng)
            if state.is_tuning:
                strides[number] += (np.abs(there - here).max() - strides[number]) / 50
            here = there
        theta[slots] = here[:-1]
        x[self._nodes] += np.exp((first - here) / 2) @ parts[:-1]
        state.theta = theta
        collapsed.place(state, x)

    def _log_jacobian(self, shift: float, known: float) -> float:
        """What the prior's normaliser does not cancel of it: that of flat directions, and of the known innovations."""
        return -(self._flat * shift + self._known * known) / 2

    def _parts(self, x: Array, theta: Array) -> tuple[Array, float]:
        """And the standardised squares of the known innovations."""
        if self._solver is None:
            return np.array([x, 0 * x, 0 * x]), 0.0
        precision = self._component.precision
        sides = self._rows * precision.residual(x)
        squares = float(self._component.coefficients(theta) @ precision.quadratics(sides[-1]))
        # Each is solved for by itself, since their sizes may differ by more digits than a difference would keep.
        return np.array([self._solver.solve(one) for one in (*sides, precision.shift)]), squares


@kernel
def _rescaled(
    first: Array, wanted: Array, limit: float, sizes: Array, link: int, densities: Array, effects: Array, work: Array
) -> float:
    """The log likelihood at other log precisions. `sizes` has each part's largest node in each one's innovations."""
    factors = np.ones(len(effects))
    for j in range(len(first)):
        factors[j] = math.exp((first[j] - wanted[j]) / 2)
    for j in range(len(sizes)):
        if abs(wanted[j]) > limit or (sizes[j] * factors).sum() * math.exp(wanted[j] / 2) > _DYNAMIC_RANGE:
            return -math.inf
    return log_likelihood(link, densities, effects, factors, densities.shape[1], work)


def slice_step(
    log_density: Callable[[Array], float], here: Array, height: float, span: Array, rng: Random
) -> tuple[Array, float]:
    """Along a segment `span` that is placed at random about `here`, and shrinks to it (Neal, 2003)."""
    level, high = height - rng.standard_exponential(), rng.random()
    low = high - 1
    while high - low > 1e-12:
        share = low + (high - low) * rng.random()
        if (found := log_density(there := here + share * span)) > level:
            return there, found
        low, high = (share, high) if share < 0 else (low, share)
    return here, height


class Substitution(NamedTuple):
    """Solves with a matrix that is lower triangular once its rows are in this `order`."""

    matrix: Operator
    order: Array

    @classmethod
    def of(cls, matrix: sp.csr_array) -> Substitution | None:
        matrix = sp.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        if matrix.shape[0] != matrix.shape[1] or not np.diff(matrix.indptr).all():
            return None
        last = matrix.indices[matrix.indptr[1:] - 1]
        order = np.argsort(last)
        return cls(Operator.of(matrix[order]), order) if len(np.unique(last)) == len(last) else None

    def solve(self, sides: Array) -> Array:
        x = sides[self.order]
        _substitute(self.matrix.starts, self.matrix.columns, self.matrix.values, x)
        return x


@kernel
def _substitute(starts: Array, columns: Array, values: Array, x: Array) -> None:
    for row in range(len(x)):
        total, entry, last = x[row], starts[row], starts[row + 1] - 1
        while entry < last:
            total, entry = total - values[entry] * x[columns[entry]], entry + 1
        x[row] = total / values[last]


def _is_centred(component: Component) -> bool:
    return not component.precision.shift.any() and not (component.constraints and component.constraints.target.any())
