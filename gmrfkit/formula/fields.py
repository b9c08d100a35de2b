"""A latent field: the component of an `f()` term, in its groups and replicates, for it and its copies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about
from gmrfkit.formula import components
from gmrfkit.formula.syntax import text
from gmrfkit.formula.terms import ROW_OPTIONS, LatentTerm, Rows
from gmrfkit.graphs import Graph
from gmrfkit.inputs.labels import as_labels
from gmrfkit.inputs.options import as_number, as_options
from gmrfkit.latent.areal import areas
from gmrfkit.latent.autoregressive import Autoregressive1
from gmrfkit.latent.component import Component
from gmrfkit.latent.grouped import Exchangeable, Kronecker, UnitPrecision
from gmrfkit.latent.independent import Independent
from gmrfkit.latent.multivariate import Multivariate, Unstructured
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.restricted import WithDiagonal
from gmrfkit.latent.spacetime import CorrelatedInnovations
from gmrfkit.latent.statespace import DynamicLinear
from gmrfkit.latent.walks import RandomWalk
from gmrfkit.model.plugins import Plugin

# The options that go with a column of labels: the one that counts its values, and the one that has its model.
_COUNTS = {"group": "ngroup", "replicate": "nrep"}
_MODELS = {"group": "control.group", "space": "innovations"}
_GROUP_MODELS: dict[str, type[Component]] = {"exchangeable": Exchangeable, "unstructured": Unstructured}
_OPTIONS = (*components.COMMON_OPTIONS, *ROW_OPTIONS, *_COUNTS.values(), *_MODELS.values(), "A.local")


class _Builder:
    """A component's class and arguments, read once so that a prediction does not read files again."""

    def __init__(
        self,
        kind: type[Component],
        options: Mapping[str, Any],
        others: tuple[str, ...],
        memory: dict[str, Any],
        term: str = "",
    ) -> None:
        own = components.own_options(kind).values()
        plain = {one.name: one.default for one in own if isinstance(one.default, bool | int | float | str)}
        self.kind, self.options = kind, options
        self.arguments = memory.setdefault("defaults", plain) | components.read_options(kind, options, others, term)

    def __call__(self, *indices: Index) -> Component:
        build: Any = self.kind
        return build(*indices, **self.arguments)


