"""Expected counts by indirect standardisation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError, rows_named, some, unknown
from gmrfkit.inputs.columns import as_column, as_numeric, rows_in
from gmrfkit.inputs.tables import Table


def expected_counts(
    data: Any,
    cases: str,
    population: str,
    *,
    strata: str | Sequence[str] = (),
    by: str | Sequence[str] = (),
    rates: pd.Series | Mapping[Any, float] | None = None,
) -> pd.DataFrame:
    """The counts to expect if every stratum had the same rate everywhere.

    Parameters
    ----------
    data : DataFrame or mapping
        A row for each stratum of each area and time.
    cases, population : str
        The columns of observed counts and of people at risk. A row whose count is NaN does not enter the rates.
    strata : str or list of str, optional
        The columns, such as age and sex, that rates differ by. Include the time to take its trend out.
    by : str or list of str, optional
        The columns to sum within, such as area and year. By default the rows are kept as they are.
    rates : Series or dict, optional
        Reference rates for each person, by stratum. By default they are pooled from the data.

    Returns
    -------
    DataFrame
        The columns `by`, `cases`, `population`, and `expected`.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> table = {"area": list("aabb"), "age": ["young", "old"] * 2, "y": [1, 6, 3, 2], "n": [100, 100, 300, 100]}
    >>> gk.expected_counts(table, "y", "n", strata="age", by="area")
      area    y      n  expected
    0    a  7.0  200.0       5.0
    1    b  5.0  400.0       7.0
    """
    table, (strata, by) = (
        Table(data, [cases]),
        ([names] if isinstance(names, str) else list(names) for names in (strata, by)),
    )
    for name in (cases, population, *strata, *by):
        if name not in table:
            raise unknown("column", name, table)
    if "expected" in (cases, population, *by):
        raise ModelError('the result has a column "expected" of its own. Rename that column of the data.')
    labels = table.count_rows(rows_in(table[cases]))
    counts, people = (as_numeric(table[name], name, labels) for name in (cases, population))
    keys = pd.DataFrame(
        {name: as_column(table[name], name, len(labels)) for name in (*strata, *by)}, range(len(labels))
    )
    faults = {f"{name} is missing": keys[name].isna().to_numpy() for name in keys}
    faults |= {f"{population} is missing or negative": ~(people >= 0), f"{cases} is negative": counts < 0}
    for problem, rows in faults.items():
        if rows.any():
            raise ModelError(f"{problem} in {rows_named(labels, rows)}. Correct those rows, or drop them.")

    stratum = (
        pd.MultiIndex.from_frame(keys[strata])
        if len(strata) > 1
        else pd.Index(keys[strata[0]] if strata else [0] * len(keys))
    )
    if rates is None:
        codes, seen = stratum.factorize()[0], ~np.isnan(counts)
        with np.errstate(invalid="ignore", divide="ignore"):
            rate = (np.bincount(codes, np.nan_to_num(counts)) / np.bincount(codes, people * seen))[codes]
    else:
        rate = pd.Series(rates, dtype=float).reindex(stratum).to_numpy()
    if (lacking := ~(np.isfinite(rate) & (rate >= 0)) & (people > 0)).any():
        raise ModelError(
            f"there is no rate for the strata {some(stratum[lacking].unique())}. Give one in rates=, or merge strata."
        )
    result = keys[by].assign(**{cases: counts, population: people, "expected": np.where(people > 0, rate, 0) * people})
    if not by:
        return result.set_axis(labels)
    totals = result.groupby(by, observed=True).sum()
    totals[cases] = totals[cases].mask(result[cases].isna().groupby([result[name] for name in by], observed=True).any())
    return totals.reset_index()
