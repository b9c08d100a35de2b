"""The mean response along a column of the data, averaged over the rows: standardisation, or the g-formula."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some, unknown
from gmrfkit.formula.coordinates import with_coordinates
from gmrfkit.formula.recipe import Recipe
from gmrfkit.formula.replay import as_frame, taken
from gmrfkit.formula.syntax import names_in
from gmrfkit.inputs.columns import FACTOR, NUMBER, TIME, kind_of, read_sequence, rows_in
from gmrfkit.inputs.options import as_flag, as_integer
from gmrfkit.inputs.tables import Table
from gmrfkit.model.model import Response
from gmrfkit.model.plugins import Plugin
from gmrfkit.posterior.prediction import NewRows, new_rows
from gmrfkit.posterior.sampled.continuation import continued_fields
from gmrfkit.posterior.sampled.simulation import Simulation
from gmrfkit.runtime.progress import Progress

_MOST_VALUES, _MOST_LEVELS_OF_BY, _MOST_CONTRASTS = 100, 8, 2000
_ROWS_AT_ONCE = 300_000
_AFFORDABLE = 1e6  # rows to predict, above which a curve has fewer values


def chosen_response(recipe: Recipe, link: Any) -> Response:
    """The likelihood with that number, from 1, or the only real one."""
    responses = recipe.model.responses
    if link is None and len(recipe.model.real_responses) > 1:
        raise ModelError(f"there are several likelihoods. Choose one with link=, from 1 to {len(responses)}.")
    if link is not None and as_integer(link, "link", 1) > len(responses):
        raise ModelError(f"link must be the number of a likelihood, from 1 to {len(responses)}.")
    response = recipe.model.real_responses[0] if link is None else responses[int(link) - 1]
    if response.columns:
        raise ModelError("this is not implemented for a response of several columns. Use predict().")
    return response


def data_columns(recipe: Recipe) -> dict[str, Any]:
    """Those that the right-hand side of the formula reads, in the fit's rows."""
    assembly, structure = recipe.assembly, recipe.structure
    if assembly.projection or assembly.places:
        raise ModelError("this is not implemented for a point process, or with A. Use predict(), or gk.surface.")
    nodes = [*structure.fixed.variables, *structure.offsets]
    nodes += [node for term in (*structure.linear, *structure.latent) for node in term.nodes.values()]
    used = set().union(*map(names_in, nodes), (getattr(one, "value", "") for node in nodes for one in _quoted(node)))
    held = {name: one for name, one in recipe.memory.columns.items() if rows_in(one) == recipe.model.rows}
    if used & getattr(recipe.memory, "kinds", {}).keys() and not held:
        raise ModelError("an updated fit does not hold its columns, nor one whose data were all outside `data`.")
    columns = {name: one for name, one in held.items() if name in used}
    for term in structure.latent:
        if term.places and not set().union(*map(names_in, term.places)) <= columns.keys():  # a geometry
            points = np.column_stack(assembly.reading.terms[term.name].loadings)
            located = with_coordinates(pd.DataFrame(index=range(len(points))), term.places, points)
            columns |= {str(name): column.to_numpy() for name, column in located.items()}
    return columns


def _quoted(node: Any) -> list[Any]:
    """The arguments of any Q() in it."""
    own = list(node.arguments) if getattr(node, "function", "") == "Q" else []
    return own + [one for part in getattr(node, "arguments", getattr(node, "operands", ())) for one in _quoted(part)]


def is_a_label(recipe: Recipe, name: str) -> bool:
    """Whether the formula may be able to read only those values of the column that the fit had."""
    fixed = recipe.structure.fixed
    nodes = [node for k, node in enumerate(fixed.variables) if f"_v{k}_v_" in fixed.levels]
    for term in recipe.structure.latent:
        is_continuous = term.model.lower() in ("spline", "clinear") or bool(term.places)
        nodes += [term.nodes[role] for role in term.roles if role != "index" or not is_continuous]
    return any(name in names_in(node) for node in nodes)


