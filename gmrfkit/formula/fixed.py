"""The fixed effects. Their variables are read here, and formulaic turns them into columns."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, about, rows_named, some, unknown
from gmrfkit.formula.contrasts import coded, read_contrast
from gmrfkit.formula.evaluation import Reader
from gmrfkit.formula.factors import levels_seen
from gmrfkit.formula.syntax import Constant, Name, Node, Operation, source, text
from gmrfkit.inputs.columns import LOGICAL, NUMBER, TIME, as_column, as_numeric, kind_of, with_levels

INTERCEPT = "Intercept"
_ALGEBRA = ("+", "-", "*", "/", ":")
_MOST_TERMS = 5000
_STAND_IN = re.compile(r"(^|:)_v(\d+)_v_")
_PLAIN_SUM = re.compile(r"1(?: \+ 1|( - 1| \+ 0))?(?: \+ _v\d+_v_)*( - 1| \+ 0)?")
_TRUTHS = pd.Index([False, True])


@dataclass(frozen=True)
class Columns:
    """The design of the fixed effects, with NaN as zero, and the rows in which each variable is missing."""

    names: list[str]
    design: Sparse
    missing: dict[str, Array]


@dataclass
class FixedEffects:
    """The part of a formula outside `f()` and `offset()`. It keeps the coding of the first rows that it reads.

    Attributes
    ----------
    algebra
        All that formulaic sees: the terms, with a plain stand-in for each of the `variables`.
    levels
        Of the variables that are coded as factors, by their stand-ins.
    names
        Of the columns, once it has read rows.
    contrasts
        For some factors, by their stand-ins: the name of R's coding, or its matrix.
    expands_factors
        Whether a factor in the data has a column for every level, and zeros where it is missing.
    """

    algebra: str
    variables: list[Node]
    levels: dict[str, pd.Index] = field(default_factory=dict)
    names: list[str] | None = None
    has_intercept: bool = False
    contrasts: dict[str, Any] = field(default_factory=dict)
    expands_factors: bool = False

    @classmethod
    def of(cls, parts: Sequence[tuple[str, Node]]) -> FixedEffects:
        if (count := sum(_term_count(node) for _, node in parts)) > _MOST_TERMS:
            raise ModelError(f"the fixed effects expand to {count:,.0f} terms, and the limit is {_MOST_TERMS:,}.")
        variables: dict[str, tuple[str, Node]] = {}
        algebra = "1" + "".join(f" {sign} {_render(node, variables)}" for sign, node in parts)
        return cls(algebra, [node for _, node in variables.values()])

    def choose_codings(self, contrasts: Any, expands_factors: bool) -> None:
        """`contrasts` is the argument of that name."""
        keys = {text(node): f"_v{number}_v_" for number, node in enumerate(self.variables)}
        if not isinstance(contrasts, Mapping | None):
            raise ModelError('contrasts must be a dict by factor, as in {"g": "contr.sum"}.')
        for name, coding in (contrasts or {}).items():
            if name not in keys:
                raise unknown("fixed effect in contrasts", name, keys)
            with about(f"contrasts of {name}"):
                self.contrasts[keys[name]] = read_contrast(coding)
        self.expands_factors = expands_factors

    def columns(self, reader: Reader) -> Columns:
        values, missing, logicals = {}, {}, []
        for number, node in enumerate(self.variables):
            key, value = f"_v{number}_v_", reader.covariate(node)
            values[key], missing[text(node)] = self._variable(key, node, value, reader.labels)
            if key in self.contrasts and (key not in self.levels or hasattr(value, "__formulaic_metadata__")):
                raise ModelError(f"contrasts has {text(node)}, which is no plain factor. Leave it out.")
            is_plain = not hasattr(value, "__formulaic_metadata__") and np.ndim(value) < 2
            logicals += [key] * (self.names is None and is_plain and kind_of(value) == LOGICAL)
        names, design = self._coded(values, len(reader.labels))
        if logicals and not (_PLAIN_SUM.fullmatch(self.algebra) and INTERCEPT in names):
            # A logical is a factor. Where that gives the columns that a number does, it is kept as one.
            factors = {key: pd.Series(_as_truths(values[key])) for key in logicals}
            own, matrix = self._coded(values | factors, len(reader.labels))
            if (own := [re.sub(rf"({'|'.join(logicals)})\[T\.True\]", r"\1", name) for name in own]) != names:
                names, design, self.levels = own, matrix, self.levels | dict.fromkeys(logicals, _TRUTHS)
        if self.names is None:
            self.has_intercept = INTERCEPT in names
            self.names = [_STAND_IN.sub(lambda m: m[1] + text(self.variables[int(m[2])]), name) for name in names]
        if len(names) != len(self.names):
            raise ModelError(
                f"the new rows give the fixed effects {len(names)} columns, and the fit has {len(self.names)}."
            )
        design.data[np.isnan(design.data)] = 0
        design.eliminate_zeros()
        return Columns(self.names, design, missing)

    def _coded(self, values: dict[str, Any], rows: int) -> tuple[list[str], Sparse]:
        is_numeric = all(type(value) is pd.Series and value.dtype == float for value in values.values())
        if is_numeric and (plain := _PLAIN_SUM.fullmatch(self.algebra)):  # formulaic would cost more than a small fit
            ones = [np.ones(rows)] * (not any(plain.groups()))
            design = sp.csr_array(np.reshape([*ones, *values.values()], (-1, rows)).T)
            return [INTERCEPT] * len(ones) + list(values), design
        import formulaic

        try:
            with warnings.catch_warnings():
                # formulaic takes a missing category for an unseen one; those have been refused already.
                warnings.simplefilter("ignore", formulaic.errors.DataMismatchWarning)
                matrix = formulaic.Formula(self.algebra).get_model_matrix(
                    pd.DataFrame(index=pd.RangeIndex(rows)), context=values, na_action="ignore", output="sparse"
                )
        except (formulaic.errors.FormulaicError, ValueError) as error:
            listed = some(map(text, self.variables), quoted=False)
            raise ModelError(f"cannot build the fixed effects from {listed}: {error}") from error
        return list(matrix.model_spec.column_names), sp.csr_array(matrix.__wrapped__, dtype=float)

    def _variable(self, key: str, node: Node, value: Any, labels: pd.Index) -> tuple[Any, Any]:
        """A variable as formulaic takes it, and where it is missing."""
        name, coding = text(node), getattr(value, "__formulaic_metadata__", None)
        inner = getattr(value, "__wrapped__", value)
        if coding is not None and coding.kind.value == "categorical":
            column = self._categorical(key, name, as_column(inner, name, len(labels)), labels)
            return type(value)(column, metadata=coding), column.isna().to_numpy()
        if isinstance(inner, Mapping) or np.ndim(inner) == 2:  # a spline's basis, or a matrix
            block = dict(inner.items()) if hasattr(inner, "items") else dict(enumerate(np.asarray(inner).T))
            if not block:
                raise ModelError(f"{name} has no columns. Leave it out.")
            parts = [as_numeric(part, name, labels) for part in block.values()]
            return dict(zip(block, parts, strict=True)) if coding is None else value, np.isnan(parts).any(axis=0)
        column = as_column(inner, name, len(labels))
        is_number = kind_of(column) in (NUMBER, LOGICAL) or column.dtype.kind == "m"
        if kind_of(column) == TIME and not is_number and key not in self.levels:
            raise ModelError(
                f"{name} holds dates. For a trend by the day write as.numeric({source(node)}), and for a coefficient "
                f"to each date factor({source(node)})."
            )
        if key in self.levels or (self.names is None and not is_number):
            column = self._categorical(key, name, column, labels)
            if key in self.contrasts:
                with about(f"contrasts of {name}"):
                    return coded(column, self.contrasts[key]), column.isna().to_numpy()
            if self.expands_factors and isinstance(node, Name):
                codes = column.cat.codes.to_numpy()
                return {level: (codes == k) * 1.0 for k, level in enumerate(self.levels[key])}, np.zeros(
                    len(codes), bool
                )
            return column, column.isna().to_numpy()
        numbers = as_numeric(column, name, labels)
        return pd.Series(numbers), np.isnan(numbers)

    def _categorical(self, key: str, name: str, column: Any, labels: pd.Index) -> pd.Series:
        """The levels are those that some row of the fit has, in a factor's own order."""
        if key not in self.levels:
            self.levels[key] = levels_seen(column)
        levels = self.levels[key]
        factor = with_levels(column, levels)
        if (new := factor.codes >= len(levels)).any():
            raise ModelError(
                f"{name} has {some(factor.categories[len(levels) :])} in {rows_named(labels, new)}, which the fit has "
                f"not seen. Its levels are {some(levels)}."
            )
        return pd.Series(factor)


