"""The CHOLMOD back end, through either interface of scikit-sparse (0.4 or 0.5).

CHOLMOD is given the matrix already in elimination order, so one ordering serves both back ends and its factor
fits the panels on which the selected inverse runs.
"""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.linalg.builtin.schedule import Schedule
from gmrfkit.linalg.builtin.supernodal import SupernodalFactor
from gmrfkit.linalg.factor import NotPositiveDefinite

# CHOLMOD's own rule: dense blocks pay once there are this many flops for each entry of the factor.
_SUPERNODAL_FROM = 40


@cache
def library() -> Any:
    """The module `sksparse.cholmod`, or None if it cannot be imported."""
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod


class Cholmod:
    """Factorises matrices of one pattern."""

    def __init__(self, schedule: Schedule) -> None:
        symbolic = schedule.symbolic
        self.symbolic, self.schedule, pattern = symbolic, schedule, symbolic.pattern
        rows, columns = symbolic.place[pattern.rows], symbolic.place[pattern.columns]
        numbered = np.arange(1, pattern.count + 1), (np.maximum(rows, columns), np.minimum(rows, columns))
        self._lower = sp.csc_matrix(numbered, shape=(pattern.size,) * 2)
        mode = "supernodal" if symbolic.flops > _SUPERNODAL_FROM * symbolic.entries else "simplicial"
        self.is_new = hasattr(library(), "CholeskyFactor")
        template = self._matrix(np.ones(pattern.count))
        if self.is_new:
            self._analysis = library().CholeskyFactor(template, lower=True, order="natural", supernodal_mode=mode)
        else:
            self._analysis = library().analyze(template, mode=mode, ordering_method="natural")
        self._layout: tuple[Array, Array, Array] | None = None

    def __call__(self, values: Array) -> CholmodFactor:
        try:
            if self.is_new:
                factor = self._analysis.copy()
                factor.factorize(self._matrix(values), ldl=False)
            else:
                factor = self._analysis.cholesky(self._matrix(values))
        except library().CholmodNotPositiveDefiniteError:
            raise NotPositiveDefinite from None
        return CholmodFactor(self, factor)

    def panels(self, lower: Sparse) -> Array:
        """CHOLMOD's factor in our layout. The two differ only in the zeros that they store."""
        layout = self._layout
        if layout is None or not (np.array_equal(layout[0], lower.indptr) and np.array_equal(layout[1], lower.indices)):
            columns = np.repeat(np.arange(lower.shape[0]), np.diff(lower.indptr))
            entries, places = self.symbolic.locate(lower.indices, columns), np.empty(len(columns), np.int64)
            places[entries.number] = entries.place
            layout = self._layout = lower.indptr.copy(), lower.indices.copy(), places
        panels = np.zeros(self.symbolic.entries + 1)  # the spare last entry takes the zeros that we do not store
        panels[layout[2]] = lower.data
        return panels[:-1]

    def _matrix(self, values: Array) -> Sparse:
        kind = sp.csc_array if self.is_new else sp.csc_matrix
        return kind((values[self._lower.data - 1], self._lower.indices, self._lower.indptr), shape=self._lower.shape)


class CholmodFactor:
    """A factor that stays inside CHOLMOD until a selected inverse or a draw needs it."""

    def __init__(self, backend: Cholmod, factor: Any) -> None:
        self._backend, self._factor = backend, factor
        # In simplicial mode version 0.4 accepts an indefinite matrix, whose negative pivot then gives NaN here.
        with np.errstate(invalid="ignore", divide="ignore"):
            self.log_determinant = float(factor.logdet())
        if not np.isfinite(self.log_determinant):
            raise NotPositiveDefinite

    def solve(self, sides: Array) -> Array:
        symbolic = self._backend.symbolic
        solve = self._factor.solve if self._backend.is_new else self._factor.solve_A
        ordered = np.asarray(sides.take(symbolic.order, axis=0), dtype=float, order="F")
        return np.ascontiguousarray(solve(ordered).reshape(sides.shape)[symbolic.place])

    def half_solve(self, noise: Array) -> Array:
        return self._extracted.half_solve(noise)

    def half_solve_transposed(self, sides: Array) -> Array:
        return self._extracted.half_solve_transposed(sides)

    def selected_inverse(self, last_use: bool = False) -> Array:
        return self._extracted.selected_inverse(last_use)

    @cached_property
    def _extracted(self) -> SupernodalFactor:
        lower = self._factor.get_factor(kind="LL", lower=True) if self._backend.is_new else self._factor.L()
        return SupernodalFactor(self._backend.schedule, self._backend.panels(lower))
