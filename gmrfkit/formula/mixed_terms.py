"""lme4's terms, as the `f()` terms that are the same model."""

from __future__ import annotations

from gmrfkit.errors import ModelError
from gmrfkit.formula.syntax import Constant, Node, Operation, addends, source


def refusal(term: Operation) -> ModelError:
    """For (effects | groups), or (effects || groups)."""
    effects, groups = term.operands
    parts = addends(effects)
    has_intercept = not any((sign, node) in (("+", Constant(0)), ("-", Constant(1))) for sign, node in parts)
    slopes = [node for _, node in parts if not isinstance(node, Constant)]
    start = f"({source(term)}) is lme4's way to write a random effect."
    if any(isinstance(node, Operation) for node in slopes) or (
        len(slopes) > 1 and not has_intercept and term.operator == "|"
    ):
        return ModelError(
            f'{start} Here each has a term of its own: f(g, model="iid") for an intercept, f(g, x, model="iid") for '
            'the slope of a numeric column x, and f(g, model="iid2d", slopes=x) for both, correlated.'
        )
    names, terms = [source(node) for node in slopes], []
    for group in _groupings(groups):
        if term.operator == "||" or len(names) + has_intercept == 1:
            terms += [f'f({group}, model="iid")'] * has_intercept + [f'f({group}, {x}, model="iid")' for x in names]
        elif len(names) == 1:
            terms.append(f'f({group}, model="iid2d", slopes={names[0]})')
        else:
            terms.append(f'f({group}, model="iidkd", order={len(names) + 1}, slopes=cbind({", ".join(names)}))')
    return ModelError(f"{start} Write it as {' + '.join(terms)}.")


def _groupings(node: Node) -> list[str]:
    """a/b is a, and b within a."""
    match node:
        case Operation("(", (whole,)):
            return _groupings(whole)
        case Operation("+", (left, right)):
            return _groupings(left) + _groupings(right)
        case Operation("/" | "*" as operator, (left, right)):
            outer, inner = _groupings(left), _groupings(right)
            if operator == "/":
                return [*outer, *(f"{outer[-1]}:{one}" for one in inner)]
            return [*outer, *inner, *(f"{first}:{second}" for first in outer for second in inner)]
    return [source(node)]
