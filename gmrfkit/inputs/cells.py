"""What the text in a file's cells means: a number, a truth value, a label, or nothing."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import pandas as pd

from gmrfkit.errors import rows_named, some, warn

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".", "<NA>", "#NA", "na", "NAN"]
QUOTED = "\ue000"  # stands before one of those that was in quotes
_DRESSED_NUMBER = r"[-+($€£ ]*\d[\d.,' ]*[-%)$€£ ]*"  # as in (1.5), 1.5-, 12% or 1,200
_DATE = r"\d{1,2}\.\d{1,2}\.\d{4}|\d{4}\.\d{1,2}\.\d{1,2}"
_GROUPED = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # a number whose mark may be the decimal one, or may group thousands
_PLAIN = {**dict.fromkeys(map(ord, "\xa0\u2009\u202f"), " "), ord("\N{MINUS SIGN}"): "-", 0x2019: "'"}


@dataclass(frozen=True)
class Uses:
    """What a formula does with a file's columns.

    Attributes
    ----------
    names
        All that it reads.
    labels, times
        Those that it takes only as labels, and only as the index of a model along a line.
    known
        The labels that a fit has had, by column.
    """

    names: Collection[str] = ()
    labels: Collection[str] = ()
    times: Collection[str] = ()
    known: Mapping[str, Collection[str]] = field(default_factory=dict)


def tidied(column: pd.Series) -> pd.Series:
    return column.fillna("").astype(str).str.translate(_PLAIN).str.strip().str.normalize("NFC")


def decimal_marks(columns: Collection[pd.Series], separator: str) -> str:
    """Those that some number can only have as such. If none shows it, the one that goes with the separator."""
    entries = pd.concat(columns)
    plain = entries[entries.str.fullmatch(r"[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?") & ~entries.str.fullmatch(_GROUPED)]
    found = "".join(mark for mark in ".," if plain.str.contains(mark, regex=False).any())
    return found or ("," if separator == ";" else ".")


def typed(cells: Mapping[str, pd.Series], marks: str, uses: Uses, quotes_labels: bool = False) -> dict[str, pd.Series]:
    """Numbers or truth values where all of a column is, and otherwise text."""
    bare = {name: column.str.removeprefix(QUOTED) for name, column in cells.items()}
    tried = {
        name: _values(column.mask(column.isin(MISSING)), marks, name in uses.labels, name in uses.times)
        for name, column in bare.items()
        if name not in uses.known
    }
    values = {name: column for name, column in tried.items() if column is not None}
    markers = {word for name, column in values.items() for word in bare[name][column.isna()].unique()}
    for name in [name for name in cells if name not in values]:
        labels = bare[name][~bare[name].isin(MISSING)].unique()
        column, own = cells[name], markers | ({""} & set(cells[name]))
        words = [word for word in column[column.isin(MISSING)].unique() if word not in uses.known.get(name, ())]
        missing = [word for word in words if quotes_labels or not _is_label(word, name, column, labels, own, uses)]
        values[name] = bare[name].mask(column.isin(missing))
    return {name: values[name] for name in cells}


def _values(column: pd.Series, marks: str, are_labels: bool, are_times: bool) -> pd.Series | None:
    """None for text. That includes codes with leading zeros, and numbers with another mark than the file's."""
    known = column.dropna()
    if "." not in marks and known.str.contains(".", regex=False).any():
        return None
    if len(known) and known.str.lower().isin(["true", "false"]).all():
        truths = column.str.lower().map({"true": True, "false": False})
        return truths.astype("boolean" if len(known) < len(column) else bool)
    numbers = pd.to_numeric(column.str.replace(",", ".") if "," in marks else column, errors="coerce")
    if numbers[column.notna()].isna().any() or (not are_times and known.str.fullmatch(r"0\d+").any()):
        return None
    if are_labels:  # 1.10 is not 1.1, 1E5 is not 100000, and a float would round a long code
        spelt = known.str.replace(",", ".").str.removesuffix(".0") if known.nunique() == numbers.nunique() else known
        if (spelt != numbers.dropna().map("{:.15g}".format)).any():
            return None
    return numbers


def _is_label(word: str, name: str, column: pd.Series, labels: Collection[str], markers: set[str], uses: Uses) -> bool:
    """Whether a word such as NA, without quotes, is a label. `markers` are what the file writes for a missing value."""
    if not word.isalpha() or not any(re.search(r"[^\W\d]", label) for label in labels):
        return False
    if markers == {""}:
        return True
    is_code = all(len(label) == len(word) and label.isupper() == word.isupper() for label in labels)
    if name in uses.names and (word in markers) == is_code:
        rows = rows_named(column.index, (column == word).to_numpy())
        warn(
            f"{word} in the column {name} ({rows}) is read as {'a label' if is_code else 'missing'}. For a label, put "
            "it in quotes; for a missing value, leave the cell empty."
        )
    return is_code


def mixed_columns(table: pd.DataFrame, names: Collection[str]) -> list[str]:
    """A complaint about each of these columns that is text only because of a few of its entries, or of their format."""
    found = []
    for name in table.columns.intersection(list(names)):
        if table[name].dtype.kind in "biufM" or isinstance(table[name].dtype, pd.CategoricalDtype):
            continue
        known = table[name].dropna().astype(str)
        odd = known[pd.to_numeric(known.str.replace(",", "."), errors="coerce").isna()]
        if not len(odd):
            odd = known[known.str.fullmatch(_GROUPED) | known.str.contains(",", regex=False)]
        is_dressed = odd.str.fullmatch(_DRESSED_NUMBER).all() and not odd.str.fullmatch(_DATE).all()
        if len(odd) and (is_dressed or known.nunique() > 2 * odd.nunique()):
            examples = sorted(odd.unique(), key=len, reverse=True)[:3]
            rows = rows_named(odd.index, odd.isin(examples).to_numpy())
            found.append(f"the column {name} is mostly numbers, but has {some(examples)} in {rows}")
    return found
