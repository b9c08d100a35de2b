"""Priors that overrule the data, their pull, and the priors that follow the data's scale."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dense
import gmrfkit as gk
from gmrfkit.formula.recipe import Recipe, Specification

SLOPES = 'y ~ x + f(g, model="iid2d", slopes=x{})'


def growth(unit=1.0):
    """Intercepts of sd 25 and slopes of sd 6, which are independent, and noise of sd 25."""
    rng, g, x = np.random.default_rng(0), np.arange(200) // 10, np.arange(200) % 10
    y = 250 + rng.normal(0, 25, 20)[g] + (10 + rng.normal(0, 6, 20)[g]) * x + rng.normal(0, 25, 200)
    return pd.DataFrame({"y": unit * y, "x": x, "g": g})


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ('f(g, prior="pc.prec")', r"the prior pc.prec\(1, 0.01\) decides g.prec .*pc.prec.*c\(80, 0.01\)"),
        ('f(g, prior="pc.prec", param=c(5, 0.01))', r"the prior pc.prec\(5, 0.01\) decides g.prec"),
        ("f(g, param=c(50, 5e6))", r"the prior loggamma\(50, 5e\+06\) decides g.prec"),
        ('f(g, model="iid2d", slopes=x)', r'the default prior wishart2d\(4, 1, 1, 0\) decides .*priors="scaled"'),
        ('f(g, model="iidkd", order=2, slopes=x)', r"the default prior wishartkd"),
    ],
)
def test_a_prior_that_overrules_the_data_is_named(term, named):
    with pytest.warns(gk.ConvergenceWarning) as said:
        fit = gk.inla(f"y ~ x + {term}", growth())
    assert len([one for one in said if "against the data" in str(one.message)]) == 1
    assert pd.Series(fit.diagnostics.warnings).str.contains(named).any()
    table = fit.sensitivity()
    assert [name[:2] for name in table.index[table["conflict"]]] == ["g."]


def test_the_sampler_says_so_too():
    with pytest.warns(gk.ConvergenceWarning, match=r"pc.prec\(5, 0.01\) decides g.prec"):
        fit = gk.mcmc('y ~ x + f(g, prior="pc.prec", param=c(5, 0.01))', growth(), seed=1, draws=500, warmup=300)
    assert fit.sensitivity().loc["g.prec", "conflict"]


def test_a_coefficients_prior_is_checked_whoever_set_it():
    with pytest.warns(gk.ConvergenceWarning, match=r"normal\(mean 0, prec 4\) decides x .* near 10"):
        gk.inla("y ~ x + f(g)", growth(), priors="scaled", control_fixed={"prec": 4})


def test_the_pull_is_the_change_under_a_power_of_the_prior():
    def fitted(power):
        shape = f"f(g, param=c({2 * power}, {1000 * power}))"
        return gk.inla(f"y ~ x + {shape}", growth(), priors="scaled", control_fixed={"prec": 0.05 * power})

    def means(fit):
        return np.array([fit.fixed.loc["x", "mean"], fit.marginal("g.prec").transform(np.log).mean])

    fit = fitted(1.0)
    sds = [fit.fixed.loc["x", "sd"], fit.marginal("g.prec").transform(np.log).sd]
    pulls = fit.sensitivity().loc[["x", "g.prec"], ["x", "g.prec"]].sum()
    np.testing.assert_allclose(pulls, (means(fitted(1.2)) - means(fitted(0.8))) / 0.4 / sds, rtol=0.05)


@pytest.mark.parametrize(
    "formula",
    [
        SLOPES.format(""),
        'y ~ 0 + factor(x) + f(g, model="iidkd", order=2, slopes=x)',
        'y ~ f(x, model="rw2") + f(g)',
        'y ~ f(x, model="ar1") + f(g, x)',
    ],
)
def test_scaled_priors_give_the_same_fit_in_any_unit(formula):
    small, large = (gk.inla(formula, growth(unit), priors="scaled") for unit in (1e-4, 1e3))
    gaps = (small.linear_predictor * 1e7 - large.linear_predictor).div(large.linear_predictor["sd"], axis=0)
    assert gaps.abs().max().max() < 0.1  # the design's axes turn with the unit of iidkd's hyperparameters


def test_scaled_priors_find_what_the_wishart_hides_and_leave_given_ones(tmp_path):
    fit = gk.inla(SLOPES.format(""), growth(), priors="scaled", control_family={"param": [1, 600]})
    for name, truth in (("g.sd1", 25), ("g.sd2", 6), ("g.cor", 0)):
        low, high = fit.marginal(name).ppf([0.025, 0.975])
        assert low < truth < high
    fit.save(tmp_path / "fit.gmrf")
    text = str(gk.load(tmp_path / "fit.gmrf").summary())
    assert text.count("pc.lkj(") == 3
    assert "loggamma(1, 600)" in text
    assert [line.get_label() for line in fit.plot("g.cor").lines] == ["posterior", "prior"]


def test_prior_draws_have_the_priors_moments():
    formula = 'y ~ x + f(g, prior="pc.prec", param=c(2, 0.05)) + f(t, model="rw1", initial=0, fixed=TRUE)'
    fixed = {"mean.intercept": 3, "prec.intercept": 4, "prec": 0.25}
    data, noise = growth().assign(t=lambda table: table["x"]), {"param": [5, 4]}
    draws = gk.prior_draws(formula, data, n=3000, seed=1, control_fixed=fixed, control_family=noise)
    for values, truth in (
        (draws.hyper["g.prec"] ** -0.5, stats.expon(scale=2 / np.log(20))),
        (draws.fixed["Intercept"], stats.norm(3, 0.5)),
        (draws.random["g"][0] * draws.hyper["g.prec"] ** 0.5, stats.norm()),
        (draws.random["t"][4] - draws.random["t"][0], stats.norm(0, 2)),
        (draws.response[7] - draws.linear_predictor[7], stats.t(10, scale=0.8**0.5)),
    ):
        assert stats.kstest(values, truth.cdf).pvalue > 0.005
        assert stats.kstest(1.2 * values, truth.cdf).pvalue < 0.005
    np.testing.assert_allclose(draws.random["t"].sum(axis=1), 0, atol=1e-9)


def test_prior_draws_say_what_is_flat():
    with pytest.warns(gk.ConvergenceWarning, match="flat in Intercept"):
        draws = gk.prior_draws("y ~ belt", gk.datasets.load("vandrivers"), "poisson", n=200, seed=1)
    assert draws.fixed["Intercept"].std() < 1e-9 < draws.fixed["belt"].std()
    with pytest.raises(gk.ModelError, match=r"g\.prec is flat"):
        gk.prior_draws('y ~ 0 + f(g, prior="flat")', growth())


@pytest.mark.parametrize("model", ['"iid2d"', '"iidkd", order=2'])
@pytest.mark.parametrize("prior", ['prior="pc.lkj", param=c(2, 3, 0.1, 1.5)', "param=c(5, 1, 2, 0.5)"])
def test_a_joint_priors_draws_follow_its_density(model, prior):
    """The mean over the draws of another density, over the prior's own, is 1."""
    owner = Recipe(Specification(f"y ~ f(g, model={model}, slopes=x, {prior})"), growth(), [{}]).model.owners["g"]
    draws = owner.hypers[0].prior.log_density.draw(4000, np.random.default_rng(1))
    inner = stats.multivariate_normal(np.median(draws, axis=0), np.diag(stats.iqr(draws, axis=0) / 3) ** 2)
    assert np.mean(np.exp(inner.logpdf(draws) - [owner.log_prior(one) for one in draws])) == pytest.approx(1, abs=0.1)


