"""R-INLA's `expression:` and `table:` priors. The text is read by the grammar here, and is never run as code."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gmrfkit.errors import ModelError, some, unknown

LONGEST, DEEPEST = 20_000, 60
_TOKEN = re.compile(
    r"\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|([A-Za-z_][\w.]*)|(<-|[<>=!]=|&&|\|\||\S))", re.ASCII
)
_CONSTANTS = {"pi": math.pi, "_pi": math.pi, "_e": math.e}
_SAME_NAME = ("exp", "log", "log2", "log10", "log1p", "expm1", "sqrt", "abs", "sign", "rint", "floor")
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# Each with the number of its arguments, or 0 for any.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in (*_SAME_NAME, *_CIRCULAR)},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in _CIRCULAR},
    "return": (lambda x: x, 1),
    "ln": (np.log, 1),
    "gamma": (special.gamma, 1),
    "lgamma": (special.gammaln, 1),
    "digamma": (special.digamma, 1),
    "trigamma": (lambda x: special.polygamma(1, x), 1),
    "beta": (special.beta, 2),
    "lbeta": (special.betaln, 2),
    "pow": (operator.pow, 2),
    "min": (lambda *x: np.min(x), 0),
    "max": (lambda *x: np.max(x), 0),
    "sum": (lambda *x: np.sum(x), 0),
    "avg": (lambda *x: np.mean(x), 0),
}
# Each with how tightly it binds.
_OPERATORS: dict[str, tuple[Callable[..., Any], int]] = {
    "||": (np.logical_or, 1),
    "&&": (np.logical_and, 2),
    "<": (operator.lt, 3),
    ">": (operator.gt, 3),
    "<=": (operator.le, 3),
    ">=": (operator.ge, 3),
    "==": (operator.eq, 3),
    "!=": (operator.ne, 3),
    "+": (operator.add, 4),
    "-": (operator.sub, 4),
    "*": (operator.mul, 5),
    "/": (operator.truediv, 5),
    "^": (operator.pow, 7),
}
_SIGNS: dict[str, Callable[..., Any]] = {"-": operator.neg, "+": operator.pos, "!": np.logical_not}
_SIGN_STRENGTH = 6


def is_written(name: Any) -> bool:
    return isinstance(name, str) and name.lstrip().lower().startswith(("expression:", "table:"))


def read_written(text: str) -> Expression | Tabulated:
    kind, _, body = text.partition(":")
    return Expression(body) if kind.strip().lower() == "expression" else Tabulated(body)


class _Step(NamedTuple):
    """Of a stack machine. It pushes a number or a variable's value, or applies a function to the top `arity`."""

    what: Any
    arity: int = 0


