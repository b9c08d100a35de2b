"""Pictures on the scale of the response: effects, the data with the fit, and forecasts."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, unknown
from gmrfkit.formula.syntax import Name, names_in
from gmrfkit.inputs.columns import NUMBER, TIME, as_column, as_numeric, kind_of
from gmrfkit.inputs.labels import as_labels, match
from gmrfkit.inputs.tables import Table
from gmrfkit.inputs.times import read_times
from gmrfkit.latent.component import innermost
from gmrfkit.latent.nodes import Line
from gmrfkit.model.plugins import Panels
from gmrfkit.posterior.effects import chosen_response, data_columns, is_a_label
from gmrfkit.reports.axes import MOST_LINES, band, curve, drawable
from gmrfkit.reports.labels import legend

_MOST_GROUPS = 300
_FEW_VALUES = 4  # of a number, which are drawn as levels are


def panels(fit: Any, what: str, options: Mapping[str, Any]) -> Panels:
    """The one that `what` names, if it is of these. What it shows is computed first, so a fault leaves no figure."""
    if what.startswith("effect:"):
        _check(options, fit.effect, what)
        name = what.removeprefix("effect:")
        return {what: partial(_effect, fit, name, fit.effect(name, **options), options)}
    if what in ("fit", "forecast"):
        own = {key: options.get(key) for key in ("x", "by", "link")}
        rest = {key: value for key, value in options.items() if key not in ("x", "by")}
        _check(rest, fit.predict if what == "forecast" else lambda link: None, what, ("x", "by"))
        if what == "fit":
            return {what: _Observed(fit, **own).draw}
        if rest.get("newdata") is None or "kind" in rest:
            raise ModelError('plot("forecast") needs the rows to forecast, as newdata=, and takes no kind=.')
        return {what: _Forecast(fit, rest, **own).draw}
    if options:
        raise ModelError(f"{next(iter(options))}= is no argument of plot({what!r}). Leave it out.")
    return {}


def _check(options: Mapping[str, Any], function: Any, what: str, more: tuple[str, ...] = ()) -> None:
    known = [name for name in inspect.signature(function).parameters if name != "name"]
    for key in options.keys() - set(known):
        raise unknown(f"argument of plot({what!r})", key, [*known, *more])


def _response_label(fit: Any, link: Any) -> str:
    """What `fitted` is of."""
    recipe, response = fit._recipe, chosen_response(fit._recipe, link)
    number, likelihood = [one.name for one in recipe.model.responses].index(response.name), response.likelihood
    name = list(recipe.assembly.outcomes)[number].strip()
    if likelihood.is_survival or likelihood.fitted_is != "mean":
        return f"{likelihood.fitted_is} of {name}"
    if (size := likelihood.size_argument) not in ("E", "Ntrials") or size not in recipe.sizes:
        return name
    column = recipe.by_row[size]
    return f"{name} / {column if isinstance(column, str) else 'trials' if size == 'Ntrials' else 'E'}"


def _effect(fit: Any, name: str, table: pd.DataFrame, options: Mapping[str, Any], ax: Any) -> None:
    by, values = options.get("by"), table.index.unique(name)
    lines = [(None, table)] if by is None else [(key, table.xs(key, level=by)) for key in table.index.unique(by)]
    x = drawable(values)
    is_curve = x.dtype.kind in "iufM" and len(x) > _FEW_VALUES and not _is_a_factor(fit, name)
    drawn = []
    for number, (_, line) in enumerate(lines):
        colour = f"C{number}" if len(lines) <= MOST_LINES else "C0"
        if not is_curve:
            at = np.arange(len(x)) + 0.5 * (number - (len(lines) - 1) / 2) / len(lines)
            ax.vlines(at, line["q0.025"], line["q0.975"], color=colour)
            drawn += ax.plot(at, line["mean"], "o", color=colour, markersize=5 if len(x) < 30 else 2)
        elif len(lines) > MOST_LINES:
            ax.plot(x, line["mean"], color=colour, alpha=0.4, linewidth=0.8)
        else:
            drawn.append(curve(ax, np.sort(x), line.iloc[np.argsort(x)], colour))
    if not is_curve:
        step, words = 1 + len(x) // 40, [_word(value) for value in values]
        is_long = sum(map(len, words[::step])) + 2 * len(words[::step]) > 70
        ax.set_xticks(range(0, len(x), step), words[::step], rotation=90 * is_long)
        ax.set_xlim(-0.6, len(x) - 0.4)
    elif not is_a_label(fit._recipe, name) and x.dtype.kind != "M":
        seen = pd.unique(data_columns(fit._recipe)[name])
        seen = seen[(seen >= x.min()) & (seen <= x.max())][:2000]
        ax.plot(seen, np.zeros(len(seen)), "|", color="0.3", alpha=0.4, transform=ax.get_xaxis_transform())
    if 1 < len(lines) <= MOST_LINES:
        legend(ax, drawn, [_word(key) for key, _ in lines], by)
    label = "linear predictor" if options.get("kind") == "linear" else _response_label(fit, options.get("link"))
    if "exceedance" in table:
        ax.axhline(table.attrs["threshold"], color="0.6", linewidth=0.8, zorder=0)
        label = f"{'ratio of' if options.get('ratio') else 'difference in'} {label}"
        label += f", {by} {lines[0][0]}" * (options.get("contrast") == by and len(lines) == 1)
    ax.set(xlabel=name, ylabel=label)


def _is_a_factor(fit: Any, name: str) -> bool:
    """Numbers that stand only for groups are not joined by a line."""
    return is_a_label(fit._recipe, name) and name not in _along(fit)


def _word(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def _along(fit: Any) -> list[str]:
    """The columns that a term follows in order, as times are followed."""
    found: list[str] = []
    for term in fit._recipe.structure.latent:
        inner = innermost(fit._model.components[fit._terms[term.name].field])
        roles = ["index"] * (isinstance(inner.nodes, Line) or inner.is_curve) + ["time"]
        roles += ["group"] * (str(term.options.get("control.group", {}).get("model", "")).startswith(("ar", "rw")))
        found += [name for role in roles if role in term.nodes for name in sorted(names_in(term.nodes[role]))]
    return found


class _Observed:
    """The rows of one likelihood, with the column to draw them along, and the column that parts them into lines."""

    def __init__(self, fit: Any, x: str | None, by: str | None, link: Any) -> None:
        recipe, model = fit._recipe, fit._model
        response, self._label = chosen_response(recipe, link), _response_label(fit, link)
        likelihood, self._columns = response.likelihood, data_columns(recipe)
        if likelihood.is_survival or likelihood.fitted_is not in ("mean", "median"):
            other = 'plot("survival")' if likelihood.is_survival else "the plot of a term"
            raise ModelError(f"the {response.name} likelihood has no fitted values to draw over its data. Use {other}.")
        for name in filter(None, (x, by)):
            if name not in self._columns or np.ndim(self._columns[name]) != 1:
                raise unknown("column that the formula uses", name, self._columns)
        number = [one.name for one in model.responses].index(response.name)
        self._rows = np.union1d(response.rows, np.flatnonzero(model.row_response == number))
        self._size = likelihood.size_argument if likelihood.size_argument in ("E", "Ntrials") else None
        y = np.full(model.rows, np.nan)
        y[response.rows] = response.data.y / (response.data.size if self._size else 1)
        self._table = fit.fitted.iloc[self._rows].reset_index(drop=True).assign(y=y[self._rows])
        self._times = [name for name in _along(fit) if name in self._columns]
        self.x, self.by = self._choose(fit, x, by)
        if self.x is not None:
            self._table["x"] = _positions(self._columns[self.x][self._rows])
        self._table["by"] = 0 if self.by is None else pd.Series(self._columns[self.by][self._rows])

    def _choose(self, fit: Any, x: str | None, by: str | None) -> tuple[str | None, str | None]:
        """The first pair of columns on which alone the fitted values depend, or else the user's, or none."""
        columns = {name: one[self._rows] for name, one in self._columns.items() if np.ndim(one) == 1}
        counts = {name: pd.Series(one).nunique() for name, one in columns.items()}
        numbers = [name for name, one in columns.items() if kind_of(one) in (NUMBER, TIME) and counts[name] > 2]
        numbers = [name for name in numbers if not is_a_label(fit._recipe, name)]
        along = [x] if x else sorted(self._times, key=lambda name: -counts[name]) + numbers
        groups = [name for name in sorted(counts, key=counts.__getitem__) if name not in numbers]
        mean = self._table["mean"]
        for first in along:
            for second in [by] if by else [None, *(name for name in groups if name != first)]:
                keys = [pd.Series(columns[name]) for name in (first, second) if name]
                cells = mean.groupby(keys, observed=True)
                is_settled = (cells.max() - cells.min()).max() <= 1e-4 * np.ptp(mean)
                # Where most rows have a cell to themselves, any columns would pass. A line also needs some length.
                is_by_chance = (
                    first not in self._times and set(columns) - {first, second} and 2 * cells.ngroups > len(mean)
                )
                if is_settled and not is_by_chance and cells.ngroups >= 2 * (counts[second] if second else 1):
                    return first, second
        return x, by

    def draw(self, ax: Any) -> None:
        table = self._table
        if self.x is None:
            ax.hlines(table["y"], table["q0.025"], table["q0.975"], alpha=min(0.3, 30 / len(table)), linewidth=0.8)
            _points(ax, table["mean"], table["y"], "C0", len(table))
            ax.axline((table["mean"].mean(),) * 2, slope=1, color="0.5", linewidth=0.8)
            ax.set(xlabel="fitted value, with its 95% interval", ylabel=self._label)
            return
        self._lines(ax, table)

    def _lines(self, ax: Any, table: pd.DataFrame) -> dict[Any, str]:
        """Returns the colour of each group."""
        groups, drawn, colours = list(table.groupby("by", observed=True))[:_MOST_GROUPS], [], {}
        for number, (key, own) in enumerate(groups):
            colours[key] = colour = f"C{number}" if len(groups) <= 30 else "C0"
            _points(ax, own["x"], own["y"], "0.25" if len(groups) == 1 else colour, len(table))
            cells = own.groupby("x")
            if (cells["mean"].max() - cells["mean"].min()).max() > 1e-4 * np.ptp(table["mean"]):  # it is no curve
                ax.vlines(own["x"], own["q0.025"], own["q0.975"], color=colour, alpha=0.3)
                drawn += ax.plot(own["x"], own["mean"], "_", color=colour)
                continue
            line = cells[["mean", "q0.025", "q0.975"]].first()
            if len(groups) <= 30:
                band(ax, line.index, line, colour, 0.25 if len(groups) <= MOST_LINES else 0.06)
            drawn += ax.plot(line.index, line["mean"], color=colour, **_thinner(len(groups)))
        if 1 < len(groups) <= MOST_LINES:
            legend(ax, drawn, [_word(key) for key, _ in groups], self.by)
        if table["x"].dtype.kind == "i":
            ax.xaxis.get_major_locator().set_params(integer=True)
        count = table["by"].nunique()
        shown = f"each of {count:,}" if count == len(groups) else f"the first {len(groups)} of {count:,}"
        ax.set(xlabel=self.x, ylabel=self._label + f"\na line for {shown} levels of {self.by}" * (count > MOST_LINES))
        return colours


