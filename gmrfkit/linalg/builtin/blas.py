"""SciPy's BLAS and LAPACK, callable from kernels.

The routines are linked by name rather than by address, which keeps their callers cacheable.
Matrices are addresses of column-major data; flags are the character codes below.
"""

from __future__ import annotations

from typing import Any

import llvmlite.binding
from numba import float64, int32, types, uint8
from numba.extending import get_cython_function_address

from gmrfkit.arrays import Array
from gmrfkit.runtime.jit import kernel, pointer, reference

PLAIN, TRANSPOSED, UPPER, LEFT, RIGHT = (ord(flag) for flag in "NTULR")


def _link(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"gmrfkit_{name}", address)
    return types.ExternalFunction(f"gmrfkit_{name}", types.void(*[types.intp] * arguments))


_dgemm = _link("blas", "dgemm", 13)
_dsymm = _link("blas", "dsymm", 12)
_dsyrk = _link("blas", "dsyrk", 10)
_dtrsm = _link("blas", "dtrsm", 11)
_dtrmm = _link("blas", "dtrmm", 11)
_dtrtri = _link("lapack", "dtrtri", 6)
_dpotrf = _link("lapack", "dpotrf", 5)
_dpotri = _link("lapack", "dpotri", 5)


# fmt: off
@kernel
def gemm(op_a: int, op_b: int, m: int, n: int, k: int, alpha: float, a: int, lda: int, b: int, ldb: int,
         beta: float, c: int, ldc: int) -> None:
    """C = alpha op(A) op(B) + beta C."""
    _dgemm(reference(uint8(op_a)), reference(uint8(op_b)), reference(int32(m)), reference(int32(n)),
           reference(int32(k)), reference(alpha), a, reference(int32(lda)), b, reference(int32(ldb)),
           reference(beta), c, reference(int32(ldc)))


@kernel
def negated_symm(m: int, n: int, a: int, lda: int, b: int, c: int) -> None:
    """C = -B A, for m x n matrices B and C, and a symmetric A given by its upper triangle."""
    _dsymm(reference(uint8(RIGHT)), reference(uint8(UPPER)), reference(int32(m)), reference(int32(n)),
           reference(float64(-1)), a, reference(int32(lda)), b, reference(int32(m)), reference(float64(0)),
           c, reference(int32(m)))


@kernel
def syrk(n: int, k: int, a: int, c: int) -> None:
    """The upper triangle of C = A'A, for a k x n matrix A."""
    _dsyrk(reference(uint8(UPPER)), reference(uint8(TRANSPOSED)), reference(int32(n)), reference(int32(k)),
           reference(float64(1)), a, reference(int32(k)), reference(float64(0)), c, reference(int32(n)))


@kernel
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
               reference(int32(m)), reference(int32(n)), reference(float64(1)), panels.ctypes.data + 8 * start,
               reference(int32(order)), b, reference(int32(m)))
        return
    for k in range(order * order):
        copy[k] = values[start + k]
    _dtrtri(reference(uint8(UPPER)), reference(uint8(PLAIN)), reference(int32(order)), spare.ctypes.data + 0,
            reference(int32(order)), reference(int32(0)))
    _dtrmm(reference(uint8(side)), reference(uint8(UPPER)), reference(uint8(op)), reference(uint8(PLAIN)),
           reference(int32(m)), reference(int32(n)), reference(float64(1)), spare.ctypes.data + 0,
           reference(int32(order)), b, reference(int32(m)))


@kernel
def potrf(n: int, a: int) -> None:
    """Replace A by its upper Cholesky factor. A failure leaves a diagonal entry that is not positive."""
    _dpotrf(reference(uint8(UPPER)), reference(int32(n)), a, reference(int32(n)), reference(int32(0)))


@kernel
def potri(n: int, u: int) -> None:
    """Replace an upper Cholesky factor by the upper triangle of the matrix's inverse."""
    _dpotri(reference(uint8(UPPER)), reference(int32(n)), u, reference(int32(n)), reference(int32(0)))
# fmt: on
