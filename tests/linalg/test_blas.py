"""SciPy's BLAS may have integers of either width."""

import ctypes
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

from gmrfkit.linalg.builtin import blas

DOUBLE = "__pyx_t_5scipy_6linalg_13cython_lapack_d"
SCRIPT = Path(__file__).with_name("wide_blas.py")


def potrf(integer, real=DOUBLE):
    return f"void (char *, {integer} *, {real} *, {integer} *, {integer} *)"


@pytest.mark.parametrize("integer", ["int", "int64_t", "long", "__pyx_t_5scipy_6linalg_11cython_blas_blas_int"])
def test_either_width_is_accepted(integer):
    assert blas.check_signature("dpotrf", potrf(integer), "cidii") is None


@pytest.mark.parametrize(
    "signature",
    [potrf("__int128"), potrf("int", "float"), potrf("int").replace(")", ", size_t)"), "int" + potrf("int")[4:]],
)
def test_an_unknown_signature_is_refused(signature):
    with pytest.raises(ImportError, match="cannot call this SciPy's dpotrf.*from a wheel"):
        blas.check_signature("dpotrf", signature, "cidii")


def test_a_big_endian_machine_needs_the_full_width(monkeypatch):
    monkeypatch.setattr(sys, "byteorder", "big")
    blas.check_signature("dpotrf", potrf("int64_t"), "cidii")
    with pytest.raises(ImportError, match="big-endian"):
        blas.check_signature("dpotrf", potrf("int"), "cidii")


def test_kernels_that_were_cached_for_32_bits_are_right_with_64():
    paths = [one["filepath"] for one in threadpoolctl.threadpool_info() if one["internal_api"] == "openblas"]
    wide = [
        (path, name)
        for path in paths
        for name in ("scipy_{}_64_", "{}_64_")
        if hasattr(ctypes.CDLL(path), name.format("dgemm"))
    ]
    if not wide:
        pytest.skip("this NumPy has no OpenBLAS with 64-bit integers to lend")
    assert runpy.run_path(str(SCRIPT))["largest_error"]() < 1e-11  # which fills the cache
    result = subprocess.run([sys.executable, SCRIPT, *wide[0]], capture_output=True, text=True, check=True)
    assert "compiling" not in result.stderr
    assert np.float64(result.stdout) < 1e-11
