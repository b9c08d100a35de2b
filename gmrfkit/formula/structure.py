"""A formula sorted into its response, fixed effects, `f()` terms and offsets; and what those read from some rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about
from gmrfkit.formula.evaluation import Reader
from gmrfkit.formula.fixed import Columns, FixedEffects
from gmrfkit.formula.short_forms import BARS, is_short, short_terms, with_main_effects
from gmrfkit.formula.syntax import Call, Name, Node, Operation, addends, names_in, parse, source, text
from gmrfkit.formula.terms import LatentTerm, Rows
from gmrfkit.inputs.columns import as_numeric


@dataclass(frozen=True)
class Reading:
    """The right-hand side of a formula on one table. It is numbers and labels alone."""

    labels: pd.Index
    fixed: Columns
    terms: dict[str, Rows]
    offset: Array
    missing: dict[str, Array]  # the rows in which each covariate, weight or offset is NaN

    def joined(self, new: Reading, labels: pd.Index) -> Reading:
        """Its rows and then the `new` ones, under these `labels`."""
        missing = {name: np.append(lost, new.missing[name]) for name, lost in self.missing.items()}
        fixed = Columns(self.fixed.names, sp.csr_array(sp.vstack([self.fixed.design, new.fixed.design])), {})
        terms = {name: rows.joined(new.terms[name]) for name, rows in self.terms.items()}
        return Reading(labels, fixed, terms, np.append(self.offset, new.offset), missing)


@dataclass(frozen=True)
class Structure:
    response: Node
    fixed: FixedEffects
    linear: list[LatentTerm]
    latent: list[LatentTerm]
    offsets: list[Node]

    @classmethod
    def of(cls, left: Node, right: Node, reader: Reader, defaults: Mapping[str, Mapping[str, Any]]) -> Structure:
        """`defaults` are options of `f()`, by model, that the likelihood asks for."""
        calls, rest, offsets, added = [], [], [], []
        others = [name for name in reader.table if name not in names_in(left, with_keywords=True)]
        for sign, node in _expand_dot(addends(right), others):
            if is_short(node, reader):
                if sign == "-":
                    raise ModelError(f"the term {source(node)} cannot be subtracted. Add it.")
                if node is right and isinstance(node, Operation):
                    raise ModelError("a random effect needs brackets, as in y ~ x + (1 | g). For 'or', write I(a | b).")
                added.append(node)
            elif not (isinstance(node, Call) and node.function in ("f", "offset")):
                rest.append((sign, node))
            elif sign == "-":
                raise ModelError(
                    f"{node.function}() cannot be subtracted. Add it, with a minus on its weights or inside it."
                )
            elif node.function == "f":
                calls.append(node)
                added.append(node)
            elif len(node.arguments) != 1 or node.keywords:
                raise ModelError(f"{text(node)} must have one argument.")
            else:
                offsets.append(node.arguments[0])
        plain, terms = _latent_terms(calls, reader, set()), list[LatentTerm]()
        for node in added:  # in the order in which they were written
            if is_short(node, reader):
                terms += short_terms(node, reader, [*plain, *terms])
            else:
                terms.append(plain.pop(0))
        rest = with_main_effects(rest, terms, reader)
        for term in terms:
            term.options = {**defaults.get(term.model.lower(), {}), **term.options}
        linear, latent = ([term for term in terms if term.is_linear is kind] for kind in (True, False))
        return cls(left, FixedEffects.of(rest), linear, latent, offsets)

    def read(self, reader: Reader, offset: Array | None, absent: Mapping[str, Rows] | None = None) -> Reading:
        """`offset` is the argument of that name. The terms in `absent` are not read, and have those rows instead."""
        fixed, labels = self.fixed.columns(reader), reader.labels
        missing = dict(fixed.missing)
        for term in self.linear:
            with about(f"f({term.name})"):
                column = term.numbers("index", reader) * term.numbers("weights", reader)
            missing[term.name] = np.isnan(column)
            joined = sp.hstack([fixed.design, sp.csr_array(np.nan_to_num(column)[:, None])], format="csr")
            fixed = Columns([*fixed.names, term.name], joined, {})
        terms = {term.name: (absent or {}).get(term.name) or term.rows(reader) for term in self.latent}
        missing |= {
            f"{term.multipliers}, in {term.called},": terms[term.name].incomplete
            for term in self.latent
            if term.multipliers
        }
        for term in (term for term in self.latent if term.needed_index):
            missing[term.needed_index] = ~terms[term.name].present & (term.name not in (absent or {}))
        offsets = {f"offset({text(node)})": reader.column(node) for node in self.offsets}
        total = np.zeros(len(labels))
        for name, value in (offsets if offset is None else offsets | {"offset": offset}).items():
            column = as_numeric(value, name, labels)
            missing[name] = np.isnan(column)
            total += np.nan_to_num(column)
        return Reading(labels, Columns(fixed.names, fixed.design, {}), terms, total, missing)


def sides(formula: str) -> tuple[Node, Node]:
    if not isinstance(formula, str):
        raise ModelError(f"the formula must be a string like 'y ~ x', not a {type(formula).__name__}.")
    tree = parse(formula)
    if not (isinstance(tree, Operation) and tree.operator == "~"):
        raise ModelError("the formula needs a response and a ~, as in 'y ~ x'.")
    return tree.operands[0], tree.operands[1]


def _expand_dot(parts: list[tuple[str, Node]], others: list[str]) -> list[tuple[str, Node]]:
    """`.` stands for the `others`, every column but the response; and brackets round an added sum change nothing."""
    expanded: list[tuple[str, Node]] = []
    for sign, node in parts:
        if node == Name("."):
            expanded += [(sign, Name(name)) for name in others]
        elif isinstance(node, Operation) and node.operator == "(" and getattr(node.operands[0], "operator", "") in BARS:
            expanded.append((sign, node.operands[0]))
        elif sign == "+" and isinstance(node, Operation) and node.operator == "(":
            expanded += _expand_dot(addends(node.operands[0]), others)
        else:
            expanded.append((sign, node))
    return expanded


def _latent_terms(calls: list[Call], reader: Reader, paired: set[str]) -> list[LatentTerm]:
    """The second column of an interaction's copy is an index. A copy that stands first is read again for that."""
    terms: list[LatentTerm] = []
    for call in calls:
        terms.append(term := LatentTerm.of(call, reader, [term.name for term in terms], paired, calls))
        paired = paired | {term.name} if "time" in term.nodes else paired
    is_misread = any(str(term.options.get("copy")) in paired and "time" not in term.nodes for term in terms)
    return _latent_terms(calls, reader, paired) if is_misread else terms
