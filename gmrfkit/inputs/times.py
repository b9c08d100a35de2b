"""Time as users hold it (integers, years, dates or periods), as numbers and back."""

from __future__ import annotations

import contextlib
import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some
from gmrfkit.inputs.labels import as_labels

_SECOND, _DAY = 10**6, 86_400 * 10**6  # ticks of a date are microseconds
_SPELLINGS = (
    *("%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%m/%Y"),
    *("%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"),
)
_STEP_TOLERANCE = 0.02  # of a step: enough for months written as 1969.083


def as_times(labels: pd.Index) -> pd.Index:
    """Numbers, dates or periods. Text is read only where it is unambiguous."""
    if labels.dtype.kind in "if" or isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels
    try:
        if labels.dtype.kind == "M" or all(isinstance(label, datetime.date) for label in labels):
            return pd.DatetimeIndex(list(labels))
        text = pd.Index([label.strip() for label in labels])
        if text.str.fullmatch(r"\d{4}-?[Qq][1-4]").all():
            return pd.PeriodIndex(text, freq="Q")
        if text.str.match(r"\d{4}-\d\d").all():
            return pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601"))
        if readings := _as_dates(text):
            if not all(one.equals(readings[0]) for one in readings):
                raise ModelError(
                    f"the dates {some(labels, 3)} can be read with the day first or with the month first. Write them "
                    "as year-month-day, or convert them with pd.to_datetime(..., format=...)."
                )
            return readings[0]
        return as_labels(pd.to_numeric(text))
    except ModelError:
        raise
    except (AttributeError, TypeError, ValueError):
        raise ModelError(
            f"the index must be numbers, dates or periods, but it holds {some(labels, 3)}. "
            "Convert it, with pd.to_datetime(..., format=...) for dates, or list the labels in order in values=."
        ) from None


def _as_dates(text: pd.Index) -> list[pd.DatetimeIndex]:
    """In each of the usual spellings that fits all of it."""
    found = []
    for spelling in _SPELLINGS:
        with contextlib.suppress(ValueError):
            found.append(pd.DatetimeIndex(pd.to_datetime(text, format=spelling)))
    return found


@dataclass(frozen=True)
class Clock:
    """Counts ticks: a number is itself, a period its ordinal, a date its months or its microseconds."""

    sample: pd.Index  # one time, which carries the type, the time zone, the day of the month and the hour
    monthly: bool = False
    month_ends: bool = False
    wall_time: bool = False  # whole days apart on the calendar, whatever daylight saving does

    @classmethod
    def of(cls, times: pd.Index) -> Clock:
        if not isinstance(times, pd.DatetimeIndex):
            return cls(times[:1])
        wall = times.tz_localize(None)
        daily = (wall - wall.normalize()).nunique() == 1
        month_ends = daily and bool(wall.is_month_end.all())
        monthly = month_ends or (daily and wall.day.nunique() == 1)
        return cls(times[:1], monthly, month_ends, daily)

    @property
    def is_calendar(self) -> bool:
        return self.sample.dtype.kind not in "if"

    def ticks(self, times: pd.Index) -> Array:
        if not self.is_calendar and times.dtype.kind in "if":
            return times.to_numpy()
        if isinstance(self.sample, pd.PeriodIndex):
            times = times.to_period(self.sample.freq) if isinstance(times, pd.DatetimeIndex) else times
            if times.dtype == self.sample.dtype:
                return times.asi8
        elif isinstance(self.sample, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
            return self._date_ticks(times)
        raise ModelError(f"the times {some(times, 3)} are not of the same kind as {self.sample[0]}. Convert them.")

    def _date_ticks(self, times: pd.DatetimeIndex) -> Array:
        if (times.tz is None) != (self.sample.tz is None):
            raise ModelError("dates with a time zone are mixed with dates without one. Use one kind.")
        times = times if times.tz is None else times.tz_convert(self.sample.tz)
        if not self.monthly:
            return (times.tz_localize(None) if self.wall_time else times).as_unit("us").asi8
        months = np.asarray(times.year * 12 + times.month - 1, dtype=np.int64)
        if (off := self.times(months) != times).any():
            raise ModelError(f"the dates {some(times[off], 3)} fall between the monthly steps of {self.sample[0]}.")
        return months

    def times(self, ticks: Array) -> pd.Index:
        if not self.is_calendar:
            return as_labels(ticks)
        ticks = np.round(ticks).astype(np.int64)
        if isinstance(self.sample, pd.PeriodIndex):
            return pd.PeriodIndex.from_ordinals(ticks, freq=self.sample.freq)
        if self.monthly:
            first = self.sample.tz_localize(None)[0]
            months = (ticks - 1970 * 12).astype("datetime64[M]")
            last = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")
            days = last if self.month_ends else np.minimum(months + np.timedelta64(first.day - 1, "D"), last)
            dates = pd.DatetimeIndex(days.astype("datetime64[us]")) + (first - first.normalize())
        else:
            dates = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
        if self.sample.tz is not None:
            dates = dates.tz_localize(self.sample.tz if self.wall_time else "UTC").tz_convert(self.sample.tz)
        return dates.as_unit(self.sample.unit)

    def unit(self, ticks: Array) -> Any:
        """The tick count that is a distance of 1: a number's own unit, and for dates their step."""
        if not self.is_calendar or len(ticks) < 2:
            return 1
        step = common_step(ticks)
        irregular = isinstance(self.sample, pd.DatetimeIndex) and not self.monthly and step < np.diff(ticks).min()
        return _DAY if irregular and step < 60 * _SECOND else step


def common_step(ticks: Array) -> Any:
    """The longest step that reaches all the sorted `ticks`; None if fractional ones share no clear step."""
    gaps = np.diff(ticks)
    if not len(gaps):
        return 1
    if ticks.dtype.kind == "i":
        return int(np.gcd.reduce(gaps))
    step = (ticks[-1] - ticks[0]) / np.round(gaps / gaps[gaps < 1.1 * gaps.min()].mean()).sum()
    return step if on_steps(ticks, ticks[0], step).all() else None


def on_steps(ticks: Array, origin: Any, step: Any) -> Array:
    if isinstance(step, int):
        return (ticks - origin) % step == 0
    counted = (ticks - origin) / step
    return np.abs(counted - np.round(counted)) <= _STEP_TOLERANCE
