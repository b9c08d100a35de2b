"""The order that labels plainly have: bands such as 0-4 and 85+, numbered names, months, weekdays and letters."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

_NUMBER = re.compile(r"(?:(?<![\w)\]])(?<!\d )-)?(?:\d+(?:\.\d+)?|\binf\b)")
_BELOW = re.compile(r"^\s*(?:<|≤|under|below|less|up to)|\b(?:and|or) (?:under|below|less|younger)")
_OPEN_ENDS = {
    "under",
    "below",
    "less",
    "up",
    "to",
    "than",
    "and",
    "or",
    "over",
    "above",
    "more",
    "plus",
    "older",
    "younger",
}
_NAMES = (
    "january february march april may june july august september october november december",
    "monday tuesday wednesday thursday friday saturday sunday",
)


def natural_order(labels: Sequence[Any]) -> list[int] | None:
    """The places of the labels, from the first in that order; None if they have no order beyond doubt."""
    texts = [str(label).strip().lower().replace("\N{MINUS SIGN}", "-") for label in labels]
    for read in (_names, _bands, _numbered):
        if (keys := read(texts)) is not None and len(set(keys)) == len(keys):
            return sorted(range(len(keys)), key=keys.__getitem__)
    return None


def _names(texts: list[str]) -> list[Any] | None:
    if all(len(text) == 1 and text.isalpha() for text in texts):
        letters = sorted(map(ord, texts))
        return list(map(ord, texts)) if letters[-1] - letters[0] == len(letters) - 1 else None  # not S, M and L
    for names in map(str.split, _NAMES):
        short = [text.rstrip(".") for text in texts]
        found = [
            next((k for k, name in enumerate(names) if len(one) > 2 and name.startswith(one)), None) for one in short
        ]
        if None not in found:
            return found
    return None


def _bands(texts: list[str]) -> list[Any] | None:
    """One number or two in each, in one unit, and without overlaps."""
    bands, units = [], set()
    for text in texts:
        numbers = [float(number) for number in _NUMBER.findall(text)]
        if not 1 <= len(numbers) <= 2 or numbers[0] > numbers[-1]:
            return None
        bands.append((-math.inf if _BELOW.search(text) else numbers[0], numbers[-1]))
        units.add(
            frozenset(word.rstrip("s") for word in set(re.findall(r"[^\W\d_]+", _NUMBER.sub(" ", text))) - _OPEN_ENDS)
        )
    apart = all(first[1] <= second[0] for first, second in itertools.pairwise(sorted(bands)))
    return bands if apart and len(units) == 1 else None


def _numbered(texts: list[str]) -> list[Any] | None:
    """Alike but for their numbers: for one of those, or for a year and one more."""
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return None
    columns = zip(*([int(number) for number in re.findall(r"\d+", text)] for text in texts), strict=True)
    varying = [column for column in columns if len(set(column)) > 1]
    years = [column for column in varying if min(column) >= 1000]
    others = [column for column in varying if min(column) < 1000]
    return list(zip(*years, *others, strict=True)) if varying and len(others) <= 1 else None
