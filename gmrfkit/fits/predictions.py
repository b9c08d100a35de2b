"""What a fit says of rows, values and places that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.fits.survival import Survival
from gmrfkit.fits.tables import Tables
from gmrfkit.formula.outputs import further_columns
from gmrfkit.inputs.options import as_choice, as_flag, as_integer, as_number
from gmrfkit.inputs.tables import Table
from gmrfkit.posterior import effects, prediction
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.marginal import PROBABILITIES
from gmrfkit.posterior.regions import read_regions
from gmrfkit.posterior.sampled.continuation import continued_fields
from gmrfkit.posterior.sampled.empirical import quantiles_of
from gmrfkit.posterior.sampled.simulation import Simulation
from gmrfkit.posterior.tables import frame, with_exceedance
from gmrfkit.runtime.memory import require_memory, within_limits
from gmrfkit.runtime.threads import single_threaded_blas

_BYTES_A_ROW = 1000.0  # for a row's part of the model that a prediction lays out


class Predictions(Tables):
    """The second layer of `Fit`."""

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
        exclude: Any = None,
        quantiles: Any = None,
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
        exclude : str or list of str, optional
            Terms of `random` that count as 0, and whose columns `newdata` may lack. Without "Subject", the prediction
            is for a typical subject; with a new label in that column, it is for any new one, and is wider.
        quantiles : list of float, optional
            Further quantiles, beside the usual three. By default those of the fit's own call.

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
        wanted = self._outputs.of_table(further_columns({"quantiles": quantiles}))[0]
        with single_threaded_blas(), within_limits():
            table = Table(newdata)
            if rows := table.count_rows(among=self._recipe.memory.columns).size:
                needed = rows * (_BYTES_A_ROW + self._bytes_a_prediction)
                require_memory(needed, f"{rows:,} rows to predict", "Take them a part at a time")
            new = prediction.new_rows(self._recipe, table, kind, given, link, context or {}, exclude)
            return self._predicted(new, kind, threshold, np.setdiff1d(wanted, PROBABILITIES))

    def effect(
        self,
        name: str,
        by: str | None = None,
        *,
        at: Any = None,
        contrast: bool | str = False,
        ratio: bool = False,
        kind: str = "mean",
        exclude: Any = None,
        quantiles: Any = None,
        link: int | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The mean response along a column of the data, through every term that uses it.

        At each value, the column is set to it in all the observed rows, and their predictions are averaged. The other
        columns keep their values. `plot("effect:<name>")` draws it.

        Parameters
        ----------
        name : str
            A column that the formula uses.
        by : str, optional
            A second one, which is set to each of its levels in turn; or, if it has many numbers, to their quartiles.
        at : list or dict, optional
            The values of `name`; by default its levels, or up to 100 values across its range. A dict has the values of
            `name` or `by`, and single values at which to hold other columns.
        contrast : bool or str
            Gives the difference between each pair of values of `name`, or of `by` if that is named here, with the
            probability that it is above 0 as `exceedance`.
        ratio : bool
            The contrasts are ratios, and `exceedance` is the probability of being above 1.
        kind : {"mean", "linear"}
        exclude, quantiles, link, context
            As for `predict`.

        Returns
        -------
        DataFrame
            A row for each value, or for each level of `by` and value. It comes from joint draws, the same each time.

        Examples
        --------
        >>> import gmrfkit as gk
        >>> fit = gk.inla("y ~ belt + s(month, cyclic=TRUE)", gk.datasets.load("vandrivers"), family="poisson")
        >>> ratio = fit.effect("belt", contrast=True, ratio=True).loc["1 / 0"]
        >>> print(f"{ratio['mean']:.2f}")
        0.54
        """
        wanted = np.setdiff1d(self._outputs.of_table(further_columns({"quantiles": quantiles}))[0], PROBABILITIES)
        kind, is_ratio = as_choice(kind, "kind", ("mean", "linear")), as_flag(ratio, "ratio")
        with single_threaded_blas(), within_limits():
            grid = effects.Grid(self._recipe, name, by, at, link, exclude)
            compared = grid.compared(contrast, is_ratio)
            values, labels = grid.averages(self._simulation, kind, context or {}), grid.labels
            if compared is not None:
                values, labels = effects.contrasts(values, labels, compared, is_ratio)
            table = frame(np.hstack([self._tabulated(values), quantiles_of(values, wanted)]), labels, wanted)
        if compared is None:
            return table
        return with_exceedance(table, (values > float(is_ratio)).mean(axis=0), float(is_ratio))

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
        exclude: Any = None,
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
                new = prediction.new_rows(self._recipe, Table(newdata), "response", given, link, context or {}, exclude)
                rng = np.random.default_rng(seed)
                simulation, hyper = self._carried_over(new, count, 5 * len(new.rows), rng)
                return replace(simulation.joint(rng, new), hyper=hyper)
        others = {"link": link, "context": context, "exclude": exclude}
        for name in [*given, *(name for name, value in others.items() if value is not None)]:
            raise ModelError(f"{name}= is for newdata. Give that.")
        each = 8.0 * (3 * (model.size + model.height) + 4 * model.rows + len(model.hypers) + 4)  # with what is passing
        require_memory(count * each, f"{count:,} draws", "Take fewer, or a part at a time with several seeds")
        with single_threaded_blas(), within_limits():
            return self._draws(count, seed)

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
        link, context : optional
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
        return with_exceedance(table, (values > as_number(threshold, "threshold")).mean(axis=0), threshold)

    def _carried_over(
        self, new: prediction.NewRows, count: int, numbers: int, rng: np.random.Generator
    ) -> tuple[Simulation, pd.DataFrame]:
        """Draws of the model that has the `new` rows, and of its hyperparameters. Each will give so many `numbers`."""
        needed = 8.0 * count * (3 * new.model.size + numbers)
        require_memory(needed, f"{count:,} draws", "Take fewer, or a part at a time with several seeds")
        own, hyper = self._some_fields(count, rng)
        return Simulation(new.model, {**own.draws, "x": continued_fields(own, new.model, rng)}, 1, new.sizes), hyper

    def _simulated(self, new: prediction.NewRows | None) -> Simulation:
        """Joint draws, carried over to the model that has the `new` rows."""
        own = self._simulation
        if new is None:
            return own
        fields = continued_fields(own, new.model, np.random.default_rng(1))
        return Simulation(new.model, {**own.draws, "x": fields}, own.chains, new.sizes)

    def _predicted_by_draws(
        self, new: prediction.NewRows, kind: str, threshold: float | None, further: Array
    ) -> pd.DataFrame:
        """Predictions from joint draws."""
        simulation = self._simulated(new)
        table = frame(simulation.table(kind, new.rows, further), simulation.labels(kind, new.labels), further)
        if threshold is None:
            return table
        rng, parts = np.random.default_rng(0), [new.rows[own] for own in simulation.chunks(len(new.rows))]
        above = [
            (simulation.outcomes(kind, rows, rng) > threshold).mean(axis=0).reshape(-1, len(rows)) for rows in parts
        ]
        return with_exceedance(table, np.hstack(above).ravel(), threshold)
