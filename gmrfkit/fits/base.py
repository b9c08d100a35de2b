"""The face that both kinds of fit have. To their tables and predictions it adds criteria, summaries and plots."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.criteria import pointwise
from gmrfkit.criteria.sensitivity import sensitivity
from gmrfkit.errors import ModelError, some, unknown
from gmrfkit.fits.predictions import Predictions
from gmrfkit.fits.survival import Survival
from gmrfkit.inputs.options import as_choice, as_integer, as_number
from gmrfkit.latent.matern import mesh_field
from gmrfkit.meshes.mesh import Mesh
from gmrfkit.model.identification import identify
from gmrfkit.model.plugins import Panels, plugins
from gmrfkit.model.system import System
from gmrfkit.posterior import aggregation
from gmrfkit.posterior.combinations import in_our_terms
from gmrfkit.posterior.tables import frame, with_exceedance, with_quantiles
from gmrfkit.reports import plots, responses, summary
from gmrfkit.runtime.memory import within_limits
from gmrfkit.runtime.threads import single_threaded_blas

_MOST_SHOWN = 30  # linear combinations, in a summary


class Fit(Predictions):
    """A fitted model. Every table has the columns mean, sd, q0.025, q0.5, q0.975 and mode.

    Those of a sampled fit also have ess_bulk, ess_tail and r_hat.

    Attributes
    ----------
    diagnostics : Diagnostics
        `diagnostics.ok` is false if the fit gave a warning, and `diagnostics.warnings` has the texts.
    """

    @cached_property
    def lincomb(self) -> pd.DataFrame:
        """A row for each combination in the call's `lincomb=`."""
        if not (wanted := self._outputs.lincomb):
            raise ModelError("the call had no lincomb=. For combinations after a fit, use linear_combinations().")
        return self.linear_combinations(in_our_terms(self._model, wanted))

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
        raise ModelError("refit_cpo is for fits by gk.inla. For a sampled fit, set a row's response to NaN, and refit.")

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
        raise ModelError(
            "group_cv is for fits by gk.inla. For a sampled fit, set a group's response to NaN, and refit."
        )

    def curve(self, name: str, x: Any, t: Any = None) -> pd.DataFrame:
        """The unknown function of a Gaussian-process component, at each `x`."""
        raise ModelError("curve is for the Gaussian processes of a fit by gk.mcmc.")

    def mesh(self, term: str | None = None) -> Mesh:
        """The mesh of a term, which need not be named if there is only one."""
        fields = {name: mesh_field(self._model.components[one.field]) for name, one in self._terms.items()}
        meshes = {name: field.mesh for name, field in fields.items() if field is not None}
        places = self._recipe.assembly.places
        if not meshes and not (places and places.mesh):
            raise ModelError("this fit has no term on a mesh.")
        if term is not None and term not in meshes:
            raise unknown("term on a mesh", term, meshes)
        if term is None and len({id(one) for one in meshes.values()}) > 1:
            raise ModelError(f"this fit has several meshes. Name the term: {some(meshes)}.")
        return meshes[term] if term else next(iter(meshes.values()), None) or places.mesh  # type: ignore[union-attr, return-value]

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
            table, quantiles = self._combined(combinations)
            labels = pd.Index(list(combinations), tupleize_cols=False)
            return with_quantiles(frame(table, labels), self._outputs.of_table({})[0], quantiles)

    def sensitivity(self) -> pd.DataFrame:
        """A row for each proper prior: the `prior` itself, whether it is in `conflict` with the data, and its pull.

        The further columns are the coefficients and the hyperparameters (on their internal scales). Each has how
        far the posterior mean moves, in posterior sds, for each unit of the power to which the prior is raised. To
        first order, that is how far the prior has moved it from where a flat one would leave it.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla("y ~ belt", gk.datasets.load("vandrivers"), family="poisson", control_fixed={"prec": 10})
        >>> print(f"{fit.sensitivity().loc['belt', 'belt']:.1f}")
        0.5
        """
        model = self._model
        ends = self.hyper.loc[[model.hyper_names[slot] for slot in model.free], ["q0.025", "q0.975"]].to_numpy()
        with single_threaded_blas(), np.errstate(divide="ignore"):
            intervals = [model.hypers[slot].scale.internal(own) for slot, own in zip(model.free, ends, strict=True)]
            system = None if plugins(model) else System(model, identify(model, quiet=True))
            return sensitivity(model, self._points(), system, np.reshape(intervals, (-1, 2)).T)

    def to_arviz(self, draws: int = 4000, seed: Any = 0) -> Any:
        """With the groups that ArviZ's summaries, plots, `loo` and `compare` need.

        A Laplace fit gives this many independent `draws`, and a sampled fit its own chains.
        """
        raise NotImplementedError

    def plot(self, what: str | None = None, *, part: str | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw on `ax`, or on a new figure, and return the axes.

        Parameters
        ----------
        what : str, optional
            By default the coefficients, the `scales`, the terms and the checks, as an array of axes. Or one of:

            - "fit": the data, with the fitted mean and its 95% band;
            - "forecast": the same, continued over `newdata`, with the band of a new observation;
            - `"effect:<column>"`: what `effect` gives;
            - a term of `random`, with 95% bands;
            - a row of `fixed`, `scales` or `hyper`, for its marginal and its prior; or "fixed" for all of those;
            - "pit" or "residuals", the leave-one-out checks;
            - "survival": the curves, over Kaplan and Meier's;
            - for a sampled fit, "trace", `"trace:<name>"`, "classes", `"curve:<name>"` or `"composite:<name>"`.
        part : str, optional
            The state or part of a term that has several. By default the first; random slopes are all shown.
        ax : Axes or array of Axes, optional
        **options
            The arguments of `effect` or of `survival`. "fit" and "forecast" take `x`, the column to draw along; `by`,
            the column whose levels get a line each; and `link`. By default the terms tell. "forecast" needs `newdata`,
            and takes the arguments of `predict`.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla('flow ~ f(year, model="rw1")', gk.datasets.load("nile"), priors="scaled")
        >>> fit.plot("forecast", newdata={"year": range(1971, 1991)}).get_xlabel()
        'year'
        """
        panels, shown = self._own_panels(part)
        places = [k for k, response in enumerate(self._model.responses, 1) if response.likelihood.is_survival]
        if not isinstance(what, str | None):
            raise ModelError(f"what must be the name of one plot, not a {type(what).__name__}.")
        if what == "survival" or (what is None and len(places) == 1 and not options):

            def draw(ax: Any) -> None:
                with single_threaded_blas(), within_limits():
                    asked.plot(times, ax)

            times = options.pop("times", None)
            with single_threaded_blas(), within_limits():
                asked = Survival(self._recipe, self._simulated, **options)
            panels, shown = {**panels, "survival": draw}, [*shown, "survival"]
        elif what is not None and (options or what not in plots.names(self, panels)):
            panels = {**panels, **responses.panels(self, what, options)}
        elif options:
            raise ModelError(f"{next(iter(options))}= is no argument of the overview. Name the plot that it is for.")
        return plots.plot(self, what, part, ax, panels, shown)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns that it used, to one file that `gk.load` opens."""
        raise NotImplementedError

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
        with single_threaded_blas():
            table, above = self._risks(threshold)
        return with_exceedance(frame(table, self._model.row_labels), above, threshold)

    def aggregate(
        self,
        by: Any = None,
        weights: Any = None,
        *,
        of: str = "fitted",
        threshold: float | None = None,
        n: int = 1000,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """The weighted mean over each group of rows, such as a province's risk or a year's, from joint draws.

        Parameters
        ----------
        by : str, array or list of them, optional
            A label for each row, or a column of them that the formula uses. By default all rows are one group.
        weights : str or array, optional
            Such as the population. By default the expected counts or the trials, if the fit has any.
        of : {"fitted", "relative_risk", "linear_predictor"}
        threshold : float, optional
            Adds the column `exceedance`, the probability that the mean is above it.
        n : int
            How many draws a fit by `inla` makes. A sampled fit uses its own.
        seed : int
            Of those draws.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla("y ~ belt + (1 | month)", gk.datasets.load("vandrivers"), family="poisson")
        >>> fit.aggregate("belt")["mean"].round().tolist()
        [10.0, 5.0]
        """
        of = as_choice(of, "of", aggregation.QUANTITIES)
        bound = None if threshold is None else as_number(threshold, "threshold")
        averages, groups = aggregation.averaging(self._recipe, by, weights, of)
        with single_threaded_blas(), within_limits():
            values = aggregation.group_means(self._recipe, self._batches(as_integer(n, "n", 2), seed), averages, of)
        table = frame(self._tabulated(values), groups)
        return table if bound is None else with_exceedance(table, (values > bound).mean(axis=0), bound)

    def variance_shares(self, n: int = 1000, seed: Any = 0) -> pd.DataFrame:
        """Each term's variance over the observed rows, as a share of the sum of those variances, from joint draws.

        The coefficients count as one term. An offset and the observations' own noise do not count. With several
        likelihoods, each has its own shares. `n` and `seed` are as for `aggregate`.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla("y ~ belt + (1 | month)", gk.datasets.load("vandrivers"), family="poisson")
        >>> list(fit.variance_shares().index)
        ['month', 'fixed effects']
        """
        with single_threaded_blas(), within_limits():
            values, labels = aggregation.variance_shares(self._model, self._batches(as_integer(n, "n", 2), seed))
        return frame(self._tabulated(values), labels)

    def summary(self) -> summary.Summary:
        """The model, the priors in force, the main tables and any warnings. Print it, or show it in a notebook."""
        model = self._model
        is_short = any(term.follows_the_data for term in self._recipe.assembly.terms)
        in_r_inlas_terms = not is_short and not self.hyper.index.isin(self.scales.index).all()
        return summary.Summary.of([
            ("Model", [" ".join(self._recipe.formula.split()), *summary.describe_data(model)]),
            ("Fixed effects", self.fixed),
            ("Random effects", summary.describe_terms(model)),
            ("Levels", summary.describe_levels(self._recipe.assembly.decisions.centred)),
            ("Graphs", summary.describe_graphs(model)),
            ("Meshes", summary.describe_meshes(model)),
            ("Standard deviations and other hyperparameters", self.scales),
            ("Hyperparameters", self.hyper if in_r_inlas_terms else ()),
            ("Further parameters", self.parameters),
            ("Linear combinations", self.lincomb if 0 < len(self._outputs.lincomb) <= _MOST_SHOWN else ()),
            ("Priors", summary.describe_priors(model)),
            ("Fit", self._how()),
            ("Without effect here", [", ".join(self._outputs.idle)] if self._outputs.idle else ()),
            ("Warnings", self.diagnostics.warnings),
        ])  # fmt: skip

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _pointwise(self, name: str) -> Array:
        return pointwise.by_row(self._model, self._scores[name]).to_numpy()

    def _own_panels(self, part: str | None) -> tuple[Panels, list[str]]:
        """Further panels, and those of them that the overview shows."""
        return {}, []

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        return {}
