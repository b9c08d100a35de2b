"""Many constraints, by a sparse basis and by kriging, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dense
from gmrfkit.linalg.constraints import Solver, Subspace
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.sparse_basis import FEWEST, Basis
from gmrfkit.linalg.subspaces import independent_rows, null_space

RNG = np.random.default_rng(0)


def shapes(times, order):
    return np.vander(np.arange(times) - (times - 1) / 2, order, increasing=True).T


def interaction(pieces, times, order):
    """Type 4 on a map of these `pieces`, with all its sums."""
    space = la.block_diag(*(dense.laplacian(dense.lattice(*piece)) for piece in pieces))
    sums = la.block_diag(*(np.ones(rows * columns) for rows, columns in pieces))
    rows = np.vstack([np.kron(shapes(times, order), np.eye(len(space))), np.kron(np.eye(times), sums)])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.kron(dense.walk(times, order), space), rows[independent_rows(sp.csr_array(rows))]


def replicates(count, structure, rows):
    return np.kron(np.eye(count), structure), la.block_diag(*(rows() for _ in range(count)))


def uneven_map():
    paths = [dense.walk(size, 1) for size in [2, 3, 5, 2, 4, 7] * 4 + [60]]
    return la.block_diag(*paths), la.block_diag(*(np.ones(len(path)) for path in paths))


# Each with the most constraints that may be left to kriging.
CASES = {
    "type 4": (*interaction([(4, 5)], 7, 1), 6),
    "type 4 under rw2": (*interaction([(4, 5)], 9, 2), 7),
    "type 4 on many pieces": (*interaction([(5, 5), *[(1, 2), (2, 2), (1, 3)] * 3], 8, 1), 7 + FEWEST),
    "type 4 on many pieces under rw2": (*interaction([(5, 5), *[(1, 2), (2, 2)] * 6], 9, 2), 7 + 2 * FEWEST),
    "a map of many pieces": (*uneven_map(), FEWEST),
    "replicated maps": (*replicates(24, dense.laplacian(dense.lattice(4, 5)), lambda: np.ones(20)), 0),
    "long walks of order 2": (*replicates(24, dense.walk(45, 2), lambda: shapes(45, 2)), 0),
    "weights over many decades": (*replicates(14, dense.walk(12, 1), lambda: np.exp(RNG.normal(0, 4, 12))), 0),
    "single nodes": (np.eye(30), np.eye(30)[::2], 0),
    "dense rows": (np.eye(40), RNG.normal(size=(15, 40)), 15),
}


@pytest.mark.parametrize("observed", [0.8, 0.0])
@pytest.mark.parametrize("name", CASES)
def test_against_dense_algebra(name, observed, backend):
    (prior, rows, most), rng = CASES[name], np.random.default_rng(1)
    matrix = prior + np.diag(rng.exponential(size=len(prior)) * (rng.random(len(prior)) < observed))
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    target, sides = rng.normal(size=len(rows)), rng.normal(size=len(matrix))
    pattern, values = Pattern.of(sp.csr_array(matrix))
    solver = Solver(pattern, Subspace(sp.csr_array(rows), target, [null_space(sp.csr_array(matrix))])).using(backend)
    factor = solver(values)
    assert solver.border.count <= most

    basis, origin = la.null_space(rows), np.linalg.pinv(rows) @ target
    covariance = basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T
    close = {"atol": 1e-7 * covariance.max(), "rtol": 0}
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(basis.T @ matrix @ basis)[1], abs=1e-6)
    np.testing.assert_allclose(
        mean := factor.solve(sides, target), origin + covariance @ (sides - matrix @ origin), **close
    )
    np.testing.assert_allclose(rows @ mean, target, rtol=0, atol=1e-9)
    root = factor.draw(np.eye(len(matrix)))
    np.testing.assert_allclose(root @ root.T, covariance, **close)
    np.testing.assert_allclose(factor.draw_transposed(sides), root.T @ sides, **close)
    np.testing.assert_allclose(factor.selected_inverse(), covariance[pattern.rows, pattern.columns], **close)


@pytest.mark.parametrize(("times", "order"), [(25, 1), (25, 2), (400, 1), (400, 2), (3000, 1)])
def test_a_basis_stays_sparse_and_well_conditioned_however_long_its_supports(times, order):
    rows = sp.kron(sp.eye_array(12), shapes(times, order), format="csr")
    pattern = Pattern.of(sp.kron(sp.eye_array(12), sp.diags_array([1.0, 1.0], offsets=[0, -1], shape=(times, times))))[
        0
    ]
    vectors = Basis.whole(rows).narrowed(rows, pattern, also_long=True).vectors
    assert vectors.shape[1] == 12 * (times - order) and abs(rows @ vectors).max() < 1e-9
    assert vectors.nnz <= (order + 1 + order * np.log2(max(times / 12, 1))) * vectors.shape[0]
    own = vectors[:times, : times - order]
    assert times > 1000 or np.linalg.cond((own.T @ own).toarray()) < 2e4


def test_long_constraints_go_once_kriging_would_cost_more():
    space = sp.csr_array(dense.laplacian(dense.lattice(20, 20)) + np.eye(400))
    for count, left in ((8, 8), (150, 0)):
        pattern, _ = Pattern.of(sp.kron(sp.eye_array(count), space))
        rows = sp.kron(sp.eye_array(count), np.ones((1, 400)), format="csr")
        assert Solver(pattern, Subspace(rows, np.zeros(count))).border.count == left


def test_the_null_space_of_a_large_interaction_is_sparse():
    space = sp.csr_array(dense.laplacian(dense.lattice(20, 20)))
    matrix = sp.kron(sp.csr_array(dense.walk(8, 1)), space, format="csr")
    basis = null_space(matrix)
    assert basis.shape[1] == 400 + 8 - 1 and basis.nnz < 20 * matrix.shape[0]
    assert abs(matrix @ basis).max() < 1e-8 * abs(basis).max()
    assert np.linalg.matrix_rank((basis.T @ basis).toarray()) == basis.shape[1]
