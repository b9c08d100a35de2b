"""A model as numbers, labels and names, from which its `Model` is laid out. No expression is evaluated here."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, about, held_warnings, naming_rows, rows_named, warn
from gmrfkit.formula import responses
from gmrfkit.formula.baseline import with_episodes
from gmrfkit.formula.coefficients import CoefficientPriors
from gmrfkit.formula.coordinates import is_on_a_mesh
from gmrfkit.formula.copies import Beta, link_copies
from gmrfkit.formula.fields import Field
from gmrfkit.formula.levels import centred
from gmrfkit.formula.outputs import Outputs
from gmrfkit.formula.places import Places
from gmrfkit.formula.plugins import prepare, widened_model
from gmrfkit.formula.projections import Projection, term_design
from gmrfkit.formula.structure import Reading
from gmrfkit.formula.syntax import text
from gmrfkit.formula.terms import LatentTerm
from gmrfkit.inputs.columns import as_numeric
from gmrfkit.latent.component import Component, innermost
from gmrfkit.latent.fixed import Coefficients
from gmrfkit.model.model import FIXED, Model, Response, Term
from gmrfkit.model.plugins import Plugin
from gmrfkit.priors.hyperparameters import Parametrised, Settings


@dataclass
class Decisions:
    """What was left to defaults or to the data, and is settled once the model has first been laid out.

    Each is by the name of a term or a likelihood. With these, a change of a default changes no saved fit.
    """

    fields: dict[str, Any] = field(default_factory=dict)
    plugins: dict[str, Any] = field(default_factory=dict)
    hypers: dict[str, list[Settings]] = field(default_factory=dict)
    centred: list[str] = field(default_factory=list)  # the terms that leave their level to another


@dataclass
class Assembly:
    """The fields are what a saved fit holds of its model.

    Attributes
    ----------
    outcomes, arguments
        The columns of the response; and `E`, `Ntrials`, `scale`, `weights` and `offset`, if they were given.
    link
        `control.predictor`'s: the likelihood, counted from 1, of each row that has no response.
    scaled_on
        Defaults that follow the data's scale look at this many of the first rows.
    projection
        `control.predictor`'s `A`. The `reading` then has a row for each of its columns.
    places
        Of a point process.
    """

    family: Any
    control_family: Any
    terms: list[LatentTerm]
    reading: Reading
    outcomes: dict[str, Array]
    arguments: dict[str, Array]
    priors: CoefficientPriors
    link: Array | None
    scaled_on: int
    decisions: Decisions = field(default_factory=Decisions)
    projection: Projection | None = None
    places: Places | None = None
    outputs: Outputs = field(default_factory=Outputs)

    @cached_property
    def responses(self) -> list[Response]:
        likelihoods = responses.likelihoods(self.family, self.control_family)
        if self.places or any(is_on_a_mesh(term.options.get("model")) for term in self.terms):
            likelihoods = responses.with_events(likelihoods, self.outcomes, self.arguments)
        return responses.responses(likelihoods, self.outcomes, self.arguments, self.labels)

    @property
    def labels(self) -> pd.Index:
        """Of the observations' rows."""
        return self.reading.labels if self.projection is None else self.projection.labels

    @property
    def offset(self) -> Array:
        if self.projection is None:
            return self.reading.offset
        return self.projected(self.reading.offset) + np.nan_to_num(self.arguments.get("offset", 0.0))

    def projected(self, values: Any) -> Any:
        """From the rows of the `reading` to those of the observations."""
        return values if self.projection is None else self.projection.matrix @ values

    @cached_property
    def copies(self) -> tuple[dict[str, Field], dict[str, Beta], dict[str, tuple[str, ...]]]:
        return link_copies(self.terms, self.decisions.fields)

    @cached_property
    def model(self) -> Model:
        model = self._laid_out([self.reading], self._row_response([self.reading], self.link))
        for name, owner in model.owners.items():
            self.decisions.hypers[name] = [Settings.of(hyper) for hyper in owner.hypers]
        return model

    def extended(self, new: Reading, link: Any) -> Model:
        """The fit's model with the `new` rows, unobserved, after its own, and with the nodes that they need."""
        readings = [self.reading, new]
        row_response = self._row_response(readings, link)
        with held_warnings():  # the fit has given them
            return self._laid_out(readings, row_response)

    def _laid_out(self, readings: Sequence[Reading], row_response: Array) -> Model:
        """The first reading is the fit's. A second holds rows to predict."""
        (fields, betas, products), fitted = self.copies, self.reading.terms
        wanted, components = readings[1].terms if len(readings) > 1 else {}, {}
        observed = np.concatenate([response.rows for response in self.responses])
        observed = observed if self.projection is None else np.unique(self.projection.matrix[observed].indices)
        for name, one in fields.items():
            with _naming_rows_of(one.terms, readings[-1]):
                components[name] = one.component(fitted, wanted, observed)
        for name in self.decisions.centred:
            components[name] = centred(components[name], fitted[name], self.scaled_on)
        field_of = {term.name: name for name, one in fields.items() for term in one.terms}
        owners: dict[str, Parametrised] = {response.name: response.likelihood for response in self.responses}
        terms = []
        for term in self.terms:
            if term.name in (*owners, FIXED):
                raise ModelError(f"f({term.name}) has the name of a likelihood, or of the {FIXED}. Rename the column.")
            component = components[field_of[term.name]]
            if (owner := components.get(term.name) or betas.get(term.name)) is not None:
                owners[term.name] = owner
            with _naming_rows_of([term], readings[-1]), about(term.called):
                designs = [term_design(term, reading, component, True) for reading in readings[1:]]
                design = _stacked([self._fitted_design(term, component), *designs])
            index = tuple(
                (own.codes, own.distinct) for own in (one.terms[term.name].indices["index"] for one in readings)
            )
            if self.projection is not None or "A.local" in term.options:  # no row has an index of its own
                index = ((np.zeros(len(self.labels), int), pd.Index([0])), *index[1:])
            notes = fields[term.name].notes(fitted) if term.name in fields and not wanted else ()
            labels, own = component.labels(term.index_name), products[term.name]
            own += (field_of[term.name],) * component.has_coefficient
            inner = innermost(component)
            description = ": ".join(filter(None, [term.description, inner.note * inner.follows_the_data]))
            terms.append(Term(term.name, field_of[term.name], design, labels, own, description, index, notes))
        if names := self.reading.fixed.names:
            owners[FIXED] = fixed = Coefficients(names, self.priors.means, self.priors.precisions, self.priors.defaults)
            first, *rest = (one.fixed.design for one in readings)
            terms.append(Term(FIXED, FIXED, _stacked([self.projected(first), *rest]), fixed.nodes.labels))
        if not terms:
            raise ModelError("the formula has no terms. Keep the intercept, or add one.")
        offset = np.concatenate([self.offset, *(reading.offset for reading in readings[1:])])
        labels = self.labels if len(readings) == 1 else pd.RangeIndex(len(offset))
        terms, outcomes, offset = with_episodes(self.terms, terms, self.responses, offset)
        if not any(isinstance(owner, Plugin) for owner in owners.values()):
            self._settle(owners)
            return Model(owners, terms, outcomes, offset, labels, row_response)
        if self.projection is not None:
            raise ModelError("A of control_predictor is not implemented beside a mixture or a Gaussian process.")
        model = widened_model(owners, terms, outcomes, offset, labels, row_response)
        prepare(model, self.scaled_on, self.decisions.plugins)
        self._settle(model.owners)
        return model.replaced()

    def _fitted_design(self, term: LatentTerm, component: Component) -> Sparse:
        """Points are slow to find in a mesh, so a prediction that adds no node takes the fit's own design."""
        if term.places and "model" in vars(self) and self.model.width == 1:
            known = self.model.term(term.name).design
            if known.shape[1] == component.size:
                return known
        return self.projected(term_design(term, self.reading, component, False))

    def _settle(self, owners: dict[str, Parametrised]) -> None:
        for name, settings in self.decisions.hypers.items():
            hypers = owners[name].hypers
            if [one.name for one in settings] != [hyper.name for hyper in hypers]:
                raise ModelError(f"{name} no longer has the hyperparameters that it was fitted with.")
            owners[name].adopt([one.applied_to(hyper) for one, hyper in zip(settings, hypers, strict=True)])

    def _row_response(self, readings: Sequence[Reading], link: Any) -> Array:
        """The likelihood of each row. `link` chooses it for the unobserved rows of the last reading."""
        present = [
            np.column_stack(
                [np.ones(len(one.labels), bool), *(rows.present for rows in one.terms.values()), *one.missing.values()]
            )
            for one in readings
        ]
        if self.projection is not None:
            present[0] = abs(self.projection.matrix) @ _with_values(present[0], len(self.reading.missing)) > 0
            present[1:] = [_with_values(one, len(self.reading.missing)) for one in present[1:]]
        owner, doubtful = responses.assign_rows(self.responses, np.vstack(present))
        labels = readings[-1].labels if len(readings) > 1 else self.labels
        last = np.arange(len(owner) - len(labels), len(owner))
        if link is not None:
            numbers = as_numeric(link, "link", labels)
            chosen = ~np.isnan(numbers) & ~np.isin(last, np.concatenate([response.rows for response in self.responses]))
            if not np.isin(numbers[chosen], np.arange(len(self.responses)) + 1).all():
                raise ModelError(f"link must be the number of a likelihood, from 1 to {len(self.responses)}, or NaN.")
            owner[last[chosen]], doubtful[last[chosen]] = numbers[chosen] - 1, False
        if doubtful[last].any():
            remedy = "link=number" if len(readings) > 1 else "control_predictor={'link': number}"
            warn(
                f"the terms do not show which likelihood {rows_named(labels, doubtful[last])} belong to, so the mean "
                f"is that of {self.responses[owner[last][doubtful[last]][0]].name}. Choose it with {remedy}."
            )
        return owner


@contextmanager
def _naming_rows_of(terms: Sequence[LatentTerm], reading: Reading) -> Iterator[None]:
    def columns() -> dict[str, Any]:
        return {
            text(term.nodes[role]): np.append(index.distinct.to_numpy(object), np.nan)[index.codes]
            for term in terms
            for role, index in reading.terms[term.name].indices.items()
        }

    with naming_rows(reading.labels, columns):
        yield


def _with_values(present: Array, missing: int) -> Array:
    """Its last columns mark what is `missing`. These mark what is there instead, which can be summed over rows."""
    return present ^ (np.arange(present.shape[1]) >= present.shape[1] - missing)


def _stacked(parts: list[Sparse]) -> Sparse:
    return parts[0] if len(parts) == 1 else sp.csr_array(sp.vstack(parts))
