"""What every source of a graph is turned into."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array, distinct
from gmrfkit.errors import ModelError, some
from gmrfkit.inputs.labels import as_labels, match


@dataclass(frozen=True)
class Links:
    """Area sources[k] names area targets[k] as a neighbour, both counted from 0. `labels` is None if it has none.

    `file` is the kind of file that they come from, if they do.
    """

    size: int
    sources: Array
    targets: Array
    labels: pd.Index | None = None
    file: str = ""

    @classmethod
    def between(cls, areas: Iterable[Any], sources: Iterable[Any], targets: Iterable[Any]) -> Links:
        """From the labels of the areas and of the two ends of each link."""
        labels, *ends = (
            as_labels(part if isinstance(part, np.ndarray) else list(part)) for part in (areas, sources, targets)
        )
        if not labels.is_unique:
            raise ModelError(
                f"the graph has {some(labels[labels.duplicated()].unique())} more than once. Give each area once."
            )
        places = [match(labels, end) for end in ends]
        if (lost := places[1] < 0).any():
            raise ModelError(
                f"{some(ends[1][lost].unique())} is named as a neighbour, but is not an area of the graph. Add it."
            )
        return cls(len(labels), places[0], places[1], labels)

    @cached_property
    def pairs(self) -> Array:
        """A sorted number for each distinct link between two different areas."""
        return distinct((self.sources.astype(np.int64) * self.size + self.targets)[self.sources != self.targets])

    def one_way(self) -> Array:
        """Those of `pairs` whose reverse is missing."""
        first, second = np.divmod(self.pairs, self.size)
        return np.setdiff1d(self.pairs, np.sort(second * self.size + first), assume_unique=True)

    def both_ways(self) -> Links:
        return replace(
            self, sources=np.append(self.sources, self.targets), targets=np.append(self.targets, self.sources)
        )
