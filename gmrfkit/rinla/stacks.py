"""`inla.stack`: responses, effects, and the matrix A between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, unknown
from gmrfkit.inputs.columns import read_sequence
from gmrfkit.inputs.matrices import as_matrix
from gmrfkit.latent.precision import block_diagonal, identity


@dataclass(frozen=True, repr=False, eq=False)
class Stack:
    """The `data` have a row for each row of `A`, and the `effects` one for each column. `tags` has rows by tag."""

    data: dict[str, Any]
    A: Sparse
    effects: dict[str, Any]
    tags: dict[str, Array]

    def __repr__(self) -> str:
        shape = f"{self.A.shape[0]:,} rows of {list(self.data)}, and {self.A.shape[1]:,} of {list(self.effects)}"
        return f"<stack of {shape}; tags {list(self.tags)}>"


def stack(
    *stacks: Any,
    data: Any = None,
    A: Any = None,
    effects: Any = None,
    tag: str = "",
    compress: bool = True,
    remove_unused: bool = True,
) -> Stack:
    """`inla.stack`: a new stack, or several joined.

    `A` is a list of matrices, in which a number is that multiple of the identity. `effects` has for each a dict or a
    DataFrame of columns; or it is one dict with an entry for each matrix. What a part lacks is NaN. Rows are never
    merged or dropped, so `compress` and `remove_unused` change nothing.
    """
    if stacks and all(isinstance(one, Stack) for one in stacks):
        if not (data is A is effects is None):
            raise ModelError("stack takes either stacks to join, or data, A and effects.")
        return _joined(stacks)
    data, A, effects = (
        (*stacks, data, A, effects)[:3] if len(stacks) == 3 else (stacks[0] if stacks else data, A, effects)
    )
    if data is None or A is None or effects is None or len(stacks) not in (0, 1, 3):
        raise ModelError("stack needs data, A and effects; or stacks to join.")
    matrices = list(A) if isinstance(A, list | tuple) else [A]
    if not isinstance(effects, list | tuple):
        is_one = len(matrices) == 1 or not isinstance(effects, Mapping)
        effects = [effects] if is_one else [{name: one} for name, one in effects.items()]
    if len(effects) != len(matrices):
        raise ModelError(f"there are {len(matrices)} matrices in A, but {len(effects)} effects. Give one for each.")
    observed, parts = _columns(data, "data"), [_columns(one, "effects") for one in effects]
    matrices = [one if np.ndim(one) == 0 and not sp.issparse(one) else as_matrix(one, "A") for one in matrices]
    heights = [one.shape[0] for one in matrices if sp.issparse(one)]
    rows = heights[0] if heights else max(len(column) for part in (observed, *parts) for column in part.values())
    matrices = [one if sp.issparse(one) else float(one) * identity(rows) for one in matrices]
    for number, matrix in enumerate(matrices):
        if matrix.shape[0] != rows:
            raise ModelError(
                f"A[{number}] has {matrix.shape[0]} rows, but another has {rows}. All need one for each datum."
            )
    parts = [
        _filled(part, one.shape[1], f"columns in A[{k}]")
        for k, (part, one) in enumerate(zip(parts, matrices, strict=True))
    ]
    effects = _end_to_end(parts, [one.shape[1] for one in matrices])
    return _checked(
        Stack(_filled(observed, rows, "rows in A"), sp.csr_array(sp.hstack(matrices)), effects, {tag: np.arange(rows)})
    )


def _columns(given: Any, what: str) -> dict[str, Any]:
    """Each is a column or a matrix. Dicts, lists of them and DataFrames may stand inside each other."""
    if isinstance(given, list | tuple) and given and all(isinstance(one, Mapping | pd.DataFrame) for one in given):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        raise ModelError(f"{what} must be dicts or DataFrames of named columns, not a {type(given).__name__}.")
    found: dict[str, Any] = {}
    for name in getattr(given, "columns", given):
        if isinstance(value := given[name], Mapping) or (isinstance(value, pd.DataFrame) and what == "effects"):
            own = _columns(value, what)
        else:
            column = read_sequence(
                [np.nan] if value is None else value if np.ndim(value) else [np.asarray(value).item()]
            )
            own = {str(name): column if np.ndim(column) == 1 else np.asarray(column, float)}
        if twice := set(own) & set(found):
            raise ModelError(f"{twice.pop()} stands twice in one part of the {what}. Rename one.")
        found |= own
    return found


def _filled(columns: Mapping[str, Any], count: int, where: str) -> dict[str, Any]:
    """A single value serves for all rows."""
    for name, column in columns.items():
        if len(column) not in (1, count):
            raise ModelError(f"{name} has {len(column)} values, but there are {count} {where}. Give one for each.")
    return {name: one[np.zeros(count, int)] if len(one) < count else one for name, one in columns.items()}


def _end_to_end(parts: Sequence[Mapping[str, Any]], counts: Sequence[int]) -> dict[str, Any]:
    starts, found = np.cumsum([0, *counts]), {}
    for name in dict.fromkeys(name for part in parts for name in part):
        own = {k: part[name] for k, part in enumerate(parts) if name in part and not pd.isna(part[name]).all()}
        shapes = {np.shape(one)[1:] for one in own.values() or [part[name] for part in parts if name in part]}
        if len(shapes) > 1:
            raise ModelError(f"{name} has different numbers of columns in the parts of the stack. Give it as many.")
        if (shape := shapes.pop()) or not own:
            found[name] = np.full((starts[-1], *shape), np.nan)
            for k, one in own.items():
                found[name][starts[k] : starts[k + 1]] = one
            continue
        column = pd.concat([pd.Series(one, range(starts[k], starts[k + 1])) for k, one in own.items()])
        if levels := [one.categories for one in own.values() if isinstance(one, pd.Categorical)]:
            known = levels[0].append([*levels[1:], pd.Index(column.dropna().astype(object).unique())]).unique()
            column = column.astype(object).astype(pd.CategoricalDtype(known, getattr(column.array, "ordered", False)))
        found[name] = read_sequence(column.reindex(range(starts[-1])))
    return found


def _joined(stacks: Sequence[Stack]) -> Stack:
    heights, widths = zip(*(one.A.shape for one in stacks), strict=True)
    tags: dict[str, Array] = {}
    for one, start in zip(stacks, np.cumsum([0, *heights]), strict=False):
        tags |= {tag: np.append(tags.get(tag, rows[:0]), start + rows) for tag, rows in one.tags.items()}
    data, effects = (
        _end_to_end([one.data for one in stacks], heights),
        _end_to_end([one.effects for one in stacks], widths),
    )
    return _checked(Stack(data, block_diagonal([one.A for one in stacks]), effects, tags))


def _checked(found: Stack) -> Stack:
    if both := sorted(set(found.data) & set(found.effects)):
        raise ModelError(f"{both[0]} is both in the data and in the effects. Rename one.")
    return found


def _stack(value: Any) -> Stack:
    if not isinstance(value, Stack):
        raise ModelError(f"this needs a stack, from rinla.stack, and not a {type(value).__name__}.")
    return value


def stack_data(stack: Stack, **more: Any) -> dict[str, Any]:
    """`inla.stack.data`: the data for `gk.inla`, with any `more` names for the formula."""
    return {**_stack(stack).data, **stack.effects, **more}


def stack_A(stack: Stack) -> Sparse:
    """`inla.stack.A`, for `control_predictor={"A": ...}`."""
    return _stack(stack).A


def stack_index(stack: Stack, tag: str | Sequence[str]) -> Array:
    """The places, from 0, of a tag's rows in `fit.fitted` and `fit.linear_predictor`: R's `$data`, less 1."""
    tags = [tag] if isinstance(tag, str) else list(tag)
    for one in (one for one in tags if one not in _stack(stack).tags):
        raise unknown("tag", one, stack.tags)
    return np.concatenate([stack.tags[one] for one in tags])
