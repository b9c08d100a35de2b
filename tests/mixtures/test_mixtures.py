from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dense
import gmrfkit as gk
import joint
import simulated
from gmrfkit.mixtures import allocation

PAPER = 'y ~ f(t, model="polynomial", order=2, param=c(0.01, 0.01, 0.01, 0.01)) - 1'
SHORT = {"chains": 1, "warmup": 200, "seed": 1}


def warned(*call, **more):
    with pytest.warns(gk.ConvergenceWarning):
        fit = gk.mcmc(*call, **more)
    return fit, " ".join(fit.diagnostics.warnings)


@pytest.mark.parametrize(("low", "high"), [(-np.inf, -40), (40, 40.01), (-0.01, 0.02), (1, np.inf)])
def test_truncated_normals(low, high):
    rng = np.random.default_rng(0)
    draws = [allocation.truncated_normal(0, 1, low, high, rng) for _ in range(2000)]
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 0.001


@dense.needs_shared
@pytest.mark.parametrize("link", [pytest.param("logit", marks=pytest.mark.slow), "probit"])
def test_the_glioblastoma_data_give_table_2(link):
    data = pd.read_csv(dense.SHARED / "data/fetched/gbm.csv").assign(t=lambda frame: range(len(frame)))
    fit = gk.mcmc(PAPER, data, gk.GaussianMixture(link=link), chains=1, warmup=400, draws=2500, thin=2, seed=1)
    assert (abs(fit.hyper["q0.5"].iloc[:4] - [0.247, 3.49, 4.58, 2.98]) < [0.02, 0.15, 0.06, 0.35]).all()
    assert fit.runs()[["first", "last"]].to_numpy().tolist() == [[81, 84], [89, 95], [123, 123], [125, 132]]
    assert fit.fitted["q0.5"].iloc[122:126].tolist() == pytest.approx([0, 1, 0, 1], abs=0.01)  # its Figure 8
    with pytest.raises(gk.ModelError, match="too far from a Gaussian"):
        _ = fit.mlik


def test_regimes_that_differ_only_in_spread_swap_their_labels():
    """The data are symmetric about 0, and so are the priors: each component is the narrow one half of the time."""
    half = np.random.default_rng(6).normal(size=50) * np.repeat([0.4, 2.0], 25)
    data = {"t": np.repeat(np.arange(50), 2), "y": np.outer(half, [1, -1]).ravel()}
    fit = gk.mcmc('y ~ f(t, model="polynomial") - 1', data, "mixture", draws=800, **SHORT)
    hyper = fit.sample(800, seed=1).hyper
    assert (hyper["mixture.prec1"] > hyper["mixture.prec2"]).mean() == pytest.approx(0.5, abs=0.05)


def test_vague_priors_do_not_leave_the_weights_following_noisy_classes_one_by_one():
    """That is a wide plateau of next to no mass, which a chain that starts rough, or is rescaled early, stays on."""
    rng = np.random.default_rng(9)
    data = {"t": np.arange(300), "y": rng.normal(2.0 * (rng.random(300) < np.repeat([0.2, 0.8, 0.3], 100)), 0.5)}
    sampler = joint.sampler_of(PAPER, data, gk.GaussianMixture(link="probit"))
    with np.errstate(all="ignore"):
        for _ in range(6):
            state = sampler.first_state(1000, rng)
            for _ in range(80):
                sampler.sweep(state, rng)
            assert np.median(np.abs(state.eta)) < 1.5


def priors(term, k=2):
    data = {"t": np.arange(12), "y": np.arange(12.0) % 5}
    model = joint.sampler_of(f"y ~ f(t, {term})", data, gk.GaussianMixture(k)).model
    theta = np.linspace(0.5, 1, len(hypers := model.components["t"].hypers))
    total = sum(hyper.prior(value) for hyper, value in zip(hypers, theta, strict=True))
    assert model.components["t"].log_prior(theta) == pytest.approx(total)
    return [(hyper.prior.name, *hyper.prior.param) for hyper in hypers]


