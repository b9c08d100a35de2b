"""Evaluating a formula as version 0.1 did, from what its fit recorded."""

from __future__ import annotations

import contextlib
import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError, warn
from gmrfkit.files.format1.functions import FUNCTIONS, OPERATORS, TRANSFORMS, factor
from gmrfkit.formula.evaluation import Purpose
from gmrfkit.formula.replay import is_same, joined, taken
from gmrfkit.formula.scope import ABSENT, Scope, evaluating, is_contrast, lacking_function
from gmrfkit.formula.syntax import Call, Constant, Name, Node, Operation, text
from gmrfkit.formula.transforms import formulaics
from gmrfkit.inputs.columns import LOGICAL, TIME, as_column, as_floats, kind_of, read_column, rows_in
from gmrfkit.inputs.options import spelled
from gmrfkit.inputs.tables import Table


@dataclass
class Record:
    """What a formula read: its `columns`, what it `borrowed` from outside them, the results of `calls` of the user's
    functions, and the `options` of each `f()`. `states` are found again by reading the fit's rows.
    """

    columns: dict[str, Any]
    labels: pd.Index | None
    borrowed: dict[str, Any]
    calls: dict[str, Any]
    options: dict[str, dict[str, Any]]
    states: dict[str, Any] = field(default_factory=dict)

    def reader(self, table: Table, context: Mapping[str, Any], purpose: Purpose) -> ReleasedReader:
        table.count_rows(among=self.columns)
        rows = max(rows_in(one) or 0 for one in (self.labels, *self.columns.values()))
        # What went with the fit's rows has to be given anew.
        borrowed, calls = (
            {name: one for name, one in known.items() if not rows or rows_in(one) != rows}
            for known in (self.borrowed, self.calls)
        )
        columns = {name: _as_it_was(table[name]) for name in table if name in self.columns or name in self.borrowed}
        new = Record(columns, table.labels, borrowed | dict(context), calls, {}, copy.deepcopy(self.states))
        return ReleasedReader(table, new, self)

    def sealed(self) -> Record:
        return self

    def lengthened(self, rows: int) -> Record:
        return self

    def labels_of(self, name: str) -> pd.Index | None:
        column = self.columns.get(name, 0)
        is_labels = np.ndim(column) == 1 and kind_of(column) in ("text", "factor")
        return pd.Index(pd.Series(column).dropna().unique()) if is_labels else None


def _as_it_was(value: Any) -> Any:
    value = read_column(value) if isinstance(value, pd.Series | pd.Index) else value
    if isinstance(value, pd.arrays.TimedeltaArray):
        return value.astype(object)
    return as_floats(value) if isinstance(value, pd.arrays.BooleanArray) else value


class ReleasedReader:
    """Reads the rows of a `record`. `fitted` is the fit's own record, if these are new rows."""

    def __init__(self, table: Table, record: Record, fitted: Record | None = None) -> None:
        self.table, self.labels, self.memory = table, table.count_rows(), fitted or record
        self._record, self._names = record, Scope(Table({}), [record.borrowed], sealed=True)

    def column(self, node: Node) -> Any:
        with evaluating(node):
            value = self._value(node, "")
        is_computed = not isinstance(node, Name) and rows_in(value) == len(self.labels)
        if self._record is not self.memory and is_computed and not self._is_steady(node, value):
            warn(
                f"this fit was saved by gmrfkit 0.1, in which {text(node)} depends on the rows that it is given and "
                "on how they are held, so this prediction may be wrong. Fit the model again."
            )
        return value

    def covariate(self, node: Node) -> Any:
        """A logical is a number, and date objects and durations are factors."""
        value = self.column(node)
        if hasattr(value, "__formulaic_metadata__") or np.ndim(value) != 1:
            return value
        column = as_column(value, text(node), len(self.labels))
        if kind_of(column) == TIME and column.dtype.kind in "Om" and not isinstance(column, pd.arrays.PeriodArray):
            return factor(column)
        return as_floats(column) if kind_of(column) == LOGICAL else column

    def argument(self, value: Any, what: str) -> Any:
        if isinstance(value, str):
            return self.table[value] if value in self.table else self._lookup(value, "")
        return self.table.aligned(value, what)

    def options(self, call: Call, keywords: Mapping[str, Node]) -> dict[str, Any]:
        options = self._record.options[text(call)]
        return {key: value for key, value in options.items() if key != "precision"}  # a copy's was ignored

    def has_function(self, name: str) -> bool:
        return True  # any that a formula called was the user's

    def _is_steady(self, node: Node, value: Any) -> bool:
        """Whether the new rows get the same values when they follow the fit's."""
        old, new = self.memory.columns, self._record.columns
        with contextlib.suppress(ArithmeticError, LookupError, TypeError, ValueError), np.errstate(all="ignore"):
            columns = {name: joined(read_column(old[name]), one) for name, one in new.items() if name in old}
            both = ReleasedReader(self.table, replace(self._record, columns=columns))._value(node, "")
            return is_same(taken(both, slice(-len(self.labels), None)), value)
        return True

    def _lookup(self, name: str, option: str) -> Any:
        if name in self._record.columns and not self._names.is_flag(name, option):
            return self._record.columns[name]
        if (
            name in self.memory.columns
            and self._names.borrowed(name) is ABSENT
            and not self._names.is_flag(name, option)
        ):
            raise ModelError(f"unknown variable {name!r}. The fit read it as a column, and newdata lacks it. Add it.")
        return _as_it_was(self._names.lookup(name, option))

    def _value(self, node: Node, option: str) -> Any:
        match node:
            case Constant(value):
                return value
            case Name(name):
                return self._lookup(name, option)
            case Call("Q", (name,)):
                return self._lookup(self._value(name, ""), "")
            case Call():
                return self._record.calls[text(node)] if text(node) in self._record.calls else self._call(node, option)
            case Operation("(" | "+", (inner,)):
                return self._value(inner, option)
            case Operation("-", (inner,)):
                return -1 * self._value(inner, option)
            case Operation("!", (inner,)):
                return OPERATORS["=="](self._value(inner, option), 0)
            case Operation("$" | "[" as symbol, (whole, part)):
                return _as_it_was(self._value(whole, "")[text(part) if symbol == "$" else self._value(part, "")])
        return OPERATORS[node.operator](*(self._value(operand, "") for operand in node.operands))

    def _call(self, node: Call, option: str) -> Any:
        name = node.function
        function = self._record.borrowed.get(name)
        if not callable(function):
            function = formulaics(name) if name in TRANSFORMS else FUNCTIONS.get(spelled(name), FUNCTIONS.get(name))
        if function is None and (is_contrast(name) or name.startswith("np.")):
            with contextlib.suppress(ModelError):
                function = self._names.outside(name)
        if not callable(function) or (text(node) in self.memory.calls and name not in self._record.borrowed):
            raise lacking_function(name)
        arguments = [self._value(one, option * (name in ("c", "rep", "[]"))) for one in node.arguments]
        keywords = {key: self._value(one, spelled(key)) for key, one in node.keywords.items()}
        if name not in ("list", "c", "dict"):
            keywords = {key.replace(".", "_"): value for key, value in keywords.items()}
        if inspect.isfunction(function) and "_state" in inspect.signature(function).parameters:
            keywords["_state"] = self._record.states.setdefault(text(node), {})
        return _as_it_was(function(*arguments, **keywords))
