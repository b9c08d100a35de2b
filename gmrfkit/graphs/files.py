"""R-INLA and GAL graph files. Both hold the number of areas, and then each area, a count and its neighbours."""

from __future__ import annotations

import contextlib
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about
from gmrfkit.graphs.links import Links
from gmrfkit.inputs.text_files import fields, read_lines

_MOST_DIGITS = 18
_NUMBERS = re.compile(r"(?:(?:0|[1-9][0-9]{0,17}) )++")  # with a leading zero, it is a code
_TABLES = {".csv": "pandas.read_csv", ".xlsx": "pandas.read_excel"} | dict.fromkeys(
    [".shp", ".gpkg", ".geojson"], "geopandas.read_file"
)


def read_links(path: str | os.PathLike[str]) -> Links:
    if reader := _TABLES.get(Path(path).suffix.lower()):
        raise ModelError(
            f"{os.fspath(path)!r} is not an R-INLA or GAL graph file. Read it with {reader}, and pass the table."
        )
    lines = read_lines(path, "graph")
    with about(f"graph file {os.fspath(path)!r}"):
        # A GAL header may be "0 size name key", and then the areas carry that key's labels.
        header = fields(lines[0][1]) if lines else []
        if is_keyed := len(header) >= 2 and header[0] == "0":
            lines[0] = lines[0][0], header[1]
        words = fields(" ".join([line for _, line in lines]))
        if not words:
            raise ModelError("it is empty.")
        return _links(np.array(words, dtype=object), _area_places(words, lines), is_keyed)


def _area_places(words: list[str], lines: list[tuple[int, str]]) -> Array:
    """Where each area stands among the words, and then their number."""

    def line_of(at: int) -> int:
        return lines[np.searchsorted(np.cumsum([len(fields(line)) for _, line in lines])[:-1], at, "right")][0]

    def count(at: int) -> int:
        if not words[at].isdecimal() or len(words[at]) > _MOST_DIGITS:
            what = f"the number of neighbours of area {words[at - 1]}" if at else "the number of areas"
            raise ModelError(
                f"line {line_of(at)} has {words[at][:30]!r} where {what} should be. Correct it, or the count before it."
            )
        return int(words[at])

    size, at, places = count(0), 1, []
    while at < len(words):
        places.append(at)
        at += 2 + (count(at + 1) if at + 1 < len(words) else 0)
    if at > len(words):
        raise ModelError(
            f"it ends within the area that starts on line {line_of(places[-1])}. Check the counts, and its end."
        )
    if len(places) != size or not size:
        raise ModelError(
            f"it announces {size:,} areas, but lists {len(places):,}. Check each area's count of neighbours."
        )
    return np.array([*places, at])


def _links(words: Array, places: Array, is_keyed: bool) -> Links:
    areas, counts = words[places[:-1]], np.diff(places) - 2
    targets = np.delete(words, np.concatenate([[0], places[:-1], places[:-1] + 1]))
    if not _NUMBERS.fullmatch(" ".join(areas) + " "):
        return Links.between(areas, np.repeat(areas, counts), targets)
    numbers = areas.astype(np.int64)
    with contextlib.suppress(OverflowError, ValueError):  # then one is not an area, and is named below
        targets = targets.astype(np.int64)
    links = Links.between(np.sort(numbers), np.repeat(numbers, counts), targets)
    is_numbering = not is_keyed and numbers.min() <= 1 and np.ptp(numbers) == len(numbers) - 1
    return replace(links, labels=None) if is_numbering else links
