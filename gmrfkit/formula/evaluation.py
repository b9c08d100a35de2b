"""The columns of a formula, for the fit's rows and for any others: one reading, and one memory of what it learnt.

While the fit's rows are read, each part of an expression is found to go with the rows or not. What does not, such as
a mean or a constant, is kept, and new rows get the kept value. What does is evaluated again, from columns that are
brought to the kinds that the fit's had.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError, about, naming_rows, unknown, warn
from gmrfkit.formula.functions import FUNCTIONS, Function, Reads
from gmrfkit.formula.operators import State
from gmrfkit.formula.replay import Columns, Recorded, taken
from gmrfkit.formula.scope import ABSENT, Scope, evaluating, is_contrast, lacking_function, with_matrices_read
from gmrfkit.formula.syntax import Call, Constant, Name, Node, Operation, names_in, text
from gmrfkit.inputs.columns import (
    TEXT,
    TIME,
    Kind,
    as_column,
    kind_of,
    read_column,
    read_sequence,
    refuse_stray_text,
    rows_in,
)
from gmrfkit.inputs.options import spelled
from gmrfkit.inputs.survival import survival_in
from gmrfkit.inputs.tables import Table

Purpose = Literal["fit", "predict", "update"]


class Reader(Protocol):
    """What the terms of a formula read their columns with."""

    table: Table
    labels: pd.Index

    @property
    def memory(self) -> Learnt: ...

    def column(self, node: Node) -> Any:
        """A column, a matrix or a basis."""

    def covariate(self, node: Node) -> Any:
        """The same, for a fixed effect."""

    def argument(self, value: Any, what: str) -> Any:
        """`E`, `offset` and the like: a column's name, or the values."""

    def options(self, call: Call, keywords: Mapping[str, Node]) -> dict[str, Any]:
        """Those of an `f()`, with its graphs and matrices read."""

    def has_function(self, name: str) -> bool:
        """Whether the user has one of this name."""


class Learnt(Protocol):
    """What a `Reader` leaves behind. `columns` are those of the data that it read."""

    columns: dict[str, Any]

    def reader(self, table: Table, context: Mapping[str, Any], purpose: Purpose) -> Reader: ...

    def sealed(self) -> Learnt:
        """As it is saved: without the user's functions."""

    def lengthened(self, rows: int) -> Learnt:
        """For a fit that an update has brought to so many rows."""

    def labels_of(self, name: str) -> pd.Index | None:
        """Those that a column had, if it was text or a factor."""


@dataclass
class Memory:
    """All that a formula learnt from the fit's rows. Its keys are names, and the texts of expressions.

    Attributes
    ----------
    kinds
        Of the columns, whether they came from the data or from outside. None for other entries of a dict of data.
    constants
        The other names from outside, with the user's functions.
    functions
        The names of those functions, which a saved fit lacks.
    statistics, settings
        The values of calls that do not go with the rows, such as mean(x); and of arguments such as levels=.
    states
        The levels, centres, knots and bins that our own functions found.
    calls
        The calls that may use whole columns.
    generated
        The calls that made a value for each row from no column, as 1:n does.
    """

    rows: int
    columns: dict[str, Any] = field(default_factory=dict)
    kinds: dict[str, Kind | None] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    functions: list[str] = field(default_factory=list)
    statistics: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    states: dict[str, State] = field(default_factory=dict)
    calls: dict[str, Recorded] = field(default_factory=dict)
    generated: list[str] = field(default_factory=list)
    is_sealed: bool = False

    def reader(self, table: Table, context: Mapping[str, Any], purpose: Purpose) -> ColumnReader:
        table.count_rows(among=self.kinds)
        times = [name for name, kind in self.kinds.items() if kind is not None and kind.name == TIME]
        for name in self.kinds.keys() - context.keys():
            table.take_index(name, [name] == times)
        own = replace(self, columns={}, states=copy.deepcopy(self.states), calls=dict(self.calls))
        return ColumnReader(table, [{**self.constants, **context}], own, purpose)

    def sealed(self) -> Memory:
        plain = {name: one for name, one in self.constants.items() if not callable(one) or _is_numpys(one)}
        return replace(self, constants=plain, is_sealed=True)

    def lengthened(self, rows: int) -> Memory:
        return replace(self, rows=rows, columns={})

    def labels_of(self, name: str) -> pd.Index | None:
        kind = self.kinds.get(name)
        return kind.labels if kind is not None and kind.name in ("text", "factor") else None


def _is_numpys(value: Any) -> bool:
    return isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value


