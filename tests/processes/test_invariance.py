"""Every block of the Gaussian-process models keeps the joint distribution, which is drawn here by dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmrfkit as gk
import joint
from gmrfkit.processes import covariance, metropolis, process

T = 6
DATA = pd.DataFrame(np.random.default_rng(0).poisson(2, (T, 4)) + np.eye(T, 4), columns=list("xyab")).assign(t=range(T))
DATA["gappy"] = DATA["b"].mask(DATA["t"] == 2)
RATES = {"r.time": {"param": [-3, 4]}, "r.state": {"param": [-0.5, 4]}}
ONE = RATES | {"prec": {"prior": "loggamma", "param": [6, 1]}, "process.prec": {"prior": "loggamma", "param": [6, 2]}}
STATE = 'model="gp_state", grid=8, range=c(-2, 2), beta.variance=0.05, initial.mean=0.3, initial.variance=0.5'
SINGLE, DOUBLE = f"{STATE}, hyper=one", f"{STATE}, dim=2, wishart=c(8, 1), process.wishart=c(8, 2)"
SENSOR = {"beta_mean": [0, 0, 1], "beta_variance": 0.1, "hyper": ONE}
SENSORS = {"beta_variance": 0.5, "wishart": [9, 1], "process_wishart": [9, 3]}
CASES = {
    "gaussian": (f"y ~ f(t, {SINGLE}) - 1", "gaussian", {"control_family": {"param": [6, 1]}}),
    "counts": (f"y ~ x + f(t, {SINGLE}) - 1", "poisson", {"control_fixed": {"prec": 30}}),
    "table": (f"y ~ f(t, {SINGLE}) - 1", gk.GPObservation(grid=8, **SENSOR), {}),
    "exact": (f"y ~ f(t, {SINGLE}) - 1", gk.GPObservation(grid="exact", **SENSOR), {}),
    "tmcmc": (f'y ~ f(t, {SINGLE}, moves="tmcmc") - 1', gk.GPObservation(grid=8, **SENSOR), {}),
    "sensor, table": ('y ~ f(t, model="ar1", param=c(6, 6, 1, 2)) - 1', gk.GPObservation(grid=8, **SENSOR), {}),
    "sensor, exact": ('y ~ f(t, model="ar1", param=c(6, 6, 1, 2)) - 1', gk.GPObservation(grid="exact", **SENSOR), {}),
    "several, table": (f"cbind(y, a, gappy) ~ f(t, {DOUBLE}) - 1", gk.GPObservation(grid=8, **SENSORS), {}),
    "several, exact": (f"cbind(y, a, gappy) ~ f(t, {DOUBLE}) - 1", gk.GPObservation(grid="exact", **SENSORS), {}),
}


def as_theta(matrix):
    """Log precisions, and the correlation of each pair given the variables before both."""
    partial = []
    for i, j in zip(*np.tril_indices(len(matrix), -1), strict=True):
        inverse = np.linalg.inv(matrix[np.ix_([*range(j + 1), i], [*range(j + 1), i])])
        partial.append(-inverse[-1, -2] / np.sqrt(inverse[-1, -1] * inverse[-2, -2]))
    return [*-np.log(matrix.diagonal()), *2 * np.arctanh(partial)]


def unknown_function(own, theta, rng):
    """Fills in any inverse Wishart parts of theta. Returns a function from times and states to noisy outputs."""
    matrices = []
    for part, section in zip((own.noise, own.signal), own.sections, strict=False):
        if part.scale is not None:
            theta[section] = as_theta(
                matrix := stats.invwishart.rvs(part.freedom, np.diag(part.scale), random_state=rng)
            )
        matrices.append(np.exp(-theta[section])[None] if part.scale is None else matrix)
    noise, signal = (np.linalg.cholesky(matrix) for matrix in matrices)

    def correlation(a, b):
        return np.exp(-((a[:, None] - b) ** 2) @ np.exp(theta[own.sections[2]]))

    def normals(count, root):
        return rng.standard_normal((count, own.size)) @ root.T

    spread = normals(len(own.prior_mean), signal if own.size > 1 else np.eye(1))
    coefficients = own.prior_mean + np.sqrt(own.prior_variance)[:, None] * spread
    if own.grid is not None:
        among = correlation(own.grid, own.grid) + 1e-7 * np.eye(len(own.grid))
        table = np.linalg.cholesky(among) @ normals(len(among), signal)

    def outputs(times, states):
        points = np.column_stack([times, states])
        if own.grid is None:
            values = np.linalg.cholesky(correlation(points, points) + 1e-10 * np.eye(T)) @ normals(T, signal)
        else:
            gains = np.linalg.solve(among, shared := correlation(own.grid, points))
            values = gains.T @ table + np.sqrt(1 - (gains * shared).sum(axis=0))[:, None] * normals(len(points), signal)
        return np.column_stack([np.ones(len(points)), points]) @ coefficients + values + normals(len(points), noise)

    return outputs


def scores(name, count=350):
    formula, family, more = CASES[name]
    sampler = joint.sampler_of(formula, DATA, family, context={"one": ONE}, **more)
    model, (response,) = sampler.model, sampler.model.responses
    gaps, likelihood, own = np.isnan(response.data.y), response.likelihood, model.slots[response.name]

    def simulate(rng):
        theta, extra = joint.prior_theta(model, rng), {}
        x = joint.prior_field(model, theta, rng)
        if hasattr(model.components["t"], "process"):
            g = unknown_function(model.components["t"].process, theta[model.slots["t"]], rng)
            states = [rng.normal(0.3, np.sqrt(0.5), (1, model.width))]
            for t in range(1, T + 1):
                states.append(g([t], states[-1]))
            x[model.nodes["t"]] = np.vstack(states).T.ravel()
        eta = sampler.predictor(theta, x)[: model.width * T]
        if isinstance(likelihood, gk.GPObservation):
            y = unknown_function(likelihood.process, theta[own], rng)(np.arange(1, T + 1), eta.reshape(-1, T).T)
            extra = {"observation.completed": y} if gaps.any() else {}
            response.data.y[:] = np.where(gaps, np.nan, y.T.reshape(gaps.shape))
        else:
            response.data.y[:] = likelihood.sample(response.data.size, eta, theta[own], rng)
        return theta, x, extra

    def features(state):
        eta, y = state.eta[:T], np.atleast_2d(response.data.y)[0]
        return [np.arcsinh(eta @ y), np.log(np.var(eta)), np.log(np.var(eta - y))]

    return joint.scores(sampler, simulate, count, 2, features)


@pytest.mark.parametrize("name", CASES)
def test_a_sweep_keeps_the_joint_distribution(name):
    assert scores(name).max() < joint.LIMIT


def test_a_wrong_block_fails(monkeypatch):
    monkeypatch.setattr(metropolis, "log_normal", lambda basis, residuals, leftover: 0 * leftover)
    monkeypatch.setattr(
        metropolis,
        "scatter_about",
        lambda basis, means, *_, right=metropolis.scatter_about: right(basis, means, 4 * _[0], _[1]),
    )
    assert scores("gaussian").max() > joint.LIMIT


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
    assert as_theta(matrix(theta)) == pytest.approx(theta)


def test_the_correlations_are_exponentials():
    points = np.linspace(0, 7.7, 500)[:, None]
    assert process.correlations(points, points[:1], np.ones(1)) == pytest.approx(np.exp(-(points**2)), rel=2e-13, abs=0)


def test_the_exact_likelihoods_gradient():
    sampler = joint.sampler_of(*CASES["sensor, exact"][:1], DATA, CASES["sensor, exact"][1])
    state, (evidence,) = sampler.first_state(0, np.random.default_rng(0)), sampler.evidence
    eta = np.linspace(-1, 1, T) ** 3
    values = [
        [evidence.log_likelihood(state, state.theta, eta + sign * step) for sign in (1, -1)]
        for step in 1e-6 * np.eye(T)
    ]
    assert evidence.value_and_slopes(state, state.theta, eta)[1] == pytest.approx(
        values @ np.array([5e5, -5e5]), abs=1e-5
    )
