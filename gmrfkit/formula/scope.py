"""The names that a formula can see: the data, the context, the caller's scope, and its own functions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gmrfkit.errors import ModelError, unknown
from gmrfkit.formula.functions import BINARY, CONSTANTS, FUNCTIONS, RESERVED, UNARY, Function, Reads
from gmrfkit.formula.sequences import entry_of
from gmrfkit.formula.syntax import Call, Constant, Name, Node, Operation, text
from gmrfkit.formula.transforms import CONTRASTS, formulaics
from gmrfkit.graphs import Graph
from gmrfkit.inputs.columns import read_column
from gmrfkit.inputs.matrices import as_matrix, as_symmetric
from gmrfkit.inputs.options import spelled
from gmrfkit.inputs.tables import Table

# Options in which T and F are TRUE and FALSE, even if the data have columns of those names.
_FLAGS = {
    *("constr", "cyclic", "fixed", "scale.model", "adjust.for.con.comp", "constr.trend", "separate", "time.varying"),
    *("byrow", "na.rm", "idx.only", "center", "scale", "raw", "drop", "ordered", "lex.order", "decreasing", "compute"),
    *("intercept", "right", "include.lowest", "ordered.result", "labels", "correlated"),
}
ABSENT: Any = object()


@contextmanager
def evaluating(node: Node) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # what is NaN or infinite is refused later, with its rows
            yield
    except ModelError as error:
        if not isinstance(node, Name) and not str(error).startswith(("unknown", "f()", "offset()", text(node))):
            error.args = (f"{text(node)}: {error}",)
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ModelError(f"cannot evaluate {text(node)}: {error}") from error


class Scope:
    """Evaluates an expression once, without a memory, as the options of `f()` are.

    A formula from a saved file is `sealed`: it reaches no attribute of any object, and calls nothing but the
    functions listed in `functions` and those that the user passes.
    """

    def __init__(self, table: Table, outer: Sequence[Mapping[str, Any]], sealed: bool = False) -> None:
        self.table, self.outer, self.sealed = table, outer, sealed

    def evaluate(self, node: Node, option: str = "") -> Any:
        """The value of an expression, which is that of the option `option` if one is named."""
        with evaluating(node):
            return self.value(node, spelled(option))

    def value(self, node: Node, option: str = "") -> Any:
        match node:
            case Constant(value):
                return value
            case Name(name):
                return self.lookup(name, option)
            case Call("Q", (name,)):
                return self.lookup(self.value(name))
            case Operation("$" | "[" | "[[" | "[, "):
                return read_column(self.part(node))
        function, arguments, keywords = self.call(node, option)
        return function(
            [self.value(*argument) for argument in arguments],
            {key: self.value(one, spelled(key)) for key, one in keywords.items()},
            {},
        )

    def call(self, node: Node, option: str) -> tuple[Function, list[tuple[Node, str]], Mapping[str, Node]]:
        """The function of a call or an operation, its arguments with the options that they are, and its keywords."""
        if isinstance(node, Operation):
            known = UNARY if len(node.operands) == 1 else BINARY
            if node.operator not in known:
                raise ModelError(f"{text(node)} cannot stand inside a term.")
            return known[node.operator], [(one, option * (known is UNARY)) for one in node.operands], {}
        assert isinstance(node, Call)
        options = [option if node.function in ("c", "rep", "[]") else ""] * len(node.arguments)
        if node.function == "{}":
            options[1::2] = [spelled(getattr(key, "value", "")) for key in node.arguments[::2]]
        return self._function(node.function), list(zip(node.arguments, options, strict=True)), node.keywords

    def part(self, node: Operation) -> Any:
        """Of `x$a`, `x["a"]`, `x[[i]]` or `x[, j]`, as it is held."""
        whole, part = node.operands
        key = part.name if node.operator == "$" and isinstance(part, Name) else self.value(part)
        if not isinstance(key, str) and node.operator == "[":
            raise ModelError(
                "a number could count from 0 or from 1. Compute it outside the formula; or write x[[1]] or x[, 1], "
                "which count from 1, as in R."
            )
        return entry_of(self.value(whole), key, is_column=node.operator == "[, ")

    def is_flag(self, name: str, option: str) -> bool:
        return name in RESERVED or (name in ("T", "F") and option in _FLAGS)

    def lookup(self, name: str, option: str = "") -> Any:
        if self.is_flag(name, option):
            return (RESERVED | CONSTANTS)[name]
        # A frame's column is never a graph or a matrix, so graph=g still works beside a column g.
        if name in self.table and not (self.table.is_frame and option in ("graph", "Cmatrix", "Z", "mesh", "barrier")):
            return self.table[name]
        return self.outside(name) if option in ("graph", "barrier") else read_column(self.outside(name))

    def outside(self, name: str) -> Any:
        for value in (self.borrowed(name), _built_in(name)):
            if value is not ABSENT:
                return value
        known = [*self.table, *(key for key, value in self.outer[0].items() if not callable(value))]
        raise unknown("variable", name, known)

    def borrowed(self, name: str) -> Any:
        """From the context or the caller, or `ABSENT`."""
        for head in (name,) if self.sealed else (name, name.partition(".")[0]):
            for names in self.outer:
                if head in names and (value := _attribute(names[head], name.removeprefix(head))) is not ABSENT:
                    return value
        return ABSENT

    def _function(self, name: str) -> Function:
        """The context may replace a function of ours. The caller's scope, with its stray names, may only add one."""
        if callable(self.outer[0].get(name)):
            return Function.foreign(self.outer[0][name])
        if name in ("f", "offset"):
            raise ModelError(
                f"{name}() must be a term of its own, added with +. For a varying slope, write f(index, x, ...)."
            )
        own = FUNCTIONS.get(name) or FUNCTIONS.get(spelled(name))
        if own is not None and not (name in _YIELDING and callable(self.borrowed(name))):
            return own
        if callable(found := _built_in(name)) and is_contrast(name):
            return Function(found, Reads.ROWS)
        if callable(found) or callable(found := self.borrowed(name)):
            return Function.foreign(found)
        if name == "s":
            raise ModelError("s() must be a term of its own, added with +. For a curve to each level, use by= in it.")
        if self.sealed:
            raise lacking_function(name)
        raise unknown("function", name, [key for key in (*FUNCTIONS, *CONTRASTS, "f", "offset") if key[0].isalpha()])


