"""Evaluating the expressions of a formula. A name is looked up in the data, the context, and the caller's scope."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError, unknown
from gmrfkit.formula.functions import CONSTANTS, FUNCTIONS, OPERATORS, RESERVED, TRANSFORMS
from gmrfkit.formula.syntax import Call, Constant, Name, Node, Operation, names_in, text
from gmrfkit.graphs import Graph
from gmrfkit.inputs.columns import Table, plain
from gmrfkit.inputs.matrices import as_symmetric

# Options in which T and F are TRUE and FALSE, even if the data have columns of those names.
_FLAGS = {
    "constr",
    "cyclic",
    "fixed",
    "scale.model",
    "adjust.for.con.comp",
    "byrow",
    "na.rm",
    "idx.only",
    "center",
    "scale",
    "raw",
}
_ABSENT = object()


@dataclass
class Record:
    """All that a formula read, from which the same model can be built again without its data, files or functions.

    Attributes
    ----------
    columns, labels
        The columns that it used, and the index of their table.
    borrowed
        What it took from outside the data.
    calls
        What the user's own functions returned, by the text of the call.
    options
        The evaluated options of each `f()`, by its text.
    """

    columns: dict[str, Any] = field(default_factory=dict)
    labels: pd.Index | None = None
    borrowed: dict[str, Any] = field(default_factory=dict)
    calls: dict[str, Any] = field(default_factory=dict)
    options: dict[str, dict[str, Any]] = field(default_factory=dict)

    def without_functions(self) -> dict[str, Any]:
        return {name: value for name, value in self.borrowed.items() if not callable(value) or _is_numpys(value)}


def _is_numpys(value: Any) -> bool:
    return isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value


class Scope:
    """The names that a formula can see.

    A formula from a saved file is `sealed`: it reaches no attribute of any object, and calls nothing but the
    arithmetic listed in `functions` and what the user passes. With a record to `replay`, it takes results from that.

    Attributes
    ----------
    states
        The centres, knots and bins that functions have learned from the data, by the text of the call.
    """

    def __init__(
        self,
        table: Table,
        outer: Sequence[Mapping[str, Any]],
        states: dict[str, Any] | None = None,
        sealed: bool = False,
        replay: Record | None = None,
    ) -> None:
        self.table, self._outer, self._sealed, self._replay = table, outer, sealed, replay
        self.record = Record(labels=table.labels)
        self.states: dict[str, Any] = copy.deepcopy(states or {})

    def options(self, call: Call, keywords: Mapping[str, Node]) -> dict[str, Any]:
        """The options of an `f()`, with its graphs and matrices read."""
        if self._replay is not None:
            options = self._replay.options[text(call)]
        else:
            apart = Scope(self.table, self._outer)
            options = {key: apart.evaluate(node, key) for key, node in keywords.items()}
        options = self.record.options[text(call)] = self._resolved(options, names_in(call))
        return options

    def _resolved(self, value: Any, names: set[str], key: str = "") -> Any:
        if key in ("graph", "Cmatrix") and value is not None:
            if self._sealed and isinstance(value, str):
                raise ModelError("a saved fit cannot name a file.")
            return as_symmetric(value, key) if key == "Cmatrix" else Graph(value)._keeping(names)
        if isinstance(value, Mapping):
            return {name: self._resolved(entry, names, name) for name, entry in value.items()}
        return value.copy() if isinstance(value, np.ndarray) else value

    def evaluate(self, node: Node, option: str = "") -> Any:
        """The value of an expression, which is that of the option `option` if one is named."""
        try:
            with np.errstate(all="ignore"):  # what is NaN or infinite is refused later, with its rows
                return self._evaluate(node, option.replace("_", "."))
        except ModelError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise ModelError(f"cannot evaluate {text(node)}: {error}") from error

    def lookup(self, name: str, option: str = "") -> Any:
        if name in RESERVED or (name in ("T", "F") and option in _FLAGS):
            return (RESERVED | CONSTANTS)[name]
        # A frame's column is never a graph or a matrix, so graph=g still works beside a column g.
        if name in self.table and not (self.table.is_frame and option in ("graph", "Cmatrix")):
            if name not in self.record.columns:
                self.record.columns[name] = copy.copy(self.table[name])
            return self.record.columns[name]
        for value in (self._borrow(name), self._built_in(name)):
            if value is not _ABSENT:
                return value if option == "graph" else plain(value)
        known = [*self.table, *(key for key, value in self._outer[0].items() if not callable(value))]
        raise unknown("variable", name, known)

    def _evaluate(self, node: Node, option: str) -> Any:
        match node:
            case Constant(value):
                return value
            case Name(name):
                return self.lookup(name, option)
            case Call():
                return self._call(node, option)
            case Operation("(" | "+", (inner,)):
                return self._evaluate(inner, option)
            case Operation("-", (inner,)):
                return -1 * self._evaluate(inner, option)
            case Operation("!", (inner,)):
                return OPERATORS["=="](self._evaluate(inner, option), 0)
            case Operation("$", (whole, Name(part))):
                return plain(self._evaluate(whole, "")[part])
            case Operation("[", (whole, part)):
                key = self._evaluate(part, "")
                if not isinstance(key, str):
                    raise ModelError(f"{text(node)} could count from 0 or from 1. Compute it outside the formula.")
                return plain(self._evaluate(whole, "")[key])
            case Operation(symbol, (left, right)) if symbol in OPERATORS:
                return OPERATORS[symbol](self._evaluate(left, ""), self._evaluate(right, ""))
        raise ModelError(f"{text(node)} cannot stand inside a term.")

    def _call(self, node: Call, option: str) -> Any:
        if node.function == "Q" and len(node.arguments) == 1:
            return self.lookup(self._evaluate(node.arguments[0], ""))
        if self._replay is not None and text(node) in self._replay.calls:
            return self.record.calls.setdefault(text(node), self._replay.calls[text(node)])
        function = self._function(node.function)
        passed_on = option if node.function in ("c", "rep", "[]") else ""
        hints = [passed_on] * len(node.arguments)
        if node.function == "{}":
            hints[1::2] = [str(getattr(key, "value", "")).replace("_", ".") for key in node.arguments[::2]]
        arguments = [self._evaluate(argument, hint) for argument, hint in zip(node.arguments, hints, strict=True)]
        keywords = {key: self._evaluate(value, key.replace("_", ".")) for key, value in node.keywords.items()}
        if node.function not in ("list", "c", "dict"):
            keywords = {key.replace(".", "_"): value for key, value in keywords.items()}
        if inspect.isfunction(function) and "_state" in inspect.signature(function).parameters:
            keywords["_state"] = self.states.setdefault(text(node), {})
        result = function(*arguments, **keywords)
        if (
            node.function in self.record.borrowed
            and self.record.borrowed[node.function] is function
            and not _is_numpys(function)
        ):
            result = self.record.calls[text(node)] = plain(result)
        return result

    def _function(self, name: str) -> Any:
        """The context may replace a function of ours. The caller's scope, with its stray names, may only add one."""
        if callable(self._outer[0].get(name)):
            return self._borrow(name)
        if name in ("f", "offset"):
            raise ModelError(
                f"{name}() must be a term of its own, added with +. For a varying slope, write f(index, x, ...)."
            )
        found = FUNCTIONS.get(name) or FUNCTIONS.get(name.replace("_", ".")) or self._built_in(name)
        if not callable(found):
            found = self._borrow(name)
        if not callable(found) and self._sealed:
            raise ModelError(
                f"a saved fit does not hold the function {name}. Pass it, as context={{{name!r}: {name}}}."
            )
        if not callable(found):
            raise unknown(
                "function", name, [key for key in (*FUNCTIONS, *TRANSFORMS, "f", "offset") if key[0].isalpha()]
            )
        return found

    def _borrow(self, name: str) -> Any:
        for head in (name,) if self._sealed else (name, name.partition(".")[0]):
            for names in self._outer:
                if head in names:
                    value = _attribute(names[head], name.removeprefix(head))
                    if value is not _ABSENT:
                        self.record.borrowed[name] = (
                            value.copy() if isinstance(value, np.ndarray | pd.Series) else value
                        )
                        return value
        return _ABSENT

    def _built_in(self, name: str) -> Any:
        head, _, rest = name.partition(".")
        if head == "np":
            value = vars(np).get(rest)
            return value if isinstance(value, np.ufunc | float) or rest in ("where", "clip") else _ABSENT
        if head in TRANSFORMS and (not rest or (head == "contr" and rest.isalpha())):
            from formulaic.transforms import TRANSFORMS as THEIRS

            return _attribute(THEIRS[head], name.removeprefix(head))
        return CONSTANTS.get(name, _ABSENT)


def _attribute(value: Any, path: str) -> Any:
    """Follow `.a.b`, as in np.log or frame.x."""
    for part in path.split(".")[1:]:
        value = _ABSENT if part.startswith("_") else getattr(value, part, _ABSENT)
    return value
