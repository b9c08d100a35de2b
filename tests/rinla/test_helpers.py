"""The helpers that scripts call after a fit, against SciPy and dense algebra."""

import math

import numpy as np
import pytest
import scipy.linalg as la
from scipy import stats

import dense
import gmrfkit as gk
from gmrfkit import rinla

WALK, SUM = dense.walk(6, 1), {"A": np.ones((1, 6)), "e": 3}


def test_a_table_of_a_density_serves_as_a_marginal(capsys):
    right = stats.gamma(5)
    x = right.ppf(stats.norm.cdf(np.linspace(-5, 5, 43)))
    table, p = np.column_stack([x, 3 * right.pdf(x)]), np.array([0.025, 0.5, 0.9])
    np.testing.assert_allclose(rinla.qmarginal(p, table), right.ppf(p), rtol=1e-3)
    np.testing.assert_allclose(rinla.pmarginal(right.ppf(p), {"x": x, "y": right.pdf(x)}), p, atol=2e-4)
    assert rinla.dmarginal(3, table, log=True) == pytest.approx(right.logpdf(3), abs=1e-3)
    np.testing.assert_allclose(rinla.emarginal(lambda x: (x, x**2), table), [5, 30], rtol=1e-3)
    assert rinla.emarginal(math.pow, table, -1) == pytest.approx(0.25, rel=1e-3)
    assert rinla.mmarginal(table) == pytest.approx(4, abs=0.03)
    assert rinla.qmarginal(0.1, rinla.tmarginal(lambda x: 1 / x, table)) == pytest.approx(
        stats.invgamma(5).ppf(0.1), rel=1e-3
    )
    low, high = rinla.hpdmarginal([0.5, 0.9], table).loc[0.9]
    assert (right.cdf(high) - right.cdf(low), right.pdf(low)) == pytest.approx((0.9, right.pdf(high)), abs=1e-3)
    assert stats.kstest(rinla.rmarginal(2000, table, seed=1), right.cdf).pvalue > 0.01
    summary = rinla.zmarginal(rinla.smarginal(table))
    assert (summary["sd"], summary["quant0.25"]) == pytest.approx((right.std(), right.ppf(0.25)), rel=2e-3)
    assert "quant0.975" in capsys.readouterr().out


def test_posterior_sample_has_r_inlas_labels_and_is_joint():
    data = gk.datasets.load("vandrivers")
    fit = gk.inla('y ~ belt + f(month, prior="pc.prec")', data, "poisson")
    samples = rinla.posterior_sample(50, fit, seed=1)
    latent = samples[3]["latent"]
    assert latent["Predictor:1"] == pytest.approx(latent["(Intercept):1"] + latent[f"month:{data.month[0]}"])
    found = rinla.posterior_sample_eval(lambda Intercept, month, belt: Intercept + belt + month[-1], samples)
    np.testing.assert_allclose(found[0], rinla.posterior_sample_eval("Predictor", samples)[-1])
    np.testing.assert_array_equal(rinla.posterior_sample_eval("theta", samples).T, rinla.hyperpar_sample(50, fit, 1))
    some = rinla.posterior_sample(50, fit, {"belt": 0, "month": -np.arange(1, 11), "Predictor": [5]}, seed=1)[3][
        "latent"
    ]
    assert some.equals(latent[["Predictor:5", "month:11", "month:12", "belt:1"]])
    with pytest.raises(gk.ModelError, match="Did you mean 'belt'"):
        rinla.posterior_sample_eval(lambda blet: blet, samples)


def test_qinv_and_qsolve():
    proper = WALK + np.eye(6)
    np.testing.assert_allclose(rinla.qinv(proper).toarray(), np.linalg.inv(proper) * (WALK != 0))
    np.testing.assert_allclose(rinla.qinv(WALK, SUM).toarray(), np.linalg.pinv(WALK) * (WALK != 0), atol=1e-12)
    np.testing.assert_allclose(rinla.qsolve(proper, WALK[:, :2]), np.linalg.solve(proper, WALK[:, :2]))
    with pytest.raises(gk.ModelError, match="singular in 1 direction"):
        rinla.qinv(WALK)
    with pytest.raises(gk.ModelError, match="negative eigenvalue"):
        rinla.qinv(WALK - np.eye(6) / 2)


def test_qsample_has_the_conditional_moments():
    mu, b = np.arange(6.0), np.cos(np.arange(6))
    draws, covariance = rinla.qsample(40_000, WALK, b, mu, SUM, seed=1), np.linalg.pinv(WALK)
    np.testing.assert_allclose(draws.sum(axis=0), 3)
    np.testing.assert_allclose(draws.mean(axis=1), mu - 2 + covariance @ b, atol=0.025)
    np.testing.assert_allclose(np.cov(draws), covariance, atol=0.04)


def test_scale_model_scales_each_part_of_a_graph():
    adjacency = dense.adjacency(7, [(1, 2), (2, 3), (3, 4), (5, 6)])
    assert (rinla.graph2matrix(adjacency).toarray() == adjacency + np.eye(7)).all()
    found = rinla.scale_model(dense.laplacian(adjacency), {"A": np.ones((1, 7)), "e": 0})
    np.testing.assert_allclose(
        found.toarray(), la.block_diag(dense.scaled(dense.walk(4, 1)), dense.scaled(dense.walk(2, 1)), 1)
    )
