"""Time zones, of whichever library, as text and back."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from collections.abc import Iterator
from typing import Any

import pandas as pd

from gmrfkit.errors import ModelError


def zone_name(dates: pd.DatetimeIndex) -> str:
    """A name that gives these dates their own wall times."""
    for name in _names(dates.tz):
        try:
            if dates.tz_convert(zone(name)).tz_localize(None).equals(dates.tz_localize(None)):
                return name
        except (LookupError, OSError, TypeError, ValueError):
            continue
    raise ModelError(f"the time zone {dates.tz} cannot be saved. Convert the dates to a named one, with tz_convert.")


def _names(tz: Any) -> Iterator[str]:
    if path := getattr(tz, "_filename", None):  # dateutil keeps nothing else of a zone's name
        yield "dateutil/" + re.split(r"zoneinfo[/\\]", path)[-1]
    yield str(tz)
    if (offset := tz.utcoffset(None)) is not None:
        yield f"tzoffset(None, {offset.total_seconds():.0f})"
    yield from sorted(zoneinfo.available_timezones())  # for a machine's own zone, which has no name elsewhere


def zone(name: str) -> Any:
    """Format 1 has whatever `str` gave, which is understood here too."""
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[/\\]+)?(.*)'\)", name):
        name = "dateutil/" + found[1]
    if found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz\.FixedOffset\((-?\d+)\)|tzutc\(\)", name):
        return datetime.timezone(datetime.timedelta(seconds=int(found[1] or 0), minutes=int(found[2] or 0)))
    if not re.fullmatch(r"[\w+:-]+(?:/[\w+-]+)*", name):  # a path would be read as a file
        raise ValueError(f"{name!r} is no time zone")
    return name