def test_a_trend_has_pc_priors_unless_the_user_chose_any():
    level, slope, usual = ("pc.prec", 1, 0.01), ("pc.prec", 0.1, 0.01), ("loggamma", 1, 5e-5)
    assert priors('model="polynomial", order=2') == priors('model="polynomial", order=2', k=3) == [level, slope]
    assert priors('model="polynomial", order=2, W=c(0, NA)') == [slope]
    assert priors('model="polynomial", order=2, param=c(0.01, 0.01)') == [("loggamma", 0.01, 0.01), slope]
    assert priors('model="rw1"') == [level]
    assert priors('model="rw1", prior="loggamma"') == priors('model="iid"') == [usual]


def test_a_fit_of_format_1_keeps_its_trends_prior():
    fit = gk.load(Path(__file__).with_name("format1_trend.gmrf"))  # by version 0.1, which chose this prior itself
    assert "loggamma(1, 5e-05)" in str(fit.summary()) and "pc.prec" not in str(fit.summary())


def test_a_chain_that_loses_a_component_early_starts_anew():
    y = np.random.default_rng(7).normal(np.arange(60) % 2 * 4, 0.5)
    sampler, rng = joint.sampler_of("y ~ 1", {"y": y}, "mixture"), np.random.default_rng(0)
    for warmup, counts in ((0, [60, 0]), (400, [30, 30])):
        state = sampler.first_state(warmup, rng)
        state.theta, state.x, state.eta = np.array([2, -1.5, 9, -80]), state.x - 15, state.eta - 15
        state.sweep = 97
        with np.errstate(all="ignore"):
            for _ in range(6):
                sampler.sweep(state, rng)
        assert state.extra["mixture.counts"].tolist() == counts


def test_covariates_drive_the_weights_and_mlik_is_that_of_quadrature(tmp_path):
    rng = np.random.default_rng(1)
    x = rng.normal(size=150)
    y = rng.normal(2.0 * (rng.random(150) < special.expit(1.5 * x)), 0.7)
    family = gk.GaussianMixture(hyper=dense.fixed(mean1=0, mean2=2, prec1=0.7, prec2=0.7))
    fit = gk.mcmc("y ~ x - 1", {"x": x, "y": y}, family, control_fixed={"prec": 0.25}, draws=2000, **SHORT)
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
    north = np.arange(36) < 18
    data = {"area": np.arange(1, 37), "y": np.random.default_rng(3).normal(3.0 * north, 0.5)}
    formula = 'y ~ f(area, model="besag", graph=g, param=c(2, 4))'
    fit = gk.mcmc(formula, data, "mixture", context={"g": dense.lattice(6, 6)}, **SHORT)
    assert np.array_equal(fit.fitted["mean"] > 0.5, north)


@pytest.mark.parametrize(("y", "words"), [([1.0] * 9, "constant"), ([1.0, 2.0], "fewer than the 3")])
def test_bad_data_are_named(y, words):
    with pytest.raises(gk.ModelError, match=words):
        gk.mcmc("y ~ 1", {"y": y}, gk.GaussianMixture(3))


def test_an_empty_component_is_drawn_from_its_prior_and_said():
    y = np.random.default_rng(4).normal(size=30)
    fit, said = warned("y ~ 1", {"y": y}, gk.GaussianMixture(4), draws=500, **SHORT)
    assert "is empty" in said
    for table in (fit.hyper, fit.fitted, fit.classes(), fit.predict({"y": [0]}, "response"), fit.cpo):
        assert np.isfinite(table.to_numpy(float)).all()


def test_a_default_prior_that_decides_is_said():
    y = 1e-3 * np.random.default_rng(5).normal(np.arange(100) % 2 * 5)
    assert "default prior" in warned("y ~ 1", {"y": y}, "mixture", draws=300, **SHORT)[1]


def test_other_priors_on_the_means_are_sampled_and_give_no_mlik():
    family = gk.GaussianMixture(hyper={"mean1": {"prior": lambda mean: -abs(mean - 8) / 5}})
    y = np.random.default_rng(8).normal(np.arange(60) % 2 * 6)
    fit = gk.mcmc("y ~ 1", {"y": y}, family, **SHORT)
    assert fit.hyper["mean"].iloc[0] == pytest.approx(y[::2].mean(), abs=0.1)
    with pytest.raises(gk.ModelError, match="only if they are normal"):
        _ = fit.mlik
