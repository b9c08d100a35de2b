"""Times as users hold them: dates, periods, date objects, or text that spells one of those."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import EntryError, ModelError, some
from gmrfkit.inputs.labels import as_labels

SECOND, DAY = 10**6, 86_400 * 10**6  # in microseconds
_ISO, _QUARTERS, NUMBERS = "ISO8601", "quarters", "numbers"
_DAYS = ("%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")
_SPELLINGS = (
    *(_ISO, _QUARTERS, *_DAYS, "%m/%Y"),
    *("%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"),
    *(f"{day} {hour}" for day in _DAYS for hour in ("%H:%M", "%H:%M:%S")),
    NUMBERS,
)


class AmbiguousDates(ModelError):
    """Text that is dates with the day first, and other dates with the month first."""


def read_times(labels: pd.Index, spelling: str | None = None) -> tuple[pd.Index, str | None]:
    """Numbers, dates or periods, and how the text spelt them if it was text.

    A `spelling` that earlier rows have shown is tried first, since a few rows alone may not show it.
    """
    if labels.dtype.kind in "if" or isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels, None
    if labels.dtype.kind == "m":
        return as_labels(in_days(labels)), None
    if labels.dtype.kind == "M" or all(isinstance(label, datetime.date) for label in labels):
        return as_dates(list(labels)), None
    text = pd.Index([str(label).strip() for label in labels])
    if spelling is not None and not (times := _spelt(text, spelling)).hasnans:
        return times, spelling
    readings = {one: _spelt(text, one) for one in _SPELLINGS if not _spelt(_few(text), one).isna().all()}
    whole = {one: times for one, times in readings.items() if not times.hasnans}
    if not whole:
        best = min(readings.values(), key=lambda times: times.isna().sum(), default=None)
        odd = labels if best is None else labels[best.isna()]
        raise EntryError.of(
            odd,
            f"the index must be numbers, dates or periods, but it holds {some(odd, 3)}. Correct that; or convert it, "
            "with pd.to_datetime(..., format=...) for dates; or order the labels, with factor(x, levels=c(...)).",
        )
    (spelling, times), *others = whole.items()
    if not all(other.equals(times) for _, other in others):
        raise AmbiguousDates(
            f"the dates {some(labels, 3)} can be read with the day first or with the month first. Write them "
            "as year-month-day, or convert them with pd.to_datetime(..., format=...)."
        )
    return times, spelling


def _few(text: pd.Index) -> pd.Index:
    return text[:: 1 + len(text) // 8]


def _spelt(text: pd.Index, spelling: str) -> pd.Index:
    """Missing where the text is not in this spelling."""
    if spelling == NUMBERS:
        numbers = pd.Index(pd.to_numeric(text, errors="coerce"))
        return numbers if numbers.hasnans else as_labels(numbers)
    if spelling == _QUARTERS:
        return pd.PeriodIndex(text.where(text.str.fullmatch(r"\d{4}-?[Qq][1-4]"), None), freq="Q")
    if spelling != _ISO:
        return pd.DatetimeIndex(pd.to_datetime(text, format=spelling, errors="coerce"))
    # Offsets from UTC change with daylight saving, and only the instants are certain.
    offsets = text.str.extract(r":\d\d(?:\.\d+)? ?([-+]\d\d:?\d\d|Z)$")[0].nunique()
    dates = text.where(text.str.match(r"\d{4}-\d\d"), None)
    return pd.DatetimeIndex(pd.to_datetime(dates, format=_ISO, errors="coerce", utc=offsets > 1))


def as_dates(objects: Any) -> pd.DatetimeIndex:
    """Date objects of several time zones are put in UTC."""
    zones = {str(one.tzinfo) for one in objects if getattr(one, "tzinfo", None) is not None}
    return pd.DatetimeIndex(pd.to_datetime(objects, utc=len(zones) > 1))


def in_days(times: Any) -> Array:
    """Dates since the start of 1970, and durations, whatever their resolution. A period counts from its start."""
    times = pd.Index(times)
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    return np.where(times.isna(), np.nan, times.as_unit("us").asi8 / DAY)