# Names that version 0.1 left to the caller, whose own functions therefore still come first.
_YIELDING = (
    *("interaction", "paste", "paste0", "as_character", "ordered", "as_Date", "rowSums"),
    *("ns", "cut", "tolower", "toupper", "as_matrix", "file_path", "quantile", "range"),
)


def lacking_function(name: str) -> ModelError:
    return ModelError(f"a saved fit does not hold the function {name}. Pass it, as context={{{name!r}: {name}}}.")


def is_contrast(name: str) -> bool:
    head, _, rest = name.partition(".")
    return head in CONTRASTS and (not rest or (head == "contr" and rest.isalpha()))


def _built_in(name: str) -> Any:
    head, _, rest = name.partition(".")
    if head == "np":
        value = vars(np).get(rest)
        return value if isinstance(value, np.ufunc | float) or rest in ("where", "clip") else ABSENT
    return _attribute(formulaics(head), name.removeprefix(head)) if is_contrast(name) else CONSTANTS.get(name, ABSENT)


def _attribute(value: Any, path: str) -> Any:
    """Follow `.a.b`, as in np.log or frame.x."""
    for part in path.split(".")[1:]:
        value = ABSENT if part.startswith("_") else getattr(value, part, ABSENT)
    return value


def with_matrices_read(value: Any, names: set[str], key: str = "") -> Any:
    """Options with their graphs and matrices read, and their arrays copied. A map keeps its columns among `names`."""
    if key == "Cmatrix" and isinstance(value, list | tuple) and all(np.ndim(one) in (0, 2) for one in value):
        return [as_symmetric(one, f"matrix {number} of Cmatrix") for number, one in enumerate(value, 1)]
    if key == "Z" and value is not None:
        return as_matrix(value, key)
    if key in ("graph", "Cmatrix") and value is not None:
        return as_symmetric(value, key) if key == "Cmatrix" else Graph(value)._keeping(names)
    if isinstance(value, Mapping):
        return {name: with_matrices_read(entry, names, name) for name, entry in value.items()}
    return value.copy() if isinstance(value, np.ndarray) else value