class Field:
    """`terms` are those that use it: its own, and then its copies.

    Its `memory` keeps, for each of its indices, the defaults and the axis that the fit had.
    """

    def __init__(self, term: LatentTerm, memory: dict[str, Any]) -> None:
        self.terms, options = [term], term.options
        self._memory = {role: memory.setdefault(role, {}) for role in term.roles}
        with about(term.called):
            self._builders = {
                "index": _Builder(
                    components.component_class(options.get("model", "iid")),
                    options,
                    _OPTIONS,
                    self._memory["index"],
                    f"f({term.name})",
                )
            }
            self._declared = {"index": components.declared_labels(options)}
            for role, key in (*_COUNTS.items(), *_MODELS.items()):
                if key in options and role not in term.nodes:
                    raise ModelError(f"{key} needs {role}=, the column that it is about.")
            self._declared |= {
                role: components.declared_labels({"n": options[key]}) for role, key in _COUNTS.items() if key in options
            }
            for role, key in _MODELS.items():
                if role in term.nodes:
                    with about(key):
                        self._builders[role] = _outer_builder(
                            role, as_options(options.get(key), key), self._memory[role]
                        )

    def add_copy(self, term: LatentTerm) -> None:
        own = self.terms[0]
        if len(own.places) != len(term.places):
            raise ModelError(f"a copy needs coordinates just as {own.name!r}, which it copies, has them.")
        for key in (*ROW_OPTIONS[1:], "loadings"):
            if (key in own.nodes) != (key in term.nodes):
                name = (
                    next((name for name in ("F", "slopes") if name in own.options), "F") if key == "loadings" else key
                )
                raise ModelError(f"a copy needs {name}= just if {own.name!r}, which it copies, has it.")
        self.terms.append(term)

    def component(self, fitted: Mapping[str, Rows], wanted: Mapping[str, Rows], observed: Array) -> Component:
        """For the fit's rows, of which the `observed` have a response; with any further nodes the `wanted` need."""
        term = self.terms[0]
        with about(term.called):
            if not any(fitted[user.name].present.any() or "A.local" in user.options for user in self.terms):
                raise ModelError("its index is missing in every row. Check the column.")
            index = {role: self.index(role, fitted, wanted) for role in term.roles}
            if "time" in index and self._memory["time"].setdefault("by responses", True):
                index["time"] = replace(index["time"], answered=self._answered("time", fitted, observed))
            index["index"] = replace(index["index"], sample=partial(_sample, fitted[term.name], observed))
            component = self._builders["index"](*(index[role] for role in ("index", "time") if role in index))
            if "space" in index:
                component = self._in_space(component, index["space"])
            component.configure(term.options)
            for key in component.refuses:
                if key in term.nodes or term.options.get(key):
                    raise ModelError(f"{key}= is not implemented for this model. Leave it out.")
            if isinstance(component, Plugin):
                self._refuse_wrappers()
            constr = self._memory["index"].setdefault("constr", component.constrained_by_default)
            component = components.restricted(
                component, {"constr": constr} | term.options, "" if wanted else f"f({term.name})"
            )
            if "group" in index:
                if getattr(component, "is_off_centre", False):
                    raise ModelError(
                        "group= is not implemented with constraints that hold the field off its prior mean."
                    )
                with about("control.group"):
                    component = self._in_groups(component, index["group"])
            if "replicate" in index:
                component = Kronecker(
                    component, UnitPrecision(Independent(index["replicate"])), index["replicate"].name
                )
            diagonal = as_number(term.options.get("diagonal", 0), "diagonal", 0)
            if diagonal and wanted and component.size != self.component(fitted, {}, observed).size:
                raise ModelError("with diagonal=, new nodes would change the fit. Fit with rows for them instead.")
            return WithDiagonal(component, diagonal) if diagonal else component

    def _answered(self, role: str, fitted: Mapping[str, Rows], observed: Array) -> pd.Index:
        used = [(fitted[term.name].indices[role], observed[fitted[term.name].present[observed]]) for term in self.terms]
        first, *rest = (index.distinct[pd.unique(index.codes[rows])] for index, rows in used)
        return as_labels(first.append([one for one in rest if len(one)]).unique())

    def _refuse_wrappers(self) -> None:
        """They work on a precision matrix, which a component that is not Gaussian does not have."""
        term = self.terms[0]
        asked = [key for key in ("constr", "extraconstr", "diagonal", "rankdef") if term.options.get(key)]
        if asked := asked + term.roles[1:] + ["copy"] * (len(self.terms) > 1):
            raise ModelError(f"{asked[0]}= is not implemented for this model, which is not Gaussian. Leave it out.")

    def _in_space(self, dynamics: Component, index: Index) -> Component:
        if not isinstance(dynamics, DynamicLinear):
            raise ModelError("space= is for polynomial, harmonic and statespace terms. For others, use group=.")
        with about("innovations"):
            space = self._builders["space"](index)
            space.configure(self._builders["space"].options)
            if space.precision.shift.any():
                raise ModelError("innovations have a mean of 0. Leave theirs out.")
            return CorrelatedInnovations(dynamics, space, index.name)

    def _in_groups(self, component: Component, index: Index) -> Component:
        """The term has a precision already, so the group's own is 1 unless the user frees it."""
        builder = self._builders["group"]
        outer = builder(index.filled() if issubclass(builder.kind, RandomWalk) else index)
        if isinstance(outer, Unstructured):
            return Multivariate(component, outer, index.name, builder.options)
        if builder.kind is Autoregressive1:
            outer = UnitPrecision(outer)
        elif outer.hypers[0].is_precision:
            outer.hypers = [replace(outer.hypers[0], initial=0.0, fixed=True), *outer.hypers[1:]]
        outer.configure(builder.options)
        return Kronecker(component, outer, index.name, "group.")

    def index(self, role: str, fitted: Mapping[str, Rows], wanted: Mapping[str, Rows]) -> Index:
        def distinct(rows: Mapping[str, Rows]) -> pd.Index:
            used = [
                (rows[term.name].indices[role], rows[term.name].present) for term in self.terms if term.name in rows
            ]
            each = [index.distinct[pd.unique(index.codes[present])] for index, present in used if present.any()]
            return as_labels(each[0].append(each[1:]).unique()) if each else pd.Index([])

        own = self.terms[0]
        column, name = fitted[own.name].indices[role], text(own.nodes[role])
        declared, memory = self._declared.get(role), self._memory[role]
        index = Index(distinct(fitted), declared, column.categories, distinct(wanted), name, column.ordered, memory)
        return replace(index, is_main=role == "index")

    def notes(self, fitted: Mapping[str, Rows]) -> tuple[str, ...]:
        """What the summary says of its graphs, in the labels that the data use."""
        graphs = {role: builder.arguments.get("graph") for role, builder in self._builders.items()}
        return tuple(
            graph._described(areas(self.index(role, fitted, {}), graph).labels)
            for role, graph in graphs.items()
            if isinstance(graph, Graph) and graph.components.any()
        )


def _sample(rows: Rows, observed: Array) -> tuple[pd.Index, list[Array]]:
    own, index = observed[rows.present[observed]], rows.indices["index"]
    if not len(own):
        raise ModelError("no row with a response has its index. Check the column.")
    return index.distinct.take(index.codes[own]), [column[own] for column in rows.loadings]


def _outer_builder(role: str, options: dict[str, Any], memory: dict[str, Any]) -> _Builder:
    model = options.get("model", "exchangeable" if role == "group" else "iid")
    own = _GROUP_MODELS if role == "group" else {"exchangeable": Exchangeable}
    kind = own.get(str(model).lower()) or components.component_class(model, tuple(own))
    if kind.has_coefficient:
        raise ModelError(f"{model} cannot be used here, since it is a covariate's effect.")
    if kind.indices > 1:
        raise ModelError(f"{model} cannot be used here, since it takes two indices.")
    if role == "group":  # R-INLA scales a group's model unless told not to, and ignores this where it does not apply
        scaled = options.pop("scale.model", True)
        options |= {"scale.model": scaled} if "scale.model" in components.own_options(kind) else {}
    return _Builder(kind, options, ("model", *components.HYPER_OPTIONS), memory)
