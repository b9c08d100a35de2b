"""The grammar of a formula: R's expressions, and Python's spellings of lists, dicts and powers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from gmrfkit.errors import ModelError

LONGEST, DEEPEST = 100_000, 60


@dataclass(frozen=True)
class Constant:
    value: int | float | str


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Operation:
    """An operator with one operand or two. Brackets are the operator `(`; the subscripts are `SUBSCRIPTS`."""

    operator: str
    operands: tuple[Node, ...]


@dataclass(frozen=True)
class Call:
    """A call by name. `[a, b]` and `{k: v}` are calls of `[]` and `{}`, the latter with keys and values in turn."""

    function: str
    arguments: tuple[Node, ...]
    keywords: dict[str, Node] = field(default_factory=dict)


Node: TypeAlias = Constant | Name | Operation | Call

SUBSCRIPTS = {"$": "", "[": "]", "[[": "]]", "[, ": "]"}  # x$a, x[i], x[[i]] and x[, j], with what closes each
# How tightly each operator binds, as in R.
_BINARY = {"~": 1, "|": 2, "||": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11, "**": 11}
_BINARY |= dict.fromkeys(["<", ">", "<=", ">=", "==", "!="], 5) | dict.fromkeys(["%in%", "%%", "%/%", "%*%"], 8)
_UNARY = {"!": 4, "-": 10, "+": 10}
_SYMBOLS = sorted([*_BINARY, *"!()[]{},=$", "::", "<-"], key=len, reverse=True)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ESCAPES = {"\\": "\\", '"': '"', "'": "'"}  # any other backslash is kept, as in a Windows path


@dataclass(frozen=True)
class _Token:
    kind: str  # "name", "constant", "end" or the symbol itself
    at: int
    value: int | float | str = ""


def parse(source: str) -> Node:
    """The tree of an expression. A leading `name <-` or `name =`, pasted with it, is passed over."""
    if len(source) > LONGEST:
        raise ModelError(f"the formula has {len(source):,} characters, and the limit is {LONGEST:,}.")
    return _Parser(source).whole()


class _Parser:
    def __init__(self, source: str) -> None:
        self._source, self._tokens, self._next, self._depth = source, list(_tokens(source)), 0, 0

    def whole(self) -> Node:
        if [token.kind for token in self._tokens[:2]] in (["name", "<-"], ["name", "="]):
            self._next = 2
        tree = self._expression()
        self._expect("end", "an operator or the end")
        return tree

    def _expression(self, above: int = 0, in_key: bool = False) -> Node:
        self._depth += 1
        if self._depth > DEEPEST:
            raise _fault(self._source, self._peek().at, f"it nests more than {DEEPEST} deep")
        left = self._operand()
        while _BINARY.get(operator := self._peek().kind, 0) > above and not (in_key and operator == ":"):
            self._take()
            strength = _BINARY[operator] - (operator in ("^", "**"))  # powers group to the right
            left = Operation(operator, (left, self._expression(strength)))
        self._depth -= 1
        return left

    def _operand(self) -> Node:
        token = self._take()
        node: Node
        if token.kind in _UNARY:
            return Operation(token.kind, (self._expression(_UNARY[token.kind]),))
        if token.kind == "constant":
            node = Constant(token.value)
        elif token.kind == "name":
            name = str(self._expect("name", "a name").value if self._skip("::") else token.value)  # INLA::f is f
            node = self._call(name, "(") if self._skip("(") else Name(name)
        elif token.kind in ("(", "["):
            node = self._call("[]", token.kind)
            if token.kind == "(" and len(node.arguments) == 1 and self._tokens[self._next - 2].kind != ",":
                node = Operation("(", node.arguments)
        elif token.kind == "{":
            node = self._braces()
        else:
            raise _fault(self._source, token.at, "a name, a number or a bracket was expected")
        return self._subscripts(node)

    def _subscripts(self, node: Node) -> Node:
        while True:
            if self._skip("$"):
                node = Operation("$", (node, Name(str(self._expect("name", "a name").value))))
            elif self._skip("["):
                opening = "[[" if self._skip("[") else "[, " if self._skip(",") else "["
                node = Operation(opening, (node, self._expression()))
                for _ in SUBSCRIPTS[opening]:
                    self._expect("]", "]")
            else:
                return node

    def _call(self, function: str, opening: str) -> Call:
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        for _ in self._items(opening):
            if self._peek().kind == "," and function == "f":  # R passes over an empty argument
                continue
            if self._peek().kind in ("name", "constant") and self._peek(1).kind == "=" and function != "[]":
                key = self._take()
                if str(key.value) in keywords:
                    raise _fault(self._source, key.at, f"{key.value} is given twice")
                self._take()
                keywords[str(key.value)] = self._expression()
            else:
                arguments.append(self._expression())
        return Call(function, tuple(arguments), keywords)

    def _braces(self) -> Call:
        entries: list[Node] = []
        for _ in self._items("{"):
            entries.append(self._expression(in_key=True))
            if len(entries) == 1 and self._skip("}"):
                return Call("I", tuple(entries))  # formulaic's {x + 1}
            self._expect(":", "a colon")
            entries.append(self._expression())
        return Call("{}", tuple(entries))

    def _items(self, opening: str) -> Iterator[None]:
        closing = _CLOSING[opening]
        while not self._skip(closing):
            yield
            if self._peek().kind != closing:
                self._expect(",", f"a comma or {closing}")

    def _peek(self, ahead: int = 0) -> _Token:
        return self._tokens[min(self._next + ahead, len(self._tokens) - 1)]

    def _take(self) -> _Token:
        self._next += 1
        return self._peek(-1)

    def _skip(self, kind: str) -> bool:
        found = self._peek().kind == kind
        self._next += found
        return found

    def _expect(self, kind: str, what: str) -> _Token:
        if self._peek().kind != kind:
            raise _fault(self._source, self._peek().at, f"{what} was expected")
        return self._take()


def _tokens(source: str) -> Iterator[_Token]:
    at = 0
    while at < len(source):
        character, start = source[at], at
        if character.isspace() or (character == "\\" and source[at + 1 : at + 2] in "\r\n"):
            at += 1
        elif character == "#":
            at = (source + "\n").index("\n", at)
        elif character in "\"'`":
            text, at = _quoted(source, at)
            yield _Token("name" if character == "`" else "constant", start, text)
        elif _is_digit(character) or (character == "." and _is_digit(source[at + 1 : at + 2])):
            number, at = _number(source, at)
            yield _Token("constant", start, number)
        elif character == "." or character.isidentifier():
            while at < len(source) and (source[at] == "." or f"a{source[at]}".isidentifier()):
                at += 1
            yield _Token("name", start, source[start:at])
        else:
            symbol = next((symbol for symbol in _SYMBOLS if source.startswith(symbol, at)), None)
            if symbol is None:
                hint = "use straight quotes" if character in "“”‘’" else "put an odd column name in `backticks`"  # noqa: RUF001
                raise _fault(source, at, f"{character!r} has no meaning here; {hint}")
            symbol = "<" if symbol == "<-" and "~" in source[:at] else symbol  # x<-1 in a formula compares
            at += len(symbol)
            yield _Token(symbol, start)
    yield _Token("end", len(source))


def _is_digit(text: str) -> bool:
    return text.isascii() and text.isdigit()


def _number(source: str, start: int) -> tuple[int | float, int]:
    at = start
    while at < len(source) and (source[at] in "0123456789.eE" or (source[at] in "+-" and source[at - 1] in "eE")):
        at += 1
    text = source[start:at]
    try:
        return int(text) if text.isdigit() and len(text) < 19 else float(text), at + source.startswith("L", at)
    except ValueError:
        raise _fault(source, start, f"{text} is not a number") from None


def _quoted(source: str, start: int) -> tuple[str, int]:
    at, text = start + 1, []
    while at < len(source) and source[at] != source[start]:
        escaped = _ESCAPES.get(source[at + 1 : at + 2]) if source[at] == "\\" else None
        text.append(escaped or source[at])
        at += 2 if escaped else 1
    if at >= len(source):
        raise _fault(source, start, "this quote is never closed")
    return "".join(text), at + 1


def _fault(source: str, at: int, problem: str) -> ModelError:
    begin = max(source.rfind("\n", 0, at) + 1, at - 60)
    line = source[begin : at + 30].split("\n")[0]
    return ModelError(f"cannot read the formula: {problem}.\n    {line}\n    {' ' * (at - begin)}^")


def text(node: Node) -> str:
    """An expression in its standard spelling, which is how formulaic would name a column made from it."""
    match node:
        case Constant(value):
            return repr(value)
        case Name(name):
            return name
        case Call("[]", items):
            return f"[{', '.join(map(text, items))}]"
        case Call(function, arguments, keywords):
            listed = [*map(text, arguments), *(f"{key}={text(value)}" for key, value in keywords.items())]
            return f"{function}({', '.join(listed)})"
        case Operation("(", (inner,)):
            return f"({text(inner)})"
        case Operation(operator, (whole, part)) if operator in SUBSCRIPTS:
            return f"{text(whole)}{operator}{text(part)}{SUBSCRIPTS[operator]}"
        case Operation(operator, (operand,)):
            return operator + text(operand)
        case Operation(operator, operands):
            return (operator if operator == ":" else f" {operator} ").join(map(text, operands))


def addends(node: Node) -> list[tuple[str, Node]]:
    """The parts of a sum, each with its sign."""
    parts: list[tuple[str, Node]] = []
    while isinstance(node, Operation) and node.operator in ("+", "-") and len(node.operands) == 2:
        parts.append((node.operator, node.operands[1]))
        node = node.operands[0]
    parts.append(("+", node))
    signed: list[tuple[str, Node]] = []
    for sign, part in reversed(parts):
        while isinstance(part, Operation) and part.operator in ("+", "-") and len(part.operands) == 1:
            sign, part = "+" if sign == part.operator else "-", part.operands[0]
        signed.append((sign, part))
    return signed


def source(node: Node) -> str:
    """As `text`, but with backticks round the names that need them, so that it can be parsed again."""

    def quoted(part: Node) -> Node:
        match part:
            case Name(name) if not name.replace(".", "_").isidentifier():
                return Name(f"`{name}`")
            case Operation(operator, operands):
                return Operation(operator, tuple(map(quoted, operands)))
            case Call(function, arguments, keywords):
                return Call(
                    function, tuple(map(quoted, arguments)), {key: quoted(one) for key, one in keywords.items()}
                )
        return part

    return text(quoted(node))


def parts_of(node: Node, with_keywords: bool = True) -> tuple[Node, ...]:
    if isinstance(node, Call):
        return (*node.arguments, *(node.keywords.values() if with_keywords else ()))
    return node.operands if isinstance(node, Operation) else ()


def names_in(node: Node, with_keywords: bool = False) -> set[str]:
    if isinstance(node, Name):
        return {node.name}
    return set().union(*(names_in(part, with_keywords) for part in parts_of(node, with_keywords)))
