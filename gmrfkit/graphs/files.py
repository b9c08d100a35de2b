"""Graph files. R-INLA's and GAL files hold the number of areas, and then each area, a count and its neighbours.

A GWT file holds that number, and then a line for each link.
"""

from __future__ import annotations

import contextlib
import gzip
import io
import os
import re
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about
from gmrfkit.graphs.links import Links
from gmrfkit.inputs.matrices import MOST_ROWS
from gmrfkit.inputs.text_files import decoded, fields, numbered_lines, read_bytes

_MOST_DIGITS = 18
_NUMBERS = re.compile(r"(?:(?:0|[1-9][0-9]{0,17}) )++")  # with a leading zero, it is a code
_BINARY_MARK, _GZIP_MARK, _LARGEST = b"\xff" * 4, b"\x1f\x8b", 2**31  # R-INLA's starts with the integer -1
_TABLES = {
    ".csv": "pandas.read_csv (with index_col=0 if its rows have names, and header=None if its columns have none)",
    ".xlsx": "pandas.read_excel",
    **dict.fromkeys([".shp", ".gpkg", ".geojson"], "geopandas.read_file"),
}


def read_links(path: str | os.PathLike[str]) -> Links:
    suffix = Path(path).suffix.lower()
    if reader := _TABLES.get(suffix):
        raise ModelError(
            f"{os.fspath(path)!r} is not an R-INLA, GAL or GWT graph file. Read it with {reader}, and pass the table."
        )
    content = read_bytes(path, "graph")
    with about(f"graph file {os.fspath(path)!r}"):
        content = _unpacked(content) if content.startswith(_GZIP_MARK) else content
        is_binary = content.startswith(_BINARY_MARK)
        lines = [(1, _binary_words(content))] if is_binary else numbered_lines(decoded(content, path, "graph"))
        # A GAL header may be "0 size name key", and then the areas carry that key's labels.
        header = fields(lines[0][1]) if lines and not is_binary else []
        if is_keyed := len(header) >= 2 and header[0] == "0":
            lines[0] = lines[0][0], header[1]
        if not lines:
            raise ModelError("it is empty.")
        if suffix in (".gwt", ".kwt"):
            return replace(_weighted_links(lines), file="GWT")
        words = fields(" ".join([line for _, line in lines]))
        if not words:
            raise ModelError("it is empty.")
        places, every = _area_places(words, lines), np.array(words, dtype=object)
        areas, targets = every[places[:-1]], np.delete(every, np.concatenate([[0], places[:-1], places[:-1] + 1]))
        links = _links(areas, np.repeat(areas, np.diff(places) - 2), targets, is_keyed)
        return replace(links, file="GAL" if is_keyed or suffix == ".gal" else "R-INLA")


def _unpacked(content: bytes) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_LARGEST)
    except (EOFError, OSError, zlib.error) as error:
        raise ModelError(f"it is compressed, and damaged ({error}). Copy it again.") from None
    return unpacked


def _binary_words(content: bytes) -> str:
    if len(content) % 4 or len(content) < 8:
        raise ModelError('it is cut short. Copy it again, or write it with inla.write.graph(..., mode="ascii").')
    readings = (np.frombuffer(content, order + "u4")[1:] for order in "<>")
    return " ".join(map(str, min(readings, key=lambda numbers: int(numbers.max())).tolist()))


def _weighted_links(lines: list[tuple[int, str]]) -> Links:
    """An island has no line, so it can be known only if the areas are numbered."""
    (_, count), *rest = lines
    if not count.isdecimal() or not 0 < int(count) <= MOST_ROWS:
        raise ModelError(f"it starts with {count[:30]!r}, where the number of areas should be.")
    rows = [fields(line) for _, line in rest]
    if odd := [pair for pair, row in zip(rest, rows, strict=True) if len(row) != 3]:
        raise ModelError(f"line {odd[0][0]} should be two areas and a weight, not {odd[0][1][:60]!r}.")
    ends, size = np.array(rows, dtype=object).reshape(-1, 3)[:, :2], int(count)
    areas = pd.unique(ends.ravel())
    if len(areas) != size:
        numbers = areas.astype(np.int64) if _NUMBERS.fullmatch(" ".join(areas) + " ") else np.array([-1])
        firsts = [first for first in (0, 1) if first <= numbers.min() and numbers.max() < first + size]
        if len(firsts) != 1:
            raise ModelError(
                f"it announces {size:,} areas, and links {len(areas):,}. For an island, add a line that links it to "
                "itself."
            )
        areas = (firsts[0] + np.arange(size)).astype(str).astype(object)
    return _links(areas, ends[:, 0], ends[:, 1], is_keyed=False)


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


def _links(areas: Array, sources: Array, targets: Array, is_keyed: bool) -> Links:
    if not _NUMBERS.fullmatch(" ".join(areas) + " "):
        return Links.between(areas, sources, targets)
    numbers = areas.astype(np.int64)
    with contextlib.suppress(OverflowError, ValueError):  # then one is not an area, and is named below
        targets = targets.astype(np.int64)
    links = Links.between(np.sort(numbers), sources.astype(np.int64), targets)
    is_numbering = not is_keyed and numbers.min() == 1 and numbers.max() == len(numbers)
    return replace(links, labels=None) if is_numbering else links
