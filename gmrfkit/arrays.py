"""Short names for the array types that the package passes around, and what NumPy lacks for them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy sparse array; SciPy ships no types for them


def distinct(numbers: Array) -> Array:
    """`np.unique` of whole numbers, by sorting. NumPy's own hashes them first, which is far slower."""
    ordered = np.sort(numbers)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def offsets(lengths: Array) -> Array:
    """Where each of consecutive pieces starts, and then where the last one ends. In 64 bits."""
    return np.append(0, np.cumsum(lengths, dtype=np.promote_types(lengths.dtype, np.int64)))
