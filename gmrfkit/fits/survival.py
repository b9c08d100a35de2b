"""What `Fit.survival` and its plot are made of: the rows or groups that were asked for, and their tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, warn
from gmrfkit.formula.recipe import Recipe
from gmrfkit.inputs.columns import as_column
from gmrfkit.inputs.options import as_number, as_numbers
from gmrfkit.inputs.tables import Table, aligned
from gmrfkit.likelihoods.censoring import Times
from gmrfkit.model.model import Response
from gmrfkit.posterior.kaplan_meier import Steps, observed_survival
from gmrfkit.posterior.prediction import NewRows, new_rows
from gmrfkit.posterior.sampled.simulation import Simulation
from gmrfkit.posterior.survival import COLUMNS, Curves, follow_up, survival_response
from gmrfkit.reports.survival import draw_curves

_MOST_GROUPS = 30
_TIMES = 61


class Survival:
    """A curve for each row of `newdata`; or without that, for each group of the fit's subjects.

    Attributes
    ----------
    labels
        Of the curves.
    groups
        The subjects of each group, or all of them as one.
    """

    def __init__(
        self,
        recipe: Recipe,
        simulated: Callable[[NewRows | None], Simulation],
        newdata: Any = None,
        *,
        by: Any = None,
        start: float | None = None,
        offset: Any = None,
        link: int | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        place = survival_response(recipe.model, link)
        self._response, self._is_average = recipe.model.responses[place], newdata is None
        self.groups, self.labels = _grouped(recipe, self._response.whole, by)
        usual = max(map(_earliest, self.groups)) if newdata is None else 0.0
        since = usual if start is None else as_number(start, "start", 0)
        if newdata is None:
            if offset is not None:
                raise ModelError("offset= is for the rows of newdata. Leave it out.")
            self._curves = [Curves.average(simulated(None), self._response, group, since) for group in self.groups]
            return
        if by is not None:
            raise ModelError("by= groups the fit's own subjects. Give it or newdata, and not both.")
        given = {} if offset is None else {"offset": offset}
        new = new_rows(recipe, Table(newdata), "linear", given, place + 1, context or {})
        self.labels = new.labels
        self._curves = Curves.of_rows(simulated(new), new.model.responses[place], new.rows, new.labels, since)

    def curves(self, times: Any = None) -> pd.DataFrame:
        end = follow_up(self._response)
        if times is None:
            times = np.linspace(min(end, self._curves[0].start), end, _TIMES)
        times = as_numbers(times, "times")
        if not len(times) or not (np.isfinite(times) & (times >= 0)).all():
            raise ModelError("times must be one or more finite numbers that are not negative.")
        if self._response.episodes is not None and times.max() > end:
            warn(
                f"the follow-up ends at {end:g}, and coxph knows nothing of the hazard after that. The curves go on at "
                "its last value. To extrapolate, compare parametric families."
            )
        index = pd.MultiIndex.from_product([self.labels.to_flat_index(), times], names=[self.labels.name, "time"])
        table = pd.DataFrame(np.vstack([one.table(times) for one in self._curves]), index, COLUMNS)
        if self._is_average:
            pairs = zip(self._observed(), self.groups, strict=True)
            seen = [np.where(times > follow_up(group), np.nan, steps(times)) for steps, group in pairs]
            table["kaplan_meier"] = np.concatenate(seen)
        return table

    def medians(self) -> pd.DataFrame:
        return pd.DataFrame(np.vstack([one.medians() for one in self._curves]), self.labels, [*COLUMNS, "beyond"])

    def plot(self, times: Any, ax: Any) -> None:
        ends = [follow_up(group) for group in self.groups]
        draw_curves(ax, self.curves(times), self.labels, list(zip(self._observed(), ends, strict=True)))

    def _observed(self) -> list[Steps]:
        """Each group's own curve, for those who are alive when the model's curves start."""
        found = []
        for group, curves in zip(self.groups, self._curves, strict=False):
            steps = observed_survival(Times.of(group.data), group.weighted(np.ones(len(group.rows))))
            later, alive = steps.times > curves.start, steps(np.array([curves.start]))[0] if curves.start else 1.0
            later |= curves.start == 0
            found.append(Steps(steps.times[later], steps.values[later] / (alive or np.nan)))
        return found


def _earliest(subjects: Response) -> float:
    return float(Times.of(subjects.data).entry.min())


def _grouped(recipe: Recipe, subjects: Response, by: Any) -> tuple[list[Response], pd.Index]:
    if by is None:
        return [subjects], pd.Index(["all"], name="subjects")
    name, labels = by if isinstance(by, str) else getattr(by, "name", None), recipe.model.row_labels
    if isinstance(by, str):
        if by not in recipe.memory.columns:
            raise ModelError(f"the fit has no column {by!r}, since the formula does not use it. Pass its values.")
        by = recipe.memory.columns[by]
    codes: Array
    codes, levels = pd.factorize(as_column(aligned(by, labels, "by"), "by", len(labels))[subjects.rows], sort=True)
    if not 0 < len(levels) <= _MOST_GROUPS:
        raise ModelError(f"by= must make 1 to {_MOST_GROUPS} groups, not {len(levels):,}. Cut a number into classes.")
    return [subjects.subset(codes == code) for code in range(len(levels))], pd.Index(levels, name=name)
