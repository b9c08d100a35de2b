"""The fixed effects. Their variables are evaluated here, and formulaic turns them into columns."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, rows_named, some, unknown
from gmrfkit.formula.functions import factor
from gmrfkit.formula.scope import Scope
from gmrfkit.formula.syntax import Constant, Node, Operation, text
from gmrfkit.inputs.columns import as_column, as_numeric
from gmrfkit.inputs.options import as_number, as_options, spelled
from gmrfkit.latent.fixed import DEFAULT_PRECISION

INTERCEPT = "Intercept"
_ALGEBRA = ("+", "-", "*", "/", ":", "%in%")

_MOST_TERMS = 5000
_PLAIN_SUM = re.compile(r"1(?: \+ 1|( - 1| \+ 0))?(?: \+ v\d+_)*( - 1| \+ 0)?")


@dataclass(frozen=True)
class Columns:
    """The design of the fixed effects, with NaN as zero, and the rows in which each variable is missing."""

    names: list[str]
    design: Sparse
    missing: dict[str, Array]


class FixedEffects:
    """The part of a formula outside `f()` and `offset()`. It remembers the coding of the first data it sees."""

    def __init__(self, parts: Sequence[tuple[str, Node]]) -> None:
        if (count := sum(_term_count(node) for _, node in parts)) > _MOST_TERMS:
            raise ModelError(f"the fixed effects expand to {count:,.0f} terms, and the limit is {_MOST_TERMS:,}.")
        self._variables: dict[str, Node] = {}
        self._formula = "1" + "".join(f" {sign} {self._render(node)}" for sign, node in parts)
        self._levels: dict[str, pd.Index] = {}
        self._spec: Any = None
        self._is_coded = False

    def _render(self, node: Node) -> str:
        """formulaic sees only the algebra of the terms, with a plain stand-in for each variable."""
        match node:
            case Constant(0 | 1):
                return text(node)
            case Constant(value):
                raise ModelError(f"{value!r} cannot be a term. Only 0 and 1 can; write a column's name without quotes.")
            case Operation("(", (inner,)):
                return f"({self._render(inner)})"
            case Operation("^" | "**", (base, Constant(int(power)))) if isinstance(base, Operation):
                return f"{self._render(base)} ** {power}"
            case Operation("^" | "**"):
                raise ModelError(f"{text(node)} is not a power in a formula. Write I({text(node)}).")
            case Operation("|"):
                raise ModelError(f'write the random effect ({text(node)}) as f({text(node.operands[1])}, model="iid").')
            case Operation(operator, operands) if operator in _ALGEBRA:
                return (operator if len(operands) == 1 else "") + f" {operator} ".join(map(self._render, operands))
        self._variables.setdefault(text(node), node)
        return f"v{list(self._variables).index(text(node))}_"

    def columns(self, scope: Scope, labels: pd.Index) -> Columns:
        values, missing = {}, {}
        for number, (name, node) in enumerate(self._variables.items()):
            values[f"v{number}_"], missing[name] = self._variable(name, scope.evaluate(node), labels)
        names, is_numeric = list(self._variables), all(_is_numeric(value) for value in values.values())
        if is_numeric and (plain := _PLAIN_SUM.fullmatch(self._formula)):  # formulaic would cost more than a small fit
            ones = [np.ones(len(labels))] * (not any(plain.groups()))
            design = sp.csr_array(np.reshape([*ones, *values.values()], (-1, len(labels))).T)
            columns = [INTERCEPT] * len(ones) + list(values)
        else:
            design = sp.csr_array(self._materialise(values, len(labels)).__wrapped__, dtype=float)
            columns = self._spec.column_names
        design.data[np.isnan(design.data)] = 0
        design.eliminate_zeros()
        restored = [re.sub(r"(^|:)v(\d+)_", lambda m: m[1] + names[int(m[2])], name) for name in columns]
        self._is_coded = True
        return Columns(restored, design, missing)

    def _materialise(self, values: dict[str, Any], rows: int) -> Any:
        import formulaic

        frame = pd.DataFrame(index=pd.RangeIndex(rows))
        try:
            with warnings.catch_warnings():
                # formulaic takes a missing category for an unseen one; those have been refused already.
                warnings.simplefilter("ignore", formulaic.errors.DataMismatchWarning)
                if self._spec is not None:
                    return self._spec.get_model_matrix(frame, context=values)
                matrix = formulaic.Formula(self._formula).get_model_matrix(
                    frame, context=values, na_action="ignore", output="sparse"
                )
        except (formulaic.errors.FormulaicError, ValueError) as error:
            raise ModelError(
                f"cannot build the fixed effects from {some(self._variables, quoted=False)}: {error}"
            ) from error
        self._spec = matrix.model_spec
        return matrix

    def _variable(self, name: str, value: Any, labels: pd.Index) -> tuple[Any, Any]:
        """A variable as formulaic takes it, and where it is missing."""
        coding = getattr(value, "__formulaic_metadata__", None)
        inner = getattr(value, "__wrapped__", value)
        if coding is not None and coding.kind.value == "categorical":
            column = self._categorical(name, as_column(inner, name, len(labels)), labels)
            return type(value)(column, metadata=coding), column.isna().to_numpy()
        if isinstance(inner, Mapping) or np.ndim(inner) == 2:  # a spline's basis, or a matrix
            block = dict(inner.items()) if hasattr(inner, "items") else dict(enumerate(np.asarray(inner).T))
            if not block:
                raise ModelError(f"{name} has no columns. Leave it out.")
            parts = [as_numeric(part, name, labels) for part in block.values()]
            return dict(zip(block, parts, strict=True)) if coding is None else value, np.isnan(parts).any(axis=0)
        column = as_column(inner, name, len(labels))
        if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
            raise ModelError(f"{name} holds dates. As a fixed effect, give it as a number, or as factor({name}).")
        if name in self._levels or (not self._is_coded and column.dtype.kind not in "biuf"):
            column = self._categorical(name, column, labels)
            return column, column.isna().to_numpy()
        numbers = as_numeric(column, name, labels)
        return pd.Series(numbers), np.isnan(numbers)

    def _categorical(self, name: str, column: Any, labels: pd.Index) -> pd.Series:
        """The levels are those that some row of the fit has, in a categorical's own order."""
        if name not in self._levels:
            self._levels[name] = factor(column).categories
        try:
            return pd.Series(factor(column, self._levels[name]))
        except ModelError:
            new = ~pd.Series(column).isin(self._levels[name]).to_numpy() & ~pd.isna(column)
            raise ModelError(
                f"{name} has {some(pd.unique(column[new]))} in {rows_named(labels, new)}, which the fit has not seen. "
                f"Its levels are {some(self._levels[name])}."
            ) from None


