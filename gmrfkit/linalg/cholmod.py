"""The CHOLMOD back end, through either interface of scikit-sparse (0.4 or 0.5).

CHOLMOD is given the matrix already in elimination order, so one ordering serves both back ends and its factor
fits the panels on which solves and the selected inverse run. Those release the GIL, which scikit-sparse does not.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.linalg.builtin.schedule import Schedule
from gmrfkit.linalg.builtin.supernodal import SupernodalFactor
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.runtime.threads import without_openmp

# Flops a column. CHOLMOD's own rule looks only at the flops an entry, and overlooks what each of the many small
# supernodes of a map costs it in calls of BLAS.
_SUPERNODAL_FROM = 1500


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
        mode = "supernodal" if symbolic.flops > _SUPERNODAL_FROM * pattern.size else "simplicial"
        self.is_new = hasattr(library(), "CholeskyFactor")
        template = self._matrix(np.ones(pattern.count))
        if self.is_new:
            self._analysis = library().CholeskyFactor(template, lower=True, order="natural", supernodal_mode=mode)
        else:
            self._analysis = library().analyze(template, mode=mode, ordering_method="natural")
        self._layout: tuple[Array, Array, Array, Array] | None = None

    def __call__(self, values: Array) -> SupernodalFactor:
        try:
            with without_openmp():
                if self.is_new:
                    factor = self._analysis.copy()
                    factor.factorize(self._matrix(values), ldl=False)
                    lower = factor.get_factor(kind="LL", lower=True)
                else:
                    lower = self._analysis.cholesky(self._matrix(values)).L()
        except library().CholmodNotPositiveDefiniteError:
            raise NotPositiveDefinite from None
        panels = self._panels(lower)
        # In simplicial mode version 0.4 accepts an indefinite matrix.
        if not ((pivots := panels[self.symbolic.pivots]).min() > 0 and pivots.max() < np.inf):
            raise NotPositiveDefinite
        return SupernodalFactor(self.schedule, panels)

    def _panels(self, lower: Sparse) -> Array:
        """CHOLMOD's factor in our layout. The two differ only in the zeros that they store."""
        layout = self._layout
        if layout is None or not (np.array_equal(layout[0], lower.indptr) and np.array_equal(layout[1], lower.indices)):
            columns = np.repeat(np.arange(lower.shape[0]), np.diff(lower.indptr))
            entries, sources = self.symbolic.locate(lower.indices, columns), np.full(self.symbolic.entries + 1, -1)
            sources[entries.place] = entries.number  # the spare last entry takes the zeros that we do not store
            layout = lower.indptr.copy(), lower.indices.copy(), sources[:-1], np.flatnonzero(sources[:-1] < 0)
            self._layout = layout
        panels = lower.data.take(layout[2], out=self.schedule.borrow(), mode="clip")
        panels[layout[3]] = 0
        return panels

    def _matrix(self, values: Array) -> Sparse:
        kind = sp.csc_array if self.is_new else sp.csc_matrix
        return kind((values[self._lower.data - 1], self._lower.indices, self._lower.indptr), shape=self._lower.shape)
