"""The corrected approximation, against posteriors that are integrated without the engine."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dense
import gmrfkit as gk
from exact_clusters import exact
from gmrfkit.laplace import engine
from gmrfkit.laplace.propagation import matching, slopes
from gmrfkit.laplace.propagation.trial import first_sites
from gmrfkit.laplace.search.conditional import approximate
from gmrfkit.laplace.search.explorer import conditional_at
from gmrfkit.laplace.search.newton import NoMode

PRIOR = 'prior="pc.prec", param=c(8, 0.01)'
FORMULA = f"y ~ x + z + f(g, {PRIOR})"
CASES = {
    "binary pairs": ("binomial", 150, 2, 2.5, 0),
    "rare binary events in fours": ("binomial", 80, 4, 3, -2),
    "low counts with an effect a row": ("poisson", 150, 1, 1.2, -1),
}


@cache
def case(name):
    (family, clusters, size, sd, level), rng = CASES[name], np.random.default_rng(1)
    g = np.repeat(np.arange(clusters), size)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "z": rng.integers(0, 2, clusters)[g]})
    eta = level + 0.6 * data["x"] - 0.7 * data["z"] + sd * rng.normal(size=clusters)[g]
    data["y"] = rng.binomial(1, special.expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta))
    design = np.column_stack([np.ones(len(g)), data["x"], data["z"]])
    return data, family, exact(data["y"].to_numpy(), design, g, family, 8, draws=600)


def assert_is_exact(fit, truth):
    assert fit.mlik == pytest.approx(truth.mlik, abs=0.15)
    assert fit.hyper.loc["g.prec", "q0.5"] ** -0.5 == pytest.approx(truth.effect_sd[1], rel=0.03)
    np.testing.assert_allclose((fit.fixed["mean"] - truth.means) / truth.sds, 0, atol=0.08)
    np.testing.assert_allclose(fit.fixed["sd"], truth.sds, rtol=0.08)


@pytest.mark.parametrize("name", CASES)
def test_small_clusters_get_the_exact_posterior(name):
    data, family, truth = case(name)
    fit = gk.inla(FORMULA, data, family)
    assert_is_exact(fit, truth)
    errors = (np.log(fit.cpo["cpo"]) - truth.log_cpo)[~fit.cpo["flagged"]]
    assert len(errors) > 0.95 * len(data)
    assert errors.abs().max() < 0.1
    assert abs(errors.sum()) < 0.5


def test_without_the_clusters_term_that_test_fails(monkeypatch):
    data, family, truth = case("rare binary events in fours")
    monkeypatch.setattr(matching, "_add_clusters", lambda *arguments: None)
    with pytest.raises(AssertionError):
        assert_is_exact(gk.inla(FORMULA, data, family), truth)


@pytest.mark.parametrize("strategy", ["uncorrected", "gaussian"])
def test_a_strategy_switches_it_off_and_says_so(strategy):
    data, family, truth = case("binary pairs")
    with pytest.warns(gk.ConvergenceWarning, match="leaves out the correction"):
        fit = gk.inla(FORMULA, data, family, strategy=strategy)
    assert fit.mlik < truth.mlik - 2
    assert fit.cpo["flagged"].all()


def test_it_is_left_out_where_it_changes_nothing():
    data, formula = gk.datasets.load("vandrivers"), f"y ~ belt + f(year, {PRIOR})"
    plain, forced = (gk.inla(formula, data, "poisson", strategy=one) for one in ("auto", "corrected"))
    assert (plain.diagnostics.method["strategy"], forced.diagnostics.method["strategy"]) == ("auto", "corrected")
    assert forced.mlik == pytest.approx(plain.mlik, abs=0.05)
    np.testing.assert_allclose(forced.fixed.iloc[:, :5], plain.fixed.iloc[:, :5], atol=3e-3)


def test_clusters_that_are_all_of_one_outcome_are_sent_to_the_sampler():
    g = np.arange(160) // 2
    with pytest.warns(gk.ConvergenceWarning) as said:
        gk.inla('y ~ f(g, prior="pc.prec", param=c(30, 0.01))', {"y": g % 2, "g": g}, "binomial")
    assert any("gk.mcmc" in str(one.message) for one in said)


def test_a_mode_that_only_the_correction_finds():
    """Laplace's density has none but the default prior's own, where the variance is 0."""
    rng, g = np.random.default_rng(5), np.arange(400) // 2
    data = {"y": rng.binomial(1, special.expit(2.2 * rng.normal(size=200)[g])), "g": g}
    found = gk.inla("y ~ f(g)", data, "binomial", int_strategy="grid").hyper.loc["g.prec", "q0.5"] ** -0.5
    assert 1.5 < found < 3


def test_students_coefficients_have_the_width_of_a_dense_grid():
    rng = np.random.default_rng(2)
    x = np.append(rng.normal(size=18), [4, 5])
    y = x + stats.t.rvs(3, size=20, random_state=rng) + np.append(np.zeros(18), [4, -1])
    noise = {"hyper": {"prec": {"initial": -1, "fixed": True}, "dof": {"initial": 0, "fixed": True}}}
    fit = gk.inla("y ~ x", {"y": y, "x": x}, "T", control_family=noise, control_fixed={"prec": 0})
    grid = np.stack(np.meshgrid(*2 * [np.linspace(-3, 4, 281)])).reshape(2, -1)
    log_density = stats.t.logpdf(y[:, None], 3, grid[0] + x[:, None] * grid[1], np.sqrt(np.e / 3)).sum(axis=0)
    weights = special.softmax(log_density)
    np.testing.assert_allclose(fit.fixed["sd"], np.sqrt(grid**2 @ weights - (grid @ weights) ** 2), rtol=0.03)
    assert fit.mlik == pytest.approx(special.logsumexp(log_density) + 2 * np.log(0.025), abs=0.1)


def test_the_gradient_is_that_of_the_value_for_every_kind_of_hyperparameter():
    """Two likelihoods with hyperparameters, a constrained walk, weights, and a copy's coefficient."""
    rng, t, nothing = np.random.default_rng(3), np.arange(60), np.full(60, np.nan)
    walk = np.cumsum(rng.normal(0, 0.4, 60))
    counts = rng.poisson(np.exp(walk - walk.mean())) * (rng.random(60) > 0.3)
    data = {"a": np.append(counts, nothing), "b": np.append(nothing, walk + rng.normal(size=60))}
    data |= {"t": np.append(t, nothing), "u": np.append(nothing, t), "second": np.repeat([0, 1], 60)}
    fit = gk.inla(
        f'cbind(a, b) ~ second + f(t, model="rw1", {PRIOR}) + f(u, copy="t", fixed=FALSE)',
        data,
        ["zeroinflatedpoisson1", "gaussian"],
        weights=rng.uniform(0.5, 1.5, 120),
        strategy="corrected",
    )
    system, fitted = fit._posterior.system, fit._posterior.approximation
    theta = fitted.mode[system.model.free] + 0.3
    laplace = approximate(system, theta)
    point = conditional_at(system, theta, first_sites(laplace, laplace.point.mode, ())).point
    ends = [[conditional_at(system, theta + s * h, point).point.log_density for s in (1, -1)] for h in np.eye(4) / 100]
    np.testing.assert_allclose(point.gradient, np.subtract(*np.transpose(ends)) * 50, rtol=0.01, atol=0.01)


