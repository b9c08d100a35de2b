"""The line along which a cluster varies, where its level has an intercept and slopes.

One node given the others will not do: a correlation holds the intercept to the slope, however small that is. So the
level's effects move together, as they do with the mean of its rows' predictors, given all other levels and terms.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.latent.component import innermost
from gmrfkit.model.model import Model
from gmrfkit.model.system import Setting


@dataclass(frozen=True)
class Slopes:
    """The `rows` of A that the term `name` is in, each one's `level`, and what multiplies that level's effects."""

    name: str
    rows: Array
    level: Array
    loadings: Array
    levels: int

    @classmethod
    def of(cls, model: Model, name: str) -> Slopes | None:
        """None for any other term, and for one that has copies or groups."""
        component, inner = model.components[name], innermost(model.components[name])
        if not inner.has_slopes or inner.size != component.size or sum(one.field == name for one in model.terms) > 1:
            return None
        entries, levels = sp.coo_array(model.term(name).design), len(inner.nodes)
        rows, place = np.unique(entries.row, return_inverse=True)
        level, loadings = np.zeros(len(rows), int), np.zeros((len(rows), len(inner.parts)))
        level[place], loadings[place, entries.col // levels] = entries.col % levels, entries.data
        return cls(name, rows, level, loadings, levels)

    def scales(self, setting: Setting, curvature: Array) -> Array:
        """How far each row's predictor moves for one standard deviation along the line."""
        model, (count, order) = setting.model, self.loadings.shape
        own, pieces = model.components[self.name].precision, setting.coefficients[model.pieces[self.name]]
        first, prior = np.flatnonzero(own.rows % self.levels == 0), np.zeros((order, order))
        places = own.rows[first] // self.levels, own.columns[first] // self.levels
        np.add.at(prior, places, pieces[own.piece[first]] * own.values[first])
        sums = sp.csr_array((np.abs(curvature[self.rows]), (self.level, np.arange(count))), (self.levels, count))
        data = np.stack([sums @ (self.loadings * column[:, None]) for column in self.loadings.T], axis=1)
        means = sums @ self.loadings
        try:
            lines = np.linalg.solve(prior + data, means[..., None])[..., 0]
        except np.linalg.LinAlgError:
            raise ArithmeticError from None
        lines /= np.sqrt(np.maximum((lines * means).sum(axis=1, keepdims=True), 1e-300))
        return (self.loadings * lines[self.level]).sum(axis=1)
