"""Ordering where pymetis is not installed."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import dense
import gmrfkit as gk
from gmrfkit.linalg.builtin import ordering
from gmrfkit.linalg.builtin.minimum_degree import minimum_degree
from gmrfkit.linalg.pattern import Pattern


def graph_of(matrix):
    return ordering.adjacency(Pattern.of(sp.csr_array(matrix))[0])


def crossed(rows, *levels):
    codes = np.random.default_rng(0).integers(levels, size=(rows, len(levels)))
    design = sp.csr_array(np.hstack([np.eye(count)[column] for count, column in zip(levels, codes.T, strict=True)]))
    return graph_of(design.T @ design + sp.eye_array(sum(levels)))


def in_time(name, times):
    areas = gk.datasets.load_graph(name).adjacency.toarray()
    return graph_of(
        sp.kron(sp.csr_array(areas + np.eye(len(areas))), sp.csr_array(dense.walk(times, 1) + np.eye(times)))
    )


def flops(graph):
    return np.sum(ordering.best_ordering(graph).counts.astype(float) ** 2)


@pytest.fixture
def without_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)


@given(st.integers(1, 250), st.floats(0, 0.95), st.integers(0, 99))
def test_every_node_is_ordered_once(size, density, seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.random((size, size)) < density ** (6 * rng.random(size)), 1)
    assert sorted(minimum_degree(sp.csr_array(upper | upper.T, dtype=np.int8))) == list(range(size))


def test_a_tree_gets_no_fill():
    parents = np.random.default_rng(0).integers(np.arange(1, 300))
    tree = dense.adjacency(300, zip(range(1, 300), parents, strict=True))
    order = minimum_degree(sp.csr_array(tree))
    factor = np.linalg.cholesky((dense.laplacian(tree) + np.eye(300))[np.ix_(order, order)])
    assert np.count_nonzero(factor) == 300 + 299


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda: crossed(2000, 500, 500), 1.1),
        (lambda: crossed(8000, 1500, 300), 1.1),
        (lambda: crossed(4000, 1000, 200, 60), 1.1),
        (lambda: in_time("germany", 1), 1.1),
        (lambda: graph_of(dense.lattice(40, 40) + np.eye(1600)), 1.1),
        (lambda: in_time("germany", 10), 1.6),
        (lambda: in_time("germany", 60), 3),  # minimum degree alone takes more
    ],
)
def test_the_factor_costs_about_what_that_of_metis_does(make, most, monkeypatch):
    pytest.importorskip("pymetis")
    graph = make()
    with_metis = flops(graph)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert flops(graph) < most * with_metis


def test_a_long_series_of_maps_is_no_dearer_than_a_band(without_metis, monkeypatch):
    monkeypatch.setattr(ordering, "_HOPELESS_FILL", 0)  # so that the cheap orderings are at first given up
    assert flops(in_time("nc", 200)) < 20_000 * 120**2  # time by time, a column has 100 entries and a few more


def test_a_fit_equals_dense_algebra(without_metis, backend, monkeypatch):
    calls = []
    monkeypatch.setattr(ordering, "minimum_degree", lambda graph: calls.append(graph) or minimum_degree(graph))
    rng = np.random.default_rng(1)
    a, b = (rng.permutation(np.arange(600) % 150) for _ in "ab")
    data = {"y": rng.normal(size=600), "a": a, "b": b}
    formula = "y ~ f(a, initial=0, fixed=TRUE) + f(b, initial=0, fixed=TRUE) - 1"
    fit = gk.inla(formula, data, control_family={"initial": 0, "fixed": True}, backend=backend, threads=1)
    design = np.hstack([np.eye(150)[a], np.eye(150)[b]])
    mean, covariance, _ = dense.gaussian_posterior(np.eye(300), design, data["y"], 1.0)
    dense.assert_moments(fit.random["a"], mean[:150], covariance[:150, :150])
    assert calls