class ColumnReader:
    """Reads one table. Its private methods return a value, and whether that goes with the rows."""

    def __init__(self, table: Table, outer: Sequence[Mapping[str, Any]], memory: Memory, purpose: Purpose) -> None:
        self.table, self.labels, self.memory, self._purpose = table, table.count_rows(), memory, purpose
        self._scope, self._earlier = Scope(table, outer, memory.is_sealed), dict(memory.calls)
        self._read: dict[str, Any] = {}

    @classmethod
    def learning(
        cls, data: Any, outer: Sequence[Mapping[str, Any]], response: Sequence[Node], others: Iterable[str] = ()
    ) -> ColumnReader:
        """For the fit's rows, which are as many as the `response` has. `others` are the formula's further names."""
        names = set().union(*map(names_in, response))
        table = Table(data, names)
        scope = Scope(table, outer)
        for name in others:  # the module time and the class date are no values
            if (value := scope.borrowed(name)) is ABSENT or callable(value) or isinstance(value, ModuleType):
                table.take_index(name)
        if table.labels is None:
            first = scope.evaluate(response[0])
            table.count_rows(rows_in(survival_in(first) or first) or 0)
            for name in sorted(names - set(table)):
                table.follow(scope.borrowed(name))
        return cls(table, outer, Memory(len(table.count_rows())), "fit")

    def column(self, node: Node, are_labels: bool = True) -> Any:
        with naming_rows(self.labels, lambda: self._columns_in(node)):
            with evaluating(node):
                value = self._value(node)[0]
            if self._purpose == "fit" and type(value) is np.ndarray and value.ndim == 1 and kind_of(value) == TEXT:
                refuse_stray_text(value, text(node), are_labels)
        return value

    def covariate(self, node: Node) -> Any:
        return self.column(node, are_labels=False)

    def argument(self, value: Any, what: str) -> Any:
        if not isinstance(value, str):
            return self._aligned(value, what)
        if value not in self.table:
            return self._aligned(self._scope.outside(value), value)
        return self.memory.columns.setdefault(value, self.table[value])

    def options(self, call: Call, keywords: Mapping[str, Node]) -> dict[str, Any]:
        options = {key: self._scope.evaluate(node, key) for key, node in keywords.items()}
        return dict(with_matrices_read(options, names_in(call, with_keywords=True)))

    def has_function(self, name: str) -> bool:
        return callable(self._scope.borrowed(name))

    def _columns_in(self, node: Node) -> dict[str, Any]:
        return {name: self._read[name] for name in sorted(names_in(node)) if np.ndim(self._read.get(name, 0)) == 1}

    def _aligned(self, value: Any, what: str) -> Any:
        if self._purpose == "update" and rows_in(value) == self.memory.rows + len(self.labels):
            return taken(read_sequence(value), slice(self.memory.rows, None))  # given for the old rows and the new
        return self.table.aligned(value, what)

    def _value(self, node: Node, option: str = "") -> tuple[Any, bool]:
        match node:
            case Constant(value):
                return value, False
            case Name(name) if self._scope.is_flag(name, option):
                return self._scope.lookup(name, option), False
            case Name() | Operation("$" | "[" | "[[" | "[, "):
                return self._variable(node)
            case Call("Q", (name,)):
                return self._variable(Name(self._setting(name)))
        key = text(node)
        if key in self.memory.statistics:
            return self.memory.statistics[key], False
        if key in self.memory.generated and self._purpose != "fit":
            raise ModelError(
                f"{key} was made for the fit's rows, and says nothing of others. Put it in a column of the data, and "
                "fit again."
            )
        return self._call(node, option)

    def _variable(self, node: Name | Operation) -> tuple[Any, bool]:
        name, kinds = text(node), self.memory.kinds
        if name in self._read:
            return self._read[name], True
        if self._purpose == "fit":
            value = self.table[name] if name in self.table else self._from_outside(node)
            if name in self.table:
                self.memory.columns[name], kinds[name] = value, None
            if isinstance(value, Mapping) or rows_in(value) != len(self.labels):
                return value if name in self.table else self.memory.constants.setdefault(name, value), False
            kinds[name] = Kind.of(value)
        elif name not in kinds:
            return self._scope.outside(name), False
        else:
            value = self._again(node)
            if (kind := kinds[name]) is None:
                return value, False
            if kind.name != "matrix":
                column = as_column(value, name, len(self.labels))
                with naming_rows(self.labels, lambda: {"It": column}), about(name):
                    value = kind.conformed(column)
        return self._read.setdefault(name, value), True

    def _from_outside(self, node: Name | Operation) -> Any:
        held = self._scope.outside(node.name) if isinstance(node, Name) else self._scope.part(node)
        value = self._aligned(held, text(node))
        if rows_in(value) != len(self.labels):
            return read_column(value)
        return value.copy() if np.ndim(value) > 1 else read_sequence(value)

    def _again(self, node: Name | Operation) -> Any:
        """What was a column in the fit comes from the new data or their context, and is never a constant."""
        name, whole = text(node), node
        while isinstance(whole, Operation):
            whole = whole.operands[0]  # type: ignore[assignment]
        if name in self.table:
            return self.table[name]
        if text(whole) in self.table or self._scope.borrowed(text(whole)) is not ABSENT:
            return self._from_outside(node)
        error = unknown("variable", name, self.table)
        raise ModelError(f"{error} The fit read it as a column, and newdata lacks it. Add it.")

    def _setting(self, node: Node, option: str = "") -> Any:
        """An argument that is the same for all rows, and so is evaluated in the fit alone."""
        if isinstance(node, Constant) or (
            isinstance(node, Name) and is_contrast(node.name) and node.name not in self.table
        ):
            return self._scope.value(node)
        if isinstance(node, Call) and is_contrast(node.function):  # a contrast cannot be saved, but its arguments can
            function, arguments, keywords = self._scope.call(node, option)
            named = {key: self._setting(one, spelled(key)) for key, one in keywords.items()}
            return function([self._setting(*argument) for argument in arguments], named, {})
        if (key := f"{option}={text(node)}") not in self.memory.settings:
            self.memory.settings[key] = self._scope.value(node, option)
        return self.memory.settings[key]

    def _call(self, node: Node, option: str) -> tuple[Any, bool]:
        key, memory, name = text(node), self.memory, getattr(node, "function", "")
        if name in memory.functions and not callable(self._scope.borrowed(name)):
            raise lacking_function(name)
        function, arguments, keywords = self._scope.call(node, option)
        if (
            self._purpose == "fit"
            and not function.is_ours
            and not (name.startswith("np.") and function.reads is Reads.ROWS)
        ):
            memory.constants[name] = function.apply
            memory.functions += [name] * (name not in memory.functions)
        nodes: dict[int | str, tuple[Node, str]] = dict(enumerate(arguments))
        nodes |= {word: (one, spelled(word)) for word, one in keywords.items()}
        values = {
            place: (self._setting(*one), False)
            if function.reads is Reads.FIRST and place not in (0, "x")
            else self._value(*one)
            for place, one in nodes.items()
        }

        def call(columns: Columns) -> Any:
            every = {place: columns.get(place, value) for place, (value, _) in values.items()}
            named = {place: value for place, value in every.items() if isinstance(place, str)}
            result = function(
                [every[place] for place in range(len(arguments))], named, memory.states.setdefault(key, {})
            )
            return read_sequence(result) if function.reads is Reads.WHOLE and columns else result

        columns = {place: value for place, (value, by_row) in values.items() if by_row}
        if self._purpose == "fit":
            return self._learn(node, function, columns, call(columns))
        if key not in self._earlier:
            return call(columns), bool(columns)
        value, memory.calls[key] = self._earlier[key].continued(call, columns, self._purpose == "update")
        return value, True

    def _learn(self, node: Node, function: Function, columns: Columns, value: Any) -> tuple[Any, bool]:
        key, memory = text(node), self.memory
        if columns and function.reads is not Reads.WHOLE:
            self._warn_of_codes(node, function, columns)
            return value, True
        if rows_in(value) != len(self.labels) or isinstance(value, list):
            if columns or not function.is_ours:
                memory.statistics[key] = value
            return value, False
        if columns:
            memory.calls[key] = Recorded(columns, taken(value, slice(None)))
        elif type(value) is np.ndarray and value.ndim == 1 and (value == value[0]).all():
            return memory.statistics.setdefault(key, value[0]), False
        else:
            memory.generated.append(key)
        return value, True

    def _warn_of_codes(self, node: Node, function: Function, columns: Columns) -> None:
        """R's oldest trap. Who writes factor() inside means the codes."""
        if function not in (FUNCTIONS["as.numeric"], FUNCTIONS["as.integer"]) or not isinstance(node, Call):
            return
        if node.arguments and isinstance(node.arguments[0], Name) and isinstance(column := columns[0], pd.Categorical):
            numbers = pd.to_numeric(column.categories.astype(object), errors="coerce")
            if not numbers.hasnans and (numbers != np.arange(len(numbers)) + 1).any():
                name = node.arguments[0].name
                warn(
                    f"{name} is a factor, so {text(node)} is its codes 1, 2, ..., as in R. For the numbers that its "
                    f"levels spell, write as.numeric(as.character({name})); for the codes, as.numeric(factor({name}))."
                )
