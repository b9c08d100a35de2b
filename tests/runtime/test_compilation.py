import gc
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from gmrfkit.runtime import compilation


def compiling(listener, name, module="gmrfkit.linalg", seconds=0.0):
    function = SimpleNamespace(__name__=name, __module__=module)
    happened = SimpleNamespace(data={"dispatcher": SimpleNamespace(py_func=function, _cache=None)})
    listener.on_start(happened)
    time.sleep(seconds)
    listener.on_end(happened)


@pytest.fixture
def helpers(monkeypatch):
    started = []
    monkeypatch.setattr(compilation, "_start_helper", lambda: started.append(1))
    return started


def test_an_empty_cache_is_announced_once_and_gets_one_helper(helpers, capsys):
    listener = compilation.Compilation()
    for name in ("_eliminate", "factorise", "_eliminate"):
        compiling(listener, name)
    assert capsys.readouterr().err.count("compiling") == 1 and helpers == [1] and gc.isenabled()


def test_further_kernels_are_announced_only_once_they_have_taken_long(helpers, capsys, monkeypatch):
    listener = compilation.Compilation()
    compiling(listener, "_warp")
    compiling(listener, "_eliminate", "another.package")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(compilation, "_NOTICEABLE", 0.01)
    for name in ("_forward", "_backward", "_whiten"):
        compiling(listener, name, seconds=0.02)
    assert capsys.readouterr().err.count("compiling") == 1 and not helpers


def test_the_helper_compiles_only_what_a_fit_then_calls():
    code = """
import gc, runpy, sys, numba, gmrfkit as gk
def loaded():
    kernels = [one for one in gc.get_objects() if type(one) is numba.core.registry.CPUDispatcher]
    return {(one.__name__, str(own)) for one in kernels if one.targetoptions.get("nogil") for own in one.signatures}
gk.inla("y ~ belt + f(month)", gk.datasets.load("vandrivers"), "poisson").fitted
before = loaded()
runpy.run_module(sys.argv[1], run_name="__main__")
assert sys.argv[2] in dict(before) and loaded() == before, loaded() - before
"""
    subprocess.run([sys.executable, "-c", code, compilation._HELPER, compilation._FIRST], check=True)
