"""Ticks that do not collide, and the marks that several plots share."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array

MOST_LINES = 8


def drawable(values: Any) -> Array:
    """Periods and dates as Matplotlib takes them, in their own time zone; durations in days."""
    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype == object and len(index) and all(isinstance(one, datetime.date) for one in index):
        index = pd.to_datetime(index)
    elif index.dtype.kind == "m":
        index = index / pd.Timedelta(days=1)
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def band(ax: Any, x: Array, table: pd.DataFrame, colour: Any, alpha: float = 0.25, **style: Any) -> Any:
    """The 95% interval along `x`."""
    return ax.fill_between(x, table["q0.025"], table["q0.975"], color=colour, alpha=alpha, linewidth=0, **style)


def curve(ax: Any, x: Array, table: pd.DataFrame, colour: Any, **style: Any) -> Any:
    """The mean in its band. Returns the line."""
    band(ax, x, table, colour)
    return ax.plot(x, table["mean"], color=colour, **style)[0]


def side_by_side(ax: Any, count: int) -> list[Any]:
    """The axes, narrowed, and further ones in the rest of their place."""
    if count == 1 or ax.get_subplotspec() is None:
        return [ax]
    places = ax.get_subplotspec().subgridspec(1, count)
    ax.set_subplotspec(places[0])
    return [ax, *(ax.figure.add_subplot(places[k]) for k in range(1, count))]


def tidy_ticks(ax: Any) -> None:
    """As many as there is room for, whether they are dates, numbers or on a log scale."""
    from matplotlib import dates, ticker

    inches = ax.get_position().size * ax.figure.get_size_inches()
    for axis, length, scale in ((ax.xaxis, inches[0], ax.get_xscale()), (ax.yaxis, 2 * inches[1], ax.get_yscale())):
        locator, room = axis.get_major_locator(), max(3, int(length / 0.6))
        if isinstance(locator, dates.DateLocator):
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=max(room, 7)))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif scale == "log" and not isinstance(locator, ticker.FixedLocator):
            axis.set_major_locator(ticker.FixedLocator(_log_ticks(axis.get_view_interval(), min(room, 7))))
            axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
            axis.set_minor_formatter(ticker.NullFormatter())
        elif isinstance(locator, ticker.MaxNLocator) and axis is ax.xaxis:
            low, high = axis.get_view_interval()
            step = 10 ** math.floor(math.log10(abs(high - low) / 2 or 1))
            digits = max(len(f"{round(end / step) * step:.8g}") for end in (low, high)) + 1
            locator.set_params(nbins=int(np.clip(length / (0.09 * min(digits, 7) + 0.2), 2, 8)))
            if isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
                formatter.set_powerlimits((-4, 7))
                formatter.set_useOffset(bool(max(abs(low), abs(high)) > 1e5 * abs(high - low)))


def _log_ticks(ends: Array, most: int) -> Sequence[float]:
    low, high = sorted(ends)
    powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = np.outer(10.0**powers, steps).ravel()
        if len(ticks := ticks[(ticks >= low) & (ticks <= high)]) <= most:
            break
    if len(ticks) < 3 and high < 10 * low:  # within a decade, the scale is all but linear
        from matplotlib.ticker import MaxNLocator

        ticks = np.array([tick for tick in MaxNLocator(most - 1).tick_values(low, high) if low <= tick <= high])
    return ticks[:: math.ceil(len(ticks) / most)].tolist()
