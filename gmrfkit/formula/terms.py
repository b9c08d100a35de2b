"""An `f()` term as it is written: its name, its options, and the columns that it reads."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse, offsets
from gmrfkit.errors import ModelError, about, rows_named
from gmrfkit.formula import coordinates
from gmrfkit.formula.evaluation import Reader
from gmrfkit.formula.fixed import FixedEffects
from gmrfkit.formula.outputs import further_columns
from gmrfkit.formula.syntax import Call, Constant, Node, addends, names_in, text
from gmrfkit.inputs.columns import as_column, as_numeric, distinct_labels
from gmrfkit.inputs.labels import as_labels, match
from gmrfkit.inputs.matrices import as_matrix
from gmrfkit.inputs.options import as_options, spelled, squashed
from gmrfkit.inputs.tables import Table
from gmrfkit.latent import COMPONENTS
from gmrfkit.latent.component import BY_ROW, Component
from gmrfkit.meshes.geometry import System

# The columns of labels that a term can have, in the order in which `Component.design` takes them.
ROLES = ("index", "time", "space", "group", "replicate")
ROW_OPTIONS = ("weights", "space", "group", "replicate")


@dataclass(frozen=True)
class Labelled:
    """A column of labels: each row's place among the distinct ones, or -1."""

    codes: Array
    distinct: pd.Index
    categories: pd.Index | None
    ordered: bool = False

    @classmethod
    def of(cls, column: Any) -> Labelled:
        if not isinstance(column, pd.Categorical):
            return cls(*distinct_labels(column), None)
        return cls(*distinct_labels(column), as_labels(column.categories), bool(column.ordered))

    def joined(self, new: Labelled) -> Labelled:
        places = match(self.distinct, new.distinct)
        unseen = new.distinct[places < 0]
        places[places < 0] = len(self.distinct) + np.arange(len(unseen))
        distinct, levels = self.distinct.append(unseen) if len(unseen) else self.distinct, self.categories
        if levels is not None and len(more := unseen[match(levels, unseen) < 0]):
            levels = levels.append(more)
        return Labelled(np.append(self.codes, np.append(places, -1)[new.codes]), distinct, levels, self.ordered)


@dataclass(frozen=True)
class Rows:
    """What a term reads from one table of data. `loadings` are its `F`, its `slopes` or its coordinates."""

    indices: dict[str, Labelled]
    weights: Array
    loadings: list[Array]

    @property
    def present(self) -> Array:
        return self.indices["index"].codes >= 0

    @property
    def incomplete(self) -> Array:
        return self.present & np.isnan([self.weights, *self.loadings]).any(axis=0)

    def joined(self, new: Rows) -> Rows:
        return Rows(
            {role: index.joined(new.indices[role]) for role, index in self.indices.items()},
            np.append(self.weights, new.weights),
            [np.append(*pair) for pair in zip(self.loadings, new.loadings, strict=True)],
        )

    def emptied(self, count: int) -> Rows:
        """So many rows that the term is not in."""
        indices = {role: replace(one, codes=np.full(count, -1)) for role, one in self.indices.items()}
        return Rows(indices, np.ones(count), [np.zeros(count) for _ in self.loadings])

    def design(self, component: Component) -> Sparse:
        """A row for each row of the data. One whose index is missing is empty."""
        present = np.flatnonzero(self.present)
        if not len(present):
            return sp.csr_array((len(self.weights), component.size))
        first, *rest = (index.distinct.take(index.codes[present]) for index in self.indices.values())
        picked = component.design(first, *(pd.Index(np.nan_to_num(column[present])) for column in self.loadings), *rest)
        picked = picked.tocsr()
        values = picked.data * np.repeat(np.nan_to_num(self.weights[present]), np.diff(picked.indptr))
        starts = picked.indptr[offsets(self.present)]
        design = sp.csr_array((values, picked.indices.copy(), starts), shape=(len(self.weights), component.size))
        design.eliminate_zeros()
        return design


