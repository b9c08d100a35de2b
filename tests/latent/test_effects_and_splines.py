"""Correlated effects and splines, against dense algebra and the classical smoothing spline."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
from scipy import integrate, interpolate, special, stats

import dense
import gmrfkit as gk
from gmrfkit.priors.densities import make_prior
from gradients import assert_gradient_is_exact, system_of
from warned import said

RNG = np.random.default_rng(3)
X = np.sort(RNG.uniform(2, 9, 30))
D = pd.DataFrame(
    {"x": X, "z": RNG.normal(size=30), "g": np.arange(30) % 5 + 1, "y": np.sin(X) + RNG.normal(0, 0.3, 30)}
)
NOISE = {"control_family": {"initial": 2.0, "fixed": True}}


@pytest.mark.parametrize("correlated", [True, False])
def test_effects_equal_dense_algebra(correlated, backend):
    theta = np.array([0.3, 1.5, -0.4, 0.8, -0.5, 1.1])[: 6 if correlated else 3]
    term = f'f(g, model="effects", of=z + I(z^2), correlated={correlated}, initial=theta, fixed=held)'
    context = {"theta": theta, "held": [True] * len(theta)}
    fit = gk.inla(f"y ~ 0 + {term}", D, context=context, backend=backend, **NOISE)
    first, second, partial = np.tanh(theta[3:] / 2) if correlated else (0, 0, 0)
    third = first * second + partial * np.sqrt((1 - first**2) * (1 - second**2))
    covariance = np.outer(*[np.exp(-theta[:3] / 2)] * 2) * [[1, first, second], [first, 1, third], [second, third, 1]]
    design = np.hstack([dense.one_hot(D.g) * D.z.to_numpy()[:, None] ** power for power in range(3)])
    *moments, mlik = dense.gaussian_posterior(np.kron(la.inv(covariance), np.eye(5)), design, D.y.to_numpy(), np.exp(2))
    dense.assert_moments(fit.random["g"], *moments)
    assert fit.mlik == pytest.approx(mlik, abs=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("term", ["(x + z | g)", "(z || g)", "s(x, k=9)", "s(x, k=6, cyclic=TRUE, by=factor(g))"])
def test_gradients_equal_finite_differences(term, family):
    assert_gradient_is_exact(system_of(f"round(exp(y)) ~ {term}", D, family))


def test_the_correlations_have_the_lkj_prior():
    """Under it, each of k correlations is a beta with both shapes eta - 1 + k / 2."""
    term = 'f(g, model="effects", of=x + z + I(z^2), eta=2)'
    model = system_of(f"y ~ 0 + {term}", D).model
    thetas = gk.prior_draws(f"y ~ 0 + {term}", D, n=3000, seed=0).hyper.iloc[:, 1:]
    internal = np.column_stack([np.log(thetas.iloc[:, :4]), 2 * np.arctanh(thetas.iloc[:, 4:])])
    for name, (values, _) in model.components["g"].derived(internal).items():
        assert stats.kstest(special.expit(values), stats.beta(3, 3).cdf).pvalue > 0.001, name


def test_the_half_cauchy_is_one():
    prior = make_prior("half.cauchy", [2.5])
    below = integrate.quad(lambda theta: np.exp(prior(theta)), -2 * np.log(4.0), np.inf)[0]
    assert below == pytest.approx(stats.halfcauchy(scale=2.5).cdf(4.0))


def wiener(s, t):
    """The covariance of an integrated Wiener process from 0."""
    low, high = np.minimum.outer(s, t).clip(min=0), np.maximum.outer(s, t)
    return low**2 * (3 * high - low) / 6


def test_a_spline_is_an_integrated_wiener_process_also_beyond_the_data():
    term = "s(x, k=150, hyper=list(prec=list(initial=0.5, fixed=TRUE), line.prec=list(initial=-1)))"
    fit, new = gk.inla(f"y ~ {term}", D, **NOISE), np.array([0.5, 1.9, 3.3, 7.7, 9.5, 12, 30])
    at = (np.append(X, new) - X[0]) / np.ptp(X)
    # The process is tied down at both ends of the data, and runs backwards before them.
    free = wiener(np.append(at, 1), np.append(at, 1)) + wiener(-np.append(at, 1), -np.append(at, 1))
    bridge = np.column_stack([np.eye(len(at)), -at])
    prior = 420 * np.exp(-0.5) * bridge @ free @ bridge.T + np.exp(1) * np.outer(at, at) + 1e6
    gain = la.solve(prior[:30, :30] + np.exp(-2) * np.eye(30), prior[:30], assume_a="pos").T
    mean, sd = gain @ D.y, np.sqrt((prior - gain @ prior[:30]).diagonal())
    found = pd.concat([fit.fitted, fit.predict({"x": new})])
    np.testing.assert_allclose((found["mean"] - mean) / sd, 0, atol=1e-3)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.03)
    level = np.log(2 * np.pi * 1e6) / 2  # a flat intercept has the density 1
    expected = stats.multivariate_normal(cov=prior[:30, :30] + np.exp(-2) * np.eye(30)).logpdf(D.y) + level
    assert fit.mlik == pytest.approx(expected, abs=1e-3)


def test_its_mean_is_scipys_smoothing_spline():
    fit = gk.inla("y ~ s(x, k=200, initial=c(0, -20), fixed=TRUE)", D, **NOISE)
    smooth = interpolate.make_smoothing_spline(X, D.y, lam=np.exp(-2) * np.ptp(X) ** 3 / 420)
    np.testing.assert_allclose(fit.fitted["mean"], smooth(X), atol=1e-4)
    assert fit.random["s(x)"]["mean"].mean() == pytest.approx(0, abs=1e-10)


def test_a_cyclic_spline_is_the_periodic_process():
    fit = gk.inla("y ~ s(x, k=100, cyclic=TRUE, period=6, initial=0.5, fixed=TRUE)", D, **NOISE)
    waves = np.arange(1, 200)
    prior = np.cos(2 * np.pi * np.subtract.outer(X, X)[..., None] / 6 * waves) @ (2 / (2 * np.pi * waves) ** 4)
    whole = 720 * np.exp(-0.5) * prior + 1e6 + np.exp(-2) * np.eye(30)
    np.testing.assert_allclose(fit.fitted["mean"], D.y - np.exp(-2) * la.solve(whole, D.y), atol=1e-4)
    expected = stats.multivariate_normal(cov=whole).logpdf(D.y) + np.log(2 * np.pi * 1e6) / 2
    assert fit.mlik == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("values", "period"),
    [(range(1, 13), 12), (range(24), 24), (range(25), 24), (np.linspace(0, 2 * np.pi, 9), 6.28319), ([1, 2, 4, 7], 7)],
)
def test_a_cycle_ends_one_step_after_its_last_value(values, period):
    data = {"t": np.resize(values, 75), "y": RNG.normal(size=75)}
    assert f"period {period} " in gk.inla("y ~ s(t, cyclic=TRUE)", data).summary()


def test_short_waves_are_not_taken_for_noise():
    """At a smooth mode they would be. Too few basis functions for them get a warning."""
    rng, t = np.random.default_rng(0), np.arange(120)
    fit = gk.inla("y ~ s(t)", {"t": t, "y": np.sin(t / 1.6) + rng.normal(0, 0.2, 120)})
    assert fit.scales.loc["gaussian.sd", "q0.975"] < 0.3
    x = rng.uniform(0, 120, 350)
    assert "k=80" in said("y ~ s(x)", {"x": x, "y": np.sin(x / 1.6) + rng.normal(0, 0.2, 350)})[1]


def test_a_skewed_covariate_with_close_values_needs_no_bins():
    rng = np.random.default_rng(1)
    x = np.append(rng.lognormal(0, 1.2, 998), [1.0, 1.0 + 1e-11])
    fit = gk.inla("y ~ s(x)", {"x": x, "y": np.log1p(3 * x) + rng.normal(0, 0.3, 1000)})
    assert np.mean(np.abs(fit.fitted["mean"] - np.log1p(3 * x)) < 2.5 * fit.fitted["sd"]) > 0.85
