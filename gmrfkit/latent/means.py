"""A prior mean that depends on theta, within a `Precision`, whose own `shift` cannot.

With one further residual that is always 1, the linear and the constant part of (x - m)'Q(x - m) are pieces too.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.latent.precision import Precision


def bordered(precision: Precision, rows: Array, values: Array, piece: Array, constants: Array) -> Precision:
    """With pieces that add 2 values[k] r[rows[k]] to r'Wr, and then one that adds each of the `constants`."""
    one, count = len(precision.shift), precision.count + int(piece.max()) + 1
    edge, corner = np.full(len(rows), one), np.full(len(constants), one)
    return Precision(
        sp.csr_array(sp.vstack([precision.operator, sp.csr_array((1, precision.size))])),
        np.concatenate([precision.rows, rows, edge, corner]),
        np.concatenate([precision.columns, edge, rows, corner]),
        np.concatenate([precision.values, values, values, constants]),
        np.concatenate([precision.piece, *[precision.count + piece] * 2, count + np.arange(len(constants))]),
        count + len(constants),
        np.append(precision.shift, -1.0),
    )


def with_mean(precision: Precision, direction: Array) -> Precision:
    """Its mean is moved by a multiple of `direction`. The coefficients are `with_mean_coefficients`."""
    moved = precision.operator @ direction
    pulls = precision.values * moved[precision.columns]
    return bordered(precision, precision.rows, pulls, precision.piece, precision.quadratics(moved))


def with_mean_coefficients(coefficients: Array, multiple: Any) -> Array:
    return np.concatenate([coefficients, -multiple * coefficients, multiple**2 * coefficients])
