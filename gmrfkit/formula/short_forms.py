"""lme4's terms and `s()`, as the `f()` terms that they stand for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gmrfkit.errors import ModelError, about, warn
from gmrfkit.formula.evaluation import Reader
from gmrfkit.formula.syntax import Call, Constant, Name, Node, Operation, addends, source, text
from gmrfkit.formula.terms import LatentTerm
from gmrfkit.inputs.columns import NUMBER, as_column, kind_of

_BASES = {"tp": False, "cr": False, "ps": False, "bs": False, "cc": True, "cp": True}  # mgcv's; whether cyclic
_MOST_CODES = 5
BARS = ("|", "||")
Parts = list[tuple[str, Node]]


def is_short(node: Node, reader: Reader) -> bool:
    """A function `s` of the user's own stays a fixed effect."""
    if isinstance(node, Call):
        return node.function == "s" and not reader.has_function("s")
    return isinstance(node, Operation) and node.operator in BARS


def short_terms(node: Node, reader: Reader, earlier: Sequence[LatentTerm]) -> list[LatentTerm]:
    taken = [term.name for term in earlier]
    terms = [_smooth(node, reader)] if isinstance(node, Call) else _random_effects(node, reader, taken)
    for term in terms:
        if term.name in taken or any(one.written == term.written for one in earlier):
            raise ModelError(f"{term.written} repeats a term that the formula has. Keep one.")
    return terms


def _random_effects(node: Node, reader: Reader, taken: Sequence[str]) -> list[LatentTerm]:
    """(effects | groups), or (effects || groups)."""
    assert isinstance(node, Operation)
    (effects, groups), terms = node.operands, []
    if any(is_short(part, reader) for _, part in addends(effects)):
        raise ModelError(f"({source(node)}) cannot hold s() or another bar. For a curve to each level, use s(x, by=).")
    options: dict[str, Node] = {"model": Constant("iid")}
    if effects != Constant(1):
        options = {"model": Constant("effects"), "of": effects, "correlated": Name(str(node.operator == "|").upper())}
    for group in _groupings(groups):
        if isinstance(group, Constant):
            raise ModelError(f"({source(node)}) needs a column of groups after the bar.")
        term = LatentTerm.of(Call("f", (group,), options), reader, ())
        if term.name in taken and effects != Constant(1):
            slopes = [text(part) for _, part in addends(effects) if not isinstance(part, Constant)]
            term.name += ":" + "+".join(slopes)
        elif term.name in taken:
            term.name += ":Intercept"
        term.written = f"({source(effects)} {node.operator} {source(group)})"
        terms.append(term)
    return terms


def _groupings(node: Node) -> list[Node]:
    """a/b is a, and b within a."""
    match node:
        case Operation("(", (whole,)):
            return _groupings(whole)
        case Operation("+", (left, right)):
            return _groupings(left) + _groupings(right)
        case Operation("/" | "*" | ":" as operator, (left, right)):
            outer, inner = _groupings(left), _groupings(right)
            if operator == "/":
                return [*outer, *(Operation(":", (outer[-1], one)) for one in inner)]
            crossed: list[Node] = [Operation(":", (first, second)) for first in outer for second in inner]
            return crossed if operator == ":" else [*outer, *inner, *crossed]
    return [node]


def _smooth(call: Call, reader: Reader) -> LatentTerm:
    with about(source(call)):
        keywords = dict(call.keywords)
        if len(call.arguments) != 1:
            raise ModelError('it takes one covariate. For a surface, write f(x, y, model="matern").')
        for key in keywords.keys() & {"model", "copy", "weights", "replicate", "fx", "sp", "m", "id", "xt", "pc"}:
            raise ModelError(f"{key}= is not implemented. It takes by, k, cyclic, period, and hyper for its prior.")
        if (basis := keywords.pop("bs", None)) is not None:
            if (name := getattr(basis, "value", None)) not in _BASES:
                raise ModelError(
                    f"bs={text(basis)} is not implemented. There is one cubic spline, which cyclic=TRUE closes; for a "
                    "random effect, write (1 | g)."
                )
            keywords.setdefault("cyclic", Name(str(_BASES[name]).upper()))
        if (by := keywords.pop("by", None)) is not None:
            column = as_column(reader.column(by), text(by), len(reader.labels))
            keywords["weights" if kind_of(column) == NUMBER else "replicate"] = by
    term = LatentTerm.of(Call("f", call.arguments, {"model": Constant("spline"), **keywords}), reader, ())
    term.name, term.written = f"s({term.name})" + ("" if by is None else f":{text(by)}"), source(call)
    return term


def with_main_effects(parts: Parts, terms: Sequence[LatentTerm], reader: Reader) -> Parts:
    """A smooth sums to zero, so its `by` becomes a fixed effect too, unless the formula has it or takes it away."""
    found = list(parts)
    smooths = [term for term in terms if term.written and term.model == "spline"]
    plain = {text(term.nodes["index"]) for term in smooths if len(term.nodes) == 1}
    grouped = {text(_bare(term.nodes["index"])) for term in terms if "weights" not in term.nodes}
    for term in smooths:
        x, by = term.nodes["index"], term.nodes.get("weights", term.nodes.get("replicate"))
        if "weights" not in term.nodes and ("+", x) in parts and not term.options.get("cyclic"):
            raise ModelError(f"{term.written} holds the straight line in {text(x)} already. Leave + {source(x)} out.")
        if by is None:
            continue
        if "weights" in term.nodes and isinstance(by, Name):
            _warn_of_codes(term, by, reader, text(x) in plain)
        named = {text(_bare(one)) for _, part in found for one in _main_effects(part)}
        if text(_bare(by)) not in named | grouped:
            found.append(("+", by))
    return found


def _bare(node: Node) -> Node:
    is_recoded = isinstance(node, Call) and node.function in ("factor", "as.factor", "ordered", "C", "relevel", "I")
    return _bare(node.arguments[0]) if is_recoded and isinstance(node, Call) and node.arguments else node


def _main_effects(node: Node) -> list[Node]:
    if not isinstance(node, Operation) or node.operator not in ("(", "+", "*", "/", "^", "**"):
        return [node]
    operands = node.operands if node.operator in ("+", "*") else node.operands[:1]
    return [one for operand in operands for one in _main_effects(operand)]


def _warn_of_codes(term: LatentTerm, by: Name, reader: Reader, has_reference: bool) -> None:
    values = np.unique(term.numbers("weights", reader))
    values = values[~np.isnan(values)]
    is_difference = has_reference and values.tolist() == [0, 1]
    if len(values) <= _MOST_CODES and (values == np.round(values)).all() and not is_difference:
        warn(
            f"{term.written}: {by.name} is numbers, so it multiplies one curve. For a curve to each of its "
            f"{len(values)} values, write by=factor({source(by)}); if the product is meant, by=I({source(by)})."
        )