def test_predictions_draws_combinations_and_a_saved_fit_follow_it(tmp_path):
    data, family, _ = case("binary pairs")
    fit = gk.inla(FORMULA, data, family)
    fit.save(tmp_path / "fit.gmrf")
    opened, own = gk.load(tmp_path / "fit.gmrf"), fit.linear_predictor[["mean", "sd"]]
    np.testing.assert_allclose(opened.predict(data.iloc[:9], "linear")[["mean", "sd"]], own[:9], atol=0.01)
    draws = opened.sample(4000, seed=1).linear_predictor
    assert (draws.std() / own["sd"]).mean() == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(opened.linear_combinations({"x": {"x": 1}}).iloc[0], fit.fixed.loc["x"], atol=0.01)
    pd.testing.assert_frame_equal(opened.cpo, fit.cpo)


def test_draws_and_combinations_have_a_skewed_coefficients_own_marginal():
    data = {"y": [1, 0, 0, 0, 0, 0, 3, 1, 4, 2, 2, 5], "rare": np.repeat([1, 0], 6)}
    fit = gk.inla("y ~ rare", data, "poisson", control_fixed={"prec": 0})
    # The two rates have independent gamma posteriors, of shapes 1 and 17.
    ends = np.log(stats.betaprime.ppf([0.025, 0.975], 1, 17))
    twice = fit.linear_combinations({"twice": {"rare": 2}, "rate": {"rare": 1, "Intercept": 1}})
    np.testing.assert_allclose(twice.loc["twice", ["q0.025", "q0.975"]], 2 * ends, rtol=0.02)
    assert twice.loc["rate", "q0.025"] == pytest.approx(np.log(stats.gamma.ppf(0.025, 1) / 6), rel=0.02)
    np.testing.assert_allclose(fit.sample(20_000, seed=1).fixed["rare"].quantile([0.025, 0.975]), ends, rtol=0.03)