class _Forecast(_Observed):
    def __init__(self, fit: Any, options: Mapping[str, Any], x: str | None, by: str | None, link: Any) -> None:
        super().__init__(fit, x, by, link)
        if self.x is None:
            raise ModelError(
                "the terms do not show which column is the time. Name it with x=, and any groups with by=."
            )
        self._means, table = fit.predict(**options).reset_index(drop=True), Table(options["newdata"])
        fit._recipe.memory.reader(table, {}, "predict")  # it finds the time in the index
        self._means["x"] = _positions(self._new(fit, table, self.x))
        if self.by is not None and self.by not in table:  # its term is excluded
            self._means["by"] = None
        elif self.by is not None:
            known, own = as_labels(self._table["by"].dropna().unique()), pd.Index(self._new(fit, table, self.by))
            places = match(known, as_labels(own))
            self._means["by"] = np.where(places >= 0, known.to_numpy(object)[places], own.to_numpy(object))
        else:
            self._means["by"] = 0
        if self._means.duplicated(["by", "x"]).any():
            raise ModelError(f"newdata has several rows at one {self.x}. Name the column that tells them apart as by=.")
        size = options.get(self._size or "", fit._recipe.by_row.get(self._size, 1.0))
        self._responses = None
        if size in table if isinstance(size, str) else size is not None and np.asarray(size).dtype.kind in "iuf":
            sizes = as_numeric(table[size] if isinstance(size, str) else size, str(self._size), table.count_rows())
            if "scale" in options or fit._recipe.by_row.get("scale", 1) in (*table, 1):
                self._responses = fit.predict(kind="response", **options).reset_index(drop=True).div(sizes, axis=0)

    @staticmethod
    def _new(fit: Any, table: Table, name: str) -> Any:
        return as_column(
            fit._recipe.memory.reader(table, {}, "predict").column(Name(name)), name, len(table.count_rows())
        )

    def draw(self, ax: Any) -> None:
        wanted, past = self._means["by"].unique(), self._table
        colours = self._lines(ax, past if pd.isna(wanted).all() else past[past["by"].isin(wanted)].pipe(_or, past))
        groups, marks = list(self._means.groupby("by", dropna=False, sort=False))[:_MOST_GROUPS], {}
        for key, own in groups:
            own, colour = own.sort_values("x"), "C1" if self.by is None else colours.get(key, "black")
            if len(groups) <= MOST_LINES:
                if self._responses is not None:
                    marks["95% for a new observation"] = _range(
                        ax, own["x"], self._responses.loc[own.index], colour, 0.15
                    )
                marks["95% for the mean"] = _range(ax, own["x"], own, colour, 0.3)
            style = _thinner(len(groups)) | {"marker": "o" if len(own) == 1 else ""}
            marks["forecast"] = ax.plot(own["x"], own["mean"], "--", color=colour, **style)[0]
        if ax.get_legend() is None:
            legend(ax, list(marks.values())[::-1], list(marks)[::-1])


