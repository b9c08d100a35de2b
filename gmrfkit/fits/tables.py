"""A fit's tables and marginals, and what each engine supplies for them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.criteria.sensitivity import Points
from gmrfkit.errors import ModelError, unknown
from gmrfkit.formula.outputs import Outputs, further_columns
from gmrfkit.formula.recipe import Recipe
from gmrfkit.inputs.options import as_number
from gmrfkit.model.model import FIXED, Term
from gmrfkit.posterior import aggregation, prediction
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.lookup import row_of
from gmrfkit.posterior.marginal import Marginal
from gmrfkit.posterior.sampled.simulation import Simulation
from gmrfkit.posterior.scales import scale_marginals
from gmrfkit.posterior.tables import LazyTables, frame, with_quantiles
from gmrfkit.runtime.threads import single_threaded_blas

_ROW_TABLES = {"linear_predictor": "linear", "fitted": "mean"}
Source = Term | str  # a term, or the rows' "linear" predictors or "mean"s


@dataclass(frozen=True)
class Diagnostics:
    """How a fit was made, and whether to trust it.

    Attributes
    ----------
    warnings : tuple of str
        Each doubt about the result, as it was given in a `ConvergenceWarning`.
    method : dict
        The back end; and the strategies, threads, integration points and evaluations, or the sampler and its schedule.
    """

    warnings: tuple[str, ...]
    method: dict[str, str | int]

    @property
    def ok(self) -> bool:
        return not self.warnings


class Tables:
    """The first layer of `Fit`."""

    def __init__(self, recipe: Recipe, diagnostics: Diagnostics) -> None:
        self._recipe, self._model, self.diagnostics = recipe, recipe.model, diagnostics
        self._terms = {term.name: term for term in self._model.terms}

    @property
    def mlik(self) -> float:
        """The log marginal likelihood."""
        raise NotImplementedError

    @cached_property
    def fixed(self) -> pd.DataFrame:
        """A row for each coefficient."""
        return self._term_frame(FIXED) if FIXED in self._terms else self.hyper.iloc[:0].set_axis(pd.Index([], object))

    @cached_property
    def hyper(self) -> pd.DataFrame:
        """A row for each hyperparameter that is not fixed, on the user's scale."""
        names = [self._model.hyper_names[slot] for slot in sorted(self._model.free)]
        table = frame(self._hyper_table(), pd.Index(names, dtype=None if names else object))
        return with_quantiles(
            table,
            self._outputs.of_table({})[0],
            lambda p: np.array([self._named_marginals[one].ppf(p) for one in names]),
        )

    @property
    def internal_mode(self) -> pd.Series:
        """The joint mode of `hyper` on the internal scale, as `control_mode` takes it; for draws, their medians."""
        slots = sorted(self._model.free)
        return pd.Series(self._centre()[slots], [self._model.hyper_names[slot] for slot in slots], float, "theta")

    @cached_property
    def scales(self) -> pd.DataFrame:
        """`hyper` as people read it: a standard deviation for each precision, and correlations in full."""
        found = self._scale_marginals
        table = np.reshape([marginal._row() for marginal in found.values()], (-1, 6))
        return frame(table, pd.Index(list(found), dtype=None if found else object))

    @cached_property
    def _scale_marginals(self) -> Mapping[str, Marginal]:
        return scale_marginals(self._model, self._named_marginals)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """A row for each further unknown, such as a coefficient of a Gaussian process's mean. Most fits have none."""
        return self.hyper.iloc[:0]

    @cached_property
    def random(self) -> Mapping[str, pd.DataFrame]:
        """A table for each `f()` term, with a row for each node."""
        return LazyTables([name for name in self._terms if name != FIXED], self._term_frame)

    @cached_property
    def linear_predictor(self) -> pd.DataFrame:
        """A row for each row of the data. It includes the offset, and not log(E)."""
        return self._row_frame("linear")

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """The mean of each row's response, per unit of `E` or `Ntrials`."""
        return self._row_frame("mean")

    def exceedance(self, threshold: float, of: str = "fitted") -> pd.Series:
        """The probability that each row of a table is above `threshold`.

        `of` is "fitted", "linear_predictor", "fixed" or the name of an `f()` term.
        """
        if of not in (known := [*self._tabled, *["fixed"] * (FIXED in self._terms)]):
            raise unknown("table", of, known)
        threshold, source = as_number(threshold, "threshold"), self._source(FIXED if of == "fixed" else of)
        found = pd.Series(self._above(source, threshold), self._labels(source), name="exceedance")
        found.attrs["threshold"] = threshold
        return found

    def marginal(self, name: str, label: Any = None) -> Marginal:
        """One posterior density.

        Parameters
        ----------
        name : str
            A row of `fixed`, `hyper`, `scales` or `parameters`; or an `f()` term, "linear_predictor" or "fitted", with
            a `label`. ``"region[12]"`` is short for ``"region", 12``.
        label : optional
            A label in the index of that table.
        """
        if label is None:
            if name in self._named_marginals:
                return self._named_marginals[name]
            if name in self._scale_marginals:
                return self._scale_marginals[name]
            if FIXED in self._terms and name in (names := self._terms[FIXED].labels):
                return self._marginal(self._terms[FIXED], names.get_loc(name))
            if isinstance(name, str) and name.endswith("]") and name.partition("[")[0] in self._tabled:
                name, _, label = name[:-1].partition("[")
        if name not in self._tabled:
            if name in self._model.hyper_names:
                raise ModelError(f"{name} is fixed, so it has no posterior density.")
            raise unknown(
                "quantity",
                name,
                [*self.fixed.index, *self.scales.index, *self._named_marginals, *self.parameters.index, *self._tabled],
            )
        source = self._source(name)
        return self._marginal(source, row_of(self._labels(source), label, name))

    @property
    def _tabled(self) -> list[str]:
        """A term that is called like another table goes by f(name)."""
        return [*(f"f({name})" if name in (*_ROW_TABLES, "fixed") else name for name in self.random), *_ROW_TABLES]

    def _term_frame(self, name: str) -> pd.DataFrame:
        term, options = self._terms[name], {one.name: one.options for one in self._recipe.assembly.terms}
        own = self._outputs.columns.get("fixed", {}) if name == FIXED else further_columns(options.get(name, {}))
        with single_threaded_blas():
            return self._as_asked(frame(self._term_table(term), term.labels), term, own)

    def _row_frame(self, kind: str) -> pd.DataFrame:
        with single_threaded_blas():
            table = frame(self._row_table(kind), self._row_labels(kind))
            return self._as_asked(table, kind, self._outputs.columns.get("predictor", {}))

    def _as_asked(self, table: pd.DataFrame, source: Source, own: Mapping[str, list[float]]) -> pd.DataFrame:
        """With the columns that `quantiles` and `cdf` ask for."""
        probabilities, thresholds = self._outputs.of_table(own)
        for threshold in thresholds:
            table[f"cdf{threshold:.12g}"] = 1 - self._above(source, threshold)
        return with_quantiles(table, probabilities, lambda p: self._quantiles(source, p))

    @property
    def _outputs(self) -> Outputs:
        return self._recipe.assembly.outputs

    def _source(self, table: str) -> Source:
        return _ROW_TABLES.get(table) or self._terms.get(table) or self._terms[table[2:-1]]

    def _labels(self, source: Source) -> pd.Index:
        return source.labels if isinstance(source, Term) else self._row_labels(source)

    def _row_labels(self, kind: str) -> pd.Index:
        return self._model.row_labels

    @property
    def _bytes_a_prediction(self) -> float:
        """For each row, beside the model."""
        return 0.0

    # What each engine's fit supplies.

    @cached_property
    def _simulation(self) -> Simulation:
        """Joint draws, the same each time."""
        raise NotImplementedError

    @property
    def _scores(self) -> pd.DataFrame:
        """As `pointwise.pointwise` gives them."""
        raise NotImplementedError

    @property
    def _named_marginals(self) -> Mapping[str, Marginal]:
        """Those of the free hyperparameters, and of what the components derive from them."""
        raise NotImplementedError

    def _hyper_table(self) -> Array:
        raise NotImplementedError

    def _term_table(self, term: Term) -> Array:
        raise NotImplementedError

    def _row_table(self, kind: str) -> Array:
        raise NotImplementedError

    def _marginal(self, source: Source, place: int) -> Marginal:
        raise NotImplementedError

    def _above(self, source: Source, threshold: float) -> Array:
        raise NotImplementedError

    def _risks(self, threshold: float) -> tuple[Array, Array]:
        raise NotImplementedError

    def _quantiles(self, source: Source, probabilities: Array) -> Array:
        raise NotImplementedError

    def _centre(self) -> Array:
        """The whole of theta."""
        raise NotImplementedError

    def _combined(self, combinations: Any) -> tuple[Array, Callable[[Array], Array]]:
        """The table, and the function that gives other quantiles."""
        raise NotImplementedError

    def _predicted(self, new: prediction.NewRows, kind: str, threshold: float | None, further: Array) -> pd.DataFrame:
        raise NotImplementedError

    def _some_fields(self, count: int, rng: np.random.Generator) -> tuple[Simulation, pd.DataFrame]:
        """Joint draws, and the table of their hyperparameters."""
        raise NotImplementedError

    def _draws(self, count: int, seed: Any) -> Draws:
        raise NotImplementedError

    def _batches(self, count: int, seed: Any) -> aggregation.Batches:
        raise NotImplementedError

    def _tabulated(self, values: Array) -> Array:
        """From a row for each of the draws in `_batches`."""
        raise NotImplementedError

    def _points(self) -> Points:
        raise NotImplementedError

    def _how(self) -> list[str]:
        raise NotImplementedError
