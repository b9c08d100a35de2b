"""The `f()` terms: their names, the rows that they enter, and the fields that they make or copy."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, about, some, unknown
from gmrfkit.formula import components
from gmrfkit.formula.scope import Scope
from gmrfkit.formula.syntax import Call, Node, text
from gmrfkit.formula.table import as_codes, as_numeric
from gmrfkit.hyperparameters import IDENTITY, Hyper, Parametrised, Scale
from gmrfkit.labels import as_labels
from gmrfkit.latent.component import Component
from gmrfkit.latent.nodes import Index
from gmrfkit.options import as_flag, as_numbers, as_options, spelled
from gmrfkit.priors import make_prior

_ROW_OPTIONS = ("weights",)
# A copy is the field itself, so R-INLA's `precision` for tying the two has nothing to do.
_COPY_OPTIONS = ("copy", "same.as", "range", "precision", "model", "values", "n", "constr")


@dataclass(frozen=True)
class Labelled:
    """A column of labels: each row's place among the distinct ones, or -1."""

    codes: Array
    distinct: pd.Index
    categories: pd.Index | None


@dataclass(frozen=True)
class Rows:
    """What a term reads from one table of data."""

    indices: list[Labelled]
    weights: Array

    @property
    def present(self) -> Array:
        return self.indices[0].codes >= 0


class LatentTerm:
    """One `f(index, weights, ...)`, with its options evaluated."""

    def __init__(self, call: Call, scope: Scope, taken: Sequence[str]) -> None:
        keywords = {spelled(key): node for key, node in call.keywords.items()}
        if not call.arguments or len(keywords) < len(call.keywords):
            raise ModelError(f"{text(call)} needs an index first, and each option once.")
        self.index_name = text(call.arguments[0])
        self.name = self.index_name
        with about(f"f({self.name})"):
            row_nodes = {key: keywords.pop(key) for key in _ROW_OPTIONS if key in keywords}
            self.options = as_options({key: scope.evaluate(node, key) for key, node in keywords.items()}, "f()")
            if len(call.arguments) + ("weights" in row_nodes) > 2 or (
                call.arguments[1:] and not _is_column(call.arguments[1])
            ):
                raise ModelError('f() takes an index and weights without a name; name the rest, as in model="iid".')
        self.index_nodes = [call.arguments[0]]
        self.weights_node = row_nodes.get("weights", call.arguments[1] if len(call.arguments) > 1 else None)
        if self.name in taken:
            self.name += ":" + (text(self.weights_node) if self.weights_node else str(self.options.get("model", "iid")))
        if self.name in taken:
            raise ModelError(
                f"f({self.index_name}) stands twice with the same weights and model. Drop one, or copy the column."
            )

    @property
    def is_linear(self) -> bool:
        return str(self.options.get("model")).lower() == "linear"

    @property
    def description(self) -> str:
        model = self.options.get("model", "iid")
        words = [f"copy of {self.options['copy']}" if "copy" in self.options else getattr(model, "__name__", model)]
        words += [word for key, word in (("cyclic", "cyclic"), ("scale.model", "scaled")) if self.options.get(key)]
        return ", ".join(words + ([f"times {text(self.weights_node)}"] if self.weights_node else []))

    def rows(self, scope: Scope, labels: pd.Index) -> Rows:
        with about(f"f({self.name})"):
            indices = [Labelled(*as_codes(scope.evaluate(node), text(node), len(labels))) for node in self.index_nodes]
            return Rows(indices, self.weights(scope, labels))

    def weights(self, scope: Scope, labels: pd.Index) -> Array:
        if self.weights_node is None:
            return np.ones(len(labels))
        return as_numeric(scope.evaluate(self.weights_node), f"the weights {text(self.weights_node)}", labels)


def _is_column(node: Node) -> bool:
    return not isinstance(getattr(node, "value", None), str)


