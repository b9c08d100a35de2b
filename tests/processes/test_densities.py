"""The densities of the Gaussian processes against SciPy and dense algebra, and their slopes against differences."""

import numpy as np
import pytest
from scipy import stats

import process_prior
from gmrfkit.priors.densities import make_prior
from gmrfkit.processes import covariance, process
from gmrfkit.processes.defaults import points_for_forcing
from gmrfkit.processes.regression import ExactRegression
from gmrfkit.processes.semi_separable_hmc import Hamiltonian


def test_the_inverse_wishart_density_has_its_jacobian():
    prior, theta = (
        covariance.Covariance(np.ones(3), "", 6.0, np.array([1.0, 2, 3])),
        np.array([0.3, -1, 0.5, 1, -0.4, 2]),
    )

    def matrix(values):
        return covariance.root(values, 3) @ covariance.root(values, 3).T

    slopes = [(matrix(theta + step) - matrix(theta - step))[np.tril_indices(3)] / 2e-6 for step in 1e-6 * np.eye(6)]
    expected = stats.invwishart.logpdf(matrix(theta), 6, np.diag(prior.scale)) + np.linalg.slogdet(slopes)[1]
    assert prior.log_prior(theta) == pytest.approx(expected, abs=1e-6)
    assert process_prior.as_theta(matrix(theta)) == pytest.approx(theta)


def test_the_correlations_are_exponentials():
    points = np.linspace(0, 7.7, 500)[:, None]
    assert process.correlations(points, points[:1], np.ones(1)) == pytest.approx(np.exp(-(points**2)), rel=2e-13, abs=0)


def test_the_jacobian_of_a_sheared_covariance():
    theta, matrix = np.array([0.3, -1, 0.5, 1, -0.4, 2]), np.array([[0, -1, 0], [1, 0, 0.7], [0, 0, 1]])
    (moved, log_jacobian), half = covariance.transformed(theta, matrix), matrix @ covariance.root(theta, 3)
    slopes = [(covariance.transformed(theta + step, matrix)[0] - moved) / 1e-7 for step in 1e-7 * np.eye(6)]
    assert moved == pytest.approx(process_prior.as_theta(half @ half.T))
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)


def test_the_exponential_variance():
    expected = stats.expon.logpdf(np.exp(-0.7), scale=3) - 0.7
    assert make_prior("exp.variance", (3,))(0.7) == pytest.approx(expected)


@pytest.mark.parametrize("case", [name for name in process_prior.CASES if name != "tmcmc"])
def test_the_slopes_with_the_functions_integrated_out(case, monkeypatch):
    """Wrong ones would leave the Hamiltonian moves correct, and useless."""
    monkeypatch.setattr("gmrfkit.processes.regression.CHUNK", 4)
    sampler, rng = process_prior.sampler_of(case, 7), np.random.default_rng(1)
    state = process_prior.state_of(sampler, rng)
    block = next(one for one in sampler.blocks if isinstance(one, Hamiltonian))
    target, path = block._target, block._path
    here, size = target.current(state), np.prod(path.shape)

    def log_density(step):
        theta = state.theta.copy()
        theta[target.slots] += step[size:]
        moved = path.moved(state, path.of(state.x) + step[:size].reshape(path.shape))
        return target.log_density(state, target.at(state, theta, *moved, here))

    expected = [(log_density(step) - log_density(-step)) / 2e-4 for step in 1e-4 * np.eye(size + len(target.slots))]
    assert np.concatenate(target.slopes(state, here), axis=None) == pytest.approx(expected, abs=1e-4)


def test_the_coefficients_of_an_exact_f_are_those_of_generalised_least_squares():
    own, rng = process_prior.sampler_of("exact", 6).model.responses[0].likelihood.process, np.random.default_rng(0)
    inputs, y, theta = rng.normal(size=(9, 2)), rng.normal(size=(9, 1)), np.array([1.0, 0.5, -1, 0])
    noise = np.exp(-0.5 - (inputs[:, None] - inputs) ** 2 @ np.exp(theta[2:])) + np.exp(-1) * np.eye(9)
    weighted = np.linalg.solve(noise, design := np.column_stack([np.ones(9), inputs])).T
    variance = np.linalg.inv(weighted @ design + np.diag(1 / own.prior_variance))
    mean = variance @ (weighted @ y + own.prior_mean / own.prior_variance[:, None])
    regression = ExactRegression(own, theta, inputs, y)
    white = np.linalg.solve(
        np.linalg.cholesky(variance), np.hstack([regression.coefficients(rng) - mean for _ in range(3000)])
    )
    assert white @ white.T / 3000 == pytest.approx(np.eye(3), abs=0.1)
    assert white.mean(axis=1) == pytest.approx(0, abs=0.07)


def test_a_table_grows_with_a_cycle_and_not_with_noise():
    t, noise = np.arange(200), np.random.default_rng(0).normal(size=(20, 200))
    assert points_for_forcing(t, noise) < 60 and points_for_forcing(t, noise.cumsum(axis=1)) < 60
    gappy = np.where(t % 17, 2 * np.cos(0.9 * t) + noise[:1], np.nan)
    assert 3 < points_for_forcing(t, gappy) / (1.1 * 200 * 0.9 / (2 * np.pi)) < 3.5  # points to a cycle


def test_the_slopes_of_an_exact_f_in_a_gaussian_field():
    sampler, eta = process_prior.sampler_of("ar1, exact", 6), np.linspace(-1, 1, 6) ** 3
    state, (evidence,) = process_prior.state_of(sampler, np.random.default_rng(0)), sampler.evidence
    above, below = (
        [evidence.log_likelihood(state, state.theta, eta + step) for step in size * np.eye(6)] for size in (1e-6, -1e-6)
    )
    assert evidence.value_and_slopes(state, state.theta, eta)[1] == pytest.approx(
        np.subtract(above, below) / 2e-6, abs=1e-5
    )
