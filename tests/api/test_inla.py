import threading

import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import gmrfkit as gk
from gmrfkit.linalg.builtin import symbolic
from gmrfkit.model import system

VANS = gk.datasets.load("vandrivers").assign(i=np.arange(1, 193), j=np.arange(1, 193))
TERMS = [
    "belt",
    "f(i, model='rw1', param=c(1, 0.0005))",
    "f(j, model='seasonal', season.length=12)",
    "f(year, model='iid', prior='pc.prec')",
]


def tables(fit):
    return [
        fit.fixed.sort_index(),
        fit.hyper.sort_index(),
        *(fit.random[name] for name in sorted(fit.random)),
        fit.fitted.sort_index(),
    ]


def assert_same(first, second, tolerance=0):
    for one, other in zip(tables(first), tables(second), strict=True):
        assert list(one.index) == list(other.index)
        assert ((one - other).abs().to_numpy() <= tolerance * one[["sd"]].to_numpy()).all()
    assert abs(first.mlik - second.mlik) <= tolerance


def test_the_papers_van_drivers(backend):
    formula = """y ~ belt + f(i, model="rw1", param=c(1,0.0005), constr=F) +
              f(j, model="seasonal", season.length=12) -1"""
    assert gk.inla(formula, VANS, family="poisson", backend=backend).fixed.loc["belt", "mean"] == pytest.approx(
        -0.283, abs=1e-3
    )


@pytest.mark.parametrize("count", [3, 4])
def test_order_runs_and_threads_change_nothing(count, backend, monkeypatch):
    monkeypatch.setattr(system, "_THREADS_FROM", 0)

    def fit(terms=TERMS[:count], data=VANS, threads=1):
        return gk.inla("y ~ " + " + ".join(terms), data, "poisson", backend=backend, threads=threads)

    first = fit()
    assert_same(first, fit())
    assert_same(first, fit(threads=3))
    assert_same(first, fit(TERMS[:count][::-1]))
    assert_same(first, fit(data=VANS.sample(frac=1, random_state=0)), 1e-6)


def test_the_back_ends_agree(backend):
    formula = "y ~ " + " + ".join(TERMS)
    assert_same(
        gk.inla(formula, VANS, "poisson", backend=backend), gk.inla(formula, VANS, "poisson", backend="builtin"), 1e-6
    )


def test_large_fits_use_several_threads(monkeypatch):
    seen, factor = set(), system.System.factor
    monkeypatch.setattr(
        system.System, "factor", lambda *arguments: seen.add(threading.get_ident()) or factor(*arguments)
    )
    y = np.random.default_rng(0).poisson(np.exp(np.sin(np.arange(8000) / 50)))
    fit = gk.inla("y ~ f(t, model='rw1')", {"y": y, "t": np.arange(8000)}, "poisson", threads=2)
    assert fit.diagnostics.method["threads"] == 2
    assert len(seen) > 1


def test_one_symbolic_analysis_a_fit(monkeypatch, backend):
    calls, analyse = [], symbolic.best_ordering
    monkeypatch.setattr(
        symbolic, "best_ordering", lambda graph, *more: calls.append(graph.shape) or analyse(graph, *more)
    )
    gk.inla("y ~ " + " + ".join(TERMS), VANS, "poisson", backend=backend)
    assert calls == [(402, 402)]


def test_a_fit_leaves_the_data_and_blas_as_they_were():
    data, before = VANS.copy(), threadpoolctl.threadpool_info()
    gk.inla("y ~ factor(month) + f(i, model='rw1')", data, "poisson", backend="builtin")
    pd.testing.assert_frame_equal(data, VANS)
    assert threadpoolctl.threadpool_info() == before


def test_r_inlas_controls():
    controls = {"control_inla": {"int.strategy": "eb", "strategy": "gaussian"}, "control_compute": {"dic": True}}
    assert_same(
        gk.inla("y ~ f(year)", VANS, "poisson", **controls),
        gk.inla("y ~ f(year)", VANS, "poisson", int_strategy="eb", strategy="gaussian"),
    )


def test_progress(capsys):
    gk.inla("y ~ f(year)", VANS, "poisson", progress=True)
    assert "gmrfkit: building the model" in capsys.readouterr().err
    gk.inla("y ~ f(year)", VANS, "poisson", progress=False)
    assert capsys.readouterr().err == ""


def test_the_environment_chooses_the_back_end_unless_the_call_does(backend, monkeypatch):
    monkeypatch.setenv("GMRFKIT_BACKEND", backend)
    assert gk.inla("y ~ belt", VANS, "poisson").diagnostics.method["backend"] == backend
    monkeypatch.setenv("GMRFKIT_BACKEND", "pardiso")
    assert gk.inla("y ~ belt", VANS, "poisson", backend=backend).diagnostics.method["backend"] == backend
    with pytest.raises(gk.ModelError, match="GMRFKIT_BACKEND.*pardiso"):
        gk.inla("y ~ belt", VANS, "poisson")


@pytest.mark.parametrize("name", gk.datasets.catalogue().index)
def test_data_sets_carry_their_credit(name):
    data = gk.datasets.load(name)
    assert len(data) > 20
    assert data.attrs["credit"]
    assert data.attrs["licence"]
    if data.attrs["graph"]:
        assert list(gk.datasets.load_graph(data.attrs["graph"]).labels) == list(data.region)


def test_every_public_name_loads():
    assert all(getattr(gk, name) is not None for name in dir(gk)) and not hasattr(gk, "nothing")
