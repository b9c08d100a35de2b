"""Tables in files, for the command line: where their header and their cells are."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError, about, some
from gmrfkit.inputs.cells import MISSING, QUOTED, Uses, decimal_marks, tidied, typed
from gmrfkit.inputs.columns import TOTALS
from gmrfkit.inputs.map_files import is_map_file, read_map
from gmrfkit.inputs.text_files import read_text

_READERS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd", ".ods": "odfpy"}
_READERS |= {".parquet": "pyarrow", ".pq": "pyarrow"}
_QUOTED_WORD = re.compile('(?<!")"(' + "|".join(re.escape(word) for word in MISSING if word.isalpha()) + ')"(?!")')


def read_table(path: str, uses: Uses | None = None) -> pd.DataFrame:
    """CSV, a spreadsheet, Parquet or a map, by the file's ending."""
    suffix, uses = Path(path).suffix.lower(), uses or Uses()
    if is_map_file(path) and suffix != ".zip":
        table = read_map(path)
    elif suffix not in _READERS:
        text = read_text(path, "data")
        with about(f"cannot read {path!r} as a table"):
            table = _read_csv(text, uses)
    else:
        try:
            table = pd.read_parquet(path) if _READERS[suffix] == "pyarrow" else _read_sheet(path, uses)
        except ImportError as error:  # the ending may not tell the format, and pandas names what it lacks
            package = next((one for one in _READERS.values() if one in str(error)), _READERS[suffix])
            raise ModelError(
                f"reading {path!r} needs a recent {package}. Run pip install {package}, or save the table as CSV."
            ) from None
        except Exception as error:  # each reader has errors of its own
            raise ModelError(f"cannot read {path!r}: {getattr(error, 'strerror', None) or error}") from None
    if table.empty:
        raise ModelError(f"{path!r} has no rows of data.")
    return table.rename(columns=_name)


def _name(cell: object) -> str:
    return unicodedata.normalize("NFC", str(cell).strip().removeprefix(QUOTED))


def _read_sheet(path: str, uses: Uses) -> pd.DataFrame:
    """The first sheet with two rows and two columns, or else the longest. Titles above its header are passed over."""
    sheets = []
    with pd.ExcelFile(path) as book:
        for sheet in book.sheet_names:
            cells = pd.read_excel(book, sheet, header=None, dtype=object, keep_default_na=False, na_values=[""])
            sheets.append(cells := cells.dropna(how="all").dropna(how="all", axis=1))
            if min(cells.shape) > 1:
                break
        else:
            cells = max(sheets, key=len)
    if cells.empty:
        return cells
    header = int((cells.notna().sum(axis=1) > min(1, cells.shape[1] - 1)).to_numpy().argmax())
    rows = cells.iloc[header + 1 :].set_axis(_names(cells.iloc[header].fillna("")), axis=1)
    lines, rows = rows.index + 1, rows.reset_index(drop=True)
    texts = {name: tidied(column) for name, column in rows.items()}
    _refuse_stray_rows(texts, lines)
    held = rows.mask(rows.isin(MISSING)).infer_objects()
    is_text = {name: held[name].dtype.kind not in "iufM" or held[name].isna().all() for name in held}
    found = typed(texts, ".", uses)
    return pd.DataFrame({name: found[name] if is_text[name] else held[name] for name in held})


