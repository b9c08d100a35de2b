"""What is known of times to an event: each lies in an interval, and was watched for from some entry on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.likelihood import Observations


class Times(NamedTuple):
    """An event that was seen has `lower` equal to `upper`. One that is still to come has an infinite `upper`."""

    lower: Array
    upper: Array
    entry: Array

    @classmethod
    def of(cls, data: Observations) -> Times:
        """Observations with no `extra` are of events that were seen, from time 0."""
        return cls(data.y, data.y, np.zeros(len(data.y))) if data.extra is None else cls(*data.extra)

    @classmethod
    def from_codes(cls, data: Observations) -> Times:
        """From `inla.surv`'s arguments: the time as `y`, and then the event, time2 and the truncation as `extra`."""
        assert data.extra is not None
        time, (event, time2, entry) = data.y, data.extra
        codes = "0 is right-censored, 1 an event, 2 left-censored and 3 interval-censored"
        data.require(time >= 0, "a time is negative", "Correct it, or set it to NaN if it is a code for missing.")
        data.require(~np.isnan(event), "the event is missing", "Fill it in, or set the time to NaN.", event)
        data.require(
            np.isin(event, range(4)),
            "unknown event code",
            f"Code it so that {codes}. For a start and a stop, write inla.surv(stop, event, truncation=start).",
            event,
        )
        data.require(entry >= 0, "the truncation is negative or missing", "Give 0 for entry at the start.", entry)
        data.require(time >= entry, "a time is before the entry (truncation)", "Correct one of them.")
        data.require((event != 3) | ~np.isnan(time2), "an interval has no end (time2)", "Give it, or code 0.", time2)
        data.require((event != 3) | (time2 >= time), "an interval ends before it starts", "Correct time2.", time2)
        lower = np.where(event == 2, entry, time)
        upper = np.select([event == 0, event == 3], [np.inf, time2], time)
        data.require((event == 1) | (upper > lower), "an interval has no length", "Widen it, or code it as an event.")
        return cls(lower, upper, entry)

    @property
    def is_exact(self) -> Array:
        return self.lower == self.upper

    @property
    def is_open(self) -> Array:
        return np.isinf(self.upper)

    @property
    def tell(self) -> Array:
        """Which say anything: one that is censored at its entry does not."""
        return ~self.is_open | (self.lower > self.entry)

    def described(self) -> str:
        closed, from_entry = ~self.is_exact & ~self.is_open, self.lower == self.entry
        counts = {
            "events": self.is_exact,
            "right-censored": self.is_open,
            "left-censored": closed & from_entry,
            "interval-censored": closed & ~from_entry,
            "with late entry": self.entry > 0,
        }
        return ", ".join(f"{int(rows.sum()):,} {what}" for what, rows in counts.items() if rows.any())
