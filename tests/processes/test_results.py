"""Gaussian-process state-space models against a Kalman smoother and a known map, and what their fits give."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import dense
import gmrfkit as gk
import simulated

pytestmark = pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
RNG = np.random.default_rng(0)
WAVE = np.sin(np.arange(30) / 2)
DATA = pd.DataFrame({"t": range(1990, 2020), "y": WAVE + RNG.normal(0, 0.3, 30), "z": WAVE**2 + RNG.normal(0, 0.2, 30)})
DATA.loc[[7, 8], "y"] = np.nan
SHORT = {"chains": 1, "warmup": 100, "draws": 100, "seed": 1}


def smoother(y):
    model = MLEModel(y, k_states=1, initialization="known", initial_state=[0.1], initial_state_cov=[[0.84]])
    for name, value in {"design": 2, "obs_cov": 0.5, "transition": 0.8, "selection": 1, "state_cov": 0.2}.items():
        model[name, 0, 0] = value
    model["state_intercept", 0, 0], model["obs_intercept", 0, 0] = 0.1, -1
    result = model.smooth([])
    return result.smoothed_state[0], np.sqrt(result.smoothed_state_cov[0, 0])


@pytest.mark.parametrize("grid", [10, "exact"])
def test_without_process_variance_it_is_a_kalman_smoother(grid):
    flat = dense.fixed(process_prec=25, r_state=0)
    formula = """y ~ f(t, model="gp_state", time.varying=FALSE, grid=10, beta.mean=c(0.1, 0.8), beta.variance=0,
        initial.mean=0, initial.variance=1, hyper=hyper) - 1"""
    sensor = gk.GPObservation(
        time_varying=False, grid=grid, beta_mean=[-1, 2], beta_variance=0, hyper=flat | dense.fixed(prec=np.log(2))
    )
    context = {"hyper": flat | dense.fixed(prec=np.log(5))}
    fit = gk.mcmc(formula, DATA.iloc[:-1], sensor, context=context, **SHORT | {"draws": 2000, "warmup": 200})

    def agree(table, mean, sd):
        assert (np.abs(table["mean"] - mean) < 4 * sd / np.sqrt(table["ess_bulk"])).all()
        assert table["sd"].to_numpy() == pytest.approx(sd, rel=0.2)

    mean, sd = smoother(np.append(DATA["y"][:-1], [np.nan] * 3))
    agree(fit.random["t"], mean[:-3], sd[:-3])
    agree(fit.fitted, 2 * mean[:-3] - 1, 2 * sd[:-3])
    agree(fit.predict({"t": [2019, 2021]}, "response"), 2 * mean[[-3, -1]] - 1, np.sqrt(4 * sd[[-3, -1]] ** 2 + 0.5))
    assert fit.curve("t", [0, 1])["mean"].tolist() == pytest.approx([0.1, 0.9], abs=1e-3)
    assert fit.composite("observation", [1], t=1991)["mean"].item() == pytest.approx(2 * 0.82 - 1, abs=1e-3)
    filtered = fit.update(DATA.iloc[-1:], draws=600, seed=2).random["t"]
    agree(filtered.iloc[-1:], *(values[-1:] for values in smoother(DATA["y"].to_numpy())))


def test_a_folding_map_is_learnt_and_forecast_better_than_by_an_ar1():
    """tests/studies/processes.py runs this at full size."""
    x, data = simulated.folding_map(np.random.default_rng(1), 101, 100)
    fit = gk.mcmc('y ~ f(t, model="gp_state", time_varying=False) - 1', data, **SHORT | {"warmup": 300, "draws": 300})
    points = np.linspace(min(x), max(x), 40)
    assert np.sqrt(np.mean((fit.curve("t", points)["mean"] - simulated.fold(points)) ** 2)) < 0.15
    ours, theirs = (one.predict({"t": [100]}, "response") for one in (fit, gk.inla('y ~ f(t, model="ar1")', data)))
    assert ours["q0.025"].item() < x[-1] < ours["q0.975"].item() and ours["sd"].item() < theirs["sd"].item() / 2


@pytest.mark.parametrize("family", ["gaussian", gk.GPObservation()], ids=["gaussian", "observation"])
def test_the_defaults_follow_the_scale_of_the_data(family):
    """The same seed gives the same chain, until rounding has had time to tell."""
    small, large = (
        gk.mcmc('y ~ f(t, model="gp_state") - 1', data, family, **SHORT | {"warmup": 0, "draws": 10}).fitted["mean"]
        for data in (DATA, DATA.assign(y=5000 + 3000 * DATA["y"]))
    )
    assert ((large - 5000) / 3000).to_numpy() == pytest.approx(small.to_numpy(), abs=1e-3)


def test_several_columns_from_a_state_of_another_dimension(tmp_path):
    fit = gk.mcmc('cbind(y, z) ~ f(t, model="gp_state", dim=3, grid=20) - 1', DATA, gk.GPObservation(grid=20), **SHORT)
    assert np.corrcoef(fit.fitted.loc["y", "mean"], WAVE)[0, 1] > 0.8
    fit.save(tmp_path / "fit")
    fit = gk.load(tmp_path / "fit")
    assert [
        len(table) for table in (fit.random["t"], fit.predict({"t": [2021]}), fit.curve("observation", np.eye(3)))
    ] == [90, 2, 6]
    assert np.isfinite(fit.waic.value) and np.isnan(gk.compare([fit])["mlik"]).all()
    assert fit.to_arviz().posterior_predictive["y"].shape == (1, 100, 30, 2)
    assert [ax.get_ylabel()[:5] for ax in fit.plot("composite")] == ["f*, y", "g*, s"]
    assert len(fit.plot()) > 20


def test_a_singular_table_does_not_break_a_run():
    formula = 'y ~ f(t, model="gp_state", time.varying=FALSE, grid=c(-2, 0, 0, 0, 1e-12, 2), hyper=hyper) - 1'
    assert np.isfinite(
        gk.mcmc(formula, DATA, context={"hyper": dense.fixed(r_state=-50)}, **SHORT).fitted.to_numpy()
    ).all()


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("dim=2", "GPObservation"),
        ("constr=TRUE", "constr= is not implemented"),
        ("replicate=t", "replicate= is not implemented"),
        ("grid=1e6", "too large"),
        ("grid=c(1, 2, 3)", "2 columns"),
        ("range=c(2, 1)", "low below high"),
        ("beta.mean=c(1, 2)", "3 coefficients"),
        ("wishart=1", "degrees of freedom"),
        ("hyper=list(r.stat=list())", "Did you mean 'r.state'"),
    ],
)
def test_bad_options(term, words):
    with pytest.raises(gk.ModelError, match=words):
        gk.mcmc(f'y ~ f(t, model="gp_state", {term}) - 1', DATA)


def test_a_constant_series_is_named():
    with pytest.raises(gk.ModelError, match="constant"):
        gk.mcmc('y ~ f(t, model="gp_state") - 1', DATA.assign(y=1.0))


def test_rows_without_the_state_count_for_the_noise():
    """400 rows of pure noise fix its log precision to within sqrt(2 / 400), whatever 8 more with a state say."""
    y = np.random.default_rng(0).normal(size=408)
    data = {"y": y, "t": np.append(np.arange(8), np.full(400, np.nan))}
    fit = gk.mcmc('y ~ f(t, model="gp_state", grid=8) - 1', data, draws=400, warmup=200, chains=1, seed=1)
    draws = np.log(fit.sample(400, seed=1).hyper["gaussian.prec"])
    assert draws.mean() == pytest.approx(-np.log(np.mean(y[8:] ** 2)), abs=0.03)
    assert draws.std() == pytest.approx(np.sqrt(2 / 400), rel=0.2)
