import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dense
from gmrfkit.linalg import product
from gmrfkit.linalg.backends import choose_backend
from gmrfkit.linalg.builtin import ordering, schedule
from gmrfkit.linalg.builtin import supernodal as factors
from gmrfkit.linalg.builtin.dissection import dissected
from gmrfkit.linalg.builtin.symbolic import Symbolic
from gmrfkit.linalg.constraints import Solver, Subspace
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.gram import Gram
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.product import Operator
from gmrfkit.linalg.subspaces import anchors, independent_rows, largest_eigenvalue, null_space


def random_graph(size, density, seed):
    upper = np.triu(np.random.default_rng(seed).random((size, size)) < density, 1)
    return (upper | upper.T).astype(float)


def arrow(size, band, border):
    matrix = (np.abs(np.subtract.outer(np.arange(size), np.arange(size))) <= band).astype(float)
    matrix[:border], matrix[:, :border] = 1, 1
    return matrix - np.eye(size)


GRAPHS = {
    "single": np.zeros((1, 1)),
    "diagonal": np.zeros((7, 7)),
    "band": arrow(300, 3, 0),
    "arrow": arrow(300, 1, 5),
    "lattice": dense.lattice(23, 23),
    "space-time": np.kron(arrow(8, 1, 0) + np.eye(8), dense.lattice(9, 9) + np.eye(81)) - np.eye(648),
    "full": arrow(150, 150, 0),
    "random": random_graph(400, 0.02, 1),
}


def positive_definite(graph, seed=0):
    rng = np.random.default_rng(seed)
    weights = np.triu(graph * rng.normal(size=graph.shape), 1)
    return weights + weights.T + np.diag(np.abs(weights + weights.T).sum(axis=1) + rng.random(len(graph)) + 0.01)


def analysed(matrix, backend):
    pattern, values = Pattern.of(sp.csr_array(matrix))
    return pattern, values, choose_backend(backend, Symbolic(pattern))[1]


def assert_matches_dense(matrix, backend):
    pattern, values, factorise = analysed(matrix, backend)
    factor, inverse = factorise(values), np.linalg.inv(matrix)
    sides = np.random.default_rng(0).normal(size=(len(matrix), 40))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-11, abs=1e-11)
    for some in (sides[:, 0], sides[:, :1], sides[:, :3], sides):
        np.testing.assert_allclose(factor.solve(some), inverse @ some, atol=1e-10)
    np.testing.assert_allclose(factor.selected_inverse(), inverse[pattern.rows, pattern.columns], atol=1e-11)
    draws = factor.half_solve(np.eye(len(matrix)))
    np.testing.assert_allclose(draws @ draws.T, inverse, atol=1e-11)


@pytest.mark.parametrize("name", GRAPHS)
def test_factor_matches_dense_algebra(name, backend):
    assert_matches_dense(positive_definite(GRAPHS[name]), backend)


@given(st.integers(1, 90), st.floats(0, 0.4), st.integers(0, 1000))
def test_any_pattern(size, density, seed):
    assert_matches_dense(positive_definite(random_graph(size, density, seed), seed), "builtin")


@pytest.mark.parametrize("name", ["band", "lattice", "full"])
@pytest.mark.parametrize("fault", [-1.0, np.nan])
def test_a_matrix_without_a_factor_is_refused(name, fault, backend):
    pattern, values, factorise = analysed(positive_definite(GRAPHS[name]), backend)
    for node in (0, 77, 149):
        broken = values.copy()
        broken[pattern.diagonal[node]] = fault
        with pytest.raises(NotPositiveDefinite):
            factorise(broken)


def test_stored_zeros_do_not_disturb_the_selected_inverse(backend):
    pattern, values, factorise = analysed(positive_definite(GRAPHS["lattice"]), backend)
    factorise(values).selected_inverse()
    values[(pattern.rows != pattern.columns) & (pattern.columns % 2 == 0)] = 0
    inverse = np.linalg.inv(pattern.matrix(values).toarray())
    np.testing.assert_allclose(factorise(values).selected_inverse(), inverse[pattern.rows, pattern.columns], atol=1e-11)


def test_bands_and_arrows_get_no_fill():
    for name in ("band", "arrow"):
        pattern, _ = Pattern.of(sp.csr_array(positive_definite(GRAPHS[name])))
        assert Symbolic(pattern).flops <= 1.05 * 300 * 7**2


def test_constraints_make_a_singular_matrix_proper(backend):
    matrix, rng = la.block_diag(dense.walk(20, 2), dense.laplacian(dense.lattice(4, 5))), np.random.default_rng(2)
    constraints, target, sides = rng.normal(size=(5, 40)), rng.normal(size=5), rng.normal(size=40)
    pattern, values = Pattern.of(sp.csr_array(matrix))
    subspace = Subspace(sp.csr_array(constraints), target, [null_space(sp.csr_array(matrix))])
    factor = Solver(pattern, subspace).using(backend)(values)
    basis = la.null_space(constraints)
    covariance = basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T
    origin = np.linalg.pinv(constraints) @ target
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(basis.T @ matrix @ basis)[1], abs=1e-9)
    np.testing.assert_allclose(factor.solve(sides, target), origin + covariance @ (sides - matrix @ origin), atol=1e-8)
    np.testing.assert_allclose(factor.selected_inverse(), covariance[pattern.rows, pattern.columns], atol=1e-8)


