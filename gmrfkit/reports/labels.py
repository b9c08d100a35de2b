"""Users' labels in Matplotlib, which takes text between dollar signs for mathematics, and hides what starts with _."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


def as_typed(ax: Any) -> None:
    """Show the axes' labels, title, legend and named ticks letter for letter."""
    from matplotlib.ticker import FixedLocator

    texts = [ax.xaxis.label, ax.yaxis.label, ax.title, *(ax.get_legend().get_texts() if ax.get_legend() else ())]
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_locator(), FixedLocator):
            texts += axis.get_majorticklabels()
    for text in texts:
        text.set_parse_math(False)


def legend(ax: Any, lines: Sequence[Any], labels: Sequence[str], title: str | None = None) -> None:
    drawn = ax.legend(
        lines, ["label"] * len(lines), frameon=False, fontsize="small", title=title, title_fontsize="small"
    )
    drawn.get_title().set_parse_math(False)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set_text(label)


def value_label(value: str, table: Any, threshold: float | None) -> str:
    """For a colour bar. An exceedance names its threshold, which the table may carry."""
    threshold = getattr(table, "attrs", {}).get("threshold") if threshold is None else threshold
    if value != "exceedance":
        return value
    return "probability of exceeding " + ("the threshold" if threshold is None else f"{threshold:g}")
