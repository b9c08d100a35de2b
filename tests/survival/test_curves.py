"""`fit.survival`, and the curves of the data alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmrfkit as gk
from catalogue import LIKELIHOOD_CASES
from gmrfkit.likelihoods.censoring import Times
from gmrfkit.posterior.kaplan_meier import _turnbull, observed_survival

LUNG, TIMES = gk.datasets.load("lung"), np.array([0, 0.3, 1, 2])


def summary(values):
    return np.column_stack(
        [values.mean(axis=-1), values.std(axis=-1), *np.quantile(values, [0.025, 0.5, 0.975], axis=-1)]
    )


@pytest.mark.parametrize(
    "case", [case for case in LIKELIHOOD_CASES if case.name.endswith("surv")], ids=lambda case: case.name
)
def test_curves_and_medians_equal_quadrature_over_the_predictor(case):
    control = case.control | {"initial": list(case.theta), "fixed": [True] * len(case.theta)}
    fit = gk.inla("inla.surv(time, status) ~ female", LUNG, case.name, control_family=control)
    row = LUNG.index[LUNG.female == 1][0]
    given = case.distribution(fit.marginal("linear_predictor", row).ppf((np.arange(2000) + 0.5) / 2000), 1, *case.theta)
    for found, values in [
        (fit.survival({"female": [1]}, TIMES), given.sf(TIMES[:, None])),
        (fit.survival({"female": [1]}, [1, 2], start=0.5), given.sf([[1], [2]]) / given.sf(0.5)),
        (fit.survival({"female": [1]}, kind="median"), given.median()[None]),
        (fit.survival(by="female", times=TIMES).loc[1], given.sf(TIMES[:, None])),
    ]:
        expected = summary(values)
        assert (np.abs(found.iloc[:, :5].to_numpy() - expected) <= 0.2 * expected[:, 1:2] + 1e-12).all()


def test_a_new_level_widens_the_band_by_its_prior():
    formula = "inla.surv(time, status) ~ f(institution, initial=0, fixed=TRUE)"
    fit = gk.inla(formula, LUNG, "exponentialsurv")
    level = fit.fixed.iloc[0]
    expected = np.log(2) * np.exp(stats.norm(-level["mean"], np.hypot(level["sd"], 1)).ppf([0.025, 0.5, 0.975]))
    found = fit.survival({"institution": [-5]}, kind="median").iloc[0]
    np.testing.assert_allclose(found.iloc[2:5], expected, rtol=0.12)
    assert 0.05 < found["beyond"] < 0.2


def test_the_average_of_many_subjects_follows_kaplan_and_meier():
    rng = np.random.default_rng(0)
    x, entry = rng.normal(size=3000), rng.uniform(1, 1.01, 3000)
    data = {"x": x, "entry": entry, "t": entry + rng.exponential(np.exp(-x))}
    table = gk.inla("inla.surv(t, truncation=entry) ~ x", data, "exponentialsurv").survival(times=[1.2, 2, 4])
    np.testing.assert_allclose(table["mean"], table["kaplan_meier"], atol=0.02)


def test_kaplan_and_meier_equals_scipy_and_is_turnbulls_limit():
    lower, is_event = LUNG.time.to_numpy(), LUNG.status.to_numpy() == 1
    times, ones = Times(lower, np.where(is_event, lower, np.inf), 0 * lower), np.ones(len(lower))
    expected = stats.ecdf(stats.CensoredData.right_censored(lower, ~is_event)).sf.evaluate(lower)
    np.testing.assert_allclose(observed_survival(times, ones)(lower), expected)
    late = times._replace(entry=lower * np.tile([0, 0.6], 113))
    at_risk = [np.sum((late.entry < time) & (lower >= time)) for time in np.unique(lower[is_event])]
    by_hand = np.cumprod(1 - np.unique(lower[is_event], return_counts=True)[1] / np.array(at_risk))
    np.testing.assert_allclose(observed_survival(late, ones).values, by_hand)
    np.testing.assert_allclose(_turnbull(late, ones)(lower), observed_survival(late, ones)(lower), atol=1e-4)


def test_turnbulls_estimate_of_one_look_is_the_isotonic_share():
    """At times 1, 2 and 3, ten subjects each are looked at once. Of them 2, 6 and 4 have had the event."""
    look, has_had = np.repeat([1.0, 2, 3], 10), (np.arange(10) < np.array([[2], [6], [4]])).ravel()
    times = Times(np.where(has_had, 0, look), np.where(has_had, look, np.inf), np.zeros(30))
    np.testing.assert_allclose(observed_survival(times, np.ones(30))(np.array([1, 2, 3])), [0.8, 0.5, 0.5], atol=1e-4)


def test_the_plot_shows_the_table():
    plt = pytest.importorskip("matplotlib.pyplot")
    fit = gk.inla("inla.surv(time, status) ~ female", LUNG, "exponentialsurv")
    ax, table = fit.plot("survival", by="female", times=TIMES), fit.survival(by="female", times=TIMES)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table.loc[1, "mean"])
    assert ax.lines[3].get_ydata()[-1] == table.loc[1, "kaplan_meier"].iloc[-1]
    assert [text.get_text()[:8] for text in ax.get_legend().get_texts()] == [
        "female 0",
        "female 1",
        "Kaplan\N{EN DASH}M",
    ]
    assert "survival" in [one.get_ylabel() for one in fit.plot()]
    plt.close("all")


def test_bad_questions():
    fit = gk.inla("inla.surv(time, status) ~ age", LUNG, "exponentialsurv")
    for asked, message in [
        ({"times": [-1]}, "not negative"),
        ({"by": "age"}, "1 to 30 groups"),
        ({"by": "female"}, "Pass its values"),
        ({"newdata": pd.DataFrame({"age": [60]}), "by": LUNG.female}, "not both"),
        ({"times": [1], "kind": "median"}, "Leave it out"),
    ]:
        with pytest.raises(gk.ModelError, match=message):
            fit.survival(**asked)
    with pytest.raises(gk.ModelError, match="for a survival model"):
        gk.inla("time ~ age", LUNG).plot("survival")
