"""DIC, WAIC, CPO, PIT and the leave-group-out scores, against dense algebra, draws and real refits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dense
import gmrfkit as gk
from catalogue import LIKELIHOOD_CASES
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.model.plugins import Plugin

RNG = np.random.default_rng(2)
TIME = np.repeat(np.arange(1, 13), 3)
DATA = pd.DataFrame(
    {"t": TIME, "y": np.sin(TIME / 2) + RNG.normal(0, 0.5, 36), "k": RNG.poisson(np.exp(1.5 + np.sin(TIME / 2)))}
)
WALK = ' ~ f(t, model="rw1", hyper=dense.pc())'
COVARIANCE = dense.one_hot(TIME) @ np.linalg.inv(dense.ar1(12, np.tanh(1))) @ dense.one_hot(TIME).T
KNOWN = 'y ~ -1 + f(t, model="ar1", hyper=dense.fixed(prec=0, rho=2))'


def known():
    return gk.inla(KNOWN, DATA, control_family={"hyper": dense.fixed(prec=np.log(4))})


def given_the_rest(row, left_out):
    rest, whole = np.setdiff1d(np.arange(36), left_out), COVARIANCE + np.eye(36) / 4
    gain = np.linalg.solve(whole[np.ix_(rest, rest)], whole[rest, row])
    return stats.norm(gain @ DATA["y"][rest], np.sqrt(whole[row, row] - gain @ whole[rest, row]))


def test_a_gaussian_model_has_the_closed_forms():
    fit, y = known(), DATA["y"].to_numpy()
    hat = COVARIANCE @ np.linalg.inv(COVARIANCE + np.eye(36) / 4)
    mean, variance = hat @ y, hat.diagonal() / 4
    assert fit.dic.p_eff == pytest.approx(np.trace(hat))
    assert fit.dic.value == pytest.approx(2 * np.trace(hat) - 2 * stats.norm.logpdf(y, mean, 0.5).sum())
    penalty = np.sum(8 * variance**2 + 16 * variance * (y - mean) ** 2)
    assert fit.waic.value == pytest.approx(
        2 * penalty - 2 * stats.norm.logpdf(y, mean, np.sqrt(variance + 0.25)).sum(), abs=1e-3
    )
    alone = [given_the_rest(row, [row]) for row in range(36)]
    np.testing.assert_allclose(fit.cpo["cpo"], [d.pdf(value) for d, value in zip(alone, y, strict=True)], rtol=1e-6)
    np.testing.assert_allclose(fit.cpo["pit"], [d.cdf(value) for d, value in zip(alone, y, strict=True)], atol=1e-4)


def test_groups_by_label_by_list_and_by_correlation_are_exact_in_a_gaussian_model():
    fit, groups = known(), [np.flatnonzero(time == TIME) for time in TIME]
    expected = [given_the_rest(row, groups[row]).pdf(DATA["y"][row]) for row in range(36)]
    for table in (fit.group_cv("t"), fit.group_cv(groups), fit.group_cv(levels=1)):
        np.testing.assert_allclose(table["cpo"], expected, rtol=1e-6)
        assert set(table["size"]) == {3}


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("k", "poisson")])
def test_scores_equal_ratios_of_the_marginal_likelihoods_of_real_refits(response, family):
    def mlik(without):
        return gk.inla(response + WALK, DATA.assign(**{response: DATA[response].mask(without)}), family).mlik

    fit, rows = gk.inla(response + WALK, DATA, family), np.arange(36)
    alone, grouped, refitted = fit.cpo["cpo"], fit.group_cv("t")["cpo"], fit.refit_cpo([0, 7, 20, 35])["cpo"]
    for row in (0, 7, 20, 35):
        group = TIME[row] == TIME
        assert np.log([alone[row], refitted[row]]) == pytest.approx([fit.mlik - mlik(rows == row)] * 2, abs=0.05)
        assert np.log(grouped[row]) == pytest.approx(mlik(group & (rows != row)) - mlik(group), abs=0.06)


@dense.needs_shared
def test_cpo_equals_refits_where_each_row_has_an_effect_of_its_own():
    folder = dense.SHARED / "data"
    data = pd.read_csv(next(folder.rglob("scotland.csv")))
    graph = gk.read_graph(next(folder.rglob("scotland.graph")))
    formula = 'Counts ~ I(X / 10) + f(Region, model="bym", graph=g, scale.model=scaled)'
    with pytest.warns(gk.ConvergenceWarning, match="islands"):
        flat = gk.inla(formula, data, "poisson", E="E", context={"g": graph, "scaled": False}).cpo
    assert list(flat.index[flat["flagged"]]) == list(flat.index[flat["cpo"].isna()]) == [5, 7, 10]
    fit = gk.inla(formula, data, "poisson", E="E", context={"g": graph, "scaled": True})
    quick, alone = fit.cpo, fit.group_cv(np.arange(56))
    exact = fit.refit_cpo("all")
    assert np.log(quick["cpo"]).sum() == pytest.approx(np.log(exact["cpo"]).sum(), abs=0.1)
    np.testing.assert_allclose(np.log(quick["cpo"] / exact["cpo"])[~quick["flagged"]], 0, atol=0.02)
    np.testing.assert_allclose(quick["pit"], exact["pit"], atol=0.02)
    np.testing.assert_allclose(alone["cpo"], quick["cpo"], rtol=0.02)


# The common data do not suit these, so theirs are drawn from themselves, at hyperparameters that their priors expect.
DRAWN = {"bernoulli": (), "pom": (-0.7, -0.3, -0.5), "gev": (-2.0, 0.1), "tweedie": (0.0, 0.0)}
DRAWN |= {"loglogistic": (0.0,), "loglogisticsurv": (0.0,)}


@pytest.mark.filterwarnings("ignore:.* is at its edge")
@pytest.mark.parametrize(
    "family", [name for name, kind in LIKELIHOODS.items() if not (issubclass(kind, Plugin) or kind.has_baseline)]
)
def test_every_likelihood_agrees_with_draws_and_refits(family):
    """But for `coxph`, whose subjects are held against the sampler and against refits in its own tests."""
    rng = np.random.default_rng(3)
    x, counts = rng.normal(size=150), LIKELIHOODS[family].is_discrete
    share = rng.beta(4 * np.exp(0.4 * x), 6)
    data = {"x": x, "y": rng.binomial(12, share) * (rng.random(150) > 0.1) if counts else share}
    if family == "T":
        data["y"] = x + rng.standard_t(5, 150)
    if (case := next((case for case in LIKELIHOOD_CASES if case.name == family), None)) and family in DRAWN:
        data["y"] = case.likelihood().sample(np.ones(150), 0.4 * x, np.array(DRAWN[family]), rng)
    trials = 12 if LIKELIHOODS[family].size_argument == "Ntrials" and family != "bernoulli" else None
    response = "inla.surv(y, seen)" if LIKELIHOODS[family].is_survival else "y"
    fit = gk.inla(f"{response} ~ x", data | {"seen": rng.random(150) < 0.8}, family, Ntrials=trials)
    each = fit.sample(4000, seed=1).log_likelihood
    assert fit.waic.value == pytest.approx(2 * (each.var() - np.log(np.exp(each).mean())).sum(), abs=0.6)
    assert fit.dic.value - fit.dic.p_eff == pytest.approx(-2 * each.mean().sum(), abs=0.4)
    quick, exact = fit.cpo[:2], fit.refit_cpo([0, 1])[:2]
    np.testing.assert_allclose(quick["cpo"], exact["cpo"], rtol=0.02)
    np.testing.assert_allclose(quick["pit"], exact["pit"], atol=0.005)


def test_an_outlier_that_moves_the_hyperparameters_is_flagged_and_refitted():
    data = DATA.assign(y=DATA["y"] + 8 * (DATA.index == 5))
    fit = gk.inla("y ~ t", data)
    assert list(np.flatnonzero(fit.cpo["flagged"])) == [5]
    exact = fit.mlik - gk.inla("y ~ t", data.drop(index=5)).mlik
    assert np.log(fit.refit_cpo().loc[5, "cpo"]) == pytest.approx(exact, abs=0.3)
    assert not fit.cpo["flagged"].any()


def test_far_outliers_among_counts_are_flagged_or_near_their_refits():
    fit = gk.inla(
        'y ~ lbase + f(subject, model="iid2d", slopes=period)', gk.datasets.load("epil"), "poisson", priors="scaled"
    )
    quick = fit.cpo.nsmallest(10, "cpo")
    errors = np.log(quick["cpo"] / fit.refit_cpo(quick.index)["cpo"][quick.index]).abs()
    assert errors[~quick["flagged"]].le(0.2).all()
    assert errors.max() > 0.5
    assert not fit.cpo["flagged"].sum() > 10


def test_a_dic_with_a_negative_penalty_is_warned_of():
    y = np.cumsum(np.random.default_rng(0).normal(size=60)) + np.random.default_rng(1).normal(size=60)
    data, noise = {"y": y, "t": np.arange(60)}, {"prior": "pc.prec"}
    fit = gk.inla('y ~ f(t, model="rw1", prior="pc.prec")', data, control_family=noise)
    with pytest.warns(gk.ConvergenceWarning, match="negative effective number"):
        assert fit.dic.p_eff < 0
    with pytest.warns(gk.ConvergenceWarning, match="'a': waic"), pytest.warns(match="'a': dic has a negative"):
        gk.compare({"a": fit})


def test_faked_observations_are_not_data():
    y, steps, gap = DATA["y"].to_numpy(), np.arange(1.0, 37), np.full(36, np.nan)
    data = {
        "Y": np.column_stack([np.r_[y, gap[1:]], np.r_[gap, np.zeros(35)]]),
        "i": np.r_[steps, steps[1:]],
        "j": np.r_[gap, steps[:-1]],
        "minus": np.r_[gap, -np.ones(35)],
        "w": np.r_[gap, steps[1:]],
    }
    noise = {"hyper": dense.fixed(prec=1)}
    faked = gk.inla(
        """Y ~ f(i, model="iid", initial=-10, fixed=TRUE) + f(j, minus, copy="i")
        + f(w, model="iid", initial=2, fixed=TRUE) - 1""",
        data,
        ["gaussian"] * 2,
        control_family=[noise, {"hyper": dense.fixed(prec=10)}],
    )
    plain = gk.inla('y ~ f(steps, model="rw1", initial=2, fixed=TRUE)', DATA, control_family=noise)
    assert [faked.dic.value, faked.waic.value] == pytest.approx([plain.dic.value, plain.waic.value], abs=0.05)
    assert faked.cpo["cpo"].notna().sum() == 36


def test_criteria_by_likelihood_are_those_of_separate_fits():
    gap = np.full(36, np.nan)
    data = {"Y": np.column_stack([np.r_[DATA["y"], gap], np.r_[gap, DATA["k"]]]), "a": [1] * 36 + [0] * 36}
    both = gk.inla("Y ~ a", data, ["gaussian", "poisson"])
    apart = [gk.inla("y ~ 1", DATA).dic.value, gk.inla("k ~ 1", DATA, "poisson").dic.value]
    assert both.dic.by_likelihood["value"].tolist() == pytest.approx(apart, abs=0.02)
