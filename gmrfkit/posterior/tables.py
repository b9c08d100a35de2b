"""A fit's tables as DataFrames."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import unknown
from gmrfkit.posterior.marginal import COLUMNS, PROBABILITIES
from gmrfkit.sampling.diagnostics import DIAGNOSTICS

_COLUMNS = pd.Index(COLUMNS + DIAGNOSTICS)


def frame(table: Array, index: pd.Index, further: Sequence[float] | Array = ()) -> pd.DataFrame:
    """The last columns of the `table` are its quantiles at the `further` probabilities, which are in order."""
    count = table.shape[1] - len(further)
    usual = pd.DataFrame(table[:, :count], index, _COLUMNS[:count], copy=False)
    return with_quantiles(usual, list(further), lambda _: table[:, count:]) if len(further) else usual


def with_exceedance(table: pd.DataFrame, above: Array, threshold: float) -> pd.DataFrame:
    """The threshold goes with it, for a map's colour bar."""
    table = table.assign(exceedance=above)
    table.attrs["threshold"] = float(threshold)
    return table


def with_quantiles(
    table: pd.DataFrame, probabilities: Sequence[float], compute: Callable[[Array], Array]
) -> pd.DataFrame:
    """With further quantiles in their places among the others. `compute` gives a column for each."""
    new = np.setdiff1d(probabilities, PROBABILITIES)
    if len(new):
        values = compute(new) if len(table) else np.empty((0, len(new)))
        for count, (p, column) in enumerate(zip(new.tolist(), values.T, strict=True)):
            table.insert(2 + count + int(np.searchsorted(PROBABILITIES, p)), f"q{p:.12g}", column)
    return table


class LazyTables(Mapping[str, pd.DataFrame]):
    """Tables by name, each computed when first asked for."""

    def __init__(self, names: list[str], compute: Callable[[str], pd.DataFrame]) -> None:
        self._tables: dict[str, pd.DataFrame | None] = dict.fromkeys(names)
        self._compute = compute

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            raise KeyError(str(unknown("term", name, self._tables)))
        if self._tables[name] is None:
            self._tables[name] = self._compute(name)
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"<tables of the terms {list(self._tables)}>"
