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


@pytest.fixture(params=LIKELIHOOD_CASES, ids=lambda case: "-".join([case.name, *map(str, case.control.values())]))
def drawn(request):
    case = request.param
    likelihood, theta = case.likelihood(), np.array(case.theta, dtype=float)
    size = 1.0 + np.arange(60) % 5 if likelihood.size_argument and case.name != "bernoulli" else np.ones(60)
    y = likelihood.sample(size, ETA, theta, np.random.default_rng(0)).astype(float)
    return case, likelihood, likelihood.read(Observations(y, size, pd.RangeIndex(60))), theta


def test_every_likelihood_and_link_has_a_case():
    tested = {(LIKELIHOODS[case.name], LIKELIHOODS[case.name](case.link).link.name) for case in LIKELIHOOD_CASES}
    pointwise = [kind for kind in LIKELIHOODS.values() if not issubclass(kind, Plugin) and not kind.has_baseline]
    assert tested == {(kind, link) for kind in pointwise for link in kind.links}


def test_density_distribution_and_mean_equal_scipy(drawn):
    case, likelihood, data, theta = drawn
    expected = case.distribution(ETA, data.size, *theta)
    found = likelihood.derivatives(data, ETA, theta)[0] + likelihood.constant(data, theta)
    np.testing.assert_allclose(
        found, (expected.logpmf if likelihood.is_discrete else expected.logpdf)(data.y), atol=1e-10
    )
    np.testing.assert_allclose(likelihood.log_density(data, ETA, theta), found, atol=1e-10)
    np.testing.assert_allclose(likelihood.cdf(data, ETA, theta), expected.cdf(data.y), atol=1e-10)
    np.testing.assert_allclose(
        likelihood.moments(data.size, ETA, theta), [expected.mean(), expected.var()], rtol=1e-9, atol=1e-14
    )
    per_unit = getattr(expected, case.fitted)() / (data.size if likelihood.size_argument in ("E", "Ntrials") else 1)
    np.testing.assert_allclose(likelihood.unit_mean(data.size, ETA, theta), per_unit, rtol=1e-9)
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
        f'{case.response} ~ x + f(g) + f(t, model="rw1")', table, case.name, None, backend, case.control, **by_row
    )
    start = np.append(theta, [0.5, 1.0])
    assert_gradient_is_exact(system, start[system.model.free])


def test_fitted_and_predicted_responses_equal_quadrature(drawn):
    """With one intercept and fixed hyperparameters, everything is an integral over the reported marginal."""
    case, likelihood, data, theta = drawn
    by_row = {likelihood.size_argument: "size"} if likelihood.size_argument else {}
    control = case.control | {"initial": list(theta), "fixed": [True] * len(theta)}
    table = {"y": data.y[25:45], "size": data.size[25:45]}
    fit = gk.inla(
        f"{case.response} ~ 1", table, case.name, control_family=control, strategy="simplified.laplace", **by_row
    )
    eta = fit.marginal("linear_predictor", 2).ppf((np.arange(4000) + 0.5) / 4000)
    given = case.distribution(eta, np.full(4000, table["size"][2]), *theta)
    means = getattr(given, case.fitted)() / (table["size"][2] if likelihood.size_argument in ("E", "Ntrials") else 1)
    expected = [means.mean(), means.std(), *np.quantile(means, [0.025, 0.5, 0.975])]
    np.testing.assert_allclose(fit.fitted.iloc[2, :5], expected, atol=0.02 * means.std())
    np.testing.assert_allclose(fit.predict(table), fit.fitted, atol=1e-4 * means.std())
    assert fit.exceedance(expected[4])[2] == pytest.approx(0.025, abs=2e-3)

    new = fit.predict(table, "response").iloc[2]
    assert [new["mean"], new["sd"] ** 2] == pytest.approx(
        [given.mean().mean(), given.var().mean() + given.mean().var()], rel=3e-3, abs=1e-12
    )
    for probability, quantile in zip([0.025, 0.5, 0.975], new.iloc[2:5], strict=True):
        if likelihood.is_discrete:
            assert given.cdf(quantile - 1).mean() < probability <= given.cdf(quantile).mean()
        elif quantile == 0 and case.name == "tweedie":
            assert given.cdf(0).mean() >= probability
        else:
            assert given.cdf(quantile).mean() == pytest.approx(probability, abs=1e-3)


def test_a_saved_fit_predicts_the_same(drawn, tmp_path):
    case, likelihood, data, theta = drawn
    by_row = {likelihood.size_argument: "size"} if likelihood.size_argument else {}
    control, table = (
        case.control | {"initial": list(theta), "fixed": [True] * len(theta)},
        {"x": ETA, "size": data.size},
    )
    fit = gk.inla(
        f"{case.response} ~ x", table | {"y": data.y}, case.name, control_family=control, strategy="gaussian", **by_row
    )
    fit.save(tmp_path / "fit")
    new, loaded = {"x": [0.3], "size": [3]}, gk.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    assert loaded.waic.value == fit.waic.value
