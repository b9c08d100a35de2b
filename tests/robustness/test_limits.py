"""What is absurd is refused at once, under a cap on memory. Each of these runs in a process of its own."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gmrfkit as gk

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
START = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
import numpy as np, scipy.sparse as sp, gmrfkit as gk
rng = np.random.default_rng(0)
d = {"y": rng.normal(size=6), "i": np.arange(1, 7)}
A = sp.hstack([sp.eye_array(50_000, 10**5 - 1), np.ones((50_000, 1))])  # constraints that all share a node
"""
INTERRUPTED = """
import signal, sys, numpy as np, gmrfkit as gk
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background would ignore it
sys.stderr.isatty = lambda: True  # so that progress comes often
n = np.arange(200_000)
d = {"y": np.sin(n**1.5), "i": n, "j": n}
"""
ABSURD = {
    "gk.inla('y ~ ' + 'i + ' * 10**6 + 'i', d)": "the limit is",
    "gk.inla('y ~ ' + '(' * 5000 + 'i' + ')' * 5000, d)": "nests",
    "gk.inla('y ~ I(' + 'i + ' * 5000 + 'i)', d)": "nests|limit",
    "gk.inla('y ~ ' + '*'.join(f'I(i^{k})' for k in range(40)), d)": "limit",
    "gk.inla('y ~ f(i, n=1e12)', d)": "limit",
    "gk.inla('y ~ f(i, n=1e6, replicate=i, nrep=1e6)', d)": "GB",
    "gk.inla('y ~ f(i, model=\"rw2d\", nrow=1e6, ncol=1e6)', d)": "GB|limit",
    "gk.inla('y ~ f(i, model=\"seasonal\", season.length=1e9)', d)": "season|at least",
    "gk.inla('y ~ f(i, model=\"ar1\")', d | {'i': [1, 2, 3, 4, 5, 10**12]})": "steps",
    "gk.inla('y ~ i', d).sample(10**9)": "GB",
    "gk.inla('y ~ i', d).to_arviz(10**9)": "GB",
    "gk.inla('y ~ i', d).marginal('i').rvs(10**10)": "GB",
    "gk.inla('y ~ i', d).predict({'i': range(10**9)})": "GB",
    "gk.inla('y ~ i', d).predict({'i': np.broadcast_to(1.0, 10**9)})": "GB",
    "gk.inla('y ~ f(i, n=1e5, extraconstr=list(A=A))', d, context={'A': A})": "constraints",
    "gk.read_graph('huge.graph')": "announces",
    'gk.inla(\'y ~ f(i, model="generic0", Cmatrix="huge.mtx")\', d)': "announces",
    "gk.load('huge.gmrf')": "claims",
    "gk.inla('y ~ f(a) + f(b)', dict(zip('yab', rng.integers(50_000, size=(3, 400_000)))))": "Cholesky factor",
}


def python(code, folder, **environment):
    command = [sys.executable, "-c", code]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | environment
    return subprocess.Popen(
        command, cwd=folder, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def test_what_is_absurd_is_refused(tmp_path):
    folder, header = tmp_path, io.BytesIO()
    (folder / "huge.graph").write_text("999999999999\n1 1 2\n2 1 1\n")
    (folder / "huge.mtx").write_text(
        "%%MatrixMarket matrix coordinate real symmetric\n9000000000 9000000000 1\n1 1 1\n"
    )
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(folder / "huge.gmrf", "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "gmrfkit fit", "version": 1, "content": ["array", 0]}))
        archive.writestr("0.npy", header.getvalue())
    tries = "".join(f"try: print({call})\nexcept Exception as e: print(repr(e)[:400], flush=True)\n" for call in ABSURD)
    answers = python(START + tries, folder).communicate(timeout=200)[0].splitlines()
    for words, answer in zip(ABSURD.values(), answers, strict=True):
        assert answer.startswith("ModelError") and any(word in answer for word in words.split("|")), answer


@pytest.mark.parametrize(
    ("call", "ending"),
    [
        ("inla('y ~ f(i, model=\"rw1\") + f(j, model=\"ar1\")', d, int_strategy='grid'", "KeyboardInterrupt"),
        (
            "inla_many(['y ~ f(i, model=\"rw1\") + f(j, model=\"ar1\")'] * 2, d, int_strategy='grid'",
            "KeyboardInterrupt",
        ),
        ("mcmc('y ~ 1', {'y': d['y'][:50]}, warmup=0, draws=10**6", "was interrupted"),
    ],
)
def test_ctrl_c_stops_a_fit(call, ending, tmp_path):
    process = python(f"{INTERRUPTED}gk.{call}, progress=True)", tmp_path)
    try:
        for _ in range(8):
            assert process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert ending in process.communicate(timeout=60)[1]
    finally:
        process.kill()


def test_a_read_only_install_runs(tmp_path):
    """A file where each cache would have to be stops even the superuser from writing one."""
    shutil.copytree(Path(gk.__file__).parent, tmp_path / "gmrfkit", ignore=shutil.ignore_patterns("__pycache__"))
    for package in tmp_path.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    nowhere = str(tmp_path / "gmrfkit/__pycache__/nowhere")
    code = (
        "import gmrfkit as gk; print(gk.__file__, gk.inla('y ~ 1', {'y': [1.0, 2, 3]}).fixed['mean'].round(3).item())"
    )
    output, errors = python(code, tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR=nowhere).communicate()
    assert output.split() == [str(tmp_path / "gmrfkit/__init__.py"), "2.0"], errors
