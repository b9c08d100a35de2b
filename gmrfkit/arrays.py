"""Short names for the array types that the package passes around, and what NumPy lacks for them."""

import math
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy sparse array; SciPy ships no types for them


def distinct(numbers: Array, in_runs: bool = False) -> Array:
    """`np.unique` of whole numbers, by sorting. NumPy's own hashes them first, which is far slower.

    Numbers that come `in_runs`, each nearly in order, are merged, which is quicker again.
    """
    ordered = np.sort(numbers, kind="stable" if in_runs else None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def offsets(lengths: Array) -> Array:
    """Where each of consecutive pieces starts, and then where the last one ends. In 64 bits."""
    return np.append(0, np.cumsum(lengths, dtype=np.promote_types(lengths.dtype, np.int64)))


def even_slices(length: int, pieces: float) -> list[slice]:
    """So many or more, of equal lengths: one, or else an even number, so that two threads end together."""
    count = min(length, 1 if pieces <= 1 else 2 * math.ceil(pieces / 2))
    return [slice(*ends) for ends in pairwise(length * k // max(count, 1) for k in range(count + 1))]
