"""Dense algebra and quadrature, written from the textbook definitions and without gmrfkit."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="the reference data in ../shared are not here")


def fixed(**values):
    """The hyper= option that fixes hyperparameters at these internal values."""
    return {name.replace("_", "."): {"initial": value, "fixed": True} for name, value in values.items()}


def pc(u=1, name="prec"):
    return {name: {"prior": "pc.prec", "param": [u, 0.01]}}


def log_pc(theta, u=1):
    rate = np.log(100) / u
    return np.log(rate / 2) - rate * np.exp(-theta / 2) - theta / 2


def one_hot(index, size=None):
    index = np.asarray(index, dtype=float)
    return (index[:, None] == np.arange(1, (size or int(np.nanmax(index))) + 1)).astype(float)


def walk(size, order):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def ar1(size, rho):
    return np.linalg.inv(rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))))


def laplacian(adjacency):
    return np.diag(adjacency.sum(axis=1)) - adjacency


def adjacency(size, edges):
    matrix = np.zeros((size, size))
    for a, b in edges:
        matrix[a - 1, b - 1] = matrix[b - 1, a - 1] = 1
    return matrix


def lattice(rows, columns):
    def path(size):
        return np.eye(size, k=1) + np.eye(size, k=-1)

    return np.kron(path(columns), np.eye(rows)) + np.kron(np.eye(columns), path(rows))


def scaled(structure):
    return structure * np.exp(np.log(np.diag(np.linalg.pinv(structure, 1e-11))).mean())


def log_pdet(matrix):
    values = np.linalg.eigvalsh(matrix)
    positive = values[values > 1e-11 * max(values.max(initial=0), 1e-300)]
    return np.log(positive).sum(), len(positive)


def gaussian_posterior(precision, design, y, noise, constraints=None, target=None, mean=None, offset=0.0):
    """The mean and covariance of x, and the log marginal likelihood. `noise` is each row's precision."""
    size, seen = len(precision), ~np.isnan(y)
    mean = np.zeros(size) if mean is None else mean
    basis, origin = np.eye(size), np.zeros(size)
    if constraints is not None:
        basis = la.null_space(constraints)
        origin = np.linalg.pinv(constraints) @ (np.zeros(len(constraints)) if target is None else target)
    prior = basis.T @ precision @ basis
    origin = origin + basis @ np.linalg.pinv(prior, 1e-11) @ basis.T @ precision @ (mean - origin)
    a, weights = (design @ basis)[seen], np.broadcast_to(noise, y.shape)[seen]
    residual = (y - offset - design @ origin)[seen]
    posterior = prior + a.T * weights @ a
    shift = np.linalg.solve(posterior, a.T @ (weights * residual))
    log_prior, rank = log_pdet(prior)
    mlik = np.log(weights).sum() + log_prior - np.linalg.slogdet(posterior)[1]
    mlik += (len(prior) - rank - seen.sum()) * np.log(2 * np.pi)
    mlik -= weights @ (residual - a @ shift) ** 2 + shift @ prior @ shift
    return origin + basis @ shift, basis @ np.linalg.inv(posterior) @ basis.T, mlik / 2


def assert_moments(table, mean, covariance, rows=None, tolerance=1e-8):
    if rows is not None:
        mean, covariance = rows @ mean, rows @ covariance @ rows.T
    np.testing.assert_allclose(table["mean"], mean, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(table["sd"] ** 2, np.diag(covariance), rtol=tolerance, atol=tolerance * 1e-3)


def quantiles(grid, mass, probabilities=(0.025, 0.5, 0.975)):
    """Of a density known on an even grid, through a spline of its logarithm."""
    from scipy.interpolate import PchipInterpolator

    fine = np.linspace(grid[0], grid[-1], 5000)
    density = np.exp(PchipInterpolator(grid, np.log(mass / mass.max() + 1e-200))(fine))
    return np.interp(probabilities, (np.cumsum(density) - density / 2) / density.sum(), fine)
