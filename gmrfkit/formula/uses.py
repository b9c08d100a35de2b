"""What a formula does with each name, which decides how a file's cells are read."""

from __future__ import annotations

from collections import defaultdict

from gmrfkit.formula.syntax import Call, Constant, Name, Node, Operation, names_in, parts_of
from gmrfkit.inputs.cells import Uses
from gmrfkit.latent import COMPONENTS

_OF_LABELS = ("factor", "as.factor", "ordered", "relevel", "C", "as.character", "interaction", "paste", "paste0")


def uses_of(formula: Node) -> Uses:
    found: dict[str, set[str]] = defaultdict(set)

    def visit(node: Node, use: str) -> None:
        match node:
            case Name(name) | Call("Q", (Constant(str(name)),)):
                found[name].add("" if use == "term" else use)
            case Call("f", arguments, keywords):
                indices = getattr(_model(node), "indices", 1)
                for place, argument in enumerate(arguments):
                    visit(argument, _use(node) if place == 0 else "times" if place < indices else "")
                for key, value in keywords.items():
                    control = keywords.get("control.group", keywords.get("control_group"))
                    visit(value, {"group": _use(control), "replicate": "labels", "space": "labels"}.get(key, ""))
            case Operation("(", (Operation("|" | "||", (effects, groups)),)) if use == "term":
                visit(effects, "")
                for name in names_in(groups):
                    found[name].add("labels")
            case Operation("~" | "+" | "(", operands) if use == "term":
                for part in operands:
                    visit(part, use)
            case Operation("-", (first, *rest)) if use == "term":
                for place, part in enumerate((first, *rest)):
                    visit(part, "" if place else use)
            case Call("s", (covariate,), keywords):
                visit(covariate, "times")
                for value in keywords.values():
                    visit(value, "")
            case Operation("==" | "!=" | "%in%", (Name(name), other)) if _is_text(other):
                found[name].add("labels")
            case _:
                is_of_labels = isinstance(node, Call) and node.function in _OF_LABELS
                is_pair = isinstance(node, Operation) and node.operator == ":" and use == "labels"
                for part in parts_of(node):
                    visit(part, "labels" if is_of_labels or is_pair else "")

    visit(formula, "term")
    labels, times = ({name for name, own in found.items() if own == {use}} for use in ("labels", "times"))
    return Uses(set(found), labels, times)


def _is_text(node: Node) -> bool:
    return all(map(_is_text, node.arguments)) if isinstance(node, Call) else isinstance(getattr(node, "value", 0), str)


def _name(options: Node | None) -> str:
    return str(getattr(getattr(options, "keywords", {}).get("model"), "value", "iid")).lower()


def _model(options: Node | None) -> type | None:
    return COMPONENTS.get(_name(options))


def _use(options: Node | None) -> str:
    """Of the index of the model that these options name."""
    if _name(options) == "linear" or "copy" in getattr(options, "keywords", ()):
        return ""
    return "labels" if getattr(_model(options), "has_unordered_index", _name(options) == "exchangeable") else "times"
