import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import trapezoid

import gmrfkit as gk
from gmrfkit.likelihoods.links import LINKS
from gmrfkit.posterior.approximate.mixtures import Mixtures

COLUMNS = ["mean", "sd", "q0.025", "q0.5", "q0.975", "mode"]


@pytest.fixture(scope="module")
def fit():
    data = gk.datasets.load("epil").assign(subject=lambda d: "<p" + d.subject.astype(str))
    data.index = data.index * 10
    data.loc[30, "y"] = np.nan
    return gk.inla("y ~ lbase + I(1e7 * V4) + f(subject)", data, "poisson")


def test_tables_have_one_face(fit):
    for table in (fit.fixed, fit.hyper, fit.random["subject"], fit.linear_predictor, fit.fitted):
        assert list(table.columns) == COLUMNS
        assert np.isfinite(table.to_numpy()).all()
    assert list(fit.hyper.index) == ["subject.prec"]
    assert list(fit.fitted.index[:2]) == [0, 10]
    assert fit.fitted.loc[30, "q0.5"] == pytest.approx(math.exp(fit.linear_predictor.loc[30, "q0.5"]))


@pytest.mark.parametrize(
    ("name", "row"),
    [
        (("lbase",), lambda fit: fit.fixed.loc["lbase"]),
        (("subject.prec",), lambda fit: fit.hyper.iloc[0]),
        (("subject", "<p58"), lambda fit: fit.random["subject"].loc["<p58"]),
        (("linear_predictor[2300]",), lambda fit: fit.linear_predictor.loc[2300]),
        (("fitted", 2300), lambda fit: fit.fitted.loc[2300]),
    ],
)
def test_a_marginal_agrees_with_its_table(fit, name, row):
    marginal, expected = fit.marginal(*name), row(fit)
    found = [marginal.expect(), marginal.sd, *marginal.ppf([0.025, 0.5, 0.975]), marginal.mode]
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected["sd"])
    assert trapezoid(marginal.pdf(marginal.x), marginal.x) == pytest.approx(1, abs=1e-3)
    assert marginal.cdf(marginal.ppf(0.3)) == pytest.approx(0.3)


def test_a_marginal_of_a_known_density():
    normal = gk.inla("y ~ 1", {"y": [1.0, 2, 3, 2]}, control_family={"initial": 0, "fixed": True}).marginal("Intercept")
    exact, marginal = stats.lognorm(0.5, scale=math.exp(2)), normal.transform(math.exp)
    np.testing.assert_allclose(marginal.pdf([3, 8, 20]), exact.pdf([3, 8, 20]), rtol=1e-4)
    np.testing.assert_allclose(marginal.ppf([0.001, 0.4, 0.99]), exact.ppf([0.001, 0.4, 0.99]), rtol=1e-4)
    assert marginal.expect(np.square) == pytest.approx(exact.moment(2), rel=1e-6)
    low, high = marginal.hpd(0.9)
    assert exact.cdf(high) - exact.cdf(low) == pytest.approx(0.9, abs=1e-4)
    assert exact.pdf(low) == pytest.approx(exact.pdf(high), rel=0.01)
    assert stats.kstest(marginal.rvs(5000, seed=1), exact.cdf).pvalue > 0.01
    assert normal.transform(lambda x: -x).ppf(0.025) == pytest.approx(-2 - 0.5 * 1.959964, abs=1e-4)
    with pytest.raises(ValueError, match="monotone"):
        normal.transform(lambda x: (x - 2) ** 2)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("skew", [0, 0.8])
def test_tables_of_wild_mixtures_equal_their_tabulated_densities(link, skew):
    rng = np.random.default_rng(0)
    means, sds = rng.normal(0, 0.3, (6, 50)), 0.3 * np.exp(rng.normal(0, 0.5, (6, 50)))
    mixtures = Mixtures(rng.dirichlet(np.ones(6)), means, sds, rng.uniform(-skew, 0, (1, 50)))
    table = mixtures.table(LINKS[link])
    for column, row in enumerate(table):
        np.testing.assert_allclose(
            mixtures.marginal(column).transform(LINKS[link].inverse)._row()[:5], row[:5], atol=2e-3 * row[1]
        )


def test_unknown_names_get_the_nearest(fit):
    with pytest.raises(gk.ModelError, match="Did you mean 'subject.prec'"):
        fit.marginal("subject.prc")
    with pytest.raises(gk.ModelError, match="no row labelled 'p0'"):
        fit.marginal("subject", "p0")
    with pytest.raises(KeyError, match="Did you mean 'subject'"):
        fit.random["subjet"]


def test_the_summary_shows_priors_and_small_numbers(fit):
    text = fit.summary()
    assert "loggamma(1, 5e-05)" in text
    assert "e-08" in text
    assert "1 rows without an observation" in text
    assert max(map(len, text.splitlines())) <= 100
    assert repr(fit) == repr(text) == str(text)


def test_html_is_escaped():
    page = gk.inla("y ~ g", {"y": [1, 2, 3, 4], "g": ["<a>", "<b>"] * 2}, "poisson")._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_a_fit_pickles(fit):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).random["subject"], fit.random["subject"])