def _names(header: Sequence[object]) -> list[str]:
    names = [_name(cell) or f"Unnamed: {number}" for number, cell in enumerate(header)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ModelError(f"it has more than one column called {some(twice)}. Rename one.")
    return names


def _read_csv(text: str, uses: Uses) -> pd.DataFrame:
    numbered = [(k, line) for k, line in enumerate(io.StringIO(text, newline=""), 1) if line.strip(",; \t\r\n\x1a")]
    numbered = numbered[1:] if numbered and numbered[0][1].lower().startswith("sep=") else numbered
    if len(numbered) < 2:
        return pd.DataFrame()
    numbers, lines = zip(*numbered, strict=True)
    try:
        separator = _separator(lines[:50])
        sample = _rows(lines[:50], separator)
        least = min(1, _usual_width(sample) - 1)
        header = next((number for number, row in enumerate(sample) if sum(map(bool, row)) > least), 0)
        names, body = _names(sample[header]), "".join(lines[header + 1 :])
        rows = pd.read_csv(
            io.StringIO(_QUOTED_WORD.sub(rf'"{QUOTED}\1"', body)),
            sep=r"\s+" if separator == " " else separator,
            names=range(max(map(len, sample[header:]))),
            dtype=str,
            keep_default_na=False,
            skipinitialspace=True,
            index_col=False,
        )
    except (csv.Error, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        at = re.sub(r"line (\d+)", lambda m: f"line {numbers[min(header + int(m[1]), len(numbers) - 1)]}", str(error))
        raise ModelError(at.strip()) from None
    columns = [tidied(column) for _, column in rows.items()]
    places = numbers[header + 1 :] if len(numbers) - header - 1 == len(rows) else ()
    # R's write.table puts the rows' names first, and no name above them.
    is_longer = [(column != "").to_numpy() for column in columns[len(names) :]]
    has_row_names = _usual_width(sample[header + 1 :]) == len(names) + 1 and is_longer[0].any() and columns[0].is_unique
    labels = columns.pop(0) if has_row_names else None
    for extra in is_longer[int(has_row_names) :]:
        if extra.any():
            raise ModelError(
                f"{_row(int(extra.argmax()), places)} has more fields than the header has names. Put quotes round "
                "text that holds the separator, or name that column."
            )
    cells = dict(zip(names, columns, strict=False))
    _refuse_stray_rows(cells, places)
    marks = "." if separator == "," else decimal_marks(list(cells.values()), separator)
    quotes_labels = all(f'"{name}"' in lines[header] for name in sample[header]) and '"' in body
    table = pd.DataFrame(typed(cells, marks, uses, quotes_labels))
    return table if labels is None else table.set_axis(typed({"": labels}, marks, Uses(labels=[""]))[""].rename(None))


def _rows(lines: Sequence[str], separator: str) -> list[list[str]]:
    lines = [line.strip() for line in lines] if separator == " " else lines
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def _separator(lines: Sequence[str]) -> str:
    def merit(separator: str) -> tuple[bool, bool, int]:
        """Whether some line without a number, the header, is as wide as most are, or one short; whether one is also
        free of other separators, unlike a row that is cut at its decimal commas; and that width.
        """
        rows = _rows(lines, separator)
        usual = _usual_width(rows)
        headers = [row for row in rows[:10] if max(usual - 1, 2) <= len(row) <= usual]
        headers = [row for row in headers if not re.fullmatch(r"[-+\d.,;\s]*", row[0] + row[-1])]
        return bool(headers), any(not re.search(r"[;\t|]", "".join(row)) for row in headers), usual

    best = max(",;\t|", key=merit)
    is_spaced = not merit(best)[0] and merit(" ")[0] and len(_rows(lines[:1], " ")[0]) > 1
    return " " if is_spaced else best


def _row(place: int, lines: Sequence[int]) -> str:
    return f"row {place}" + (f" (line {lines[place]})" if len(lines) else "")


def _refuse_stray_rows(cells: dict[str, pd.Series], lines: Sequence[int]) -> None:
    """A second header, or a row that is called a total and is one."""
    is_header = np.logical_and.reduce([column == name for name, column in cells.items() if "Unnamed" not in name])
    if np.any(is_header):
        name = next(name for name in cells if "Unnamed" not in name)
        raise ModelError(f"{_row(int(is_header.argmax()), lines)} has {name!r}, as a second header. Remove it.")
    for name, column in cells.items():
        if len(places := np.flatnonzero(column.str.lower().isin(TOTALS))) == 1:
            amounts = (pd.to_numeric(one.str.replace(",", "."), errors="coerce") for one in cells.values())
            if any(one.iloc[places[0]] and np.isclose(one.sum(), 2 * one.iloc[places[0]], 1e-3) for one in amounts):
                where = _row(int(places[0]), lines)
                raise ModelError(
                    f"{where} has {column.iloc[places[0]]!r} as its {name}, and sums the others. Remove it."
                )


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A label that a spreadsheet would run as a formula is written after an apostrophe."""

    def harmless(label: object) -> object:
        return f"'{label}" if isinstance(label, str) and label.startswith(("=", "+", "-", "@", "\t", "\r")) else label

    names = [harmless(f"f({name})" if name in table.columns else name) for name in table.index.names]
    table.rename(index=harmless).rename_axis(index=names).to_csv(path)