class Beta(Parametrised):
    """The coefficient of a copy, which `range` may bound."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        bounds = as_numbers(options.get("range", [0, 0]), "range")
        if len(bounds) != 2 or not bounds[0] <= bounds[1] or (bounds[0] == -math.inf and bounds[1] < math.inf):
            raise ModelError("range must be c(low, high) or c(low, Inf), with a finite low below high.")
        scale = IDENTITY if bounds[0] == bounds[1] else Scale(float(bounds[0]), float(bounds[1]))
        self.hypers = [Hyper("beta", scale, make_prior("normal", (1, 10)), 1.0, fixed=True, aliases=("b",))]
        self.configure(options)


class Field:
    """A latent field, and the terms that use it: its own, and then its copies."""

    def __init__(self, term: LatentTerm) -> None:
        self.terms = [term]
        with about(f"f({term.name})"):
            self._kind = components.component_class(term.options.get("model", "iid"))
            self._arguments = components.read_options(
                self._kind, term.options, components.COMMON_OPTIONS + _ROW_OPTIONS
            )
            self._declared = components.declared_labels(term.options)

    def component(self, fitted: Mapping[str, Rows], wanted: Mapping[str, Rows]) -> Component:
        """The component for the fit's rows, with any further nodes that the `wanted` rows need."""
        term = self.terms[0]
        with about(f"f({term.name})"):
            if not any(fitted[user.name].present.any() for user in self.terms):
                raise ModelError("its index is missing in every row. Check the column.")
            index = self._index(0, self._declared, fitted, wanted)
            component = components.build_component(self._kind, index, self._arguments, term.options, f"f({term.name})")
            return components.with_diagonal(component, term.options)

    def _index(
        self, which: int, declared: pd.Index | None, fitted: Mapping[str, Rows], wanted: Mapping[str, Rows]
    ) -> Index:
        def distinct(rows: Mapping[str, Rows]) -> pd.Index:
            each = [rows[term.name].indices[which].distinct for term in self.terms if term.name in rows]
            each = [labels for labels in each if len(labels)]
            return as_labels(each[0].append(each[1:]).unique()) if each else pd.Index([])

        own = self.terms[0]
        return Index(
            distinct(fitted),
            declared,
            fitted[own.name].indices[which].categories,
            distinct(wanted),
            text(own.index_nodes[which]),
        )


def design(component: Component, rows: Rows) -> Sparse:
    """A row for each row of the data. One whose index is missing is empty."""
    present = np.flatnonzero(rows.present)
    shape = len(rows.weights), len(present)
    if not len(present):
        return sp.csr_array((shape[0], component.size))
    picked = component.design(*(index.distinct.take(index.codes[present]) for index in rows.indices))
    return sp.csr_array((np.nan_to_num(rows.weights[present]), (present, np.arange(len(present)))), shape) @ picked


def link_copies(terms: Sequence[LatentTerm]) -> tuple[dict[str, Field], dict[str, Beta], dict[str, tuple[str, ...]]]:
    """The fields, the coefficients of the copies, and the coefficients that multiply each term."""
    by_name = {term.name: term for term in terms}
    fields = {term.name: Field(term) for term in terms if "copy" not in term.options}
    betas: dict[str, Beta] = {}
    products: dict[str, tuple[str, ...]] = dict.fromkeys(fields, ())
    for term in terms:
        if term.name not in fields:
            with about(f"f({term.name})"):
                _check_copy(term.options)
                *copies, source = _follow(term, "copy", by_name)
                fields[source.name].terms.append(term)
                owners = [_follow(copy, "same.as", by_name)[-1] for copy in copies]
                if "copy" not in owners[0].options:
                    raise ModelError(f"same.as must name another copy, and {owners[0].name!r} is not one.")
                products[term.name] = tuple(sorted(owner.name for owner in owners))
                if owners[0] is term:
                    betas[term.name] = Beta(term.options)
                elif term.options.get("range") is not None and not np.array_equal(
                    term.options["range"], owners[0].options.get("range", [])
                ):
                    raise ModelError(f"it shares the coefficient of {owners[0].name!r}. Give range there.")
    return fields, betas, products


def _check_copy(options: Mapping[str, Any]) -> None:
    as_options(options, "a copy", (*_COPY_OPTIONS, *components.HYPER_OPTIONS, *components.OUTPUT_OPTIONS))
    if options.get("model", "copy") != "copy" or as_flag(options.get("constr", False), "constr"):
        raise ModelError("a copy has the model and the constraints of the term that it copies. Give them there.")


def _follow(term: LatentTerm, key: str, terms: Mapping[str, LatentTerm]) -> list[LatentTerm]:
    """The chain of terms that `copy` or `same.as` leads along, from this one to one without it."""
    chain = [term]
    while key in chain[-1].options:
        target = chain[-1].options[key]
        if not isinstance(target, str):
            raise ModelError(f'{key} takes the name of a term in quotes, as in {key}="i".')
        if target not in terms:
            raise unknown(f"term in {key}=", target, [name for name in terms if name != term.name])
        if terms[target] in chain:
            raise ModelError(f"{key} goes round in a circle: {some([link.name for link in chain] + [target])}.")
        chain.append(terms[target])
    return chain
