"""One suite for every registered likelihood."""

import numpy as np
import pandas as pd
import pytest

import gmrfkit as gk
from catalogue import LIKELIHOOD_CASES
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.likelihoods.likelihood import Observations
from gmrfkit.model.plugins import Plugin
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
    assert tested == {
        (kind, link) for kind in LIKELIHOODS.values() if not issubclass(kind, Plugin) for link in kind.links
    }


def test_density_distribution_and_mean_equal_scipy(drawn):
    case, likelihood, data, theta = drawn
    expected = case.distribution(ETA, data.size, *theta)
    found = likelihood.derivatives(data, ETA, theta)[0] + likelihood.constant(data, theta)
    np.testing.assert_allclose(
        found, (expected.logpmf if likelihood.is_discrete else expected.logpdf)(data.y), atol=1e-10
    )
    np.testing.assert_allclose(likelihood.log_density(data, ETA, theta), found, atol=1e-10)
    np.testing.assert_allclose(likelihood.cdf(data, ETA, theta), expected.cdf(data.y), atol=1e-10)
    np.testing.assert_allclose(likelihood.moments(data.size, ETA, theta), [expected.mean(), expected.var()], rtol=1e-9)
    per_unit = expected.mean() / (data.size if likelihood.size_argument in ("E", "Ntrials") else 1)
    assert np.allclose(likelihood.link.inverse(ETA), per_unit) == likelihood.link_gives_mean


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


def test_fitted_and_predicted_responses_equal_quadrature(drawn):
    """With one intercept and fixed hyperparameters, everything is an integral over the reported marginal."""
    case, likelihood, data, theta = drawn
    by_row = {likelihood.size_argument: "size"} if likelihood.size_argument else {}
    control = {"link": case.link, "initial": list(theta), "fixed": [True] * len(theta)}
    table = {"y": data.y[25:45], "size": data.size[25:45]}
    fit = gk.inla("y ~ 1", table, case.name, control_family=control, strategy="simplified.laplace", **by_row)
    eta = fit.marginal("linear_predictor", 2).ppf((np.arange(4000) + 0.5) / 4000)
    given = case.distribution(eta, np.full(4000, table["size"][2]), *theta)
    means = given.mean() / (table["size"][2] if likelihood.size_argument in ("E", "Ntrials") else 1)
    expected = [means.mean(), means.std(), *np.quantile(means, [0.025, 0.5, 0.975])]
    np.testing.assert_allclose(fit.fitted.iloc[2, :5], expected, atol=0.02 * means.std())
    np.testing.assert_allclose(fit.predict(table), fit.fitted, atol=1e-4 * means.std())
    assert fit.exceedance(expected[4])[2] == pytest.approx(0.025, abs=2e-3)

    new = fit.predict(table, "response").iloc[2]
    assert [new["mean"], new["sd"] ** 2] == pytest.approx(
        [given.mean().mean(), given.var().mean() + given.mean().var()], rel=3e-3
    )
    for probability, quantile in zip([0.025, 0.5, 0.975], new.iloc[2:5], strict=True):
        if likelihood.is_discrete:
            assert given.cdf(quantile - 1).mean() < probability <= given.cdf(quantile).mean()
        else:
            assert given.cdf(quantile).mean() == pytest.approx(probability, abs=1e-3)
