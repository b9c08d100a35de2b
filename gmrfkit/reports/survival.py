"""Survival curves with their bands, over the data's own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.posterior.kaplan_meier import Steps
from gmrfkit.reports.labels import legend

_MOST_BANDS = 8


def draw_curves(ax: Any, table: pd.DataFrame, labels: pd.Index, observed: Sequence[tuple[Steps, float]]) -> None:
    """`observed` has a curve and its end: for each of the `labels`, or one for them all."""
    size, lines = len(table) // len(labels), []
    times, has_bands = table.index.get_level_values("time")[:size], len(labels) <= _MOST_BANDS
    for begin in range(0, len(table), size):
        curve = table.iloc[begin : begin + size]
        lines += ax.plot(times, curve["mean"], **{} if has_bands else {"color": "C0", "alpha": 0.4, "linewidth": 0.7})
        if has_bands:
            colour = lines[-1].get_color()
            ax.fill_between(times, curve["q0.025"], curve["q0.975"], color=colour, alpha=0.2, linewidth=0)
    for (steps, end), line in zip(observed, lines, strict=False):
        at = np.concatenate([[times.min()], steps.times[steps.times > times.min()], [end]])
        at = np.minimum(at, times.max())
        colour = line.get_color() if len(observed) > 1 else "0.15"
        ax.step(at, steps(at), where="post", color=colour, linewidth=0.8, linestyle=(0, (3, 1)))
    prefix = f"{labels.name} " if labels.name else "row " * (labels.dtype.kind in "iu")
    names = ["model"] if labels.name == "subjects" else [f"{prefix}{_short(label)}" for label in labels]
    sample = ax.plot([], [], color="0.15", linewidth=0.8, linestyle=(0, (3, 1)))
    legend(ax, lines * has_bands + sample, [*names * has_bands, "Kaplan–Meier"])  # noqa: RUF001
    ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))


def _short(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)
