"""What every result of a sampled fit is computed from. Its values have a row for each draw, chain after chain."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Random
from gmrfkit.model.model import FIXED, Model, Response, Term
from gmrfkit.model.plugins import Plugin, Results, plugins
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.outcome_draws import event_times
from gmrfkit.posterior.prediction import NewRows
from gmrfkit.posterior.sampled.empirical import chunks, quantiles_of, tabulate
from gmrfkit.posterior.tables import frame


class Simulation:
    """A model with draws of its theta, its x, and what its plug-ins kept. `sizes` are `E` and the like, by row."""

    def __init__(self, model: Model, draws: Mapping[str, Array], chains: int, sizes: Mapping[str, Array]) -> None:
        self.model, self.draws, self.chains, self._sizes = model, draws, chains, sizes
        self.thetas, self.fields = draws["theta"], draws["x"]
        self.columns = model.responses[0].columns

    def __len__(self) -> int:
        return len(self.thetas)

    def thinned(self) -> Simulation:
        """At most 200 draws, evenly spread: enough for a rough figure."""
        return self.subset(np.arange(0, len(self), 1 + len(self) // 200))

    def subset(self, chosen: Array) -> Simulation:
        return Simulation(self.model, {name: values[chosen] for name, values in self.draws.items()}, 1, self._sizes)

    @cached_property
    def each(self) -> list[dict[str, Array]]:
        return [{name: values[number] for name, values in self.draws.items()} for number in range(len(self))]

    def chunks(self, count: int) -> list[Array]:
        """The places of `count` quantities, in runs whose draws take little memory."""
        return chunks(count, len(self))

    def summarise(self, values: Array, labels: pd.Index) -> pd.DataFrame:
        return frame(tabulate(values, self.chains), labels)

    def hyperparameters(self) -> pd.DataFrame:
        model = self.model
        found = {model.hyper_names[slot]: model.hypers[slot].scale(self.thetas[:, slot]) for slot in sorted(model.free)}
        return pd.DataFrame(found, range(len(self)))

    @cached_property
    def results(self) -> dict[str, Results]:
        return {name: plugin.results(name, self) for name, plugin in plugins(self.model).items()}

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """The plug-ins' further unknowns."""
        each = self.results.items()
        found = {f"{name}.{key}": values for name, results in each for key, values in results.parameters().items()}
        return pd.DataFrame(found, range(len(self)))

    def quantities(self, places: Array) -> Array:
        """By their places among x, and then the rows of A."""
        size, values = self.model.size, np.empty((len(self), len(places)))
        values[:, places < size] = self.fields[:, places[places < size]]
        if (places >= size).any():
            values[:, places >= size] = self.model.predictors(self.thetas, self.fields, places[places >= size] - size)
        return values

    def term(self, term: Term, places: Any = slice(None)) -> Array:
        model = self.model
        values = self.quantities(np.arange(model.size + model.height)[model.reported(term.field)][places])
        factors = model.factors(term, self.thetas)
        return (
            values if factors is None else values * np.broadcast_to(factors, (len(self), len(term.labels)))[:, places]
        )

    def predictors(self, rows: Array) -> Array:
        """With an axis before the rows' if each has several."""
        values = self.model.predictors(self.thetas, self.fields, self.model.widened(rows))
        return values if self.model.width == 1 else values.reshape(len(self), self.model.width, -1)

    def signals(self, response: Response, rows: Array, rng: Random) -> Array:
        """What the likelihood takes as its `eta` in these rows."""
        likelihood, etas = response.likelihood, self.predictors(rows)
        if isinstance(likelihood, Plugin):
            return likelihood.signals(self.model, response.name, self.each, etas, rows, rng)
        return etas

    def own_thetas(self, response: Response) -> Array:
        return self.thetas[:, self.model.slots[response.name]]

    def by_response(self, rows: Array) -> Iterator[tuple[Array, Response]]:
        """Which of the `rows` belong to each likelihood."""
        for number, response in enumerate(self.model.responses):
            if (own := self.model.row_response[rows] == number).any():
                yield own, response

    def outcomes(self, kind: str, rows: Array, rng: Random) -> Array:
        """The "linear" predictors, the "mean", or a new "response", with the columns that `labels` names."""
        if kind == "linear":
            return self.predictors(rows).reshape(len(self), -1)
        values = np.zeros((len(self), len(self.columns) or 1, len(rows)))
        for own, response in self.by_response(rows):
            likelihood = response.likelihood
            sizes = self._sizes.get(likelihood.size_argument or "", np.ones(self.model.rows))[rows]
            if kind == "response":
                values[:, 0, own & np.isnan(sizes)] = np.nan
                own = own & (sizes > 0)
            sizes, signals = sizes[own], self.signals(response, rows[own], rng)
            if kind == "mean" and likelihood.link_gives_mean:
                values[:, 0, own] = likelihood.link.inverse(signals)
                continue
            if response.episodes is not None:
                baselines = self.fields[:, self.model.nodes[response.episodes.field]]
                values[:, 0, own] = event_times(response.episodes, baselines, signals, rows[own], rng)
                continue
            if (further := self._sizes.get(likelihood.further_argument or "")) is not None:
                likelihood = likelihood.given(further[rows[own]])
            for found, signal, theta in zip(values, signals, self.own_thetas(response), strict=True):
                arguments = sizes, signal, theta
                found[:, own] = (
                    likelihood.unit_mean(*arguments) if kind == "mean" else likelihood.sample(*arguments, rng)
                )
        return values.reshape(len(self), -1)

    def labels(self, kind: str, labels: pd.Index) -> pd.Index:
        """Rows with several predictors or responses stand once for each."""
        if kind == "linear":
            names = pd.RangeIndex(1, self.model.width + 1, name="predictor")
        else:
            names = pd.Index(self.columns, name="response")
        return pd.MultiIndex.from_product([names, labels.to_flat_index()]) if len(names) > 1 else labels

    def table(self, kind: str, rows: Array, further: Any = ()) -> Array:
        """Its last columns are the quantiles at any `further` probabilities."""
        rng, parts = np.random.default_rng(0), []
        is_count = kind == "response" and all(one.likelihood.is_discrete for _, one in self.by_response(rows))
        for places in chunks(len(rows), len(self)):
            values = self.outcomes(kind, rows[places], rng)
            table = np.hstack([tabulate(values, self.chains, is_count), quantiles_of(values, further, is_count)])
            parts.append(table.reshape(-1, len(places), table.shape[1]))
        return np.concatenate(np.concatenate(parts, axis=1))

    def log_likelihoods(self, response: Response, signals: Array) -> Array:
        pairs = zip(signals, self.own_thetas(response), strict=True)
        return response.weighted(np.array([response.likelihood.log_density(response.data, *pair) for pair in pairs]))

    def joint(self, rng: Random, new: NewRows | None = None) -> Draws:
        """Of all rows, or of the `new` ones, which have no observation."""
        model = self.model
        rows, labels = (np.arange(model.rows), model.row_labels) if new is None else (new.rows, new.labels)
        terms = {term.name: pd.DataFrame(self.term(term), columns=term.labels) for term in model.terms}
        fixed = terms.pop(FIXED, pd.DataFrame(index=range(len(self))))
        linear, means, responses = (
            pd.DataFrame(self.outcomes(kind, rows, rng), columns=self.labels(kind, labels))
            for kind in ("linear", "mean", "response")
        )
        totals = np.full((len(self), len(rows)), np.nan)
        for response in model.real_responses if new is None else ():
            each = self.log_likelihoods(response, self.signals(response, response.rows, rng))
            totals[:, response.whole.rows] = np.nan_to_num(totals[:, response.whole.rows]) + response.by_subject(each)
        log_likelihood = pd.DataFrame(totals, columns=labels)
        return Draws(self.hyperparameters(), fixed, terms, linear, means, responses, log_likelihood, self.parameters)
