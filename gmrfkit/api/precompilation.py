"""The kernels that a fit needs last. A second process compiles them while a machine's first fit compiles the rest."""

from __future__ import annotations

from typing import Any, cast

import numba
import numpy as np
import scipy.sparse as sp

from gmrfkit.laplace.propagation import tilting
from gmrfkit.linalg.builtin import selected_inverse, triangular
from gmrfkit.linalg.builtin.symbolic import Entries, Supernodes, Updates
from gmrfkit.linalg.gram import Gram
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.posterior.approximate.mixtures import Mixtures


def compile_late_kernels() -> None:
    """In the order in which a fit comes to them."""
    whole, real, ones = np.zeros(1, np.int64), np.ones(1), np.ones((3, 3))
    nodes, entries = Supernodes._make([whole] * 4), Entries._make([whole] * 3)
    updates = Updates._make([*[whole] * 8, whole.astype(np.int32)])
    for kernel, arguments in (
        (triangular.backward, (nodes, whole, real, 0, 0, real, real, 0, real)),
        (selected_inverse.invert, (nodes, updates, entries, np.zeros((2, 2), np.int64), whole, *[real] * 5)),
    ):
        cast(Any, kernel).compile(tuple(map(numba.typeof, arguments)))
    Gram(sp.eye_array(1, format="csr"), Pattern(1, whole, whole)).row_variances(real, real)
    tilting.tilt(ones.copy(), tilting.Rule(np.arange(3.0), np.zeros(3)))
    Mixtures(np.full(3, 1 / 3), np.cumsum(ones, axis=0), ones, ones[:1] / 10).table()


if __name__ == "__main__":
    compile_late_kernels()
