"""Counting the times of an index in ticks, and back. A fit chooses its clock once, and keeps it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import EntryError, ModelError, some
from gmrfkit.inputs.labels import as_labels
from gmrfkit.inputs.times import DAY, SECOND

_STEP_TOLERANCE = 0.02  # of a step: enough for months written as 1969.083
_MONTH = 30.436875 * DAY
_FIXED_PERIODS = (60 * SECOND, 3600 * SECOND, DAY, 7 * DAY, 14 * DAY, 28 * DAY)
_MONDAY = 4 / 7  # of a week, counted from the start of 1970
_LEEWAY = 0.3  # of a period: two days of a week
_YEARS = range(1800, 2201)


@dataclass(frozen=True)
class Clock:
    """Exact ticks: a number is itself, a period its ordinal, a date its months or its microseconds."""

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
        return DAY if irregular and step < 60 * SECOND else step


@dataclass(frozen=True)
class Periods:
    """A tick for each week, month or year, of dates that stray a little from their places, as trading days do.

    A period is `length` months if `is_monthly`, and otherwise microseconds. A date that is within `leeway` of a whole
    number of periods from `phase` has that number as its tick. The fit's own `dates` stay the labels of their ticks.
    """

    dates: pd.DatetimeIndex
    is_monthly: bool
    length: int
    phase: float
    leeway: float

    @property
    def _exact(self) -> Clock:
        return Clock(self.dates[:1], wall_time=Clock.of(self.dates).wall_time)

    def positions(self, times: pd.Index) -> Array:
        exact = self._exact.ticks(times)
        if not self.is_monthly:
            return exact / self.length - self.phase
        months = exact.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
        start, end = _start_of(months), _start_of(months + 1)
        return (months + (exact - start + DAY / 2) / (end - start + DAY)) / self.length - self.phase

    def ticks(self, times: pd.Index) -> Array:
        positions = self.positions(times)
        nearest = np.floor(positions + 0.5 + 1e-9)
        is_near = np.abs(positions - nearest) <= self.leeway + 1e-9
        return nearest.astype(np.int64) if is_near.all() else np.where(is_near, nearest, positions)

    def times(self, ticks: Array) -> pd.Index:
        clock, exact = self._exact, (ticks + self.phase) * self.length
        if self.is_monthly:
            months = np.floor(exact).astype(np.int64)
            start, end = _start_of(months), _start_of(months + 1)
            exact = start + (exact - months) * (end - start + DAY) - DAY / 2
        own, grain = clock.ticks(self.dates), DAY if clock.wall_time else SECOND
        exact = own[0] + grain * np.round((exact - own[0]) / grain).astype(np.int64)
        places = pd.Index(self.ticks(self.dates)).get_indexer(ticks)
        return clock.times(np.where(places < 0, exact, own[places]))

    def unit(self, ticks: Array) -> int:
        return 1


def _start_of(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)


@dataclass(frozen=True)
class Codes:
    """Times that are written as whole numbers: 20241 for a quarter, 202403 for a month or a week, or 20240315."""

    period: str
    inner: Clock | Periods

    def ticks(self, times: pd.Index) -> Array:
        if times.dtype.kind in "if":
            numbers, times = times, _decoded(times.to_numpy(), self.period)
            if times.hasnans:
                odd = numbers[times.isna()]
                raise EntryError.of(odd, f"the fit's times are codes of {self.period}s, and {some(odd, 3)} is none.")
        return self.inner.ticks(times)

    def times(self, ticks: Array) -> pd.Index:
        times = self.inner.times(ticks)
        if self.period == "week":
            weeks = times.isocalendar().astype(np.int64)
            return as_labels(100 * weeks["year"] + weeks["week"])
        months = 100 * np.asarray(times.year, np.int64) + np.asarray(times.month)
        if self.period == "quarter":
            return as_labels(months // 100 * 10 + np.asarray(times.quarter))
        return as_labels(months if self.period == "month" else 100 * months + np.asarray(times.day))

    def unit(self, ticks: Array) -> Any:
        return self.inner.unit(ticks)


AnyClock = Clock | Periods | Codes


def _decoded(numbers: Array, period: str) -> pd.Index:
    """Missing where a number is no such code."""
    text = pd.Index([f"{number:.15g}" for number in numbers.tolist()])
    digits = {"quarter": r"\d{4}[1-4]", "day": r"\d{8}"}.get(period, r"\d{6}")
    text = text.where(text.str.fullmatch(digits), None)
    if period == "quarter":
        return pd.PeriodIndex(text.str[:4] + "Q" + text.str[4:], freq="Q")
    if period == "week":
        return pd.to_datetime(text.str[:4] + "-" + text.str[4:] + "-1", format="%G-%V-%u", errors="coerce")
    dates = pd.to_datetime(text + "01" * (period == "month"), format="%Y%m%d", errors="coerce")
    return dates.to_period("M") if period == "month" else dates


def choose_clock(times: pd.Index, leeway: str) -> AnyClock:
    """For distinct times. `leeway` is how far a date may lie from its step: "none", "little" or anywhere "within"."""
    if times.dtype.kind == "i" and len(times) >= 3 and (period := _coded_period(times.to_numpy())):
        return Codes(period, _calendar_clock(_decoded(times.to_numpy(), period), leeway))
    return _calendar_clock(times, leeway)


def _coded_period(numbers: Array) -> str | None:
    for period, base in (("quarter", 10), ("month", 100), ("week", 100), ("day", 10_000)):
        if numbers.min() // base not in _YEARS or numbers.max() // base not in _YEARS:
            continue
        years, parts = np.divmod(numbers, base)
        if period == "quarter" and (len(numbers) < 6 or np.ptp(4 * years + parts) > 2 * len(numbers)):
            continue  # counts of days since 1970 are of this size too
        if not _decoded(numbers, period).hasnans:
            return period
        if period == "week" and np.ptp(years) and ((parts >= 0) & (parts <= 53)).all():
            odd = numbers[_decoded(numbers, period).isna()]
            raise EntryError.of(
                odd,
                f"the index looks like years and weeks, but {some(odd, 3)} is no week of the ISO calendar. Give each "
                "week's date, or number the weeks from 1 on.",
            )
    return None


def _calendar_clock(times: pd.Index, leeway: str) -> Clock | Periods:
    exact = Clock.of(times)
    least = {"none": np.inf, "little": 5, "within": 3}[leeway]  # so few irregular dates could look regular by chance
    if not isinstance(times, pd.DatetimeIndex) or exact.monthly or len(times) < least:
        return exact
    dates = times.unique().sort_values()
    gaps = np.diff(exact.ticks(dates))
    usual = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    if usual == np.gcd.reduce(gaps):
        return exact
    lengths = [(True, months, months * _MONTH) for months in (1, 2, 3, 6, 12)]
    lengths += [(False, one, one) for one in (*_FIXED_PERIODS, *[usual] * bool(np.mean(gaps == usual) > 0.5))]
    candidates = [
        _centred(Periods(dates, is_monthly, length, 0.0, _LEEWAY))
        for is_monthly, length, size in lengths
        if abs(np.log(usual / size)) < 0.25
    ]
    candidates.sort(key=lambda one: np.abs((one.positions(dates) + 0.5) % 1 - 0.5).max())
    if leeway == "within":  # anywhere in the calendar's own week, month or year
        calendar = [one for one in candidates if one.is_monthly or one.length == 7 * DAY]
        candidates += [
            Periods(dates, one.is_monthly, one.length, 0.5 + _MONDAY * (not one.is_monthly), 0.5) for one in calendar
        ]
    for clock in candidates:
        ticks = clock.ticks(dates)
        if ticks.dtype.kind == "i" and np.diff(ticks).min() == 1 and np.ptp(ticks) < 2 * len(ticks):
            return clock
    return exact


def _centred(clock: Periods) -> Periods:
    """With the phase that most of its dates have."""
    positions = clock.positions(clock.dates)
    mean = np.angle(np.exp(2j * np.pi * positions).mean()) / (2 * np.pi)
    phase = float(mean + np.median((positions - mean + 0.5) % 1 - 0.5))
    return Periods(clock.dates, clock.is_monthly, clock.length, phase, clock.leeway)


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
