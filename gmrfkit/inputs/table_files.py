"""Tables in files, for the command line."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections import Counter
from pathlib import Path

import pandas as pd

from gmrfkit.errors import ModelError, some
from gmrfkit.inputs.text_files import read_text

_DRESSED_NUMBER = r"[-+($€£ ]*\d[\d.,' ]*[-%)$€£ ]*"  # as in (1.5), 1.5-, 12% or 1,200
_DATE = r"\d{1,2}\.\d{1,2}\.\d{4}"
_GROUPED = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # a number whose mark may be the decimal one, or may group thousands
_PLAIN = {**dict.fromkeys(map(ord, "\xa0\u2009\u202f"), " "), ord("\N{MINUS SIGN}"): "-", 0x2019: "'"}
_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".", "<NA>", "#NA", "na", "NAN"]


def read_table(path: str) -> pd.DataFrame:
    """CSV, Excel or Parquet, by the file's ending."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".pq"):
        table = _read_csv(path)
    else:
        try:
            table = pd.read_parquet(path) if suffix in (".parquet", ".pq") else _read_sheet(path)
        except ImportError:
            raise ModelError(
                f'reading {path!r} needs the extra "files" of gmrfkit. Install it, or save the table as CSV.'
            ) from None
        except Exception as error:  # each reader has errors of its own
            raise ModelError(f"cannot read {path!r}: {getattr(error, 'strerror', None) or error}") from None
    if table.empty:
        raise ModelError(f"{path!r} has no rows of data.")
    return table.rename(columns=lambda name: unicodedata.normalize("NFC", str(name).strip()))


def _read_sheet(path: str) -> pd.DataFrame:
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
    names = [str(name).strip() for name in cells.iloc[header]]
    if twice := [name for name, count in Counter(names).items() if name != "nan" and count > 1]:
        raise ModelError(f"it has more than one column called {some(twice)}. Rename one.")
    rows = cells.iloc[header + 1 :].reset_index(drop=True)
    rows = rows.mask(rows.isin(_MISSING)).infer_objects()
    columns = (
        _typed(_tidy(one.fillna("").astype(str)), ".") if one.dtype.kind in "OT" else one for _, one in rows.items()
    )
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def _read_csv(path: str) -> pd.DataFrame:
    lines = [line for line in read_text(path, "data").splitlines(keepends=True) if line.strip(",; \t\r\n\x1a")]
    lines = lines[1:] if lines and lines[0].lower().startswith("sep=") else lines
    if not lines:
        return pd.DataFrame()

    def width(separator: str) -> tuple[bool, int]:
        """Whether some line without a number, the header, is as wide as most are; and that width."""
        rows = list(csv.reader(lines[:50], delimiter=separator))
        usual = Counter(map(len, rows)).most_common(1)[0][0]
        return usual > 1 and any(
            len(row) == usual and not re.fullmatch(r"[-+\d.,;\s]*", row[0] + row[-1]) for row in rows[:10]
        ), usual

    try:
        separator = max(",;\t|", key=width)
        rows = list(csv.reader(lines[:50], delimiter=separator))
        header = next(
            number
            for number, row in enumerate(rows)
            if sum(map(bool, row)) > min(1, width(separator)[1] - 1) or number == len(rows) - 1
        )
        names = [name.strip() for name in rows[header]]
        if twice := [name for name, count in Counter(names).items() if name and count > 1]:
            raise ModelError(f"{path!r} has more than one column called {some(twice)}. Rename one.")
        text = io.StringIO("".join(lines[header:]))
        table = pd.read_csv(
            text, sep=separator, dtype=str, keep_default_na=False, skipinitialspace=True, index_col=False
        )
    except (csv.Error, pd.errors.ParserError) as error:
        raise ModelError(f"cannot read {path!r} as a table: {str(error).strip()}") from None
    columns = {name: _tidy(column) for name, column in table.items()}
    marks = "." if separator == "," else _decimal_marks(list(columns.values()), separator)
    return pd.DataFrame({name: _typed(column, marks) for name, column in columns.items()})


def _tidy(column: pd.Series) -> pd.Series:
    column = column.str.translate(_PLAIN).str.strip().str.normalize("NFC")
    return column.mask(column.isin(_MISSING))


def _decimal_marks(columns: list[pd.Series], separator: str) -> str:
    """Those that some number can only have as such. If none shows it, the one that goes with the separator."""
    entries = pd.concat(columns).dropna()
    plain = entries[entries.str.fullmatch(r"[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?") & ~entries.str.fullmatch(_GROUPED)]
    found = "".join(mark for mark in ".," if plain.str.contains(mark, regex=False).any())
    return found or ("," if separator == ";" else ".")


def _typed(column: pd.Series, marks: str) -> pd.Series:
    """Numbers or truth values if all of a column is. Codes with leading zeros stay text.

    So do numbers with a point or a comma that is not among the file's decimal `marks`.
    """
    known = column.dropna()
    if known.str.fullmatch(r"0\d+").any() or ("." not in marks and known.str.contains(".", regex=False).any()):
        return column
    if len(known) and known.str.lower().isin(["true", "false"]).all():
        return column.str.lower().map({"true": 1.0, "false": 0.0})
    numbers = pd.to_numeric(column.str.replace(",", ".") if "," in marks else column, errors="coerce")
    return numbers if numbers[known.index].notna().all() else column


def mixed_columns(table: pd.DataFrame, names: set[str]) -> list[str]:
    """A complaint about each of these columns that is text only because of a few of its entries, or of their format."""
    found = []
    for name in names & set(table.columns):
        if table[name].dtype.kind in "biufM" or isinstance(table[name].dtype, pd.CategoricalDtype):
            continue
        known = table[name].dropna().astype(str)
        odd = known[pd.to_numeric(known, errors="coerce").isna()]
        if not len(odd) and len(grouped := known[known.str.fullmatch(_GROUPED)]):
            odd = grouped
        is_dressed = odd.str.fullmatch(_DRESSED_NUMBER).all() and not odd.str.fullmatch(_DATE).all()
        if len(odd) and (is_dressed or known.nunique() > 2 * odd.nunique()):
            examples = some(sorted(odd.unique(), key=len, reverse=True), 3)
            found.append(f"the column {name} is mostly numbers, but has {examples}")
    return found


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A label that a spreadsheet would run as a formula is written after an apostrophe."""

    def harmless(label: object) -> object:
        return f"'{label}" if isinstance(label, str) and label.startswith(("=", "+", "-", "@", "\t", "\r")) else label

    table.rename(index=harmless).rename_axis(index=[harmless(name) for name in table.index.names]).to_csv(path)
