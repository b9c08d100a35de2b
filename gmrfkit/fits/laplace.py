"""The result of `gk.inla`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.criteria import pointwise
from gmrfkit.criteria.clusters import cluster_gains
from gmrfkit.criteria.groups import correlated_groups, given_groups, group_scores
from gmrfkit.criteria.refit import refitted
from gmrfkit.criteria.sensitivity import Points
from gmrfkit.errors import ModelError
from gmrfkit.files import fits as files
from gmrfkit.fits.base import Fit
from gmrfkit.fits.tables import Diagnostics, Source
from gmrfkit.inputs.options import as_integer
from gmrfkit.inputs.tables import aligned
from gmrfkit.laplace.extension import revisit
from gmrfkit.latent.precision import selection
from gmrfkit.likelihoods.links import LINKS
from gmrfkit.model.model import FIXED, Term
from gmrfkit.posterior import prediction
from gmrfkit.posterior.aggregation import Batches, batch_size
from gmrfkit.posterior.approximate.combinations import combine
from gmrfkit.posterior.approximate.draws import draw, draw_fields, in_batches, plain_draws
from gmrfkit.posterior.approximate.posterior import Posterior
from gmrfkit.posterior.approximate.prediction import predict
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.lookup import row_of
from gmrfkit.posterior.marginal import Marginal
from gmrfkit.posterior.sampled.empirical import tabulate
from gmrfkit.posterior.sampled.simulation import Simulation
from gmrfkit.posterior.tables import frame, with_exceedance
from gmrfkit.reports import arviz_export
from gmrfkit.runtime.progress import Progress
from gmrfkit.runtime.threads import single_threaded_blas
from gmrfkit.sampling.diagnostics import DIAGNOSTICS

_CHAINS = 4  # the draws are independent; they are dealt into chains because ArviZ's diagnostics expect several


class LaplaceFit(Fit):
    """Its marginals are mixtures over the points at which the hyperparameters were integrated out."""

    def __init__(self, posterior: Posterior, warnings: tuple[str, ...], refits: files.Refits | None = None) -> None:
        super().__init__(posterior.recipe, Diagnostics(warnings, posterior.approximation.method))
        self._posterior, self._refits = posterior, dict(refits or {})

    def __reduce__(self) -> tuple[Any, ...]:
        return LaplaceFit, (self._posterior, self.diagnostics.warnings, self._refits)

    @property
    def mlik(self) -> float:
        return self._posterior.approximation.log_evidence

    def refit_cpo(self, rows: Any = None) -> pd.DataFrame:
        model, scores = self._model, self._scores
        chosen = scores["flagged"].to_numpy() > 0 if rows is None else np.ones(len(scores), bool)
        if rows is not None and not (isinstance(rows, str) and rows == "all"):
            places = [
                row_of(model.row_labels, label, "cpo")
                for label in (rows if pd.api.types.is_list_like(rows) else [rows])
            ]
            chosen = scores.index.get_level_values(1).isin(places)
        with single_threaded_blas(), closing(Progress("auto")) as progress:
            progress.stage("refitting", int(chosen.sum()))
            for name, row in scores.index[chosen]:
                self._refits[name, int(row)] = refitted(
                    model, self._posterior.approximation, model.response(name), row, self._posterior.threads
                )
                progress.step()
        del self._scores
        return self.cpo

    def group_cv(self, groups: Any = None, *, levels: int = 3) -> pd.DataFrame:
        posterior, model = self._posterior, self._model
        observed = np.unique(np.concatenate([response.whole.rows for response in model.real_responses]))
        if isinstance(groups, str):
            if groups not in (columns := posterior.recipe.memory.columns):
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
                found = given_groups(aligned(groups, model.row_labels, "groups"), model.rows, observed)
            return group_scores(posterior.system, posterior.approximation, found)

    def to_arviz(self, draws: int = 4000, seed: Any = 0) -> Any:
        count = as_integer(draws, "draws", _CHAINS)
        return arviz_export.to_arviz(self._model, self.sample(count - count % _CHAINS, seed), _CHAINS)

    def save(self, path: str | os.PathLike[str]) -> None:
        files.save(path, self._recipe, self._posterior.approximation, self.diagnostics.warnings, self._refits)

    @cached_property
    def _predictor_table(self) -> Array:
        with single_threaded_blas():
            return self._posterior.predictors.table(threads=self._posterior.threads)

    @cached_property
    def _scores(self) -> pd.DataFrame:
        with single_threaded_blas():
            posterior, fitted = self._posterior, self._posterior.approximation
            gains = cluster_gains(posterior.system, fitted) if fitted.clusters else None
            scores = pointwise.pointwise(self._model, fitted, posterior.threads, gains, lambda: posterior.system)
        for observation, (log_cpo, pit) in self._refits.items():
            scores.loc[observation, ["log_cpo", "pit", "flagged"]] = log_cpo, pit, float(np.isnan(log_cpo))
        return scores

    @cached_property
    def _named_marginals(self) -> Mapping[str, Marginal]:
        derived = self._posterior.approximation.derived_densities.items()
        found = {name: Marginal._tabulate(grid, density).transform(scale) for name, (grid, density, scale) in derived}
        return self._posterior.hyper_marginals | found

    @property
    def _bytes_a_prediction(self) -> float:
        return 48.0 * len(self._posterior.approximation.weights)

    def _hyper_table(self) -> Array:
        return np.reshape([marginal._row() for marginal in self._posterior.hyper_marginals.values()], (-1, 6))

    def _term_table(self, term: Term) -> Array:
        return self._posterior.mixtures_of(term).table(threads=self._posterior.threads)

    def _row_table(self, kind: str) -> Array:
        table = self._predictor_table.copy()
        for rows, outcomes in self._posterior.outcomes(np.arange(len(table))) if kind == "mean" else ():
            table[rows] = outcomes.mean_table(self._posterior.threads, table[rows])
        return table

    def _marginal(self, source: Source, place: int) -> Marginal:
        if isinstance(source, Term):
            return self._posterior.mixtures_of(source).marginal(place)
        if source == "linear":
            return self._posterior.predictors.marginal(place)
        ((_, outcomes),) = self._posterior.outcomes(np.array([place]))
        mixtures, link = outcomes.means()
        return mixtures.marginal(0).transform(link.inverse)

    def _above(self, source: Source, threshold: float) -> Array:
        if isinstance(source, Term):
            return self._posterior.mixtures_of(source).exceedance(threshold)
        result = np.empty(self._model.rows)
        for rows, outcomes in self._posterior.outcomes(np.arange(len(result))):
            mixtures, link = outcomes.means() if source == "mean" else (outcomes.predictors, LINKS["identity"])
            with np.errstate(divide="ignore"):
                bound = link.forward(np.clip(threshold, *link.inverse(np.array([-np.inf, np.inf]))))
                result[rows] = mixtures.exceedance(float(bound))
        return result

    def _risks(self, threshold: float) -> tuple[Array, Array]:
        risks = self._posterior.predictors.plus(-self._model.offset[: self._model.rows])
        return risks.table(LINKS["log"], self._posterior.threads), risks.exceedance(np.log(threshold))

    def _quantiles(self, source: Source, probabilities: Array) -> Array:
        if isinstance(source, Term):
            return self._posterior.mixtures_of(source).quantiles(probabilities)
        found = np.empty((self._model.rows, len(probabilities)))
        for rows, outcomes in self._posterior.outcomes(np.arange(len(found))):
            mixtures, link = outcomes.means() if source == "mean" else (outcomes.predictors, LINKS["identity"])
            found[rows] = mixtures.quantiles(probabilities, link)
        return found

    def _centre(self) -> Array:
        return self._posterior.approximation.mode

    def _combined(self, combinations: Any) -> tuple[Array, Callable[[Array], Array]]:
        mixtures = combine(self._posterior, combinations)
        return mixtures.table(), mixtures.quantiles

    @cached_property
    def _simulation(self) -> Simulation:
        return Simulation(self._model, plain_draws(self._posterior), 1, self._recipe.sizes)

    def _predicted(self, new: prediction.NewRows, kind: str, threshold: float | None, further: Array) -> pd.DataFrame:
        if kind == "response" and any(new.model.responses[k].episodes for k in set(new.model.row_response[new.rows])):
            drawn = self._predicted_by_draws(new, kind, threshold, further)  # it needs the baseline too
            return drawn.drop(columns=DIAGNOSTICS)
        values, above = predict(new, self._posterior.approximation, kind, self._posterior.threads, threshold, further)
        table = frame(values, new.labels, further)
        return table if above is None or threshold is None else with_exceedance(table, above, threshold)

    def _some_fields(self, count: int, rng: np.random.Generator) -> tuple[Simulation, pd.DataFrame]:
        thetas, fields, hyper = draw_fields(self._posterior, count, rng)
        return Simulation(self._model, {"theta": thetas, "x": fields}, 1, self._recipe.sizes), hyper

    def _draws(self, count: int, seed: Any) -> Draws:
        return draw(self._posterior, count, seed)

    def _batches(self, count: int, seed: Any) -> Batches:
        return in_batches(self._posterior, count, seed, batch_size(self._model))

    def _tabulated(self, values: Array) -> Array:
        return tabulate(values, 1)[:, :6]

    def _points(self) -> Points:
        model, fitted = self._model, self._posterior.approximation
        if fitted.method["int_strategy"] == "eb":
            raise ModelError('sensitivity needs the hyperparameters integrated out. Fit without int_strategy="eb".')
        own = np.arange(model.size)[model.nodes.get(FIXED, slice(0, 0))]
        covariance = np.zeros((len(own), len(own)))
        if len(own):  # with the correlations at the mode
            factor = revisit(self._posterior.system, fitted, int(fitted.weights.argmax()))[1]
            covariance = factor.solve(selection(own, model.size).T.toarray())[own]
            widening = np.sqrt(fitted.weights @ fitted.sds[:, own] ** 2 / covariance.diagonal())
            covariance *= np.outer(widening, widening)
        return Points(fitted.weights, fitted.thetas, fitted.means[:, own], covariance)

    def _how(self) -> list[str]:
        method = self.diagnostics.method
        is_fixed = method["int_strategy"] == "none"
        how = "no free hyperparameters" if is_fixed else "{int_strategy} integration on {points} points"
        how = f"{{strategy}} marginals, {how}, {{backend}} back end".format(**method)
        lacks = f' (strategy="corrected" would add about {method["mlik lacks"]})' if "mlik lacks" in method else ""
        return [f"log marginal likelihood {self.mlik:.2f}{lacks}", how]
