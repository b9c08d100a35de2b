"""Short names for the array types that the package passes around, and what NumPy lacks for them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy sparse array; SciPy ships no types for them


def distinct(numbers: Array) -> Array:
    """`np.unique` of whole numbers, by sorting. NumPy's own hashes them first, which takes ten times as long."""
    ordered = np.sort(numbers)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]
