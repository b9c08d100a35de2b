"""One suite for every registered likelihood."""

import numpy as np
import pandas as pd
import pytest

from catalogue import LIKELIHOOD_CASES, log_density
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.likelihoods.likelihood import Observations
from gradients import assert_gradient_is_exact, system_of

ETA = np.linspace(-1.5, 1.2, 60)


@pytest.fixture(params=LIKELIHOOD_CASES, ids=lambda case: f"{case.name}-{case.link}")
def drawn(request):
    case = request.param
    likelihood, theta = LIKELIHOODS[case.name](case.link), np.array(case.theta, dtype=float)
    size = 1.0 + np.arange(60) % 5 if likelihood.size_argument else np.ones(60)
    y = likelihood.sample(size, ETA, theta, np.random.default_rng(0)).astype(float)
    return case, likelihood, Observations(y, size, pd.RangeIndex(60)), theta


def test_every_likelihood_and_link_has_a_case():
    tested = {(LIKELIHOODS[case.name], LIKELIHOODS[case.name](case.link).link.name) for case in LIKELIHOOD_CASES}
    assert tested == {(kind, link) for kind in LIKELIHOODS.values() for link in kind.links}


def test_density_distribution_and_mean_equal_scipy(drawn):
    case, likelihood, data, theta = drawn
    expected = case.distribution(ETA, data.size, *theta)
    found = likelihood.derivatives(data, ETA, theta)[0] + likelihood.constant(data, theta)
    np.testing.assert_allclose(found, log_density(expected, data.y), atol=1e-10)
    np.testing.assert_allclose(likelihood.cdf(data, ETA, theta), expected.cdf(data.y), atol=1e-10)
    if likelihood.size_argument != "E" or case.name != "zeroinflatedpoisson0":
        per_unit = data.size if likelihood.size_argument in ("E", "Ntrials") else 1
        np.testing.assert_allclose(likelihood.mean(ETA, theta) * per_unit, expected.mean(), rtol=1e-10)


def test_draws_follow_the_distribution(drawn):
    case, likelihood, data, theta = drawn
    draws = likelihood.sample(np.tile(data.size, (4000, 1)), np.tile(ETA, (4000, 1)), theta, np.random.default_rng(1))
    np.testing.assert_allclose(
        (draws <= data.y).mean(axis=0), case.distribution(ETA, data.size, *theta).cdf(data.y), atol=0.035
    )


def test_derivatives_equal_finite_differences(drawn):
    _, likelihood, data, theta = drawn
    above, here, below = (np.array(likelihood.derivatives(data, ETA + step, theta)) for step in (1e-5, 0, -1e-5))
    np.testing.assert_allclose(here[1:], (above - below)[:3] / 2e-5, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(likelihood.slope(data, ETA, theta), here[1], atol=1e-12)


def test_expected_slope_equals_quadrature(drawn):
    _, likelihood, data, theta = drawn
    z = np.linspace(-8, 8, 801)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    expected = weights @ likelihood.derivatives(data, ETA + 0.2 * z[:, None], theta)[1]
    np.testing.assert_allclose(
        likelihood.expected_slope(data, ETA, np.full(60, 0.04), theta), expected, rtol=2e-3, atol=2e-3
    )


@pytest.mark.parametrize("eta", [-60.0, 60.0])
def test_far_tails_are_finite(drawn, eta):
    _, likelihood, data, theta = drawn
    with np.errstate(over="ignore"):
        assert np.isfinite(likelihood.derivatives(data, np.full(60, eta), theta)).all()


def test_gradient_equals_finite_differences(drawn, backend):
    case, likelihood, data, theta = drawn
    table = {"y": data.y, "x": ETA, "g": np.arange(60) % 7, "t": np.arange(60) // 6}
    by_row = {"weights": np.linspace(0.5, 2, 60)} | (
        {likelihood.size_argument: data.size} if likelihood.size_argument else {}
    )
    system = system_of(
        'y ~ x + f(g) + f(t, model="rw1")', table, case.name, None, backend, {"link": case.link}, **by_row
    )
    start = np.append(theta, [0.5, 1.0])
    assert_gradient_is_exact(system, start[system.model.free])
