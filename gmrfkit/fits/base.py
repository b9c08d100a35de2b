"""The face that both kinds of fit have."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.criteria import pointwise
from gmrfkit.criteria.sensitivity import Points, sensitivity
from gmrfkit.errors import ModelError, some, unknown
from gmrfkit.fits.survival import Survival
from gmrfkit.formula.outputs import Outputs, further_columns
from gmrfkit.formula.recipe import Recipe
from gmrfkit.inputs.options import as_choice, as_integer, as_number
from gmrfkit.inputs.tables import Table
from gmrfkit.latent.matern import mesh_field
from gmrfkit.meshes.mesh import Mesh
from gmrfkit.model.identification import identify
from gmrfkit.model.model import FIXED, Term
from gmrfkit.model.plugins import Panels, plugins
from gmrfkit.model.system import System
from gmrfkit.posterior import aggregation, prediction
from gmrfkit.posterior.combinations import in_our_terms
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.lookup import row_of
from gmrfkit.posterior.marginal import Marginal
from gmrfkit.posterior.regions import read_regions
from gmrfkit.posterior.sampled.continuation import continued_fields
from gmrfkit.posterior.sampled.simulation import Simulation
from gmrfkit.posterior.scales import scale_marginals
from gmrfkit.posterior.tables import LazyTables, frame, with_quantiles
from gmrfkit.reports import plots, summary
from gmrfkit.runtime.memory import require_memory, within_limits
from gmrfkit.runtime.threads import single_threaded_blas

_BYTES_A_ROW = 1000.0  # for a row's part of the model that a prediction lays out
_MOST_SHOWN = 30  # linear combinations, in a summary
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


class Fit:
    """A fitted model. Every table has the columns mean, sd, q0.025, q0.5, q0.975 and mode.

    Those of a sampled fit also have ess_bulk, ess_tail and r_hat.

    Attributes
    ----------
    diagnostics : Diagnostics
        `diagnostics.ok` is false if the fit gave a warning, and `diagnostics.warnings` has the texts.
    """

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
    def lincomb(self) -> pd.DataFrame:
        """A row for each combination in the call's `lincomb=`."""
        if not (wanted := self._outputs.lincomb):
            raise ModelError("the call had no lincomb=. For combinations after a fit, use linear_combinations().")
        return self.linear_combinations(in_our_terms(self._model, wanted))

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

    def sample(
        self,
        n: int = 1000,
        seed: Any = None,
        *,
        newdata: Any = None,
        E: Any = None,
        Ntrials: Any = None,
        scale: Any = None,
        offset: Any = None,
        link: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> Draws:
        """Joint draws of the hyperparameters, the field, the predictor and new observations.

        With `newdata` they are at its rows, and not the fit's, so that totals and contrasts have their intervals. The
        arguments after it are those of `predict`.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla("y ~ belt", gk.datasets.load("vandrivers"), family="poisson")
        >>> fit.sample(500, seed=1).response.shape
        (500, 192)
        """
        count, model = as_integer(n, "n", 1), self._model
        given = {"E": E, "Ntrials": Ntrials, "scale": scale, "offset": offset}
        given = {name: value for name, value in given.items() if value is not None}
        if newdata is not None:
            with single_threaded_blas(), within_limits():
                new = prediction.new_rows(self._recipe, Table(newdata), "response", given, link, context or {})
                rng = np.random.default_rng(seed)
                simulation, hyper = self._carried_over(new, count, 5 * len(new.rows), rng)
                return replace(simulation.joint(rng, new), hyper=hyper)
        if given or link is not None or context is not None:
            raise ModelError(
                f"{next(iter(given), 'link' if context is None else 'context')}= is for newdata. Give that."
            )
        each = 8.0 * (3 * (model.size + model.height) + 4 * model.rows + len(model.hypers) + 4)  # with what is passing
        require_memory(count * each, f"{count:,} draws", "Take fewer, or a part at a time with several seeds")
        with single_threaded_blas(), within_limits():
            return self._draws(count, seed)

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

    def average(self, regions: Any, kind: str = "mean", **options: Any) -> pd.DataFrame:
        """The posterior of the mean over each of some polygons, from joint draws.

        Parameters
        ----------
        regions : polygon, list of polygons or GeoDataFrame
            The further columns of a GeoDataFrame, such as a day, hold throughout their row's polygon.
        kind : {"mean", "linear"}
            What is averaged, as in `predict`.
        covariates : optional
            Those that vary within a polygon, as `PointProcess` takes them. A dict may also have single values.
        threshold : float, optional
            Adds the column `exceedance`.
        draws, seed : int
            By default 2,000 and 0.
        link, context
            As for `predict`.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla('log(zinc) ~ f(x, y, model="matern")', gk.datasets.load("meuse"))
        >>> print(f"{fit.average([[179, 330], [180, 330], [180, 331], [179, 331]]).loc[0, 'mean']:.1f}")
        5.6
        """
        return self._over(regions, as_choice(kind, "kind", ("mean", "linear")), False, **options)

    def total(self, regions: Any, **options: Any) -> pd.DataFrame:
        """As `average`, but the integral of the mean. For a point process, that is the expected count in each region.

        Areas are in the square of the coordinates' unit, and in square km on the sphere.
        """
        return self._over(regions, "mean", True, **options)

    def _over(
        self,
        regions: Any,
        kind: str,
        is_total: bool,
        *,
        covariates: Any = None,
        threshold: float | None = None,
        draws: int = 2000,
        seed: Any = 0,
        link: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        count, rng = as_integer(draws, "draws", 2), np.random.default_rng(seed)
        if self._model.width > 1:
            raise ModelError("regions are not implemented for a model with several predictors in a row.")
        with single_threaded_blas(), within_limits():
            rows, areas, labels = read_regions(self._recipe, regions, covariates)
            new = prediction.new_rows(self._recipe, Table(rows), kind, {}, link, context or {})
            simulation, columns = self._carried_over(new, count, len(labels), rng)[0], areas.tocsc()
            parts = simulation.chunks(len(new.rows))
            values = np.zeros((count, len(labels)))
            for own in parts:
                values += simulation.outcomes(kind, new.rows[own], rng) @ columns[:, own].T
            values = values if is_total else values / areas.sum(axis=1)
            table = simulation.summarise(values, labels).iloc[:, :6]
        if threshold is None:
            return table
        return table.assign(exceedance=(values > as_number(threshold, "threshold")).mean(axis=0))

    def _carried_over(
        self, new: prediction.NewRows, count: int, numbers: int, rng: np.random.Generator
    ) -> tuple[Simulation, pd.DataFrame]:
        """Draws of the model that has the `new` rows, and of its hyperparameters. Each will give so many `numbers`."""
        needed = 8.0 * count * (3 * new.model.size + numbers)
        require_memory(needed, f"{count:,} draws", "Take fewer, or a part at a time with several seeds")
        own, hyper = self._some_fields(count, rng)
        return Simulation(new.model, {**own.draws, "x": continued_fields(own, new.model, rng)}, 1, new.sizes), hyper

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

    def plot(self, what: str | None = None, *, part: str | None = None, ax: Any = None, **curves: Any) -> Any:
        """Draw on `ax`, or on a new figure, and return the axes.

        Parameters
        ----------
        what : str, optional
            An `f()` term, for its effect with 95% bands; a coefficient or hyperparameter, for its marginal and its
            prior; "fixed"; or the checks "pit" and "residuals". By default all of them, as an array of axes.
            A sampled fit also has "trace", "trace:<name>", "classes", and for a process "curve:<name>" and
            "composite:<name>". A survival model has "survival": its curves, over Kaplan and Meier's.
        part : str, optional
            The state or part of a term that has several. By default the first.
        ax : Axes or array of Axes, optional
        **curves
            For "survival", the arguments of `survival`.
        """
        panels, shown = self._own_panels(part)
        places = [k for k, response in enumerate(self._model.responses, 1) if response.likelihood.is_survival]
        if curves and what != "survival":
            raise ModelError(f'{next(iter(curves))}= is an argument of plot("survival") only. Leave it out.')
        if what == "survival" or (what is None and len(places) == 1):

            def draw(ax: Any) -> None:
                with single_threaded_blas(), within_limits():
                    asked.plot(times, ax)

            times = curves.pop("times", None)
            with single_threaded_blas(), within_limits():
                asked = Survival(self._recipe, self._simulated, **curves)
            panels, shown = {**panels, "survival": draw}, [*shown, "survival"]
        return plots.plot(self, what, part, ax, panels, shown)

    def survival(
        self,
        newdata: Any = None,
        times: Any = None,
        kind: str = "curve",
        *,
        by: Any = None,
        start: float | None = None,
        offset: Any = None,
        link: int | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The probability of surviving each time, or the median time, with 95% bands. `plot("survival")` draws it.

        Parameters
        ----------
        newdata : DataFrame or mapping, optional
            A curve for each of its rows. Without it, the average of the curves of the fit's own subjects.
        times : array, optional
            By default, even steps to the end of the follow-up.
        kind : {"curve", "median"}
        by : str or array, optional
            An average for each value of this column of the fit's data.
        start : float, optional
            The curves are for those alive at this time. By default 0; for averages, when each group has had an entry.
        offset, context
            As for `predict`.
        link : int, optional
            With several survival likelihoods, the number of the one that is meant, from 1.

        Returns
        -------
        DataFrame
            With mean, sd, q0.025, q0.5 and q0.975. Curves are indexed by row or group, and time; averages have the
            data's own curve as `kaplan_meier`. Medians have `beyond`, the probability of lying after the follow-up.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla("inla.surv(time, status) ~ female", gk.datasets.load("lung"), family="weibullsurv")
        >>> fit.survival({"female": [0, 1]}, kind="median")["q0.5"].round(1).tolist()
        [0.7, 1.1]
        """
        is_median = as_choice(kind, "kind", ("curve", "median")) == "median"
        if is_median and times is not None:
            raise ModelError('times= is for kind="curve". Leave it out.')
        with single_threaded_blas(), within_limits():
            asked = Survival(
                self._recipe, self._simulated, newdata, by=by, start=start, offset=offset, link=link, context=context
            )
            return asked.medians() if is_median else asked.curves(times)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns that it used, to one file that `gk.load` opens."""
        raise NotImplementedError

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
        threshold: float | None = None,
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
        threshold : float, optional
            Adds the column `exceedance`, the probability that the mean or the linear predictor is above it.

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
        given = {"E": E, "Ntrials": Ntrials, "scale": scale, "offset": offset}
        given = {name: value for name, value in given.items() if value is not None}
        kind = as_choice(kind, "kind", prediction.KINDS)
        if threshold is not None and kind == "response":
            raise ModelError("threshold= is for the mean or the linear predictor. For responses, use sample(newdata=).")
        threshold = None if threshold is None else as_number(threshold, "threshold")
        with single_threaded_blas(), within_limits():
            table = Table(newdata)
            if rows := table.count_rows(among=self._recipe.memory.columns).size:
                needed = rows * (_BYTES_A_ROW + self._bytes_a_prediction)
                require_memory(needed, f"{rows:,} rows to predict", "Take them a part at a time")
            return self._predicted(
                prediction.new_rows(self._recipe, table, kind, given, link, context or {}), kind, threshold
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
        with single_threaded_blas():
            table, above = self._risks(threshold)
        return frame(table, self._model.row_labels).assign(exceedance=above)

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
        n, seed : int
            For the draws of a fit by `inla`. A sampled fit uses its own.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla('y ~ belt + f(month, model="iid")', gk.datasets.load("vandrivers"), family="poisson")
        >>> fit.aggregate("belt")["mean"].round().tolist()
        [10.0, 5.0]
        """
        of = as_choice(of, "of", aggregation.QUANTITIES)
        bound = None if threshold is None else as_number(threshold, "threshold")
        averages, groups = aggregation.averaging(self._recipe, by, weights, of)
        with single_threaded_blas(), within_limits():
            values = aggregation.group_means(self._recipe, self._batches(as_integer(n, "n", 2), seed), averages, of)
        table = frame(self._tabulated(values), groups)
        return table if bound is None else table.assign(exceedance=(values > bound).mean(axis=0))

    def variance_shares(self, n: int = 1000, seed: Any = 0) -> pd.DataFrame:
        """Each term's variance over the observed rows, as a share of the sum of those variances, from joint draws.

        The coefficients count as one term. An offset and the observations' own noise do not count. With several
        likelihoods, each has its own shares. `n` and `seed` are as for `aggregate`.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla('y ~ belt + f(month, model="iid")', gk.datasets.load("vandrivers"), family="poisson")
        >>> list(fit.variance_shares().index)
        ['month', 'fixed effects']
        """
        with single_threaded_blas(), within_limits():
            values, labels = aggregation.variance_shares(self._model, self._batches(as_integer(n, "n", 2), seed))
        return frame(self._tabulated(values), labels)

    def exceedance(self, threshold: float, of: str = "fitted") -> pd.Series:
        """The probability that each row of a table is above `threshold`.

        `of` is "fitted", "linear_predictor", "fixed" or the name of an `f()` term.
        """
        if of not in (known := [*self._tabled, *["fixed"] * (FIXED in self._terms)]):
            raise unknown("table", of, known)
        threshold, source = as_number(threshold, "threshold"), self._source(FIXED if of == "fixed" else of)
        return pd.Series(self._above(source, threshold), self._labels(source), name="exceedance")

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
                "quantity", name, [*self.fixed.index, *self._named_marginals, *self.parameters.index, *self._tabled]
            )
        source = self._source(name)
        return self._marginal(source, row_of(self._labels(source), label, name))

    def summary(self) -> summary.Summary:
        """The model, the priors in force, the main tables and any warnings. Print it, or show it in a notebook."""
        model = self._model
        return summary.Summary.of([
            ("Model", [" ".join(self._recipe.formula.split()), *summary.describe_data(model)]),
            ("Fixed effects", self.fixed),
            ("Random effects", summary.describe_terms(model)),
            ("Levels", summary.describe_levels(self._recipe.assembly.decisions.centred)),
            ("Graphs", summary.describe_graphs(model)),
            ("Meshes", summary.describe_meshes(model)),
            ("Hyperparameters", self.hyper),
            ("Standard deviations and correlations", self.scales[~self.scales.index.isin(self.hyper.index)]),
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

    @property
    def _tabled(self) -> list[str]:
        """A term that is called like another table goes by f(name)."""
        return [*(f"f({name})" if name in (*_ROW_TABLES, "fixed") else name for name in self.random), *_ROW_TABLES]

    def _simulated(self, new: prediction.NewRows | None) -> Simulation:
        """Joint draws, carried over to the model that has the `new` rows."""
        own: Simulation = self._simulation  # type: ignore[attr-defined]
        if new is None:
            return own
        fields = continued_fields(own, new.model, np.random.default_rng(1))
        return Simulation(new.model, {**own.draws, "x": fields}, own.chains, new.sizes)

    def _predicted_by_draws(self, new: prediction.NewRows, kind: str, threshold: float | None) -> pd.DataFrame:
        """Predictions from joint draws."""
        simulation = self._simulated(new)
        table = frame(simulation.table(kind, new.rows), simulation.labels(kind, new.labels))
        if threshold is None:
            return table
        rng, parts = np.random.default_rng(0), [new.rows[own] for own in simulation.chunks(len(new.rows))]
        above = [
            (simulation.outcomes(kind, rows, rng) > threshold).mean(axis=0).reshape(-1, len(rows)) for rows in parts
        ]
        return table.assign(exceedance=np.hstack(above).ravel())

    def _pointwise(self, name: str) -> Array:
        return pointwise.by_row(self._model, self._scores[name]).to_numpy()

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

    def _own_panels(self, part: str | None) -> tuple[Panels, list[str]]:
        """Further panels, and those of them that the overview shows."""
        return {}, []

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    # What each engine's fit supplies.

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

    def _predicted(self, new: prediction.NewRows, kind: str, threshold: float | None = None) -> pd.DataFrame:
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
