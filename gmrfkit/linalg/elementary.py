"""Elementary functions for kernels. The C library's are calls, which keep a loop from being vectorised."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.runtime.jit import inlined, intrinsic, kernel

_LOG_2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / k for k in range(33, 0, -2))
_ONE, _THREE_QUARTERS = np.array([1, 0.75]).view(np.int64).tolist()


def _mills_series() -> tuple[float, ...]:
    """Of (z + 4) exp(z^2 / 2) P(Z > z), in (z - 4) / (z + 4), which runs from -1 to 1."""

    def scaled(t: Any) -> Any:
        return 4 / (1 - t) * special.erfcx(4 * (1 + t) / (1 - t) / math.sqrt(2))

    return tuple(np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, 20))[::-1].tolist())


_MILLS_SERIES = _mills_series()


@intrinsic
def _reinterpret(_context: Any, value: Any) -> Any:
    """The float with an integer's bits, or the reverse."""
    other = types.int64 if value == types.float64 else types.float64

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(other))

    return other(value), generate


@intrinsic
def _series(_context: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, written out for a tuple of coefficients, the highest first."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total = builder.extract_value(arguments[0], 0)
        for k in range(1, len(coefficients)):
            product = builder.fmul(total, arguments[1], flags=["contract"])
            total = builder.fadd(product, builder.extract_value(arguments[0], k), flags=["contract"])
        return total

    return types.float64(coefficients, x), generate


@inlined
def exponential(x: float) -> float:
    """For x up to 709. It is 0 below -700, where the slow subnormal numbers would soon begin."""
    power = np.floor((x if x > -700.0 else -700.0) * (1 / _LOG_2) + 0.5)
    value = _series(_EXP_SERIES, x - power * _LOG_2) * _reinterpret((np.int64(np.int32(power)) + 1023) << 52)
    return 0.0 if x < -700.0 else value


@inlined
def log_one_plus(x: float) -> float:
    """For x from -1/2 to 1."""
    ratio = x / (2 + x)
    return 2 * ratio * _series(_ATANH_SERIES, ratio * ratio)


@inlined
def logarithm(x: float) -> float:
    """For a positive and normal x."""
    bits = _reinterpret(x)
    power = np.int32((bits + (_ONE - _THREE_QUARTERS)) >> 52) - np.int32(1023)
    return np.int32(power) * _LOG_2 + log_one_plus(_reinterpret(bits - (np.int64(power) << 52)) - 1)


@inlined
def mills_ratio(z: float) -> float:
    """P(Z > z) / exp(-z^2 / 2), for a standard normal Z and z >= 0. It is good to 12 digits."""
    rate = 1 / (z + 4)
    return rate * _series(_MILLS_SERIES, 1 - 8 * rate)


@kernel
def log_product(values: Array, places: Array) -> float:
    """The sum of the logs of the `values` at `places`, each between 1e-200 and 1e200."""
    total, product = 0.0, 1.0
    for place in places:
        product *= values[place]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)