def test_what_an_uncorrected_mlik_lacks_is_said_and_stops_a_wrong_comparison():
    rng = np.random.default_rng(0)
    data = {"y": rng.poisson(np.exp(1.5 + 0.5 * rng.normal(size=1500))), "i": np.arange(1500)}
    fits = {one: gk.inla(f"y ~ f(i, {PRIOR})", data, "poisson", strategy=one) for one in ("auto", "corrected")}
    lacks = float(fits["auto"].diagnostics.method["mlik lacks"])
    assert fits["corrected"].mlik - fits["auto"].mlik == pytest.approx(lacks, abs=0.15)
    assert f"would add about {lacks}" in fits["auto"].summary()
    with pytest.warns(gk.ConvergenceWarning) as said:
        assert gk.compare(fits)["probability"].isna().all()
    assert any("unequal amounts" in str(one.message) for one in said)


@dense.needs_shared
def test_pairs_of_eyes_in_the_diabetic_retinopathy_study():
    data = pd.read_csv(dense.SHARED / "data/mixed/diabetic.csv").rename(columns={"id": "g"})
    design = np.column_stack([np.ones(len(data)), data["trt"]])
    truth = exact(data["y"].to_numpy(), design, data["g"].to_numpy(), "binomial", 8)
    assert_is_exact(gk.inla(f"y ~ trt + f(g, {PRIOR})", data, "binomial"), truth)


def test_it_starts_afresh_where_laplaces_mode_cannot_be_used(monkeypatch):
    """Under Student's likelihood, Laplace's density has spikes where two modes of an effect merge."""
    data, family, truth = case("binary pairs")
    centre = engine._centre

    def fails_unless_corrected(system, peak):
        if peak.point.sites is None:
            raise NoMode
        return centre(system, peak)

    monkeypatch.setattr(engine, "_centre", fails_unless_corrected)
    assert_is_exact(gk.inla(FORMULA, data, family), truth)
    with pytest.raises(gk.ModelError, match="breaks down.*leave strategy= out"):
        gk.inla(FORMULA, data, family, strategy="gaussian")


@pytest.mark.parametrize("size", [1, 2, 4])
def test_groups_within_a_cluster_are_predicted_as_by_quadrature(size):
    """With all else known, each cluster is one integral."""
    rng, g = np.random.default_rng(6), np.arange(240) // 4
    y, groups = rng.binomial(1, special.expit(3 * rng.normal(size=60)[g] - 1)), np.arange(240) // size
    fit = gk.inla("y ~ 0 + f(g, initial=-log(9), fixed=TRUE)", {"y": y, "g": g}, "binomial", offset=np.full(240, -1))
    effects = np.linspace(-20, 20, 401)
    each = stats.bernoulli.pmf(y[:, None], special.expit(effects - 1))
    cavities = [
        stats.norm.pdf(effects, 0, 3) * each[(g == g[k]) & (groups != groups[k])].prod(axis=0) for k in range(240)
    ]
    found = fit.group_cv(groups)
    assert not found["flagged"].any()
    np.testing.assert_allclose(found["cpo"], np.sum(cavities * each, axis=1) / np.sum(cavities, axis=1), rtol=0.03)


def test_clusters_with_slopes_have_the_marginal_likelihood_of_quadrature(monkeypatch):
    """With all else known, each cluster is an integral in two dimensions."""
    rng, g, x = np.random.default_rng(7), np.arange(600) // 4, np.tile([-1.5, -0.5, 0.5, 1.5], 150)
    root = np.array([[2.5, 0], [0.3 * 0.8, 0.3 * 0.6]])
    effects = rng.normal(size=(150, 2)) @ root.T
    y = rng.binomial(1, special.expit(-2 + effects[g, 0] + effects[g, 1] * x))
    z = np.stack(np.meshgrid(np.linspace(-6, 6, 81), np.linspace(-6, 6, 25))).reshape(2, -1)
    each = stats.bernoulli.logpmf(y[:, None], special.expit(-2 + np.column_stack([np.ones(600), x]) @ root @ z))
    mass = special.log_softmax(-np.sum(z**2, axis=0) / 2)
    truth = special.logsumexp(each.reshape(150, 4, -1).sum(axis=1) + mass, axis=1).sum()
    call = {
        "formula": 'y ~ 0 + f(g, model="effects", of=x, initial=theta, fixed=c(TRUE, TRUE, TRUE))',
        "data": {"y": y, "g": g, "x": x},
        "offset": np.full(600, -2),
        "context": {"theta": [-2 * np.log(2.5), -2 * np.log(0.3), 2 * np.arctanh(0.8)]},
    }
    assert gk.inla(**call, family="binomial").mlik == pytest.approx(truth, abs=0.1)
    monkeypatch.setattr(slopes.Slopes, "of", lambda *arguments: None)
    assert abs(gk.inla(**call, family="binomial").mlik - truth) > 0.3
