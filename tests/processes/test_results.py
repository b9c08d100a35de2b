"""Gaussian-process state-space models against a Kalman smoother and a known map, and what their fits give."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import dense
import gmrfkit as gk
import simulated

RNG = np.random.default_rng(0)
WAVE = np.sin(np.arange(30) / 2)
DATA = pd.DataFrame({"t": range(1990, 2020), "y": WAVE + RNG.normal(0, 0.3, 30), "z": WAVE**2 + RNG.normal(0, 0.2, 30)})
DATA.loc[[7, 8], "y"] = np.nan
ONE_CHAIN = {"chains": 1, "seed": 1, "threads": 1}


def too_short(*call, engine=gk.mcmc, warmup=10, draws=20, **more):
    """A run for which convergence does not matter. It must say that it has not converged."""
    with pytest.warns(gk.ConvergenceWarning, match="not converged|effective draws"):
        return engine(*call, warmup=warmup, draws=draws, **(ONE_CHAIN if engine is gk.mcmc else {"seed": 2}) | more)


def agree(table, mean, sd):
    assert (np.abs(table["mean"] - mean) < 4 * sd / np.sqrt(table["ess_bulk"])).all()
    assert table["sd"].to_numpy() == pytest.approx(sd, rel=0.2)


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
    fit = gk.mcmc(formula, DATA.iloc[:-1], sensor, context=context, draws=900, warmup=100, **ONE_CHAIN)
    mean, sd = smoother(np.append(DATA["y"][:-1], [np.nan] * 3))
    agree(fit.random["t"], mean[:-3], sd[:-3])
    agree(fit.fitted, 2 * mean[:-3] - 1, 2 * sd[:-3])
    agree(fit.predict({"t": [2019, 2021]}, "response"), 2 * mean[[-3, -1]] - 1, np.sqrt(4 * sd[[-3, -1]] ** 2 + 0.5))
    assert fit.curve("t", [0, 1])["mean"].tolist() == pytest.approx([0.1, 0.9], abs=1e-3)
    assert fit.composite("observation", [1], t=1991)["mean"].item() == pytest.approx(2 * 0.82 - 1, abs=1e-3)
    filtered = too_short(DATA.iloc[-1:], engine=fit.update, draws=150).random["t"]
    agree(filtered.iloc[-1:], *(values[-1:] for values in smoother(DATA["y"].to_numpy())))


def test_with_two_lags_and_no_process_variance_it_is_the_normal_posterior_of_an_ar2(tmp_path):
    formula = """y ~ f(t, model="gp_state", lags=2, time.varying=FALSE, grid=5, beta.mean=c(0.1, 1.2, -0.6),
        beta.variance=0, initial.mean=0.5, initial.variance=0.3, hyper=hyper) - 1"""
    hyper = dense.fixed(prec=np.log(5), process_prec=25, r_state_lag1=0, r_state_lag2=0)
    noise = {"hyper": dense.fixed(prec=np.log(8))}
    gk.mcmc(formula, DATA[:12], control_family=noise, context={"hyper": hyper}, warmup=50, draws=600, **ONE_CHAIN).save(
        tmp_path / "fit"
    )
    fit = gk.load(tmp_path / "fit")

    def posterior(seen):
        """Of two initial states and 15 more."""
        equations = np.eye(17) - (1.2 * np.eye(17, k=-1) - 0.6 * np.eye(17, k=-2)) * (np.arange(17) > 1)[:, None]
        y = np.concatenate([[np.nan] * 2, DATA["y"][:seen], [np.nan] * (15 - seen)])
        weighted = equations.T * np.array([1 / 0.3] * 2 + [5] * 15)
        variance = np.linalg.inv(weighted @ equations + np.diag(8.0 * ~np.isnan(y)))
        return np.array(
            [variance @ (weighted @ ([0.5] * 2 + [0.1] * 15) + 8 * np.nan_to_num(y)), variance.diagonal() ** 0.5]
        )

    agree(fit.random["t"], *posterior(12)[:, 2:14])
    agree(fit.parameters.loc[["t.x0.lag1", "t.x0.lag2"]], *posterior(12)[:, [1, 0]])
    agree(fit.predict({"t": [2002, 2004]}), *posterior(12)[:, [14, 16]])
    assert fit.curve("t", [[1, 0], [0, 1]])["mean"].tolist() == pytest.approx([1.3, -0.5], abs=1e-3)
    assert fit.composite("t", [[1, 0]], t=1991)["mean"].item() == pytest.approx(0.1 + 1.2 * 1.3 - 0.6, abs=1e-3)
    agree(too_short(DATA[12:13], engine=fit.update, draws=100).random["t"][-1:], *posterior(13)[:, 14:15])
    with pytest.raises(gk.ModelError, match="in 2 columns"):
        fit.curve("t", [0, 1, 2])


def test_two_lags_learn_a_cycle_of_counts():
    data = simulated.delayed_ricker(np.random.default_rng(2), 70)
    formula = 'y ~ f(t, model="gp_state", lags=2, time.varying=FALSE, grid=25) - 1'
    fit = too_short(formula, data, "poisson", warmup=60, draws=60)
    x = fit.random["t"]["mean"].to_numpy()
    truth = x[1:] + 1.1 * (1 - np.exp(x[:-1] - 4.5))
    assert np.std(fit.curve("t", np.column_stack([x[1:], x[:-1]]))["mean"] - truth) < 0.12 * truth.std()
    assert [ax.get_xlabel() for ax in (fit.plot("curve:t"), fit.plot("composite:t"))] == ["state", "initial state"]


def test_a_chain_starts_in_the_mode_that_has_the_forcing():
    g, x, data = simulated.forced(np.random.default_rng(3), 60, frequency=0.8)
    fit, times = too_short('y ~ f(t, model="gp_state") - 1', data), np.arange(10, 50, 4)
    found = [fit.curve("t", [x[t - 1]], t=t)["mean"].item() for t in times]
    assert np.std(found - g(x[times - 1], times)) < 0.3 * np.std(g(x[times - 1], times))


def test_a_cycle_that_no_default_table_can_follow_is_named():
    data = simulated.forced(np.random.default_rng(3), 600)[2]
    with pytest.warns(gk.ConvergenceWarning) as said:
        gk.mcmc('y ~ f(t, model="gp_state") - 1', data, warmup=0, draws=1, **ONE_CHAIN)
    assert "Give it grid=40" in str(said[0].message)


def test_the_coefficients_and_the_initial_state_reach_every_result():
    """Without process variance, g is its mean: so the coefficients, on t and x as they are, give the curve."""
    formula = 'y ~ f(t, model="gp_state", grid=8, hyper=hyper) - 1'
    fit = too_short(formula, DATA.assign(y=50 + 9 * DATA["y"]), context={"hyper": dense.fixed(process_prec=25)})
    table, names = fit.parameters, ["t.beta.intercept", "t.beta.time", "t.beta.state", "t.x0"]
    assert list(table.index) == names and list(table.columns) == list(fit.hyper.columns)
    assert fit.curve("t", [47], t=1994)["mean"].item() == pytest.approx(table["mean"] @ [1, 5, 47, 0], abs=1e-3)
    assert fit.sample(20, seed=1).parameters.mean().tolist() == pytest.approx(table["mean"].tolist())
    assert [fit.to_arviz().posterior[name].mean().item() for name in names] == pytest.approx(table["mean"].tolist())
    assert fit.marginal("t.x0").mean == pytest.approx(table.loc["t.x0", "mean"])
    assert "t.beta.time" in fit.summary() and fit.plot("t.x0").get_xlabel() == "t.x0"


@pytest.mark.parametrize(
    ("term", "sensor", "are_judged"),
    [
        ("", {}, False),
        ("", {"beta_mean": [0, 0, 1], "beta_variance": [1, 1, 0.01]}, True),
        (", initial.mean=2, initial.variance=0.01", {"beta_variance": 1}, True),
        (", initial.mean=0, initial.variance=0.01", {"beta_variance": 1}, False),
    ],
)
def test_the_states_are_judged_where_the_priors_identify_them(term, sensor, are_judged):
    formula = f'y ~ f(t, model="gp_state", grid=8, range=c(-30, 30){term}) - 1'
    fit = too_short(formula, DATA, gk.GPObservation(grid=8, **sensor), warmup=0, draws=8, chains=2)
    assert (" t[" in fit.diagnostics.warnings[0]) == are_judged


def test_a_composite_is_drawn_by_its_medians_and_within_sight_of_the_states():
    fit = too_short('y ~ f(t, model="gp_state", time.varying=FALSE, grid=8) - 1', DATA)
    fit._simulation.draws["t.weights"][::10, 1] = 2.0  # a tenth of the draws of g run away
    ax = fit.plot("composite:t")
    x, drawn = ax.lines[0].get_data()
    table = fit.composite("t", x)
    assert drawn == pytest.approx(table["q0.5"].to_numpy())
    assert np.abs(ax.get_ylim()).max() < 10 and table["mean"].abs().max() > 1e6


def test_a_folding_map_is_learnt_and_forecast_better_than_by_an_ar1():
    """tests/studies/processes.py runs this at full size."""
    x, data = simulated.folding_map(np.random.default_rng(1), 101, 100)
    fit = too_short('y ~ f(t, model="gp_state", time_varying=False) - 1', data, warmup=100, draws=100)
    points = np.linspace(min(x), max(x), 40)
    assert np.sqrt(np.mean((fit.curve("t", points)["mean"] - simulated.fold(points)) ** 2)) < 0.15
    ours, theirs = (one.predict({"t": [100]}, "response") for one in (fit, gk.inla('y ~ f(t, model="ar1")', data)))
    assert ours["q0.025"].item() < x[-1] < ours["q0.975"].item() and ours["sd"].item() < theirs["sd"].item() / 2


@pytest.mark.parametrize("family", ["gaussian", gk.GPObservation()], ids=["gaussian", "observation"])
def test_the_defaults_follow_the_scale_of_the_data(family):
    """The same seed gives the same chain, until rounding has had time to tell."""
    small, large = (
        too_short('y ~ f(t, model="gp_state") - 1', data, family, warmup=0, draws=10).fitted["mean"]
        for data in (DATA, DATA.assign(y=5000 + 3000 * DATA["y"]))
    )
    assert ((large - 5000) / 3000).to_numpy() == pytest.approx(small.to_numpy(), abs=1e-3)


def test_several_columns_from_a_state_of_another_dimension(tmp_path):
    fit = too_short('cbind(y, z) ~ f(t, model="gp_state", dim=3, grid=20) - 1', DATA, gk.GPObservation(grid=20))
    assert np.corrcoef(fit.fitted.loc["y", "mean"], WAVE)[0, 1] > 0.8
    fit.save(tmp_path / "fit")
    fit = gk.load(tmp_path / "fit")
    assert [
        len(table) for table in (fit.random["t"], fit.predict({"t": [2021]}), fit.curve("observation", np.eye(3)))
    ] == [90, 2, 6]
    with pytest.warns(gk.ConvergenceWarning):
        assert np.isfinite(fit.waic.value) and np.isnan(gk.compare([fit])["mlik"]).all()
    assert fit.to_arviz().posterior_predictive["y"].shape == (1, 20, 30, 2)
    assert [ax.get_ylabel()[:5] for ax in fit.plot("composite")] == ["f*, y", "g*, s"]
    assert len(fit.plot()) > 20
    assert {"observation.beta2.state3", "t.beta3.time", "t.x0.state2"} < set(fit.parameters.index)


@pytest.mark.parametrize(
    ("formula", "family", "more"),
    [
        ('y ~ z + f(t, model="gp_state")', "t", {}),
        ('n ~ f(t, model="gp_state", lags=3, grid=15) + f(kind, model="iid")', "binomial", {"Ntrials": "size"}),
        ('n ~ f(t, model="gp_state", lags=2, grid=15, moves="tmcmc") - 1', "nbinomial", {}),
        ('y ~ f(t, model="gp_state", lags=2, grid=15, range=c(-9, 9)) - 1', gk.GaussianMixture(), {}),
        ('cbind(y, z) ~ f(t, model="gp_state", lags=2, dim=2, grid=15) - 1', gk.GPObservation(grid="exact"), {}),
    ],
)
def test_any_likelihood_is_fitted_updated_and_forecast(formula, family, more):
    data = DATA.assign(n=np.round(5 + 4 * WAVE), size=10, kind=np.arange(30) % 3)
    fit = too_short(formula, data, family, warmup=2, draws=8, **more)
    later = too_short(data[-1:].assign(t=2020), engine=fit.update, warmup=2, draws=8)
    assert later.random["t"].index.get_level_values(-1)[-1] == 2020
    assert np.isfinite(later.predict(data[-1:].assign(t=2022))["mean"]).all()


def test_a_singular_table_does_not_break_a_run():
    formula = 'y ~ f(t, model="gp_state", time.varying=FALSE, grid=c(-2, 0, 0, 0, 1e-12, 2), hyper=hyper) - 1'
    assert np.isfinite(too_short(formula, DATA, context={"hyper": dense.fixed(r_state=-50)}).fitted.to_numpy()).all()


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("dim=2", "GPObservation"),
        ("constr=TRUE", "constr= is not implemented"),
        ("replicate=t", "replicate= is not implemented"),
        ("lags=0", "lags must be from 1 to 9"),
        ("lags=5, dim=2", "from 1 to 4 with dim=2"),
        ("lags=1.5", "whole number"),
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
    fit = too_short('y ~ f(t, model="gp_state", grid=8) - 1', data, draws=200, warmup=50)
    draws = np.log(fit.sample(200, seed=1).hyper["gaussian.prec"])
    assert draws.mean() == pytest.approx(-np.log(np.mean(y[8:] ** 2)), abs=0.03)
    assert draws.std() == pytest.approx(np.sqrt(2 / 400), rel=0.2)


def test_a_rate_starts_at_the_centre_of_the_users_prior():
    """From the default start, a chain under a distant prior can stay in a mode of no mass."""

    def start(**rate):
        fit = too_short('y ~ f(t, model="gp_state", grid=5, hyper=h) - 1', DATA, context={"h": {"r.state": rate}})
        return next(one.initial for one in fit._model.hypers if one.name.endswith("r.state"))

    assert start(param=[-9, 1]) == -9
    assert start(param=[-9, 1], initial=-7) == -7