@dataclass(eq=False)
class LatentTerm:
    """One `f(index, weights, ...)`, with its options evaluated. `nodes` are the expressions of its columns."""

    name: str
    index_name: str
    nodes: dict[str, Node]
    options: dict[str, Any]
    system: System | None = None  # of its coordinates in the fit's rows, if it has any
    written: str = ""  # the short form that it stands for, if any
    effects: FixedEffects | None = None  # what `of=` codes its loadings with

    @classmethod
    def of(
        cls, call: Call, reader: Reader, taken: Sequence[str], paired: Container[str] = (), calls: Sequence[Call] = ()
    ) -> LatentTerm:
        """`paired` are the names of the terms that have two indices, as their copies then do. `calls` are all."""
        keywords = {spelled(key): node for key, node in call.keywords.items()}
        if not call.arguments or len(keywords) < len(call.keywords):
            raise ModelError(f"{text(call)} needs an index first, and each option once.")
        name = text(call.arguments[0])
        with about(f"f({name})"):
            nodes = {key: keywords.pop(key) for key in ROW_OPTIONS if key in keywords}
            nodes = {key: node for key, node in nodes.items() if text(node) not in ("NULL", "None")}
            by_row: list[str] = [
                key for key in ("F", "slopes") if key in keywords and _is_by_row(key, keywords[key], reader.table)
            ]
            for key in by_row:
                nodes["loadings"] = keywords.pop(key)
            effects = None
            if "of" in keywords and text(keywords.get("model", Constant(""))).lower() == "'effects'":
                nodes["loadings"], by_row = keywords.pop("of"), [*by_row, "of"]
                effects = FixedEffects.of(addends(nodes["loadings"]))
            options = as_options(reader.options(call, keywords), "f()") | dict.fromkeys(by_row, BY_ROW)
            further_columns(options)
            if spelled_out := getattr(
                options.get("model"), "as_options", None
            ):  # an object that stands for a model and its options
                options |= spelled_out()
            if isinstance(model := options.get("model"), str) and model not in COMPONENTS:
                options["model"] = next((one for one in COMPONENTS if squashed(one) == squashed(model)), model)
            term = cls(name, name, nodes, options, effects=effects)
            count = coordinates.count_coordinates(call, options, reader, calls)
            term._take_matrices_and_objects()
            if count:
                nodes |= coordinates.in_order(call.arguments[:count])
                term.name, term.index_name = ":".join(map(text, call.arguments[:count])), "vertex"
                if len(call.arguments) < count:
                    raise ModelError("a copy needs as many coordinates as the term that it copies.")
            term._name_positions([call.arguments[0], *call.arguments[max(count, 1) :]], () if count else paired)
        if "time" in nodes:
            term.name += ":" + text(nodes["time"])
        if term.name in taken:
            model = "copy" if term.places and "copy" in options else term.model
            term.name += ":" + (text(nodes["weights"]) if "weights" in nodes else model)
        if term.name in taken:
            raise ModelError(f"f({name}) stands twice with the same weights and model. Drop one, or copy the column.")
        return term

    def _take_matrices_and_objects(self) -> None:
        """An SPDE model of `gmrfkit.rinla` is a set of options."""
        if (own := getattr(self.options.get("model"), "spde_options", None)) is not None:
            if twice := (set(own) & set(self.options)) - {"model"}:
                raise ModelError(f"{twice.pop()} is given both in f() and in its model. Keep one.")
            self.options |= own
        if "A.local" in self.options:
            self.options["A.local"] = as_matrix(self.options["A.local"], "A.local")

    def _name_positions(self, arguments: Sequence[Node], paired: Container[str]) -> None:
        kind = self.options.get("model")
        indices = getattr(COMPONENTS.get(kind.lower()) if isinstance(kind, str) else kind, "indices", 1)
        is_copy = isinstance(source := self.options.get("copy"), str)
        if is_copy and (source in paired or (len(arguments) == 3 and ":" in str(source))):
            indices = 2
        roles = [role for role in (*ROLES[:indices], "weights") if role not in self.nodes]
        if len(arguments) > len(roles) or any(
            isinstance(node, Constant) and isinstance(node.value, str) for node in arguments
        ):
            raise ModelError(
                'f() takes an index and weights without a name or quotes; name the rest, as in model="iid".'
            )
        if len(arguments) < indices:
            example = f'copy="{source}"' if is_copy else f'model="{self.model}"'
            raise ModelError(f"this model takes two indices, as in f(area, year, {example}, ...).")
        self.nodes |= dict(zip(roles, arguments, strict=False))

    @property
    def model(self) -> str:
        model = self.options.get("model", "iid")
        return str(getattr(model, "__name__", model))

    @property
    def is_linear(self) -> bool:
        return self.model.lower() == "linear"

    @property
    def called(self) -> str:
        """In messages."""
        return self.written or f"f({self.name})"

    @property
    def follows_the_data(self) -> bool:
        """Whether its default priors do."""
        return bool(self.written or getattr(COMPONENTS.get(self.model.lower()), "follows_the_data", False))

    @property
    def needed_index(self) -> str:
        """How a message names its index, if no row may lack that. An `f()` leaves such a row out, as in R-INLA."""
        return f"{text(self.nodes['index'])}, in {self.written}," if self.written else ""

    @property
    def roles(self) -> list[str]:
        return [role for role in ROLES if role in self.nodes]

    @property
    def places(self) -> list[Node]:
        """The expressions of its coordinates, if rows give those and not a node."""
        return [self.nodes[axis] for axis in coordinates.AXES if axis in self.nodes]

    @property
    def multipliers(self) -> str:
        return " or ".join(text(self.nodes[key]) for key in ("weights", "loadings") if key in self.nodes)

    @property
    def description(self) -> str:
        if self.written:
            return self.written
        words = [f"copy of {self.options['copy']}" if "copy" in self.options else self.model]
        words += [f"{key} {self.options[key]}" for key in ("order", "type") if key in self.options]
        words += [word for key, word in (("cyclic", "cyclic"), ("scale.model", "scaled")) if self.options.get(key)]
        return ", ".join(words + [f"{key} {text(self.nodes[key])}" for key in ROW_OPTIONS if key in self.nodes])

    def rows(self, reader: Reader) -> Rows:
        with about(self.called):
            nodes, labels = self.nodes, reader.labels
            indices, loadings = self._located(reader) if self.places else ({}, [])
            indices |= {
                role: Labelled.of(as_column(reader.column(nodes[role]), text(nodes[role]), len(labels)))
                for role in self.roles[len(indices) :]
            }
            for role, index in indices.items():
                if (lost := (index.codes < 0) & (indices["index"].codes >= 0)).any():
                    raise ModelError(
                        f"{text(nodes[role])} is missing in {rows_named(labels, lost)}, where the index is not. Fill "
                        "it in."
                    )
            if self.effects is not None:
                loadings = self._coded(self.effects, reader)
            elif "loadings" in nodes:
                matrix = reader.column(nodes["loadings"])
                columns = np.asarray(matrix).T if np.ndim(matrix) == 2 else [matrix]
                loadings = [as_numeric(column, text(nodes["loadings"]), labels) for column in columns]
            return Rows(indices, self.numbers("weights", reader), loadings)

    def _coded(self, effects: FixedEffects, reader: Reader) -> list[Array]:
        """The columns of `of=`. The option becomes their names."""
        columns = effects.columns(reader)
        if not columns.names:
            raise ModelError("it has no effect. For an intercept to each level, write (1 | g).")
        self.options["of"], values = columns.names, columns.design.toarray()
        values[np.any([np.zeros(len(values), bool), *columns.missing.values()], axis=0)] = np.nan
        return list(values.T.copy())

    def _located(self, reader: Reader) -> tuple[dict[str, Labelled], list[Array]]:
        """Its index says only which rows have coordinates."""
        points, system = coordinates.read_coordinates(self.places, reader.table, reader.column)
        self.system = self.system or system
        self.system.joined(system, "the fit", "newdata")
        return {"index": Labelled(np.where(np.isnan(points[:, 0]), -1, 0), pd.Index([0]), None)}, list(points.T.copy())

    def numbers(self, key: str, reader: Reader) -> Array:
        """One of its columns as numbers; ones if it has none such."""
        if key not in self.nodes:
            return np.ones(len(reader.labels))
        return as_numeric(reader.column(self.nodes[key]), f"the {key} {text(self.nodes[key])}", reader.labels)


def _is_by_row(key: str, node: Node, table: Table) -> bool:
    """F goes with the rows if it is made from columns of the data, and otherwise with the steps in time."""
    if key == "slopes":
        return True
    is_built = table.is_frame or isinstance(node, Call)
    return is_built and any(name in table and np.ndim(table[name]) == 1 for name in names_in(node))
