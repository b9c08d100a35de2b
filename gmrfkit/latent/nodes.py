"""From the index of an `f()` term to its nodes: levels, places on a line, steps in time, or areas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import EntryError, ModelError, some, warn
from gmrfkit.inputs.clocks import common_step, on_steps
from gmrfkit.inputs.labels import match
from gmrfkit.latent.axes import Axis, choose_axis

_MOST_EMPTY_STEPS = 1_000_000


class Nodes:
    """The labelled nodes of a term. `fitted` are those that the fit had; a prediction may add others."""

    def __init__(self, labels: pd.Index, fitted: Array | None = None, where: str = "its values") -> None:
        self.labels, self._where = labels, where
        self.fitted = np.arange(len(labels)) if fitted is None else fitted

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, labels: pd.Index) -> Array:
        """The node of each label, or -1."""
        return match(self.labels, labels)

    def locate(self, labels: pd.Index) -> Array:
        places = self.find(labels)
        if (places < 0).any():
            lost = labels[places < 0].unique()
            raise EntryError.of(
                lost,
                f"the index has {some(lost, 12)}, not among {self._where} ({len(self)} in all: "
                f"{some(self.labels, 4)}). Correct those rows, or add what is missing.",
            )
        return places


class Line(Nodes):
    """Nodes in order, with `positions` that measure the distances between them."""

    def __init__(self, axis: Axis, ticks: Array, fitted_ticks: Array, unit: Any, slack: float = 0.0) -> None:
        self._axis, self._ticks, self._unit = axis, ticks, unit
        self._slack = slack or (1e-12 * np.abs(ticks).max() if ticks.dtype.kind == "f" else 0)
        self._origin = fitted_ticks[0]
        self.positions = (ticks - self._origin) / unit
        super().__init__(axis.times(ticks), self._nearest(fitted_ticks))

    def position_of(self, labels: pd.Index) -> Array:
        return (self._axis.ticks(labels) - self._origin) / self._unit

    def find(self, labels: pd.Index) -> Array:
        ticks = self._axis.ticks(labels)
        nearest = self._nearest(ticks)
        return np.where(np.abs(self._ticks[nearest] - ticks) <= self._slack, nearest, -1)

    def _nearest(self, ticks: Array) -> Array:
        above = np.searchsorted(self._ticks, ticks).clip(max=len(self._ticks) - 1)
        below = (above - 1).clip(min=0)
        return np.where(np.abs(self._ticks[above] - ticks) <= np.abs(ticks - self._ticks[below]), above, below)


@dataclass(frozen=True)
class Index:
    """What is known of a term's index. A component asks it for the kind of nodes that it needs.

    Attributes
    ----------
    observed
        The distinct labels in the data, of the term and of its copies.
    declared
        The labels given by `values=` or `n=`, if any.
    categories
        The levels of a categorical column, in order, if it is one.
    wanted
        Further labels that a prediction asks for.
    name
        That of the column.
    ordered
        Whether the order of the `categories` is known to be meant.
    memory
        What the fit has decided about it, which holds for predictions and in a saved fit.
    is_main
        Whether it is the term's first, which `values=` is about.
    answered
        For an interaction's times, the labels in the rows that have a response.
    sample
        Gives the label in each row that has a response, and those rows' further columns.
    """

    observed: pd.Index
    declared: pd.Index | None = None
    categories: pd.Index | None = None
    wanted: pd.Index = field(default_factory=lambda: pd.Index([]))
    name: str = ""
    ordered: bool = False
    memory: dict[str, Any] = field(default_factory=dict)
    is_main: bool = True
    answered: pd.Index | None = None
    sample: Callable[[], tuple[pd.Index, list[Array]]] = lambda: (pd.Index([]), [])

    def levels(self) -> Nodes:
        """A node for each label, in no order that matters."""
        labels = self._listed()
        if labels is None:
            try:
                labels = self.observed.sort_values()
            except TypeError:  # numbers among text
                labels = self.observed[np.argsort(self.observed.astype(str))]
        new = self.wanted[match(labels, self.wanted) < 0]
        return Nodes(labels.append(new) if len(new) else labels, np.arange(len(labels)))

    def numbered(self, size: int, where: str) -> Nodes:
        """`size` nodes that a matrix or graph has no labels for: 1 to n, or 0 to n - 1 if the data have a 0."""
        if self.declared is not None:
            if len(self.declared) != size:
                raise ModelError(f"values= or n= gives {len(self.declared)} nodes, but there are {size} {where}.")
            return Nodes(self.declared)
        from_zero = match(pd.Index([0]), self.observed).max(initial=-1) == 0
        if from_zero and match(pd.Index([size]), self.observed).max() == 0:
            raise ModelError(f"the index has both 0 and {size}, but there are {size} {where}. Number them 1 to {size}.")
        return Nodes(pd.RangeIndex(1 - from_zero, size + 1 - from_zero), where=f"the {where}")

    def locations(self, least: int, between: bool = True, periodic: bool = False) -> Line | Nodes:
        """A node for each distinct value, however they are spaced.

        A prediction adds nodes beyond the ends, in the fit's own steps if it had any, and also `between` them.
        If `periodic`, dates that are all but a week, a month or a year apart are one step apart.
        Those before the first of the `answered` and after the last count as a prediction's.
        """
        nodes = self._locations(least, between, periodic)
        if self.answered is not None and len(self.answered):
            places = nodes.locate(self.answered)
            if len(inside := nodes.fitted[(nodes.fitted >= places.min()) & (nodes.fitted <= places.max())]) >= least:
                nodes.fitted = inside
        return nodes

    def _locations(self, least: int, between: bool, periodic: bool) -> Line | Nodes:
        axis = self._axis("little" if periodic else "none", least)
        if axis.order is not None:
            return _in_order(axis.order, least)
        ticks = self._ticks(axis, least)
        if ticks.dtype.kind == "f":  # values that differ by rounding alone are one node
            ticks = ticks[np.diff(ticks, prepend=-np.inf) > 1e-12 * np.abs(ticks).max()]
            _require(len(ticks), least)
        unit, every = axis.unit(ticks), ticks
        if len(self.wanted):
            new = axis.ticks(self.wanted)
            new = new[Line(axis, ticks, ticks, unit).find(self.wanted) < 0]
            outside = (new < ticks[0]) | (new > ticks[-1])
            step = common_step(ticks)
            if not between and outside.any() and step is not None:
                grid = _grid(ticks[0], step, np.append(ticks, new))
                new = grid[(grid < ticks[0] - step / 2) | (grid > ticks[-1] + step / 2)]
            every = np.union1d(ticks, new if between else new[(new < ticks[0]) | (new > ticks[-1])])
        return Line(axis, every, ticks, unit)

    def steps(self, least: int, cyclic: bool = False) -> Line | Nodes:
        """Equal steps from the first time to the last. A time that the data skip is still a node."""
        axis = self._axis("within", min(least, 2))
        if axis.order is not None:
            return _in_order(axis.order, least)
        ticks = self._ticks(axis, min(least, 2))
        step = common_step(ticks)
        if self.declared is not None and len(ticks) > 1 and np.diff(ticks).max() > 1.5 * np.diff(ticks).min():
            _require(len(ticks), least)
            return Nodes(axis.times(ticks))  # listed one by one, as trading days are, so each is one step
        if step is None:
            raise ModelError(
                f"the times are not whole steps apart ({some(axis.times(ticks), 5)}). For irregular times use "
                'model="ou", "rw1" or "rw2"; or round them to a grid.'
            )
        fitted = every = _grid(ticks[0], step, ticks)
        _require(len(fitted), least)
        self._warn_of_empty_steps(axis, ticks, fitted)
        if len(self.wanted) and not cyclic:
            new = axis.ticks(self.wanted)
            if not (whole := on_steps(new, ticks[0], step)).all():
                raise ModelError(f"the times {some(self.wanted[~whole], 4)} fall between its steps. Use whole steps.")
            every = _grid(ticks[0], step, np.append(ticks, new))
        if ticks.dtype.kind == "i":
            return Line(axis, every, fitted, step)
        every = every.copy()
        every[np.round((ticks - every[0]) / step).astype(int)] = ticks  # keep the user's own roundings as labels
        line = Line(axis, every, fitted, step, slack=step / 10)
        line.positions = np.round(line.positions)
        return line

    def _warn_of_empty_steps(self, axis: Axis, ticks: Array, steps: Array) -> None:
        if len(steps) > 2 * len(ticks):
            first, second = axis.times(steps[:2])
            problem = f"takes {len(steps):,} steps (such as from {first} to {second}), so most steps are empty"
        elif len(steps) > max(len(ticks), 20) and _skips_weekends(axis.times(ticks), axis.times(steps)):
            problem = "has none at weekends, which count as empty steps"
        else:
            return
        closed = f"give values=sort(unique({self.name}))" if self.is_main else f"write as.numeric(factor({self.name}))"
        kept = "list them all in values=" if self.is_main else "add rows for them, with a missing response"
        warn(
            f"{self.name} has {len(ticks):,} times, but {problem}; periods and lags count those steps. For one step "
            f"to each time, {closed}. If the empty steps are meant, {kept}."
        )

    def filled(self) -> Index:
        """With the times that the data skip declared, if they are whole steps apart."""
        try:
            nodes = replace(self, wanted=self.wanted[:0]).steps(2)
        except ModelError:
            return self
        return replace(self, declared=nodes.labels)

    def _listed(self) -> pd.Index | None:
        return self.declared if self.declared is not None else self.categories

    def _axis(self, leeway: str, least: int) -> Axis:
        if "axis" not in self.memory:
            listed = self._listed()
            _require(len(self.observed if listed is None else listed), least)
            self.memory["axis"] = choose_axis(
                self.observed if listed is None else listed,
                self.name,
                leeway,
                is_factor=self.declared is None and self.categories is not None,
                is_ordered=self.declared is not None or self.ordered,
            )
        axis: Axis = self.memory["axis"]
        return axis

    def _ticks(self, axis: Axis, least: int) -> Array:
        listed = self._listed()
        ticks = np.sort(axis.ticks(self.observed if listed is None else listed))
        _require(len(ticks), least)
        if not np.isfinite(ticks).all():
            raise ModelError("the index has an infinite value. Correct that row.")
        return ticks[np.append(True, ticks[1:] != ticks[:-1])]


def positions(nodes: Nodes) -> Array:
    return nodes.positions if isinstance(nodes, Line) else np.arange(len(nodes), dtype=float)


def _skips_weekends(times: pd.Index, steps: pd.Index) -> bool:
    if not isinstance(times, pd.DatetimeIndex) or steps[1] - steps[0] > pd.Timedelta(hours=25):
        return False
    return bool(times.day_of_week.max() < 5 <= steps.day_of_week.max())


def _in_order(labels: pd.Index, least: int) -> Nodes:
    _require(len(labels), least)
    return Nodes(labels)


def _require(count: int, least: int) -> None:
    if count < least:
        raise ModelError(f"the index has {count} distinct values, and this model needs at least {least}.")


def _grid(origin: Any, step: Any, ticks: Array) -> Array:
    low, high = (ticks.min() - origin) / step, (ticks.max() - origin) / step
    if high - low > len(ticks) + min(_MOST_EMPTY_STEPS, 10_000 + 100 * len(ticks)):
        raise ModelError(
            f"the {len(ticks)} times would take {high - low:,.0f} equal steps to reach. For irregular times use "
            'model="ou", "rw1" or "rw2"; or round them to a coarser grid; or list the steps in values=.'
        )
    return origin + step * np.arange(np.floor(low + 0.05), np.ceil(high - 0.05) + 1).astype(np.int64)
