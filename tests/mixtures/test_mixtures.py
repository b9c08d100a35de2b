import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dense
import gmrfkit as gk
import joint
import simulated
from gmrfkit.mixtures import allocation

pytestmark = pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
PAPER = 'y ~ f(t, model="polynomial", order=2, param=c(0.01, 0.01, 0.01, 0.01)) - 1'
SHORT = {"chains": 1, "warmup": 500, "seed": 1}


def small_sampler(k, link, method="auto", prior="loggamma"):
    hyper = {f"mean{j}": {"param": [j, 1]} for j in range(1, k + 1)}
    hyper |= {f"prec{j}": {"prior": prior, "param": [3, 1] if prior == "loggamma" else [1, 2]} for j in range(1, k + 1)}
    data = {"t": np.arange(10), "y": np.arange(10.0) % 4}
    return joint.sampler_of(
        'y ~ f(t, model="polynomial", param=c(6, 1)) - 1', data, gk.GaussianMixture(k, link, hyper), method
    )


@pytest.mark.parametrize(
    "arguments",
    [
        (2, "logit"),
        (2, "probit", "gibbs"),
        (2, "logit", "componentwise"),
        (3, "logit"),
        (3, "probit"),
        (2, "cloglog", "auto", "normal"),
    ],
    ids=str,
)
def test_a_sweep_keeps_the_joint_distribution(arguments):
    assert joint.gaussian_scores(small_sampler(*arguments), sweeps=8).max() < joint.LIMIT


def test_ignoring_the_order_of_the_means_fails_that_test(monkeypatch):
    monkeypatch.setattr(allocation, "truncated_normal", lambda mean, sd, low, high, rng: rng.normal(mean, sd))
    assert joint.gaussian_scores(small_sampler(2, "logit"), sweeps=8).max() > joint.LIMIT


@pytest.mark.parametrize(("low", "high"), [(-np.inf, -40), (40, 40.01), (-0.01, 0.02), (1, np.inf)])
def test_truncated_normals(low, high):
    rng = np.random.default_rng(0)
    draws = [allocation.truncated_normal(0, 1, low, high, rng) for _ in range(2000)]
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 0.001


@dense.needs_shared
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_glioblastoma_data_give_table_2(link):
    data = pd.read_csv(dense.SHARED / "data/fetched/gbm.csv").assign(t=lambda frame: range(len(frame)))
    fit = gk.mcmc(PAPER, data, gk.GaussianMixture(link=link), seed=1)
    assert (abs(fit.hyper["q0.5"].iloc[:4] - [0.247, 3.49, 4.58, 2.98]) < [0.02, 0.15, 0.06, 0.35]).all()
    assert fit.runs()[["first", "last"]].to_numpy().tolist() == [[81, 84], [89, 95], [123, 123], [125, 132]]


def test_covariates_drive_the_weights_and_mlik_is_that_of_quadrature(tmp_path):
    rng = np.random.default_rng(1)
    x = rng.normal(size=150)
    y = rng.normal(2.0 * (rng.random(150) < special.expit(1.5 * x)), 0.7)
    family = gk.GaussianMixture(hyper=dense.fixed(mean1=0, mean2=2, prec1=0.7, prec2=0.7))
    fit = gk.mcmc("y ~ x - 1", {"x": x, "y": y}, family, control_fixed={"prec": 0.25}, draws=3000, **SHORT)
    slopes = np.linspace(-1, 6, 1401)
    weights, (low, high) = special.expit(np.outer(slopes, x)), stats.norm.pdf(y, [[0], [2]], np.exp(-0.35))
    logs = np.log(weights * high + (1 - weights) * low).sum(axis=1) + stats.norm.logpdf(slopes, 0, 2)
    posterior = special.softmax(logs)
    assert fit.mlik == pytest.approx(special.logsumexp(logs) + np.log(0.005), abs=0.03)
    assert fit.fitted["mean"].to_numpy() == pytest.approx(posterior @ weights, abs=0.01)
    assert fit.classes()[2].to_numpy() == pytest.approx(
        posterior @ (1 / (1 + (1 / weights - 1) * low / high)), abs=0.01
    )
    fit.save(tmp_path / "fit")
    assert gk.load(tmp_path / "fit").predict({"x": [0.0]}, "response")["mean"].item() == pytest.approx(1, abs=0.1)
    assert stats.kstest(fit.cpo["pit"], "uniform").pvalue > 0.01


