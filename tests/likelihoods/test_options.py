"""What single likelihoods have beyond the common suite."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import catalogue
import gmrfkit as gk
from gmrfkit import extend
from gmrfkit.formula.responses import likelihoods
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.likelihoods.likelihood import Observations
from gmrfkit.likelihoods.ordinal import Dirichlet
from gmrfkit.priors.shapes import PCWeibull
from gradients import system_of

ETA = np.linspace(-2, 1.5, 40)


def observed(family, y, control=None, **by_row):
    response = system_of("y ~ 1", {"y": y}, family, control_family=control, **by_row).model.responses[0]
    return response.likelihood, response.data


def assert_matches(likelihood, data, theta, expected):
    theta = np.array(theta, float)
    np.testing.assert_allclose(likelihood.log_density(data, ETA, theta), expected, atol=1e-9)
    above, here, below = (np.array(likelihood.derivatives(data, ETA + step, theta)) for step in (1e-5, 0, -1e-5))
    np.testing.assert_allclose(here[1:], (above - below)[:3] / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("phi", [0.5, 8, 400])
def test_a_censored_beta_counts_its_ends_by_their_probability(phi):
    y = np.tile([0, 0.03, 0.4, 0.95, 1], 8)
    given = stats.beta(phi * special.expit(ETA), phi * special.expit(-ETA))
    below, above = given.cdf(0.05), stats.beta(*given.args[::-1]).cdf(0.05)
    with np.errstate(divide="ignore"):
        expected = np.select([y <= 0.05, y >= 0.95], [np.log(below), np.log(above)], given.logpdf(0.4))
    likelihood, data = observed("beta", y, {"beta.censor.value": 0.05})
    found = likelihood.log_density(data, ETA, np.log([phi]))
    assert np.isfinite(found).all()
    assert_matches(likelihood, data, [np.log(phi)], np.where(expected > -650, expected, found))  # SciPy's underflows


def test_the_second_variant_of_the_negative_binomial_takes_both_e_and_scale():
    rng = np.random.default_rng(0)
    y, exposure, scale = rng.poisson(3, 40), rng.uniform(1, 3, 40), rng.uniform(0.2, 5, 40)
    likelihood, data = observed("nbinomial", y, {"variant": 2}, E=exposure, scale=scale)
    assert_matches(
        likelihood, data, [0.5], catalogue.negative_binomial(exposure * np.exp(ETA), scale * np.exp(0.5)).logpmf(y)
    )

    table = {"y": np.tile([0, 2, 4, 6, 8], 200), "e": np.full(1000, 2.0), "s": np.tile([0.25, 8], 500)}
    call = {"formula": "y ~ 1", "data": table, "family": "nbinomial", "E": "e", "scale": "s"}
    call["control_family"] = {"variant": 2, "initial": 0, "fixed": True}
    sds = np.sqrt(4 + 16 / np.array([0.25, 8]))
    for fit in (gk.inla(**call), gk.mcmc(**call, chains=2, warmup=100, draws=1500, seed=1)):
        np.testing.assert_allclose(fit.predict({"e": [2, 2], "s": [0.25, 8]}, "response")["sd"], sds, rtol=0.1)
        np.testing.assert_allclose(fit.sample(50, 1).response.to_numpy().reshape(-1, 2).std(axis=0), sds, rtol=0.05)


def test_xbinomial_takes_fractions_and_scales_its_probability():
    y, trials, scale = np.tile([0, 0.5, 2.25, 3.5], 10), np.full(40, 3.5), np.tile([1, 0.3, 0.8, 0.6, 1], 8)
    p = scale * special.expit(ETA)
    expected = np.log(special.comb(3, np.floor(y))) + y * np.log(p) + (trials - y) * np.log1p(-p)
    assert_matches(*observed("xbinomial", y, Ntrials=trials, scale=scale), [], expected)


@pytest.mark.parametrize(("power", "phi"), [(1.05, 0.3), (1.5, 0.002), (1.95, 0.05)])
def test_tweedies_density_is_whole_when_its_series_is_long(power, phi):
    y, theta = np.linspace(0, 9, 30_001), np.array([special.logit(power - 1), np.log(phi)])
    likelihood, data = LIKELIHOODS["tweedie"](), Observations(y, np.ones(len(y)), pd.RangeIndex(len(y)))
    density = np.exp(likelihood.log_density(data, np.full(len(y), 0.5), theta))
    below = density[0] + integrate.cumulative_trapezoid(np.append(0, density[1:]), y, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-6)
    some = data.subset(slice(None, None, 500))
    np.testing.assert_allclose(likelihood.cdf(some, np.full(61, 0.5), theta), below[::500], atol=1e-5)


@pytest.mark.parametrize("tail", [-0.3, 0.0, 0.4])
def test_gev_agrees_with_scipys_maximum_likelihood(tail):
    y = stats.genextreme(-tail, 30, 4).rvs(1000, random_state=1)
    shape, location, spread = stats.genextreme.fit(y, -tail, loc=30, scale=4)
    fit = gk.inla("y ~ 1", {"y": y}, "gev")
    table = pd.concat([fit.fixed, fit.hyper])
    assert (np.abs(table["q0.5"] - [location, spread**-2, -shape]) < 0.35 * table["sd"]).all()


def test_the_weibulls_prior_is_exponential_in_the_distance_from_the_exponential():
    def distance(alpha):
        given = stats.weibull_min(alpha)
        return np.sqrt(2 * (given.mean() - given.entropy()))

    def mass(low, high):
        return integrate.quad(lambda theta: np.exp(PCWeibull(2.5)(theta)), 10 * np.log(low), 10 * np.log(high))[0]

    for alpha in (0.6, 0.9995, 1.3, 4):
        assert abs(mass(1, alpha)) == pytest.approx(stats.expon(scale=1 / 2.5).cdf(distance(alpha)) / 2, rel=1e-5)


def test_a_shape_at_the_kink_of_its_prior_equals_quadrature():
    """Under a flat prior the rate integrates out."""
    y, thetas = np.random.default_rng(3).exponential(size=40), np.linspace(-8, 8, 3201)
    alphas = np.exp(thetas / 10)
    logs = 40 * np.log(alphas) + (alphas - 1) * np.log(y).sum() - 40 * np.log(np.sum(y[:, None] ** alphas, axis=0))
    logs += special.gammaln(40) + np.array([PCWeibull(5)(theta) for theta in thetas])
    exact = np.interp([0.025, 0.5, 0.975], np.cumsum(special.softmax(logs)), alphas)
    fit = gk.inla("y ~ 1", {"y": y}, "weibull")
    np.testing.assert_allclose(fit.hyper.iloc[0, 2:5], exact, atol=0.004)
    assert fit.mlik == pytest.approx(special.logsumexp(logs) + np.log(0.005), abs=0.02)


@pytest.mark.parametrize(("cdf", "noise"), [("logit", stats.logistic), ("probit", stats.norm)])
def test_the_cutpoints_prior_is_a_dirichlet(cdf, noise):
    def shares(theta):
        return catalogue.Ordered(noise, np.zeros(1), *theta).mass[:-1, 0]

    theta = np.array([-0.6, -0.2, 0.3])
    jacobian = np.array([shares(theta + step) - shares(theta - step) for step in 1e-6 * np.eye(3)]) / 2e-6
    expected = stats.dirichlet([2.5] * 4).logpdf(shares(theta)) + np.linalg.slogdet(jacobian)[1]
    assert Dirichlet(4, cdf, 2.5)(theta) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("family", "y", "control", "message"),
    [
        ("pom", [1, 2, 4, 4], None, "no row is in class 3"),
        ("pom", [0, 1, 2, 1], None, "numbered 1, 2.*row 0"),
        ("pom", [1, 2, 3, 1], {"hyper": {"theta2": {"param": 1}}}, "Give its param to theta1"),
        ("weibull", [1, 0, 2, 1], None, "above 0.*row 1"),
        ("weibull", [1, 3, 2, 1], {"variant": 2}, "only variant=0 or 1"),
        ("poisson", [1, 3, 2, 1], {"variant": 1}, "only variant=0 is"),
        ("tweedie", [1, 0, -2, 1], None, "negative.*row 2"),
        ("beta", [0.5, 0, 0.2, 1], None, "beta.censor.value"),
        ("beta", [0.5, 0, 0.2, 1.5], {"beta.censor.value": 0.01}, "between 0 and 1.*row 3"),
        ("beta", [0.5, 0, 0.2, 1], {"beta.censor.value": 0.5}, "below 0.5"),
        ("gamma", [0.5, 1, 0.2, 1], {"beta.censor.value": 0.1}, "beta.censor.value"),
    ],
)
def test_bad_input(family, y, control, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.inla("y ~ 1", {"y": y}, family, control_family=control)


@pytest.mark.parametrize(("family", "argument"), [("gaussian", "E"), ("poisson", "scale")])
def test_an_argument_that_the_family_does_not_use_is_ignored_with_a_warning(family, argument):
    data = {"y": [1, 4, 2, 7, 3]}
    with pytest.warns(gk.ConvergenceWarning, match=f"{argument}= is ignored"):
        fit = gk.inla("y ~ 1", data, family, **{argument: 5})
    pd.testing.assert_frame_equal(fit.fitted, gk.inla("y ~ 1", data, family).fitted)


def test_a_familys_name_may_have_dots_or_none():
    assert list(likelihoods(["weibull.surv", "stochvolt", "stochvol.t"], None))[:2] == ["weibullsurv", "stochvol_t"]


def test_a_users_class_keeps_a_name_that_was_free_in_the_first_release(monkeypatch):
    class Own(extend.Likelihood):
        pass

    monkeypatch.setitem(LIKELIHOODS, "logistic", LIKELIHOODS["logistic"])
    extend.register("logistic", Own)
    assert LIKELIHOODS["logistic"] is Own
    with pytest.raises(gk.ModelError, match="gmrfkit's own"):
        extend.register("poisson", Own)