@pytest.mark.parametrize(
    ("matrix", "nullity"),
    [
        (dense.walk(10, 2), 2),
        (dense.walk(400, 2), 2),
        (np.kron(np.eye(30), dense.walk(8, 1)), 30),
        (np.kron(dense.walk(9, 2), dense.laplacian(dense.lattice(4, 5))), 2 * 20 + 9 - 2),
        (la.block_diag(np.eye(70), np.zeros((3, 3))), 3),
        (dense.walk(100, 1) + 1e-5 * np.eye(100), 0),
    ],
)
def test_null_space(matrix, nullity):
    basis = null_space(sp.csr_array(matrix)).toarray()
    assert basis.shape[1] == nullity
    np.testing.assert_allclose(matrix @ basis, 0, atol=1e-7)
    if nullity:
        assert np.linalg.matrix_rank(basis[anchors(sp.csc_array(basis))]) == nullity


def test_redundant_rows_are_found():
    sums = np.vstack([np.kron(np.eye(50), np.ones(30)), np.kron(np.ones(50), np.eye(30))])
    kept = independent_rows(sp.csr_array(sums))
    assert len(kept) == np.linalg.matrix_rank(sums[kept]) == 79


def test_largest_eigenvalue():
    matrix = dense.laplacian(dense.lattice(15, 11))
    assert largest_eigenvalue(sp.csr_array(matrix)) == pytest.approx(np.linalg.eigvalsh(matrix)[-1], rel=1e-11)


def test_products_with_a_design():
    rng = np.random.default_rng(3)
    design = rng.normal(size=(60, 25)) * (rng.random((60, 25)) < 0.15)
    rows, weights, covariance = sp.csr_array(design), rng.random(60), positive_definite(np.ones((25, 25)))
    pattern, _ = Pattern.of(abs(rows).T @ abs(rows))
    gram, values, entries = Gram(rows, pattern), np.zeros(pattern.count), (pattern.rows, pattern.columns)
    gram.add_to(values, rows.data, weights)
    np.testing.assert_allclose(values, (design.T * weights @ design)[entries], atol=1e-12)
    np.testing.assert_allclose(
        gram.row_variances(rows.data, covariance[entries]), np.diag(design @ covariance @ design.T)
    )
    np.testing.assert_allclose(Operator.of(rows) @ covariance[:, :4], design @ covariance[:, :4], atol=1e-12)
    np.testing.assert_allclose(Operator.of(rows).transposed_times(weights), weights @ design, atol=1e-12)


@pytest.fixture
def all_is_large(monkeypatch):
    """So that small matrices go the ways of large ones."""
    for module, name, value in (
        (schedule, "_WORTH_SHARING", 0),
        (schedule, "_WORTH_A_TASK", 3000),
        (factors, "_WORTH_SHARING", 0),
        (ordering, "_LARGE", 10),
        (product, "_SLAB", 20),
    ):
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize("name", GRAPHS)
def test_shared_work_equals_dense_algebra_and_threads_change_no_bit(name, all_is_large, backend):
    assert_matches_dense(matrix := positive_definite(GRAPHS[name]), backend)
    pattern, values = Pattern.of(sp.csr_array(matrix))
    alone, *shared = (choose_backend(backend, Symbolic(pattern), count)[1](values) for count in (1, 2, 5))
    for other in shared:
        np.testing.assert_array_equal(alone.solve(matrix[0]), other.solve(matrix[0]))
        np.testing.assert_array_equal(alone.selected_inverse(), other.selected_inverse())
    if name in ("lattice", "band", "arrow"):
        assert schedule.Schedule.of(Symbolic(pattern)).branches >= 2


def test_a_heavy_item_gets_a_slab_of_its_own():
    work = np.cumsum([0, *[100] * 10_000, 400_000])  # light columns, and then an intercept
    assert product.slabs(work) == [(0, 3500), (3500, 7000), (7000, 10_000), (10_000, 10_001)]


def test_threads_that_wait_for_each_other_in_a_tall_trunk():
    matrix = positive_definite(random_graph(700, 0.1, 2))
    pattern, values = Pattern.of(sp.csr_array(matrix))
    factorise, inverse = choose_backend("builtin", Symbolic(pattern), 4)[1], np.linalg.inv(matrix)
    np.testing.assert_allclose(factorise(values).selected_inverse(), inverse[pattern.rows, pattern.columns], atol=1e-13)
    values[pattern.diagonal[::100]] = -1
    with pytest.raises(NotPositiveDefinite):
        factorise(values)


@given(st.integers(1, 120), st.floats(0, 0.1), st.integers(0, 99))
def test_dissection_orders_every_node_once(size, density, seed):
    assert sorted(dissected(sp.csr_array(random_graph(size, density, seed)))) == list(range(size))


def test_dissection_of_a_lattice_is_as_good_as_georges(all_is_large):
    line = sp.diags_array([np.ones(99), np.ones(100), np.ones(99)], offsets=[-1, 0, 1])
    assert Symbolic(Pattern.of(sp.kronsum(line, line))[0]).flops < 10 * 100**3


@given(st.integers(1, 60), st.integers(1, 30), st.integers(0, 99))
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_products_in_slabs(all_is_large, height, width, seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(height, width)) * (rng.random((height, width)) < rng.random(width))
    rows, weights, full = sp.csr_array(design), rng.random(height), positive_definite(1 - np.eye(width))
    operator = Operator.of(rows).shared(3).with_values(2 * rows.data)
    np.testing.assert_allclose(operator @ full, 2 * design @ full, atol=1e-11)
    np.testing.assert_allclose(operator.transposed_times(weights), 2 * weights @ design, atol=1e-12)
    pattern, covariance = Pattern.of(sp.csr_array(full))
    gram, values = Gram(rows, pattern, 3), np.zeros(pattern.count)
    gram.add_to(values, rows.data, weights)
    np.testing.assert_allclose(pattern.matrix(values).toarray(), design.T * weights @ design, atol=1e-12)
    np.testing.assert_allclose(gram.row_variances(rows.data, covariance), np.diag(design @ full @ design.T))
