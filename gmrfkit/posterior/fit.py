"""The result of `gk.inla`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, unknown
from gmrfkit.formula.recipe import Recipe
from gmrfkit.laplace.engine import Approximation
from gmrfkit.likelihoods.links import LINKS
from gmrfkit.model import FIXED, Term
from gmrfkit.options import as_choice, as_number
from gmrfkit.posterior import prediction, summary
from gmrfkit.posterior.lookup import row_of
from gmrfkit.posterior.marginal import COLUMNS, Marginal
from gmrfkit.posterior.means import Outcomes
from gmrfkit.posterior.mixture import Mixtures
from gmrfkit.workers import single_threaded_blas


@dataclass(frozen=True)
class Diagnostics:
    """How a fit was made, and whether to trust it.

    Attributes
    ----------
    warnings : tuple of str
        Each doubt about the result, as it was given in a `ConvergenceWarning`.
    method : dict
        The strategies, the back end, the threads, and the numbers of integration points and evaluations.
    """

    warnings: tuple[str, ...]
    method: dict[str, str | int]

    @property
    def ok(self) -> bool:
        return not self.warnings


class LazyTables(Mapping[str, pd.DataFrame]):
    """Tables by name, each computed when first asked for."""

    def __init__(self, names: list[str], compute: Callable[[str], pd.DataFrame]) -> None:
        self._tables: dict[str, pd.DataFrame | None] = dict.fromkeys(names)
        self._compute = compute

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            raise KeyError(str(unknown("term", name, self._tables)))
        if self._tables[name] is None:
            self._tables[name] = self._compute(name)
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"<tables of the terms {list(self._tables)}>"


class Fit:
    """A fitted model. Every table has the columns mean, sd, q0.025, q0.5, q0.975 and mode.

    Attributes
    ----------
    mlik : float
        The log marginal likelihood.
    diagnostics : Diagnostics
        `diagnostics.ok` is false if the fit gave a warning, and `diagnostics.warnings` has the texts.
    """

    def __init__(self, recipe: Recipe, approximation: Approximation, warnings: tuple[str, ...], threads: int) -> None:
        self._recipe, self._model, self._approximation, self._threads = recipe, recipe.model, approximation, threads
        self._terms = {term.name: term for term in self._model.terms}
        self.mlik = approximation.log_evidence
        self.diagnostics = Diagnostics(warnings, approximation.method)

    @cached_property
    def fixed(self) -> pd.DataFrame:
        """A row for each coefficient."""
        return self._term_table(FIXED) if FIXED in self._terms else _frame(np.empty((0, 6)), pd.Index([], dtype=object))

    @cached_property
    def hyper(self) -> pd.DataFrame:
        """A row for each hyperparameter that is not fixed, on the user's scale."""
        rows = [marginal._row() for marginal in self._hyper_marginals.values()]
        return _frame(np.reshape(rows, (-1, 6)), pd.Index(list(self._hyper_marginals), dtype=None if rows else object))

    @cached_property
    def random(self) -> Mapping[str, pd.DataFrame]:
        """A table for each `f()` term, with a row for each node."""
        return LazyTables([name for name in self._terms if name != FIXED], self._term_table)

    @cached_property
    def linear_predictor(self) -> pd.DataFrame:
        """A row for each row of the data. It includes the offset, and not log(E)."""
        return _frame(self._predictor_table.copy(), self._model.row_labels)

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """The mean of each row's response, per unit of `E` or `Ntrials`."""
        table = self._predictor_table.copy()
        with single_threaded_blas():
            for rows, outcomes in self._outcomes(np.arange(len(table))):
                table[rows] = outcomes.mean_table(self._threads, table[rows])
        return _frame(table, self._model.row_labels)

    def predict(
        self,
        newdata: Any,
        kind: str = "mean",
        *,
        E: Any = None,
        Ntrials: Any = None,
        scale: Any = None,
        offset: Any = None,
        link: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The posterior for new rows: new covariates, times beyond the data, or new levels of an `iid` term.

        Parameters
        ----------
        newdata : DataFrame or mapping
            The columns that the right-hand side of the formula uses.
        kind : {"mean", "linear", "response"}
            The mean as in `fitted`, the linear predictor, or a new observation with its noise.
        E, Ntrials, scale, offset : str or array, optional
            For the new rows. If the fit had a column's name, that column of `newdata` is the default.
        link : int, optional
            With several likelihoods, the number of the one to predict, from 1. By default the terms tell.
        context : mapping, optional
            Further names for the formula.

        Returns
        -------
        DataFrame
            A row for each row of `newdata`, with its index.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> data = gk.datasets.load("vandrivers")
        >>> fit = gk.inla('y ~ belt + f(year, model="rw1", prior="pc.prec")', data, family="poisson")
        >>> fit.predict({"year": [1985, 1990], "belt": [1, 1]}, kind="response")[["q0.025", "q0.975"]]
           q0.025  q0.975
        0     1.0    10.0
        1     1.0    12.0
        """
        given = {
            name: value
            for name, value in {"E": E, "Ntrials": Ntrials, "scale": scale, "offset": offset}.items()
            if value is not None
        }
        kind = as_choice(kind, "kind", prediction.KINDS)
        with single_threaded_blas():
            return _frame(
                *prediction.predict(
                    self._recipe, self._approximation, newdata, kind, given, link, context or {}, self._threads
                )
            )

    def relative_risk(self, threshold: float = 1.0) -> pd.DataFrame:
        """Each row's risk relative to its expected count, whether that was given as `E` or as an offset.

        The table has the further column `exceedance`, the probability that the risk is above `threshold`.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> data, germany = gk.datasets.load("oral"), gk.datasets.load_graph("germany")
        >>> fit = gk.inla('Y ~ f(region, model="bym2", graph=germany)', data, family="poisson", E="E")
        >>> int((fit.relative_risk(1.2)["exceedance"] > 0.8).sum())
        27
        """
        if any(response.likelihood.link.name != "log" for response in self._model.responses):
            raise ModelError("relative risks need a log link. For other models, use fitted and exceedance().")
        if not as_number(threshold, "threshold") > 0:
            raise ModelError(f"threshold is a ratio of risks, and must be above 0, not {threshold}.")
        risks = self._predictors.plus(-self._model.offset[: self._model.rows])
        with single_threaded_blas():
            table = _frame(risks.table(LINKS["log"], self._threads), self._model.row_labels)
            return table.assign(exceedance=risks.exceedance(np.log(threshold)))

    def exceedance(self, threshold: float, of: str = "fitted") -> pd.Series:
        """The probability that each row of a table is above `threshold`.

        `of` is "fitted", "linear_predictor", "fixed" or the name of an `f()` term.
        """
        threshold, term = as_number(threshold, "threshold"), self._terms.get(FIXED if of == "fixed" else of)
        if term is not None:
            return pd.Series(self._mixtures_of(term).exceedance(threshold), term.labels, name="exceedance")
        if of not in self._tabled:
            raise unknown("table", of, [*self._tabled, *["fixed"] * (FIXED in self._terms)])
        result = np.empty(self._model.rows)
        for rows, outcomes in self._outcomes(np.arange(len(result))):
            mixtures, link = outcomes.means() if of == "fitted" else (outcomes.predictors, LINKS["identity"])
            with np.errstate(divide="ignore"):
                result[rows] = mixtures.exceedance(
                    float(link.forward(np.clip(threshold, *link.inverse(np.array([-np.inf, np.inf])))))
                )
        return pd.Series(result, self._model.row_labels, name="exceedance")

    def marginal(self, name: str, label: Any = None) -> Marginal:
        """One posterior density.

        Parameters
        ----------
        name : str
            A row of `fixed` or `hyper`; or an `f()` term, "linear_predictor" or "fitted", with a `label`.
            ``"region[12]"`` is short for ``"region", 12``.
        label : optional
            A label in the index of that table.
        """
        if label is None:
            if name in self._hyper_marginals:
                return self._hyper_marginals[name]
            if name in (derived := self._approximation.derived_densities):
                return Marginal._tabulate(*derived[name][:2]).transform(derived[name][2])
            if FIXED in self._terms and name in (names := self._terms[FIXED].labels):
                return self._mixtures_of(self._terms[FIXED]).marginal(names.get_loc(name))
            if isinstance(name, str) and name.endswith("]") and name.partition("[")[0] in self._tabled:
                name, _, label = name[:-1].partition("[")
        if name not in self._tabled:
            if name in self._model.hyper_names:
                raise ModelError(f"{name} is fixed, so it has no posterior density.")
            raise unknown(
                "quantity",
                name,
                [*self.fixed.index, *self._hyper_marginals, *self._approximation.derived_densities, *self._tabled],
            )
        if name in self.random:
            return self._mixtures_of(self._terms[name]).marginal(row_of(self._terms[name].labels, label, name))
        row = row_of(self._model.row_labels, label, name)
        if name == "linear_predictor":
            return self._predictors.marginal(row)
        ((_, outcomes),) = self._outcomes(np.array([row]))
        mixtures, link = outcomes.means()
        return mixtures.marginal(0).transform(link.inverse)

    def summary(self) -> summary.Summary:
        """The model, the priors in force, the main tables and any warnings. Print it, or show it in a notebook."""
        model, method = self._model, self.diagnostics.method
        how = (
            "no free hyperparameters"
            if method["int_strategy"] == "none"
            else "{int_strategy} integration on {points} points"
        )
        how = f"{{strategy}} marginals, {how}, {{backend}} back end".format(**method)
        return summary.Summary.of([
            ("Model", [" ".join(self._recipe.specification.formula.split()), *summary.describe_data(model)]),
            ("Fixed effects", self.fixed),
            ("Random effects", summary.describe_terms(model)),
            ("Hyperparameters", self.hyper),
            ("Priors", summary.describe_priors(model)),
            ("Fit", [f"log marginal likelihood {self.mlik:.2f}", how]),
            ("Warnings", self.diagnostics.warnings),
        ])  # fmt: skip

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _tabled(self) -> list[str]:
        return [*self.random, "linear_predictor", "fitted"]

    @cached_property
    def _mixtures(self) -> Mixtures:
        return Mixtures.of(self._approximation)

    def _outcomes(self, rows: Array) -> Iterator[tuple[Array, Outcomes]]:
        """These rows, likelihood by likelihood."""
        model = self._model
        for number, response in enumerate(model.responses):
            if len(own := rows[model.row_response[rows] == number]):
                predictors = self._predictors if len(own) == model.rows else self._predictors[own]
                sizes = self._recipe.sizes.get(response.likelihood.size_argument or "", np.ones(model.rows))[own]
                yield (
                    own,
                    Outcomes(
                        response.likelihood,
                        predictors,
                        sizes,
                        self._approximation.thetas[:, model.slots[response.name]],
                    ),
                )

    @property
    def _predictors(self) -> Mixtures:
        return self._mixtures[self._model.predictor]

    @cached_property
    def _predictor_table(self) -> Array:
        with single_threaded_blas():
            return self._predictors.table(threads=self._threads)

    @cached_property
    def _hyper_marginals(self) -> dict[str, Marginal]:
        model, densities = self._model, sorted(self._approximation.hyper_densities.items())
        return {
            model.hyper_names[slot]: Marginal._tabulate(*density).transform(model.hypers[slot].scale)
            for slot, density in densities
        }

    def _mixtures_of(self, term: Term) -> Mixtures:
        model, thetas = self._model, self._approximation.thetas
        mixtures = self._mixtures[model.reported(term.field)]
        if (factors := model.components[term.field].report_factors(thetas[:, model.slots[term.field]])) is not None:
            mixtures = mixtures.times(factors)
        return mixtures.times(model.beta(term.betas, thetas)[:, None]) if term.betas else mixtures

    def _term_table(self, name: str) -> pd.DataFrame:
        with single_threaded_blas():
            return _frame(self._mixtures_of(self._terms[name]).table(threads=self._threads), self._terms[name].labels)


def _frame(table: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(table, index, COLUMNS, copy=False)