def _is_numeric(variable: Any) -> bool:
    return type(variable) is pd.Series and variable.dtype == float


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


def coefficient_priors(names: Sequence[str], control: Any) -> tuple[Array, Array]:
    """The prior means and precisions that `control_fixed` gives the coefficients."""
    keys = (
        "mean",
        "prec",
        "mean.intercept",
        "prec.intercept",
        "compute",
        "correlation.matrix",
        "expand.factor.strategy",
    )
    options = as_options(control, "control_fixed", keys)
    if options.get("expand.factor.strategy", "model.matrix") != "model.matrix":
        raise ModelError('control_fixed: only expand.factor.strategy="model.matrix" is implemented. Use 0 + factor(x).')
    priors = []
    for key, default, least in (("mean", 0.0, -np.inf), ("prec", DEFAULT_PRECISION, 0.0)):
        given = options.get(key, default)
        by_name = dict(given) if isinstance(given, Mapping) else {"default": given}
        chosen = dict.fromkeys(names, by_name.pop("default", default))
        if INTERCEPT in chosen:
            chosen[INTERCEPT] = options.get(f"{key}.intercept", 0.0)
        for name, value in by_name.items():
            chosen[_coefficient(name, names)] = value
        priors.append(
            np.array([as_number(value, f"control_fixed {key} of {name}", least) for name, value in chosen.items()])
        )
    return priors[0], priors[1]


def _coefficient(wanted: str, names: Sequence[str]) -> str:
    """A coefficient by our name for it, or by R's: trtB for trt[T.B], and (Intercept)."""
    if wanted in names:
        return wanted
    for name in names:
        if spelled(wanted).replace(" ", "") in (spelled(re.sub(r"\[(T\.)?|\]| ", "", name)), f"({name})"):
            return name
    raise unknown("coefficient in control_fixed", wanted, names)
