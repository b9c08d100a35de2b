"""Joint draws, linear combinations, ArviZ and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la

import dense
import gmrfkit as gk

MAP, AREA = dense.lattice(3, 3), np.tile(np.arange(1, 10), 2)
RNG = np.random.default_rng(4)
DATA = pd.DataFrame({"i": AREA, "x": RNG.normal(size=18), "y": RNG.normal(size=18) + AREA / 4})


def gaussian(**arguments):
    formula = 'y ~ x + f(i, model="besag", graph=MAP, initial=0, fixed=TRUE)'
    fit = gk.inla(formula, DATA, control_family={"hyper": dense.fixed(prec=0)}, **arguments)
    design = np.column_stack([np.ones(18), DATA["x"], dense.one_hot(AREA)])
    precision, sums = la.block_diag(0, 0.001, dense.laplacian(MAP)), np.array([[0.0, 0] + [1] * 9])
    return fit, design, *dense.gaussian_posterior(precision, design, DATA["y"].to_numpy(), 1.0, sums)[:2]


@pytest.fixture(scope="module")
def counts():
    formula = 'y ~ belt + f(year, model="rw1", prior="pc.prec") + f(month, model="iid", prior="pc.prec")'
    return gk.inla(formula, gk.datasets.load("vandrivers"), "poisson")


def test_draws_have_the_dense_covariance_and_keep_the_constraint(backend):
    fit, design, mean, covariance = gaussian(backend=backend)
    draws = fit.sample(40_000, seed=1)
    field = np.hstack([draws.fixed, draws.random["i"]])
    np.testing.assert_allclose(field.mean(axis=0), mean, atol=0.01)
    np.testing.assert_allclose(np.cov(field.T), covariance, atol=0.006)
    np.testing.assert_allclose(draws.random["i"].sum(axis=1), 0, atol=1e-10)
    np.testing.assert_allclose(draws.linear_predictor, field @ design.T, atol=1e-10)
    np.testing.assert_allclose(draws.response.var(), np.diag(design @ covariance @ design.T) + 1, rtol=0.03)


def test_draws_agree_with_the_reported_marginals(counts):
    draws = counts.sample(40_000, seed=2)
    tables = [(counts.fixed, draws.fixed), (counts.random["year"], draws.random["year"]), (counts.fitted, draws.fitted)]
    for table, drawn in tables:
        for level in (0.025, 0.5, 0.975):
            np.testing.assert_allclose((drawn.quantile(level) - table[f"q{level}"]) / table["sd"], 0, atol=0.07)
    for level in (0.025, 0.5, 0.975):
        np.testing.assert_allclose((draws.hyper < counts.hyper[f"q{level}"]).mean(), level, atol=0.01)
    spreads = np.log(draws.random["month"].std(axis=1))
    assert np.corrcoef(spreads, np.log(draws.hyper.iloc[:, 1]))[0, 1] < -0.6
    assert counts.sample(5, seed=3).response.equals(counts.sample(5, seed=3).response)


def test_linear_combinations_have_the_dense_variances():
    fit, design, mean, covariance = gaussian()
    table = fit.linear_combinations({"a": {"x": 2, "i": {1: 1, 9: -1}}, "b": {"linear_predictor": np.full(18, 1 / 18)}})
    dense.assert_moments(table, mean, covariance, np.array([[0, 2, 1, 0, 0, 0, 0, 0, 0, 0, -1], design.mean(axis=0)]))
    with pytest.raises(gk.ModelError, match="'a'.*10"):
        fit.linear_combinations({"a": {"i": {10: 1}}})


def test_arviz_summarises_and_compares(counts):
    arviz = pytest.importorskip("arviz")
    ours, other = counts.to_arviz(), gk.inla("y ~ 1", gk.datasets.load("vandrivers"), "poisson").to_arviz()
    assert arviz.summary(ours, ["belt"]).loc["belt", "mean"] == pytest.approx(
        counts.fixed.loc["belt", "mean"], abs=0.01
    )
    table = arviz.compare({"other": other, "ours": ours})
    assert table.index[0] == "ours"
    loo = arviz.loo(ours)
    assert loo["elpd_loo" if arviz.__version__ < "1" else "elpd"] == pytest.approx(
        np.log(counts.cpo["cpo"]).sum(), rel=0.002
    )


def test_plots_draw_the_fits_numbers_on_the_given_axes(counts):
    ax = plt.subplots()[1]
    assert counts.plot("year", ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), counts.random["year"]["mean"].reset_index())
    _, prior = counts.plot("belt").lines
    np.testing.assert_allclose(prior.get_ydata(), np.sqrt(0.001 / (2 * np.pi)), rtol=1e-3)
    assert len(counts.plot()) == 8
    with pytest.raises(gk.ModelError, match="year"):
        counts.plot("yaer")
