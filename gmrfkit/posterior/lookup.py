"""Finding one row of a table by the user's label."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError, some
from gmrfkit.inputs.labels import as_labels, match


def row_of(labels: pd.Index, label: Any, table: str) -> int:
    """For a table with parts, such as a `bym`'s, a label without a part means the first."""
    if label is None:
        raise ModelError(f"{table} has many rows. Name one, as in marginal({table!r}, {labels[:1].tolist()[0]!r}).")
    keys = [key.strip() for key in label.split(",")] if isinstance(label, str) and labels.nlevels > 1 else label
    keys = list(keys) if isinstance(keys, tuple | list) else [keys]
    if len(keys) == labels.nlevels - 1 and "part" in labels.names:
        keys.insert(labels.names.index("part"), labels.get_level_values("part")[0])
    chosen = np.full(len(labels), len(keys) == labels.nlevels)
    for level, key in zip(range(labels.nlevels), keys, strict=False):
        codes, distinct = labels.get_level_values(level).factorize()
        chosen &= codes == match(as_labels(distinct), as_labels([key]))[0]
    if chosen.sum() != 1:
        count = "no row" if not chosen.any() else f"{chosen.sum()} rows"
        raise ModelError(f"{table} has {count} labelled {label!r}. Its labels are {some(labels, 4)}.")
    return int(chosen.argmax())