def _or(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    return table if len(table) else other


def _range(ax: Any, x: Any, table: pd.DataFrame, colour: str, alpha: float) -> Any:
    if len(table) > 1:
        return band(ax, x, table, colour, alpha)
    return ax.vlines(x, table["q0.025"], table["q0.975"], color=colour, alpha=2 * alpha, linewidth=4)


def _thinner(lines: int) -> dict[str, Any]:
    return {} if lines <= MOST_LINES else {"linewidth": 0.9, "alpha": 0.9 if lines <= 30 else 0.3}


def _points(ax: Any, x: Any, y: Any, colour: str, count: int) -> None:
    size, alpha = (4, 0.7) if count < 1000 else (2, max(0.05, min(0.5, 30 / count**0.5)))
    ax.plot(x, y, ".", color=colour, markersize=size, alpha=alpha, rasterized=count > 5000, zorder=3)


def _positions(column: Any) -> Array:
    """Text that spells numbers or dates is those; other labels are drawn as they are."""
    if kind_of(column) in (NUMBER, TIME):
        return drawable(column)
    codes, distinct = pd.factorize(column)
    try:
        return pd.Series(drawable(read_times(as_labels(distinct))[0])).reindex(codes).to_numpy()
    except ModelError:
        return column if isinstance(column, pd.Categorical) else np.asarray(column)
