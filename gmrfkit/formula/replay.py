"""New rows for a function that may use its whole column, as NumPy's and the user's may.

Nothing is known of such a function, so it is tried: on the fit's rows in another order, and on those with the new
rows after them. Its values for the new rows are taken only if neither changes what it gave the fit.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.errors import ModelError
from gmrfkit.inputs.columns import read_column, rows_in, with_levels

Columns = dict[int | str, Any]  # the arguments that go with the rows, by place or by keyword


@dataclass(frozen=True)
class Recorded:
    """A call on the fit's rows."""

    columns: Columns
    result: Any

    def continued(self, call: Callable[[Columns], Any], new: Columns, is_appended: bool) -> tuple[Any, Recorded]:
        """Its values for `new` rows, and the record with them. Rows that are appended may depend on their place."""
        count, every, failure = rows_in(self.result) or 0, joined(self.columns, new), ""
        order = np.random.default_rng(0).permutation(count)
        try:
            is_usable = is_appended or is_same(call(taken(self.columns, order)), taken(self.result, order))
        except Exception:  # it fails on rows that it took in another order
            is_usable = False
        if not is_usable:
            raise ModelError(
                "it depends on the order of the rows, or on chance, so it has no value for other rows. Compute it as "
                "a column of the data, and fit again."
            )
        try:
            result = call(every)
            if rows_in(result) == rows_in(every) and is_same(taken(result, slice(count)), self.result):
                return taken(result, slice(count, None)), Recorded(every, result)
        except Exception as error:
            failure = f"it fails on the new rows ({error}), or "
        keys = as_frame(every)
        groups = keys.groupby(list(keys.columns), dropna=False, sort=False, observed=True).ngroup().to_numpy()
        first = np.unique(groups, return_index=True)[1][groups[count:]]
        if (first >= count).any():
            raise ModelError(
                f"{failure}its value in one row depends on the other rows, so it is known only for values that the "
                "fit had. Write it with the formula's own mean(), sd(), scale() or factor(), which keep what they "
                "found; or compute it as a column of the data. Then fit again."
            )
        return taken(self.result, first), Recorded(every, joined(self.result, taken(self.result, first)))


def taken(value: Any, rows: Any) -> Any:
    """Some rows of a column, a matrix, or each of several."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Mapping):
        return {key: taken(one, rows) for key, one in value.items()}
    if isinstance(value, list):
        return [taken(one, rows) for one in value]
    if rows_in(value) is None:
        return value
    return (
        value.iloc[rows]
        if isinstance(value, pd.DataFrame)
        else sp.csr_array(value)[rows]
        if sp.issparse(value)
        else value[rows]
    )


def joined(old: Any, new: Any) -> Any:
    """The rows of one value and then those of another like it."""
    old, new = (getattr(one, "__wrapped__", one) for one in (old, new))
    if isinstance(old, Mapping):
        return {key: joined(one, new[key]) for key, one in old.items()}
    if isinstance(old, list):
        return [joined(*pair) for pair in zip(old, new, strict=True)]
    if rows_in(old) is None:
        return old
    if isinstance(old, pd.DataFrame):
        return pd.concat([old, pd.DataFrame(new, columns=old.columns)], ignore_index=True)
    if np.ndim(old) > 1:
        return sp.vstack([old, new], format="csr") if sp.issparse(old) else np.concatenate([old, new])
    both = read_column(pd.concat([pd.Series(old), pd.Series(new)], ignore_index=True))
    if isinstance(old, pd.Categorical):
        return with_levels(both, old.categories, bool(old.ordered))
    is_whole = old.dtype.kind == "i" and both.dtype.kind == "f" and (both == np.round(both)).all()
    return both.astype(np.int64) if is_whole else both


def as_frame(value: Any) -> pd.DataFrame:
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Mapping | list):
        parts = [one for one in (value.values() if isinstance(value, Mapping) else value) if rows_in(one) is not None]
        return pd.concat(map(as_frame, parts), axis=1, ignore_index=True)
    return pd.DataFrame(value.toarray() if sp.issparse(value) else value).reset_index(drop=True)


def is_same(first: Any, second: Any) -> bool:
    new, old = as_frame(first), as_frame(second)
    if new.shape != old.shape:
        return False
    if all(dtype.kind in "biuf" for dtype in (*new.dtypes, *old.dtypes)):
        found, expected = (one.to_numpy(float, na_value=np.nan) for one in (new, old))
        return bool(np.allclose(found, expected, 1e-10, 1e-10 * np.nan_to_num(np.abs(expected)).mean(), equal_nan=True))
    return bool(
        ((new.to_numpy(object) == old.to_numpy(object)) | (new.isna().to_numpy() & old.isna().to_numpy())).all()
    )
