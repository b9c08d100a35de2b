"""Data as users hold them, read a column at a time and never changed. A Series is matched to the rows by label."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError, some, warn
from gmrfkit.inputs.columns import read_sequence, rows_in


class Table(Mapping[str, Any]):
    """A pandas or polars DataFrame, or a mapping.

    The rows of a mapping are counted from 0. Its Series are put in the order of the first of them, or of one that is
    named in `leading`.

    Attributes
    ----------
    labels
        The index of the rows. A mapping has none until `count_rows`, since it may hold more than columns.
    """

    def __init__(self, data: Any, leading: Collection[str] = ()) -> None:
        if type(data).__module__.startswith("pyarrow") and hasattr(data, "to_pandas"):
            data = data.to_pandas()
        if isinstance(data, pd.Series) and data.name is not None:
            data = data.to_frame()
        elif isinstance(data, pd.DatetimeIndex | pd.PeriodIndex):
            data = pd.DataFrame(index=data)
        self._data, self.is_frame = {} if data is None else data, hasattr(data, "columns")
        if not self.is_frame and not isinstance(self._data, Mapping):
            raise ModelError(
                f"data must be a pandas or polars DataFrame or a dict of arrays, not a {type(data).__name__}."
            )
        self._keys = {str(key): key for key in getattr(data, "columns", self._data)}
        self._leading, self._read = leading, dict[str, Any]()
        self._levels: dict[str, pd.Index] = {}  # of the index, that stand in for columns
        self.labels: pd.Index | None = None
        self._order: pd.Index | None = None  # the labels that a Series is matched with
        if isinstance(data, pd.DataFrame):
            self.labels = self._order = data.index
        elif self.is_frame:
            self.labels = pd.RangeIndex(len(data))

    def count_rows(self, rows: int | None = None, among: Collection[str] = ()) -> pd.Index:
        """The `labels`. A mapping has that many `rows`, or as many as most of its columns (`among` some) have."""
        if self.labels is None:
            entries = {name: self._data[key] for name, key in self._keys.items()}
            if rows is None:
                counts = {name: count for name, one in entries.items() if (count := _length(one)) is not None}
                counted = [count for name, count in counts.items() if name in among] or list(counts.values())
                rows = Counter(counted).most_common(1)[0][0] if counted else min(len(entries), 1)
            series = [
                entries[name].index
                for name in sorted(entries, key=lambda name: name not in self._leading)
                if isinstance(entries[name], pd.Series | pd.DataFrame) and len(entries[name]) == rows
            ]
            self.labels, self._order, self._read = pd.RangeIndex(rows), series[0] if series else None, {}
        return self.labels

    def take_index(self, name: str, is_the_time: bool = False) -> None:
        """If there is no such column, the level of the index with that `name` serves. So do dates without a name, as
        `time`, `date` or `index`; and any dates if the column `is_the_time`.
        """
        if name in self or not isinstance(self._data, pd.DataFrame):
            return
        levels = [self._data.index.get_level_values(k) for k in range(self._data.index.nlevels)]
        dates = [one for one in levels if isinstance(one, pd.DatetimeIndex | pd.PeriodIndex)]
        found = [one for one in levels if one.name == name] or [
            one for one in dates if is_the_time or (one.name is None and name in ("time", "date", "index"))
        ]
        if len(found) == 1:
            self._levels[name] = found[0]

    def follow(self, value: Any) -> None:
        """If the data have no Series, the response, from outside them, sets the order."""
        if self._order is None and not self.is_frame and isinstance(value, pd.Series | pd.DataFrame):
            self._order = value.index

    def aligned(self, value: Any, what: str) -> Any:
        """A column or a matrix from outside the data, in the order of the rows."""
        if not isinstance(value, pd.Series | pd.DataFrame) or self.labels is None:
            return value
        if self._order is not None:
            return aligned(value, self._order, what)
        if len(value) != len(self.labels):
            return value
        if not value.index.equals(self.labels) and value.index.sort_values().equals(self.labels):
            warn(
                f"the index of {what} is 0 to {len(value) - 1} in another order, and the data have no index. It is "
                "matched to their rows by those numbers. To match it by position, pass its .to_numpy()."
            )
            return value.sort_index()
        self._order = value.index
        return value

    def __getitem__(self, name: str) -> Any:
        if name not in self._read:
            value = self.held(name)
            if self.is_frame and isinstance(value, pd.DataFrame):
                raise ModelError(f"the data have more than one column called {name!r}. Rename or drop one.")
            is_column = not self.is_frame and self.labels is not None and rows_in(value) == len(self.labels)
            self._read[name] = read_sequence(self.aligned(value, name) if is_column else value)
        return self._read[name]

    def held(self, name: str) -> Any:
        """An entry as it was given, which for geometries has their coordinate system."""
        return self._levels[name] if name in self._levels else self._data[self._keys[name]]

    @property
    def attrs(self) -> Mapping[Any, Any]:
        return self._data.attrs if isinstance(self._data, pd.DataFrame) else {}

    def frame(self) -> pd.DataFrame:
        """Its columns, for a table with further ones."""
        if isinstance(self._data, pd.DataFrame):
            return self._data
        rows = len(self.count_rows())
        own = {name: self[name] for name in self if np.ndim(self[name]) == 0 or np.shape(self[name]) == (rows,)}
        return pd.DataFrame(own, self.labels)

    def __contains__(self, name: object) -> bool:
        return name in self._keys or name in self._levels

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


def _length(entry: Any) -> int | None:
    return None if isinstance(entry, Mapping) else rows_in(entry)


def aligned(value: Any, labels: pd.Index, what: str) -> Any:
    """A Series or DataFrame with its rows in the order of the `labels`. Anything else goes by position."""
    if not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(labels):
        return value
    own = value.index
    is_found = own.is_unique and own.nlevels == labels.nlevels and labels.isin(own).all()
    if len(own) == len(labels):
        if is_found and labels.is_unique:
            return value.reindex(labels)
        warn(
            f"the index of {what} ({some(own, 3)}) does not match that of the data ({some(labels, 3)}) one to one, so "
            "it is taken by position. Give it the data's index; or, if that order is right, pass its .to_numpy()."
        )
    # Rows that are counted from 0 may have been counted anew, and then their labels say nothing.
    elif is_found and not (labels.equals(pd.RangeIndex(len(labels))) and own.equals(pd.RangeIndex(len(own)))):
        return value.reindex(labels)
    return value
