"""SciPy's BLAS and LAPACK, callable from kernels.

The routines are linked by name rather than by address, which keeps their callers cacheable.
Matrices are addresses of column-major data; flags are the character codes below.

SciPy can be built with integers of 32 or of 64 bits. Each is passed as the address of 64 bits, of which a 32-bit
routine reads the lower half. So one machine code serves both, as it must: Numba's cache outlives a change of SciPy.
"""

from __future__ import annotations

import ctypes
import re
import sys
from typing import Any

import llvmlite.binding
import numpy as np
from numba import float64, int64, types, uint8
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas, cython_lapack

from gmrfkit.arrays import Array
from gmrfkit.runtime.jit import pointer, reference, subroutine

# As Python's own integers they would be literals, for each of which Numba compiles a function anew.
PLAIN, TRANSPOSED, UPPER, LEFT, RIGHT = (np.int64(ord(flag)) for flag in "NTULR")

# The names that Cython gives the types. SciPy's own have their module's name in front.
_KINDS = {
    "c": re.compile(r"char \*"),
    "d": re.compile(r"(double|__pyx_t_\w+_d) \*"),
    "i": re.compile(r"(int|long|long long|PY_LONG_LONG|(\w+_)?int(32|64)(_t)?|\w*blas_int) \*"),
}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))


def check_signature(name: str, signature: str, kinds: str) -> None:
    """Refuse a routine that would misread its arguments. `kinds` has a letter of `_KINDS` for each of them."""
    arguments = signature.removeprefix("void (").removesuffix(")").split(", ")
    is_known = len(arguments) == len(kinds) and all(
        _KINDS[kind].fullmatch(argument) for kind, argument in zip(kinds, arguments, strict=True)
    )
    # On a big-endian machine the lower half comes second, so only integers of the full width will do.
    if not is_known or (sys.byteorder == "big" and "int64" not in signature):
        raise ImportError(
            f"gmrfkit cannot call this SciPy's {name}, which is declared as {signature!r} on a {sys.byteorder}-endian "
            "machine. Install SciPy from a wheel, or upgrade gmrfkit."
        )


def _link(library: Any, name: str, kinds: str) -> Any:
    check_signature(name, _capsule_name(library.__pyx_capi__[name]).decode(), kinds)
    llvmlite.binding.add_symbol(f"gmrfkit_{name}", get_cython_function_address(library.__name__, name))
    return types.ExternalFunction(f"gmrfkit_{name}", types.void(*[types.intp] * len(kinds)))


_dgemm = _link(cython_blas, "dgemm", "cciiiddididdi")
_dsymm = _link(cython_blas, "dsymm", "cciiddididdi")
_dsyrk = _link(cython_blas, "dsyrk", "cciiddiddi")
_dtrsm = _link(cython_blas, "dtrsm", "cccciiddidi")
_dtrmm = _link(cython_blas, "dtrmm", "cccciiddidi")
_dtrtri = _link(cython_lapack, "dtrtri", "ccidii")
_dpotrf = _link(cython_lapack, "dpotrf", "cidii")
_dpotri = _link(cython_lapack, "dpotri", "cidii")


# fmt: off
@subroutine
def gemm(op_a: int, op_b: int, m: int, n: int, k: int, alpha: float, a: int, lda: int, b: int, ldb: int,
         beta: float, c: int, ldc: int) -> None:
    """C = alpha op(A) op(B) + beta C."""
    _dgemm(reference(uint8(op_a)), reference(uint8(op_b)), reference(int64(m)), reference(int64(n)),
           reference(int64(k)), reference(alpha), a, reference(int64(lda)), b, reference(int64(ldb)),
           reference(beta), c, reference(int64(ldc)))


@subroutine
def negated_symm(m: int, n: int, a: int, lda: int, b: int, c: int) -> None:
    """C = -B A, for m x n matrices B and C, and a symmetric A given by its upper triangle."""
    _dsymm(reference(uint8(RIGHT)), reference(uint8(UPPER)), reference(int64(m)), reference(int64(n)),
           reference(float64(-1)), a, reference(int64(lda)), b, reference(int64(m)), reference(float64(0)),
           c, reference(int64(m)))


@subroutine
def syrk(n: int, k: int, a: int, c: int) -> None:
    """The upper triangle of C = A'A, for a k x n matrix A."""
    _dsyrk(reference(uint8(UPPER)), reference(uint8(TRANSPOSED)), reference(int64(n)), reference(int64(k)),
           reference(float64(1)), a, reference(int64(k)), reference(float64(0)), c, reference(int64(n)))


@subroutine
def divide(side: int, op: int, m: int, n: int, panels: Array, start: int, b: int, spare: Array) -> None:
    """Divide the m x n matrix B, on one side, by op(U), for the upper triangular U at `start` in `panels`.

    Multiplying by the inverse is five times as fast as solving, and as accurate if U's diagonal is even.
    `spare` has room for a copy of U, if B is as large as U.
    """
    order, values, copy = m if side == LEFT else n, pointer(panels), pointer(spare)
    least = most = values[start]
    for j in range(order):
        least, most = min(least, values[start + j * order + j]), max(most, values[start + j * order + j])
    if m + n < 2 * order or not most < 100 * least:
        _dtrsm(reference(uint8(side)), reference(uint8(UPPER)), reference(uint8(op)), reference(uint8(PLAIN)),
               reference(int64(m)), reference(int64(n)), reference(float64(1)), panels.ctypes.data + 8 * start,
               reference(int64(order)), b, reference(int64(m)))
        return
    for k in range(order * order):
        copy[k] = values[start + k]
    _dtrtri(reference(uint8(UPPER)), reference(uint8(PLAIN)), reference(int64(order)), spare.ctypes.data + 0,
            reference(int64(order)), reference(int64(0)))
    _dtrmm(reference(uint8(side)), reference(uint8(UPPER)), reference(uint8(op)), reference(uint8(PLAIN)),
           reference(int64(m)), reference(int64(n)), reference(float64(1)), spare.ctypes.data + 0,
           reference(int64(order)), b, reference(int64(m)))


@subroutine
def potrf(n: int, a: int) -> None:
    """Replace A by its upper Cholesky factor. A failure leaves a diagonal entry that is not positive."""
    _dpotrf(reference(uint8(UPPER)), reference(int64(n)), a, reference(int64(n)), reference(int64(0)))


@subroutine
def potri(n: int, u: int) -> None:
    """Replace an upper Cholesky factor by the upper triangle of the matrix's inverse."""
    _dpotri(reference(uint8(UPPER)), reference(int64(n)), u, reference(int64(n)), reference(int64(0)))
# fmt: on
