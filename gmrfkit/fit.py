"""The result of `gk.inla`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.criteria import pointwise
from gmrfkit.criteria.groups import correlated_groups, given_groups, group_scores
from gmrfkit.criteria.refit import refitted
from gmrfkit.errors import ModelError, unknown
from gmrfkit.files import fits as files
from gmrfkit.likelihoods.links import LINKS
from gmrfkit.model import FIXED
from gmrfkit.options import as_choice, as_integer, as_number
from gmrfkit.posterior import export, plots, prediction, summary
from gmrfkit.posterior.combinations import combine
from gmrfkit.posterior.draws import Draws, draw
from gmrfkit.posterior.lookup import row_of
from gmrfkit.posterior.marginal import COLUMNS, Marginal
from gmrfkit.posterior.posterior import Posterior
from gmrfkit.progress import Progress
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

    def __init__(self, posterior: Posterior, warnings: tuple[str, ...], refits: files.Refits | None = None) -> None:
        self._posterior, self._model, self._terms = posterior, posterior.model, posterior.terms
        self._refits = dict(refits or {})
        self.mlik = posterior.approximation.log_evidence
        self.diagnostics = Diagnostics(warnings, posterior.approximation.method)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._posterior, self.diagnostics.warnings, self._refits)

    @cached_property
    def fixed(self) -> pd.DataFrame:
        """A row for each coefficient."""
        return self._term_table(FIXED) if FIXED in self._terms else _frame(np.empty((0, 6)), pd.Index([], dtype=object))

    @cached_property
    def hyper(self) -> pd.DataFrame:
        """A row for each hyperparameter that is not fixed, on the user's scale."""
        rows = [marginal._row() for marginal in self._posterior.hyper_marginals.values()]
        return _frame(
            np.reshape(rows, (-1, 6)), pd.Index(list(self._posterior.hyper_marginals), dtype=None if rows else object)
        )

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
            for rows, outcomes in self._posterior.outcomes(np.arange(len(table))):
                table[rows] = outcomes.mean_table(self._posterior.threads, table[rows])
        return _frame(table, self._model.row_labels)

    @cached_property
    def dic(self) -> pointwise.Criterion:
        """The deviance information criterion. Faked observations do not count, here or in `waic` and `cpo`."""
        return pointwise.criterion(self._model, self._scores, "dic")

    @cached_property
    def waic(self) -> pointwise.Criterion:
        """Watanabe's information criterion."""
        return pointwise.criterion(self._model, self._scores, "waic")

    @property
    def cpo(self) -> pd.DataFrame:
        """For each row, given all the others: the density `cpo` of its observation, and `pit` = P(Y <= y).

        `flagged` marks values that the approximation cannot be trusted for. `refit_cpo` recomputes them.
        """
        return pointwise.leave_one_out(self._model, self._scores)

    def refit_cpo(self, rows: Any = None) -> pd.DataFrame:
        """Recompute leave-one-out values by a real fit without each row. `cpo` is updated, and returned.

        `rows` are labels of rows, or "all"; by default they are the flagged ones.
        """
        model, scores = self._model, self._scores
        chosen = scores["flagged"].to_numpy() > 0 if rows is None else np.ones(len(scores), bool)
        if rows is not None and not (isinstance(rows, str) and rows == "all"):
            places = [
                row_of(model.row_labels, label, "cpo")
                for label in (rows if pd.api.types.is_list_like(rows) else [rows])
            ]
            chosen = scores.index.get_level_values(1).isin(places)
        responses = {response.name: response for response in model.responses}
        with single_threaded_blas(), closing(Progress("auto")) as progress:
            progress.stage("refitting", int(chosen.sum()))
            for name, row in scores.index[chosen]:
                self._refits[name, int(row)] = refitted(
                    model, self._posterior.approximation, responses[name], row, self._posterior.threads
                )
                progress.step()
        del self._scores
        return self.cpo

    def group_cv(self, groups: Any = None, *, levels: int = 3) -> pd.DataFrame:
        """Leave-group-out cross-validation: each row is predicted without its whole group, and without refits.

        Parameters
        ----------
        groups : str, array or list of lists, optional
            A label for each row, or a column of them that the formula uses; or for each row, the places (from 0)
            of the rows to leave out with it.
        levels : int
            Without `groups`, a row's group is the rows whose linear predictors have the `levels` highest
            posterior correlations with its own, counting its own 1.

        Returns
        -------
        DataFrame
            The predictive density `cpo`, the group's `size`, and `flagged`. The score is the sum of log(cpo).
        """
        posterior, model = self._posterior, self._model
        observed = np.unique(np.concatenate([response.rows for response in model.real_responses]))
        if isinstance(groups, str):
            if groups not in (columns := posterior.recipe.record.columns):
                raise ModelError(
                    f"the fit has no column {groups!r}, since the formula does not use it. Pass its values."
                )
            groups = columns[groups]
        with single_threaded_blas():
            if groups is None:
                found = correlated_groups(
                    posterior.system, posterior.approximation, observed, as_integer(levels, "levels", 1)
                )
            else:
                found = given_groups(groups, model.rows, observed)
            return group_scores(posterior.system, posterior.approximation, found)

    def sample(self, n: int = 1000, seed: Any = None) -> Draws:
        """Joint draws of the hyperparameters, the field, the predictor and new observations.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla("y ~ belt", gk.datasets.load("vandrivers"), family="poisson")
        >>> fit.sample(500, seed=1).response.shape
        (500, 192)
        """
        with single_threaded_blas():
            return draw(self._posterior, as_integer(n, "n", 1), seed)

    def linear_combinations(self, combinations: Mapping[Any, Mapping[str, Any]]) -> pd.DataFrame:
        """A row for each named combination, with the exact covariances between its parts.

        A combination maps a coefficient to its weight; and a term, "fixed" or "linear_predictor" to a dict of
        weights by label, or to a weight for each row of its table.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla('y ~ belt + f(year, model="rw1")', gk.datasets.load("vandrivers"), family="poisson")
        >>> change = fit.linear_combinations({"1984 - 1969": {"belt": 1, "year": {1984: 1, 1969: -1}}})
        >>> bool(change.loc["1984 - 1969", "q0.975"] < 0)
        True
        """
        with single_threaded_blas():
            return _frame(
                combine(self._posterior, combinations).table(), pd.Index(list(combinations), tupleize_cols=False)
            )

    def to_arviz(self, draws: int = 4000, seed: Any = 0) -> Any:
        """Independent draws for ArviZ, with the groups that its summaries, plots, `loo` and `compare` need."""
        count = as_integer(draws, "draws", export.CHAINS)
        return export.to_arviz(self._posterior, self.sample(count - count % export.CHAINS, seed))

    def plot(self, what: str | None = None, *, part: str | None = None, ax: Any = None) -> Any:
        """Draw on `ax`, or on a new figure, and return the axes.

        Parameters
        ----------
        what : str, optional
            An `f()` term, for its effect with 95% bands; a coefficient or hyperparameter, for its marginal and its
            prior; "fixed"; or the checks "pit" and "residuals". By default all of them, as an array of axes.
        part : str, optional
            The state or part of a term that has several. By default the first.
        ax : Axes or array of Axes, optional
        """
        return plots.plot(self, what, part, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns that it used, to one file that `gk.load` opens."""
        files.save(path, self._posterior, self.diagnostics.warnings, self._refits)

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
                    self._posterior.recipe,
                    self._posterior.approximation,
                    newdata,
                    kind,
                    given,
                    link,
                    context or {},
                    self._posterior.threads,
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
        risks = self._posterior.predictors.plus(-self._model.offset[: self._model.rows])
        with single_threaded_blas():
            table = _frame(risks.table(LINKS["log"], self._posterior.threads), self._model.row_labels)
            return table.assign(exceedance=risks.exceedance(np.log(threshold)))

    def exceedance(self, threshold: float, of: str = "fitted") -> pd.Series:
        """The probability that each row of a table is above `threshold`.

        `of` is "fitted", "linear_predictor", "fixed" or the name of an `f()` term.
        """
        threshold, term = as_number(threshold, "threshold"), self._terms.get(FIXED if of == "fixed" else of)
        if term is not None:
            return pd.Series(self._posterior.mixtures_of(term).exceedance(threshold), term.labels, name="exceedance")
        if of not in self._tabled:
            raise unknown("table", of, [*self._tabled, *["fixed"] * (FIXED in self._terms)])
        result = np.empty(self._model.rows)
        for rows, outcomes in self._posterior.outcomes(np.arange(len(result))):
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
            if name in self._posterior.hyper_marginals:
                return self._posterior.hyper_marginals[name]
            if name in (derived := self._posterior.approximation.derived_densities):
                return Marginal._tabulate(*derived[name][:2]).transform(derived[name][2])
            if FIXED in self._terms and name in (names := self._terms[FIXED].labels):
                return self._posterior.mixtures_of(self._terms[FIXED]).marginal(names.get_loc(name))
            if isinstance(name, str) and name.endswith("]") and name.partition("[")[0] in self._tabled:
                name, _, label = name[:-1].partition("[")
        if name not in self._tabled:
            if name in self._model.hyper_names:
                raise ModelError(f"{name} is fixed, so it has no posterior density.")
            raise unknown(
                "quantity",
                name,
                [
                    *self.fixed.index,
                    *self._posterior.hyper_marginals,
                    *self._posterior.approximation.derived_densities,
                    *self._tabled,
                ],
            )
        if name in self.random:
            return self._posterior.mixtures_of(self._terms[name]).marginal(
                row_of(self._terms[name].labels, label, name)
            )
        row = row_of(self._model.row_labels, label, name)
        if name == "linear_predictor":
            return self._posterior.predictors.marginal(row)
        ((_, outcomes),) = self._posterior.outcomes(np.array([row]))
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
            ("Model", [" ".join(self._posterior.recipe.specification.formula.split()), *summary.describe_data(model)]),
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
    def _predictor_table(self) -> Array:
        with single_threaded_blas():
            return self._posterior.predictors.table(threads=self._posterior.threads)

    @cached_property
    def _scores(self) -> pd.DataFrame:
        with single_threaded_blas():
            scores = pointwise.pointwise(self._model, self._posterior.approximation, self._posterior.threads)
        for observation, (log_cpo, pit) in self._refits.items():
            scores.loc[observation, ["log_cpo", "pit", "flagged"]] = log_cpo, pit, float(np.isnan(log_cpo))
        return scores

    def _pointwise(self, name: str) -> Array:
        return pointwise.by_row(self._model, self._scores[name]).to_numpy()

    def _term_table(self, name: str) -> pd.DataFrame:
        with single_threaded_blas():
            return _frame(
                self._posterior.mixtures_of(self._terms[name]).table(threads=self._posterior.threads),
                self._terms[name].labels,
            )


def _frame(table: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(table, index, COLUMNS, copy=False)
