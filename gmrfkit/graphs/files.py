"""R-INLA and GAL graph files. Both hold the number of areas, and then each area, a count and its neighbours."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from gmrfkit.errors import ModelError, about
from gmrfkit.graphs.links import Links
from gmrfkit.textfiles import fields, read_lines

_TABLES = {".csv": "pandas.read_csv", ".xlsx": "pandas.read_excel"} | dict.fromkeys(
    [".shp", ".gpkg", ".geojson"], "geopandas.read_file"
)


def read_links(path: str | os.PathLike[str]) -> Links:
    if reader := _TABLES.get(Path(path).suffix.lower()):
        raise ModelError(
            f"{os.fspath(path)!r} is not an R-INLA or GAL graph file. Read it with {reader}, and pass the table."
        )
    lines = [(number, entries) for number, line in read_lines(path, "graph") if (entries := fields(line))]
    with about(f"graph file {os.fspath(path)!r}"):
        if not lines:
            raise ModelError("it is empty.")
        # A GAL header may be "0 size name key", and then the areas carry that key's labels.
        is_keyed = len(lines[0][1]) >= 2 and lines[0][1][0] == "0"
        if is_keyed:
            lines[0] = lines[0][0], lines[0][1][1:2]
        return _parse([(number, entry) for number, entries in lines for entry in entries], is_keyed)


def _parse(words: list[tuple[int, str]], is_keyed: bool) -> Links:
    size = _count(words[0], "the number of areas")
    at, areas, sources, targets = 1, [], [], []
    while at < len(words):
        line, area = words[at]
        count = _count(words[at + 1], f"the number of neighbours of area {area}") if at + 1 < len(words) else 1
        if at + 2 + count > len(words):
            raise ModelError(
                f"it ends within the area that starts on line {line}. Check the counts, and that it is whole."
            )
        areas.append(area)
        sources += [area] * count
        targets += [word for _, word in words[at + 2 : at + 2 + count]]
        at += 2 + count
    if len(areas) != size or not size:
        raise ModelError(
            f"it announces {size:,} areas, but lists {len(areas):,}. Check each area's count of neighbours."
        )
    if (
        not all(word.isdecimal() and word == str(int(word)) for word in areas if len(word) < 19)
        or max(map(len, areas)) > 18
    ):
        return Links.between(areas, sources, targets)
    numbers = np.array(areas, dtype=np.int64)
    links = Links.between(
        np.sort(numbers), map(int, sources), (int(word) if word.isdecimal() else word for word in targets)
    )
    is_numbering = not is_keyed and numbers.min() <= 1 and np.ptp(numbers) == size - 1
    return replace(links, labels=None) if is_numbering else links


def _count(word: tuple[int, str], what: str) -> int:
    line, text = word
    if not text.isdecimal() or len(text) > 18:
        raise ModelError(f"line {line} has {text[:30]!r} where {what} should be. Correct it, or the count before it.")
    return int(text)