def test_three_components_are_recovered():
    weights, truth, data = simulated.three_components(np.random.default_rng(2), 3.0)
    fit = gk.mcmc('y ~ f(t, model="polynomial", param=c(1, 0.02))', data, gk.GaussianMixture(3), **SHORT)
    assert (abs(fit.hyper["mean"].iloc[:6] - [0, 4, 3, 4, 6, 4]) < 3 * fit.hyper["sd"].iloc[:6]).all()
    assert np.sqrt(np.mean((fit.weights()["mean"] - weights.ravel()) ** 2)) < 0.08
    assert (fit.classes().to_numpy().argmax(axis=1) == truth).mean() > 0.98
    assert list(fit.fixed.index) == ["Intercept.1", "Intercept.2"] and len(fit.random["t"]) == 800
    assert fit.predict({"t": [399, 402]})["mean"].to_numpy() == pytest.approx(fit.fitted["mean"].iloc[-1], abs=0.1)
    assert np.isfinite(fit.waic.value) and len(fit.plot()) > 8 and "response" in fit.plot("classes").get_ylabel()
    with pytest.raises(gk.ModelError, match="mlik is not estimated"):
        _ = fit.mlik


def test_a_map_drives_the_weights():
    north = np.arange(100) < 50
    data = {"area": np.arange(1, 101), "y": np.random.default_rng(3).normal(3.0 * north, 0.5)}
    formula = 'y ~ f(area, model="besag", graph=g, param=c(2, 4))'
    fit = gk.mcmc(formula, data, "mixture", context={"g": dense.lattice(10, 10)}, draws=300, **SHORT)
    assert np.array_equal(fit.fitted["mean"] > 0.5, north)


@pytest.mark.parametrize(("y", "words"), [([1.0] * 9, "constant"), ([1.0, 2.0], "fewer than the 3")])
def test_bad_data_are_named(y, words):
    with pytest.raises(gk.ModelError, match=words):
        gk.mcmc("y ~ 1", {"y": y}, gk.GaussianMixture(3))


def test_an_empty_component_is_drawn_from_its_prior_and_said():
    y = np.random.default_rng(4).normal(size=30)
    fit = gk.mcmc("y ~ 1", {"y": y}, gk.GaussianMixture(4), draws=2000, **SHORT)
    assert any("is empty" in warning for warning in fit.diagnostics.warnings)
    for table in (fit.hyper, fit.fitted, fit.classes(), fit.predict({"y": [0]}, "response"), fit.cpo):
        assert np.isfinite(table.to_numpy(float)).all()


def test_a_default_prior_that_decides_is_said():
    y = 1e-3 * np.random.default_rng(5).normal(np.arange(100) % 2 * 5)
    assert any("default prior" in text for text in gk.mcmc("y ~ 1", {"y": y}, "mixture", **SHORT).diagnostics.warnings)


def test_other_priors_on_the_means_are_sampled_and_give_no_mlik():
    family = gk.GaussianMixture(hyper={"mean1": {"prior": lambda mean: -abs(mean - 8) / 5}})
    fit = gk.mcmc("y ~ 1", gk.datasets.load("vandrivers")[:48], family, draws=60, warmup=60, seed=1)
    assert np.isfinite(fit.hyper["mean"]).all()
    with pytest.raises(gk.ModelError, match="only if they are normal"):
        _ = fit.mlik
