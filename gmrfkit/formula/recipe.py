"""A formula bound to its data, from which the model is assembled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, about, rows_named, some, warn
from gmrfkit.formula import responses
from gmrfkit.formula.copies import link_copies
from gmrfkit.formula.fixed import Columns, FixedEffects, coefficient_priors
from gmrfkit.formula.plugins import prepared, widened_model
from gmrfkit.formula.scope import Record, Scope
from gmrfkit.formula.syntax import Call, Name, Node, Operation, addends, names_in, parse, text
from gmrfkit.formula.terms import LatentTerm, Rows
from gmrfkit.inputs.columns import Table, as_numeric
from gmrfkit.inputs.options import as_number, as_options
from gmrfkit.latent.fixed import Coefficients
from gmrfkit.model.model import FIXED, Model, Term
from gmrfkit.model.plugins import Plugin
from gmrfkit.priors.hyperparameters import Parametrised


@dataclass(frozen=True)
class Specification:
    """The arguments that define a model, whichever engine fits it.

    `by_row` holds those of `E`, `Ntrials`, `scale`, `weights` and `offset` that were given, and `link` is
    `control.predictor`'s: the likelihood, counted from 1, of each row that has no response. Defaults that
    follow the data's scale look at the first `scaled_on` rows, or at all.
    """

    formula: str
    family: Any = "gaussian"
    by_row: Mapping[str, Any] = field(default_factory=dict)
    control_family: Any = None
    control_fixed: Any = None
    link: Any = None
    scaled_on: int | None = None


@dataclass(frozen=True)
class Reading:
    """The right-hand side of a formula, evaluated on one table."""

    labels: pd.Index
    fixed: Columns
    terms: dict[str, Rows]
    offset: Array
    missing: dict[str, Array]  # the rows in which each covariate, weight or offset is NaN


class Recipe:
    """Reads a formula and checks it against the data. `model` is the result."""

    def __init__(
        self, specification: Specification, data: Any, outer: Sequence[Mapping[str, Any]], replay: Record | None = None
    ) -> None:
        self.likelihoods = responses.likelihoods(specification.family, specification.control_family)
        self._sealed = replay is not None
        scope = Scope(Table(data, replay and replay.labels), outer, sealed=self._sealed, replay=replay)
        left, right = _sides(specification.formula)
        columns, labels = responses.response_columns(left, scope)
        self._sort_terms(_expand_dot(addends(right), left, scope), scope)
        self._fields, self._betas, self._products = link_copies(self._latent)

        by_row = {key: responses.row_argument(value, key, scope, labels) for key, value in specification.by_row.items()}
        given = {key: value if np.ndim(value) == 0 else by_row[key] for key, value in specification.by_row.items()}
        self.specification = replace(specification, by_row=given)
        self.sizes = {key: by_row[key] for key in responses.SIZES if key in by_row}
        self.responses = responses.responses(self.likelihoods, columns, by_row, labels)
        self.reading = self._read(scope, labels, by_row.get("offset"))
        self._refuse_missing(self.reading)
        # A column that came from outside the data belongs to the fit's rows, and not to those of a prediction.
        self._borrowed = {
            name: value
            for name, value in scope.record.borrowed.items()
            if callable(value) or _length(value) != len(labels)
        }
        self._states, self.record = scope.states, scope.record
        # A replay does not read the columns that went into the user's functions, but an update will.
        used = replay.columns if replay else self.record.columns
        self.record.columns = {name: used[name] for name in scope.table if name in used}
        self._coefficients = self._fixed_component()
        self.model = self._assemble([self.reading], self._row_response([self.reading], specification.link))

    @classmethod
    def replayed(cls, specification: Specification, record: Record) -> Recipe:
        return cls(specification, record.columns, [record.borrowed], record)

    def read(
        self, data: Any, by_row: Mapping[str, Any], context: Mapping[str, Any]
    ) -> tuple[Reading, dict[str, Array]]:
        """New rows, coded as the fit's were, and their values of the arguments in `by_row`."""
        table = Table(data)
        labels = (
            table.labels
            if table.labels is not None
            else pd.RangeIndex(max((_length(value) for value in table.values()), default=0))
        )
        if not len(labels):
            raise ModelError("newdata has no rows.")
        scope = Scope(table, [{**self._borrowed, **context}], self._states, self._sealed)
        values = {key: responses.row_argument(value, key, scope, labels) for key, value in by_row.items()}
        reading = self._read(scope, labels, values.get("offset"))
        if len(self.responses) == 1:
            self._refuse_missing(reading)
        return reading, values

    def extended(self, new: Reading, link: Any) -> Model:
        """The fit's model with the `new` rows, unobserved, after its own, and with the nodes that they need."""
        readings = [self.reading, new]
        return self._assemble(readings, self._row_response(readings, link))

    def _sort_terms(self, parts: list[tuple[str, Node]], scope: Scope) -> None:
        self._offsets: list[Node] = []
        terms: list[LatentTerm] = []
        rest = []
        for sign, node in parts:
            if not (isinstance(node, Call) and node.function in ("f", "offset")):
                rest.append((sign, node))
            elif sign == "-":
                raise ModelError(
                    f"{node.function}() cannot be subtracted. Add it, with a minus on its weights or inside it."
                )
            elif node.function == "f":
                terms.append(LatentTerm(node, scope, [term.name for term in terms]))
            elif len(node.arguments) != 1 or node.keywords:
                raise ModelError(f"{text(node)} must have one argument.")
            else:
                self._offsets.append(node.arguments[0])
        for term in terms:
            for likelihood in self.likelihoods.values():
                if isinstance(likelihood, Plugin):
                    term.options = {**likelihood.term_defaults.get(term.model.lower(), {}), **term.options}
        self._fixed = FixedEffects(rest)
        self._linear = [term for term in terms if term.is_linear]
        self._latent = [term for term in terms if not term.is_linear]

    def _read(self, scope: Scope, labels: pd.Index, offset: Array | None) -> Reading:
        fixed = self._fixed.columns(scope, labels)
        missing = dict(fixed.missing)
        for term in self._linear:
            with about(f"f({term.name})"):
                column = term.numbers("index", scope, labels) * term.numbers("weights", scope, labels)
            missing[term.name] = np.isnan(column)
            joined = sp.hstack([fixed.design, sp.csr_array(np.nan_to_num(column)[:, None])], format="csr")
            fixed = Columns([*fixed.names, term.name], joined, missing)
        terms = {term.name: term.rows(scope, labels) for term in self._latent}
        missing |= {
            f"{term.multipliers}, in f({term.name}),": terms[term.name].incomplete
            for term in self._latent
            if term.multipliers
        }
        offsets = {f"offset({text(node)})": scope.evaluate(node) for node in self._offsets}
        total = np.zeros(len(labels))
        for name, value in (offsets if offset is None else offsets | {"offset": offset}).items():
            column = as_numeric(value, name, labels)
            missing[name] = np.isnan(column)
            total += np.nan_to_num(column)
        return Reading(labels, fixed, terms, total, missing)

    def _refuse_missing(self, reading: Reading) -> None:
        """With several likelihoods, NaN marks the rows of those to which a covariate does not belong."""
        for name, lost in reading.missing.items():
            if len(self.responses) == 1 and lost.any():
                raise ModelError(
                    f"{name} is missing (NaN) in {rows_named(reading.labels, lost)}. Drop those rows or impute the "
                    "values; or fill in 0 if the term does not belong in them."
                )
            for response in self.responses if lost.any() else ():
                if (own := lost[response.rows]).any() and not own.all() and response.data.y.any():
                    warn(
                        f"{name} is missing in some rows of the {response.name} likelihood, but not in all, and counts "
                        f"as 0 in {rows_named(response.data.labels, own)}. If that is meant, fill in 0."
                    )

    def _fixed_component(self) -> Coefficients:
        names = self.reading.fixed.names
        if twice := {name for name in names if names.count(name) > 1}:
            raise ModelError(f"{some(twice)} is in the formula twice as a linear effect. Keep one.")
        means, precisions = coefficient_priors(names, self.specification.control_fixed)
        for likelihood in self.likelihoods.values():
            if isinstance(likelihood, Plugin) and "Intercept" in names:
                at = names.index("Intercept")
                precisions[at] = precisions[at] or likelihood.intercept_precision
        for term in self._linear:
            with about(f"f({term.name})"):
                options = as_options(term.options, "a linear term", ("model", "mean.linear", "prec.linear"))
                if extra := set(term.nodes) - {"index", "weights"}:
                    raise ModelError(f"a linear term takes no {extra.pop()}.")
                at = names.index(term.name)
                means[at] = as_number(options.get("mean.linear", means[at]), "mean.linear")
                precisions[at] = as_number(options.get("prec.linear", precisions[at]), "prec.linear", 0)
        return Coefficients(names, means, precisions)

    def _assemble(self, readings: Sequence[Reading], row_response: Array) -> Model:
        """The first reading is the fit's. A second holds rows to predict."""
        wanted = readings[1].terms if len(readings) > 1 else {}
        components = {name: field.component(self.reading.terms, wanted) for name, field in self._fields.items()}
        field_of = {term.name: name for name, field in self._fields.items() for term in field.terms}
        owners: dict[str, Parametrised] = dict(self.likelihoods)
        terms = []
        for term in self._latent:
            if term.name in owners:
                raise ModelError(f"f({term.name}) has the name of a likelihood. Rename the column.")
            component = components[field_of[term.name]]
            if (owner := components.get(term.name) or self._betas.get(term.name)) is not None:
                owners[term.name] = owner
            with about(f"f({term.name})"):
                design = _stacked([reading.terms[term.name].design(component) for reading in readings])
            labels = component.labels(term.index_name)
            index = tuple(
                (own.codes, own.distinct) for own in (one.terms[term.name].indices["index"] for one in readings)
            )
            products = self._products[term.name]
            terms.append(Term(term.name, field_of[term.name], design, labels, products, term.description, index))
        if self._coefficients.size:
            owners[FIXED] = self._coefficients
            design = _stacked([reading.fixed.design for reading in readings])
            terms.append(Term(FIXED, FIXED, design, self._coefficients.nodes.labels))
        if not terms:
            raise ModelError("the formula has no terms. Keep the intercept, or add one.")
        offset = np.concatenate([reading.offset for reading in readings])
        labels = self.reading.labels if len(readings) == 1 else pd.RangeIndex(len(offset))
        if not any(isinstance(owner, Plugin) for owner in owners.values()):
            return Model(owners, terms, self.responses, offset, labels, row_response)
        model = widened_model(owners, terms, self.responses, offset, labels, row_response)
        return prepared(model, self.specification.scaled_on or len(self.reading.labels))

    def _row_response(self, readings: Sequence[Reading], link: Any) -> Array:
        """The likelihood of each row. `link` chooses it for the unobserved rows of the last reading."""
        present = [
            np.column_stack(
                [np.ones(len(one.labels), bool), *(rows.present for rows in one.terms.values()), *one.missing.values()]
            )
            for one in readings
        ]
        owner, doubtful = responses.assign_rows(self.responses, np.vstack(present))
        labels = readings[-1].labels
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


