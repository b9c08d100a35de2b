"""Put a library with 64-bit integers behind SciPy's Cython interface, and print the error of our factorisation.

The arguments are the library's path, and the form of its routines' names.
"""

import ctypes
import re
import sys

import llvmlite.binding
import numpy as np
import scipy.sparse as sp
from scipy.linalg import cython_blas, cython_lapack

ROUTINES = {cython_blas: ["dgemm", "dsymm", "dsyrk", "dtrsm", "dtrmm"], cython_lapack: ["dtrtri", "dpotrf", "dpotri"]}
SIGNATURES = []  # a capsule does not keep its name alive


def widen(path, form):
    """Returns the routines' addresses."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    capsule, addresses = kind(("PyCapsule_New", ctypes.pythonapi)), {}
    for module, names in ROUTINES.items():
        for name in names:
            addresses[name] = ctypes.cast(ctypes.CDLL(path)[form.format(name)], ctypes.c_void_p).value
            SIGNATURES.append(re.sub(rb"\bint\b", b"int64_t", name_of(module.__pyx_capi__[name])))
            module.__pyx_capi__[name] = capsule(addresses[name], SIGNATURES[-1], None)
    return addresses


def largest_error():
    from gmrfkit.linalg.backends import choose_backend
    from gmrfkit.linalg.builtin.symbolic import Symbolic
    from gmrfkit.linalg.pattern import Pattern

    rng = np.random.default_rng(0)
    upper = np.triu(rng.normal(size=(500, 500)) * (rng.random((500, 500)) < 0.05), 1)
    matrix = upper + upper.T + 20 * np.eye(500)
    pattern, values = Pattern.of(sp.csr_array(matrix))
    factor, inverse = choose_backend("builtin", Symbolic(pattern))[1](values), np.linalg.inv(matrix)
    errors = factor.selected_inverse() - inverse[pattern.rows, pattern.columns], factor.solve(np.eye(500)) - inverse
    return np.max([np.abs(error).max() for error in errors])


if __name__ == "__main__":
    wanted = widen(*sys.argv[1:])
    print(largest_error())
    assert wanted == {name: llvmlite.binding.address_of_symbol(f"gmrfkit_{name}") for name in wanted}