def _as_truths(numbers: pd.Series) -> pd.Categorical:
    return pd.Categorical.from_codes(numbers.fillna(-1).astype(int), _TRUTHS)


def _render(node: Node, variables: dict[str, tuple[str, Node]]) -> str:
    match node:
        case Constant(0 | 1):
            return text(node)
        case Constant(value):
            raise ModelError(f"{value!r} cannot be a term. Only 0 and 1 can; write a column's name without quotes.")
        case Operation("(", (inner,)):
            return f"({_render(inner, variables)})"
        case Operation("^" | "**", (base, Constant(int(power)))) if isinstance(base, Operation):
            return f"{_render(base, variables)} ** {power}"
        case Operation("^" | "**"):
            raise ModelError(f"{text(node)} is not a power in a formula. Write I({source(node)}).")
        case Operation("|" | "||"):
            raise ModelError(f"({source(node)}) must be a term of its own, added with +. For 'or', write it in I().")
        case Operation("%in%", (inner, outer)):  # R crosses each term with all the variables that it is within
            within = dict.fromkeys(re.findall(r"_v\d+_v_", _render(outer, variables)))
            return f"({' : '.join([*within, f'({_render(inner, variables)})'])})"
        case Operation(operator, operands) if operator in _ALGEBRA:
            rendered = (_render(operand, variables) for operand in operands)
            return (operator if len(operands) == 1 else "") + f" {operator} ".join(rendered)
    return variables.setdefault(text(node), (f"_v{len(variables)}_v_", node))[0]


def _term_count(node: Node) -> float:
    """At most how many terms a part of a formula expands to."""
    if not isinstance(node, Operation):
        return 1
    first, *rest = (_term_count(operand) for operand in node.operands)
    second = rest[0] if rest else 0
    if node.operator in ("^", "**"):
        power = getattr(node.operands[1], "value", 1)
        return sum(
            math.comb(int(min(first, 1e6)), k + 1)
            for k in range(int(min(power, 50)) if isinstance(power, int | float) and power > 0 else 1)
        )
    return {"*": first * second + first + second, ":": first * second}.get(node.operator, first + second)