def _stacked(parts: list[Sparse]) -> Sparse:
    return parts[0] if len(parts) == 1 else sp.csr_array(sp.vstack(parts))


def _length(value: Any) -> int:
    """Of a column; 0 for anything else."""
    return len(value) if isinstance(value, list | tuple) or (hasattr(value, "dtype") and np.ndim(value) == 1) else 0


def _sides(formula: str) -> tuple[Node, Node]:
    if not isinstance(formula, str):
        raise ModelError(f"the formula must be a string like 'y ~ x', not a {type(formula).__name__}.")
    tree = parse(formula)
    if not (isinstance(tree, Operation) and tree.operator == "~"):
        raise ModelError("the formula needs a response and a ~, as in 'y ~ x'.")
    return tree.operands[0], tree.operands[1]


def _expand_dot(parts: list[tuple[str, Node]], response: Node, scope: Scope) -> list[tuple[str, Node]]:
    """`.` stands for every column but the response, and brackets round an added sum change nothing."""
    expanded: list[tuple[str, Node]] = []
    for sign, node in parts:
        if node == Name("."):
            used = names_in(response)
            expanded += [(sign, Name(name)) for name in scope.table if name not in used]
        elif sign == "+" and isinstance(node, Operation) and node.operator == "(":
            expanded += _expand_dot(addends(node.operands[0]), response, scope)
        else:
            expanded.append((sign, node))
    return expanded