class Expression:
    """Statements `name = value` between semicolons, and then the log density. A name without a value is theta."""

    def __init__(self, text: str) -> None:
        if len(text) > LONGEST:
            raise ModelError(f"the expression has {len(text):,} characters, and the limit is {LONGEST:,}.")
        self._text, self._statements = text, _Parser(text).statements()
        known: set[str | None] = set()
        unset: dict[str, None] = {}
        for target, steps in self._statements:
            unset |= {step.what: None for step in steps if isinstance(step.what, str) and step.what not in known}
            known.add(target)
        if others := [name for name in unset if re.fullmatch(r"THETA\d+", name)]:
            raise ModelError(f"the expression uses {others[0]}, but a prior can depend only on its own hyperparameter.")
        if len(unset) > 1:
            raise ModelError(
                f"the expression gives no value to {some(unset)}, and R-INLA would take each for the hyperparameter. "
                "Use one name for that, and set the others first, as in 'a = 1;'."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self._text,)

    def __str__(self) -> str:
        text = " ".join(self._text.split())
        return f"expression: {text if len(text) <= 60 else text[:56] + ' ...'}"

    def __call__(self, theta: float) -> float:
        """Where the arithmetic overflows or has no value, the density is 0."""
        values: dict[str | None, Any] = {}
        with np.errstate(all="ignore"):
            for target, steps in self._statements:
                stack: list[Any] = []
                for what, count in steps:
                    if count:
                        stack[-count:] = [np.float64(what(*stack[-count:]))]
                    else:
                        stack.append(values.get(what, np.float64(theta)) if isinstance(what, str) else what)
                values[target] = result = stack[0]
        return float(result) if math.isfinite(result) else -math.inf


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens: list[tuple[Any, ...]] = [
            *(match.groups() for match in _TOKEN.finditer(text.rstrip())),
            (None, None, ""),
        ]
        self._next, self._depth = 0, 0

    def statements(self) -> list[tuple[str | None, list[_Step]]]:
        found: list[tuple[str | None, list[_Step]]] = []
        while self._symbol() != "":
            if self._skip(";"):
                continue
            if found and found[-1][1][-1].what is _FUNCTIONS["return"][0]:
                raise ModelError("the expression goes on after its return(). End it there.")
            target = self._tokens[self._next][1] if self._symbol(1) in ("=", "<-") else None
            if target in _CONSTANTS:
                raise ModelError(f"the expression sets the constant {target}. Choose another name.")
            self._next += 2 * (target is not None)
            found.append((target, self._value()))
            if self._symbol() != "":
                self._expect(";")
        if not found:
            raise ModelError("the expression is empty. It must end with return(the log density).")
        return found

    def _value(self, above: int = 0) -> list[_Step]:
        self._depth += 1
        if self._depth > DEEPEST:
            raise ModelError(f"the expression nests more than {DEEPEST} deep.")
        steps = self._operand()
        while (symbol := self._symbol()) in _OPERATORS and _OPERATORS[symbol][1] > above:
            self._next += 1
            function, strength = _OPERATORS[symbol]
            steps += [*self._value(strength - (symbol == "^")), _Step(function, 2)]
        if not above and self._skip("?"):
            steps += self._value()
            self._expect(":")
            steps += [*self._value(), _Step(np.where, 3)]
        self._depth -= 1
        return steps

    def _operand(self) -> list[_Step]:
        number, name, symbol = self._tokens[self._next]
        if not (number or name or symbol in (*_SIGNS, "(")):
            raise self._fault("a number, a name or a bracket")
        self._next += 1
        if symbol in _SIGNS:
            return [*self._value(_SIGN_STRENGTH), _Step(_SIGNS[symbol], 1)]
        if symbol:
            steps = self._value()
            self._expect(")")
            return steps
        if number or name in _CONSTANTS:
            return [_Step(np.float64(number or _CONSTANTS[name]))]
        return self._call(name) if self._skip("(") else [_Step(name)]

    def _call(self, name: str) -> list[_Step]:
        if name not in _FUNCTIONS:
            raise unknown("function in the expression", name, _FUNCTIONS)
        (function, wanted), steps, count = _FUNCTIONS[name], self._value(), 1
        while self._skip(";") or self._skip(","):
            steps, count = steps + self._value(), count + 1
        self._expect(")")
        if wanted not in (0, count):
            raise ModelError(f"{name}() takes {wanted} argument{'s' * (wanted > 1)} in an expression, not {count}.")
        return [*steps, _Step(function, count)]

    def _symbol(self, ahead: int = 0) -> Any:
        return self._tokens[min(self._next + ahead, len(self._tokens) - 1)][2]

    def _skip(self, symbol: str) -> bool:
        found: bool = self._symbol() == symbol
        self._next += found
        return found

    def _expect(self, symbol: str) -> None:
        if not self._skip(symbol):
            raise self._fault(repr(symbol))

    def _fault(self, wanted: str) -> ModelError:
        read = [number or name or symbol for number, name, symbol in self._tokens[: self._next + 1]]
        found = repr(read[-1]) if read[-1] else "its end"
        return ModelError(
            f"cannot read the expression: after {' '.join(read[-7:-1])!r}, {wanted} was expected, not {found}."
        )


class Tabulated:
    """Values of theta, and then as many log densities, joined by a natural cubic spline.

    The prior has no mass beyond the table. So that a search can find its way back, it falls steeply there.
    """

    def __init__(self, text: str) -> None:
        from scipy.interpolate import CubicSpline  # it is slow to import

        try:
            numbers = np.array(text.replace(",", " ").split(), dtype=float)
        except ValueError as error:
            raise ModelError(f"the table must hold only numbers: {error}.") from None
        if len(numbers) % 2 or len(numbers) < 8 or not np.isfinite(numbers).all():
            raise ModelError(
                f"the table has {len(numbers)} numbers. It needs at least 4 values of the hyperparameter and then as "
                "many log densities, all finite."
            )
        thetas, heights = numbers.reshape(2, -1)
        if (np.diff(thetas) < 0).all():
            thetas, heights = thetas[::-1], heights[::-1]
        if (np.diff(thetas) <= 0).any():
            raise ModelError(
                "the first half of the table must rise. List all values first, and then all log densities."
            )
        self.low, self.high = float(thetas[0]), float(thetas[-1])
        self._spline = CubicSpline(thetas, heights, bc_type="natural")
        self._fringe = min(0.02, (self.high - self.low) / 500)

    def __str__(self) -> str:
        return f"table of {len(self._spline.x)} values from {self.low:g} to {self.high:g}"

    def __call__(self, theta: float) -> float:
        inside = min(max(theta, self.low), self.high)
        return float(self._spline(inside)) - min(abs(theta - inside) / self._fringe, 1e100) ** 2 / 2