class Grid:
    """The values at which an effect is wanted, and the distinct rows to average over.

    Attributes
    ----------
    labels
        Those values: of the column, or of `by` and then the column.
    """

    def __init__(self, recipe: Recipe, name: str, by: str | None, at: Any, link: Any, exclude: Any) -> None:
        self._recipe, self._exclude, self._names = recipe, recipe.named(exclude), [name] if by is None else [by, name]
        self._response, columns = chosen_response(recipe, link), data_columns(recipe)
        given = dict(at) if isinstance(at, Mapping) else {} if at is None else {name: at}
        if by == name:
            raise ModelError(f"by must be another column than {name}.")
        for one in (*self._names, *given):
            if not isinstance(one, str) or one not in columns or np.ndim(columns[one]) != 1:
                raise unknown(
                    "column that the formula uses", one, [key for key in columns if np.ndim(columns[key]) == 1]
                )
        self._held = {key: value for key, value in given.items() if key not in self._names}
        if several := [key for key, value in self._held.items() if np.ndim(value)]:
            raise ModelError(f"at must hold {several[0]} at one value. For several, name it as by=.")
        rows, idle = self._response.whole.rows, self._only_in_excluded()
        others = {key: taken(one, rows) for key, one in columns.items() if key not in (*self._names, *given, *idle)}
        likelihood, arguments = self._response.likelihood, recipe.assembly.arguments
        wanted = ("offset", likelihood.size_argument if likelihood.mean_depends_on_size else None)
        by_row = {key: values[rows] for key, values in arguments.items() if key in wanted}
        keys = as_frame([*others.values(), *by_row.values(), np.zeros(len(rows))])
        groups = keys.groupby(list(keys.columns), dropna=False, sort=False, observed=True).ngroup().to_numpy()
        first, counts = np.unique(groups, return_index=True, return_counts=True)[1:]
        self._others, self._by_row, self._shares = taken(others, first), taken(by_row, first), counts / counts.sum()
        most = _MOST_VALUES if len(first) * _MOST_VALUES < _AFFORDABLE else _MOST_VALUES // 4
        each = [
            self._given(given[one], one) if one in given else self._usual(one, columns[one][rows], one == by, most)
            for one in self._names
        ]
        self.labels = pd.MultiIndex.from_product(each, names=self._names) if by else each[0].rename(name)

    def _only_in_excluded(self) -> set[str]:
        structure, names = self._recipe.structure, {True: set[str](), False: set[str]()}
        names[False].update(*map(names_in, [*structure.fixed.variables, *structure.offsets]))
        for term in (*structure.linear, *structure.latent):
            names[term.name in self._exclude].update(*map(names_in, term.nodes.values()))
        return names[True] - names[False]

    @staticmethod
    def _given(values: Any, name: str) -> pd.Index:
        found = pd.Index(read_sequence(values if pd.api.types.is_list_like(values) else [values])).unique()
        if not len(found) or found.hasnans:
            raise ModelError(f"at needs one or more values of {name}, and none that is missing.")
        return found

    def _usual(self, name: str, column: Any, is_by: bool, most: int) -> pd.Index:
        every = pd.Series(column).dropna().sort_values()
        values, kind = pd.Index(every.unique()), kind_of(column)
        is_label = is_a_label(self._recipe, name)
        if kind == FACTOR:
            return pd.Index(values.tolist())
        if kind not in (NUMBER, TIME) or len(values) <= (_MOST_LEVELS_OF_BY if is_by or not is_label else 2):
            return values
        if is_label and len(values) <= 3 * most:
            return values
        if is_by:
            return pd.Index(every.iloc[[len(every) * k // 4 for k in (1, 2, 3)]].unique())
        if is_label or kind == TIME:
            return values[np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]
        if (values == np.round(values)).all() and np.ptp(values) < most:  # the whole numbers are among them
            each = 1 if np.ptp(values) > most // 4 else 4
            return pd.Index(np.arange(each * values[0], each * values[-1] + 1) / each)
        return pd.Index(np.linspace(values[0], values[-1], most))

    def compared(self, contrast: Any, is_ratio: bool) -> str | None:
        """The column whose values the argument `contrast` compares."""
        if isinstance(contrast, str) and contrast not in self._names:
            raise ModelError(f"contrast must be True, or the column whose values it compares: {some(self._names)}.")
        name = (
            contrast
            if isinstance(contrast, str)
            else self._names[-1]
            if as_flag(contrast or False, "contrast")
            else None
        )
        if name is None and is_ratio:
            raise ModelError("ratio=True is for contrasts. Give contrast=True too.")
        count = 2 if name is None else len(self.labels.unique(name))
        if name is not None and not 0 < len(self.labels) * (count - 1) / 2 <= _MOST_CONTRASTS:
            raise ModelError(f"{name} has {count} values to compare. Choose two or more, but not many, with at=.")
        return name

    def averages(self, draws: Simulation, kind: str, context: Mapping[str, Any]) -> Array:
        """A row for each draw, and a column for each of the `labels`."""
        size, parts = len(self._shares), []
        is_joint = any(is_a_label(self._recipe, name) for name in self._names) and len(self.labels) * size < 10**7
        step = len(self.labels) if is_joint else max(1, _ROWS_AT_ONCE // size)  # a new node is drawn once
        with closing(Progress("auto")) as progress:
            progress.stage("averaging", len(self.labels))
            for begin in range(0, len(self.labels), step):
                new = self._rows(self.labels[begin : begin + step], kind, context)
                fields = continued_fields(draws, new.model, np.random.default_rng(1))
                carried = Simulation(new.model, {**draws.draws, "x": fields}, draws.chains, new.sizes)
                for rows in new.rows.reshape(-1, size):
                    parts.append(self._average(carried, rows, kind))
                    progress.step()
        return np.column_stack(parts)

    def _rows(self, labels: pd.Index, kind: str, context: Mapping[str, Any]) -> NewRows:
        size, recipe = len(self._shares), self._recipe
        rows, values = np.tile(np.arange(size), len(labels)), np.repeat(np.arange(len(labels)), size)
        columns = taken(self._others, rows) | {key: [value] * len(rows) for key, value in self._held.items()}
        columns |= {name: read_sequence(labels.get_level_values(name))[values] for name in self._names}
        table, number = Table(columns), [one.name for one in recipe.model.responses].index(self._response.name) + 1
        table.count_rows(len(rows))
        given = {key: one for key, one in taken(self._by_row, rows).items() if kind == "mean" or key == "offset"}
        return new_rows(recipe, table, kind, given, number, context, self._exclude)

    def _average(self, draws: Simulation, rows: Array, kind: str) -> Array:
        model, likelihood, rng = draws.model, self._response.likelihood, np.random.default_rng(0)
        if model.width > 1 and kind == "linear":
            raise ModelError('each row has several linear predictors. Use kind="mean".')
        is_plain = (
            likelihood.link_gives_mean and likelihood.link.name == "identity" and not isinstance(likelihood, Plugin)
        )
        if kind == "linear" or is_plain:
            total = np.full(len(draws), self._shares @ model.offset[rows])
            for term in model.terms:
                mean_row = sp.csr_array(term.design)[rows].T @ self._shares
                total += model.beta(term.betas, draws.thetas) * (draws.fields[:, model.nodes[term.field]] @ mean_row)
            return total
        return sum(draws.outcomes(kind, rows[own], rng) @ self._shares[own] for own in draws.chunks(len(rows)))  # type: ignore[return-value]


def contrasts(values: Array, labels: pd.Index, name: str, is_ratio: bool) -> tuple[Array, pd.Index]:
    """Each later value of the level `name` against each earlier one, in each draw; and their labels."""
    if is_ratio and (values <= 0).any():
        raise ModelError("ratios need means that are surely above 0. Leave ratio= out.")
    axis, levels = labels.names.index(name), [labels.unique(one) for one in labels.names]
    cube, pairs = (
        values.reshape(len(values), *map(len, levels)),
        list(itertools.combinations(range(len(levels[axis])), 2)),
    )
    earlier, later = (cube.take(places, axis + 1) for places in zip(*pairs, strict=True))
    words = [f"{one:.6g}" if isinstance(one, float) else str(one).removesuffix(" 00:00:00") for one in levels[axis]]
    levels[axis] = pd.Index([f"{words[j]} {'/' if is_ratio else '-'} {words[i]}" for i, j in pairs], name=name)
    found = later / earlier if is_ratio else later - earlier
    return found.reshape(len(values), -1), pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
