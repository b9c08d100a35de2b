"""The result of `gk.mcmc`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.criteria.sampled import sampled_scores
from gmrfkit.criteria.sensitivity import Points
from gmrfkit.errors import ModelError, announced, held_warnings, unknown
from gmrfkit.files import fits as files
from gmrfkit.fits.base import Fit
from gmrfkit.fits.tables import Diagnostics, Source
from gmrfkit.formula.recipe import Recipe
from gmrfkit.inputs.options import as_integer
from gmrfkit.model.blocks import Random, State
from gmrfkit.model.model import FIXED, Term
from gmrfkit.model.plugins import Panels, Results
from gmrfkit.posterior.aggregation import Batches, batch_size
from gmrfkit.posterior.combinations import read_combinations
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.marginal import Marginal
from gmrfkit.posterior.prediction import NewRows
from gmrfkit.posterior.sampled import convergence
from gmrfkit.posterior.sampled.continuation import continued_fields
from gmrfkit.posterior.sampled.empirical import chunks, marginal_of, quantiles_of, tabulate, tabulate_in_chunks
from gmrfkit.posterior.sampled.simulation import Simulation
from gmrfkit.reports import arviz_export, traces
from gmrfkit.runtime.threads import single_threaded_blas
from gmrfkit.sampling.bridge_sampling import log_evidence
from gmrfkit.sampling.chains import Sample, Schedule, unpacked
from gmrfkit.sampling.run import Settings, run
from gmrfkit.sampling.sampler import Sampler


class SampledFit(Fit):
    """Its tables are those of the draws. What needs further random numbers gets the same ones each time."""

    def __init__(self, recipe: Recipe, sample: Sample, warnings: tuple[str, ...], threads: int) -> None:
        super().__init__(recipe, Diagnostics(warnings, sample.method))
        self._sample, self._threads, self._chains = sample, threads, sample.method["chains"]
        flat = {
            name: values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
            for name, values in sample.draws.items()
        }
        self._simulation = Simulation(self._model, flat, self._chains, recipe.sizes)

    @classmethod
    def judged(cls, recipe: Recipe, sample: Sample, warnings: Sequence[str], threads: int) -> SampledFit:
        """A new fit, whose chains are checked, and whose warnings are given."""
        fit = cls(recipe, sample, (), threads)
        with single_threaded_blas():
            fit.diagnostics = Diagnostics(announced([*warnings, *convergence.warnings(fit._simulation)]), sample.method)
        return fit

    def __reduce__(self) -> tuple[Any, ...]:
        return SampledFit, (self._recipe, self._sample, self.diagnostics.warnings, self._threads)

    @property
    def mlik(self) -> float:
        """By bridge sampling. Where that is not sound it raises a `ModelError` with the reason."""
        return self._evidence[0]

    @property
    def mlik_se(self) -> float:
        """The Monte Carlo standard error of `mlik`."""
        return self._evidence[1]

    @cached_property
    def parameters(self) -> pd.DataFrame:
        with single_threaded_blas():
            draws = self._simulation.parameters
        return self._simulation.summarise(draws.to_numpy(), draws.columns) if draws.size else super().parameters

    def marginal(self, name: str, label: Any = None) -> Marginal:
        if label is None and name not in self._named_marginals and name in self.parameters.index:
            return marginal_of(self._simulation.parameters[name].to_numpy())
        return super().marginal(name, label)

    def classes(self) -> pd.DataFrame:
        """For a mixture: the probability that each row belongs to each component, numbered from 1."""
        return self._of_mixture().classes()

    def weights(self) -> pd.DataFrame:
        """For a mixture: the weight of each component in each row."""
        return self._of_mixture().weights()

    def runs(self, component: int | None = None, threshold: float = 0.5, shortest: int = 1) -> pd.DataFrame:
        """For a mixture: the stretches of rows, in the data's order, that belong to a component (by default the top).

        Each has its `first` and `last` label, its `length`, and the mean `probability`, which is above `threshold`
        in all of its rows.
        """
        return self._of_mixture().runs(component, threshold, shortest)

    def curve(self, name: str, x: Any, t: Any = None) -> pd.DataFrame:
        """g(t, x) for the name of a `gp_state` term, or f(t, x) for "observation", without their noise.

        `x` has a column for each dimension of the state; for a g with `lags`, those of the first lag, then of the next.
        `t` is in the index's own labels, and by default the last.
        """
        with single_threaded_blas():
            return self._of_function(name).curve(x, t)

    def composite(self, name: str, x: Any, t: Any = None) -> pd.DataFrame:
        """As `curve`, but of the initial state `x`: g applied at each step up to `t`, and for "observation" then f."""
        with single_threaded_blas():
            return self._of_function(name).composite(x, t)

    def update(
        self,
        newdata: Any,
        *,
        draws: int | None = None,
        warmup: int = 100,
        seed: Any = None,
        progress: Any = "auto",
        context: Mapping[str, Any] | None = None,
    ) -> SampledFit:
        """A fit of the old rows and then the new, whose chains go on from where this one's ended.

        They keep their tuning, so `warmup` can be short. Priors and grids that followed the data stay as they were.
        The last state of the new fit is the filtered one. A fit from a file needs the formula's functions in `context`.
        """
        method, old = self._sample.method, self._simulation
        count = as_integer(method["draws"] if draws is None else draws, "draws", 1)
        schedule = Schedule(count, as_integer(warmup, "warmup"), method["thin"], self._chains)

        def inherit(sampler: Sampler, chain: int, rng: Random) -> State:
            last = old.subset(np.array([(chain + 1) * method["draws"] - 1]))
            theta, x = last.thetas[0], continued_fields(last, sampler.model, rng)[0]
            extra = unpacked(self._sample.states[chain])[0].extra
            return sampler.started(State(theta, x, sampler.predictor(theta, x), schedule.warmup, extra=extra), rng)

        with held_warnings() as warnings, single_threaded_blas():
            recipe = self._recipe.appended(newdata, context or {})
            settings = Settings(schedule, seed, method["asked"], "auto", self._threads, progress=progress)
            sample = run(recipe.model, settings, inherit)
        return self.judged(recipe, sample, warnings, self._threads)

    def to_arviz(self, draws: int = 4000, seed: Any = 0) -> Any:
        return arviz_export.to_arviz(self._model, self._simulation.joint(np.random.default_rng(seed)), self._chains)

    def save(self, path: str | os.PathLike[str]) -> None:
        files.save(path, self._recipe, self._sample, self.diagnostics.warnings, {})

    @cached_property
    def _evidence(self) -> tuple[float, float]:
        with single_threaded_blas():
            return log_evidence(self._model, self._sample.draws)

    @property
    def _results(self) -> dict[str, Results]:
        return self._simulation.results

    @cached_property
    def _scores(self) -> pd.DataFrame:
        with single_threaded_blas():
            return sampled_scores(self._simulation)

    @cached_property
    def _named_marginals(self) -> Mapping[str, Marginal]:
        model, thetas = self._model, self._simulation.thetas
        found = {model.hyper_names[slot]: (thetas[:, slot], model.hypers[slot].scale) for slot in sorted(model.free)}
        for name, component in model.components.items():
            derived = component.derived(thetas[:, model.slots[name]]).items()
            found |= {f"{name}.{key}": pair for key, pair in derived if np.ptp(pair[0]) > 1e-9}
        return {name: marginal_of(values, scale) for name, (values, scale) in found.items()}

    def _offering(self, method: str) -> dict[str, Any]:
        return {name: results for name, results in self._results.items() if hasattr(results, method)}

    def _of_mixture(self) -> Any:
        if not (found := self._offering("classes")):
            raise ModelError("this is for a fit with family=gk.GaussianMixture().")
        return next(iter(found.values()))

    def _of_function(self, name: str) -> Any:
        if name not in (known := self._offering("curve")):
            raise unknown("Gaussian process", name, known) if known else ModelError("this fit has no Gaussian process.")
        return known[name]

    def _values(self, source: Source, places: Array) -> Array:
        if isinstance(source, Term):
            return self._simulation.term(source, places)
        columns, rows = np.divmod(places, self._model.rows)
        values = self._simulation.outcomes(source, rows, np.random.default_rng(0))
        return values[:, columns * len(rows) + np.arange(len(rows))]

    def _table(self, values_of: Any, count: int) -> Array:
        return tabulate_in_chunks(values_of, count, len(self._simulation), self._chains, self._threads)

    def _hyper_table(self) -> Array:
        values = self._simulation.hyperparameters().to_numpy(float)
        table = self._table(lambda places: values[:, places], values.shape[1])
        table[:, 5] = [marginal.mode for marginal in self._named_marginals.values()][: len(table)]
        return table

    def _term_table(self, term: Term) -> Array:
        return self._table(partial(self._values, term), len(term.labels))

    def _row_table(self, kind: str) -> Array:
        return self._table(partial(self._values, kind), len(self._row_labels(kind)))

    def _row_labels(self, kind: str) -> pd.Index:
        return self._simulation.labels(kind, self._model.row_labels)

    def _marginal(self, source: Source, place: int) -> Marginal:
        return marginal_of(self._values(source, np.array([place]))[:, 0])

    def _above(self, source: Source, threshold: float) -> Array:
        each = chunks(len(self._labels(source)), len(self._simulation))
        return np.concatenate([(self._values(source, places) > threshold).mean(axis=0) for places in each])

    def _risks(self, threshold: float) -> tuple[Array, Array]:
        def risks(rows: Array) -> Array:
            return np.exp(self._simulation.predictors(rows) - self._model.offset[rows])

        above = [(risks(rows) > threshold).mean(axis=0) for rows in chunks(self._model.rows, len(self._simulation))]
        return self._table(risks, self._model.rows), np.concatenate(above)

    def _quantiles(self, source: Source, probabilities: Array) -> Array:
        each = chunks(len(self._labels(source)), len(self._simulation))
        return np.vstack([quantiles_of(self._values(source, places), probabilities) for places in each])

    def _centre(self) -> Array:
        return np.median(self._simulation.thetas, axis=0)

    def _combined(self, combinations: Any) -> tuple[Array, Callable[[Array], Array]]:
        rows, quantities, weights = read_combinations(self._model, self._simulation.thetas, combinations)
        values = (weights * self._simulation.quantities(quantities)) @ (rows[:, None] == np.arange(len(combinations)))
        return tabulate(values, self._chains), partial(quantiles_of, values)

    def _predicted(self, new: NewRows, kind: str, threshold: float | None, further: Array) -> pd.DataFrame:
        return self._predicted_by_draws(new, kind, threshold, further)

    def _some_fields(self, count: int, rng: np.random.Generator) -> tuple[Simulation, pd.DataFrame]:
        total = len(self._simulation)
        some = self._simulation.subset(rng.choice(total, count, replace=count > total))
        return some, some.hyperparameters()

    def _draws(self, count: int, seed: Any) -> Draws:
        rng, total = np.random.default_rng(seed), len(self._simulation)
        return self._simulation.subset(rng.choice(total, count, replace=count > total)).joint(rng)

    def _own_panels(self, part: str | None) -> tuple[Panels, list[str]]:
        panels = traces.panels(self._simulation)
        for results in self._results.values():
            panels |= results.panels(part)
        return panels, [name for results in self._results.values() for name in results.overview]

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: table for results in self._results.values() for name, table in results.tables().items()}
        return tables | ({"parameters": self.parameters} if len(self.parameters) else {})

    def _batches(self, count: int, seed: Any) -> Batches:
        simulation, size = self._simulation, batch_size(self._model)
        return (
            (simulation.thetas[k : k + size], simulation.fields[k : k + size]) for k in range(0, len(simulation), size)
        )

    def _tabulated(self, values: Array) -> Array:
        return tabulate(values, self._chains)

    def _points(self) -> Points:
        draws, own = self._simulation.draws, self._model.nodes.get(FIXED, slice(0, 0))
        count, coefficients = len(self._simulation), draws["x"][:, own]
        return Points(np.full(count, 1 / count), draws["theta"], coefficients, np.zeros(2 * coefficients.shape[1:]))

    def _how(self) -> list[str]:
        how = "{chains} chains of {draws:,} draws, {warmup:,} sweeps of warm-up, thinned by {thin}; sampler: {sampler}"
        return [how.format(**self.diagnostics.method)]