def test_an_rw2_on_uneven_values_warns_of_its_scale_and_can_have_the_true_one():
    x = np.append(np.linspace(0, 1, 40), [3, 6, 20])
    data, formula = {"x": x, "y": np.sin(x) + np.cos(40 * x)}, 'y ~ f(x, model="rw2", {}=TRUE, initial=0, fixed=TRUE)'
    with pytest.warns(gk.ConvergenceWarning, match="exact.scale=TRUE"):
        gk.inla(formula.format("scale.model"), data)
    walk = gk.inla(formula.format("exact.scale"), data)._model.components["x"]
    lengths, null = np.gradient(x), np.vander(x, 2)
    project = np.eye(len(x)) - null @ np.linalg.solve(null.T * lengths @ null, null.T * lengths)
    variances = np.diag(project @ np.linalg.pinv(walk.precision.matrix(np.ones(1)).toarray(), 1e-12) @ project.T)
    assert lengths @ np.log(variances) == pytest.approx(0, abs=1e-4)


def test_compare_doubts_waic_and_gives_no_probability_without_comparable_mliks():
    data = gk.datasets.load("epil").assign(row=np.arange(236))
    formulas = {"rows": "y ~ f(row)", "walk": 'y ~ f(period, model="rw2") + f(row)'}
    with pytest.warns(gk.ConvergenceWarning) as said:
        table = gk.compare(gk.inla_many(formulas, data, "poisson", priors="scaled"))
    assert any("waic is unreliable" in str(one.message) for one in said)
    assert table["probability"].isna().all()
    assert table["mlik"].notna().all()


@dense.needs_shared
def test_a_prior_that_only_moves_along_with_another_is_not_blamed():
    """Student's sd grows without limit as a wide prior lets its degrees of freedom fall to 2."""
    assert gk.inla("y ~ dist + climb", pd.read_csv(dense.SHARED / "data/mixed/hills.csv"), "T").diagnostics.ok
