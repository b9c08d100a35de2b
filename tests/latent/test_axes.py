"""Uneven dates, coded times and factors along a line: rows 50 to 52 of pitfalls.md."""

import numpy as np
import pandas as pd
import pytest

import gmrfkit as gk
from gmrfkit.inputs.natural_order import natural_order

N = 40
MONTHS, WEEKS = pd.date_range("2019-05-01", periods=N, freq="MS"), pd.date_range("2020-09-07", periods=N, freq="7D")
JITTER = np.random.default_rng(0).integers(0, 1000, N)
UNEVEN = {
    "last trading days": pd.date_range("2019-05-01", periods=N, freq="BME"),
    "first trading days": pd.date_range("2019-05-01", periods=N, freq="BMS", tz="America/New_York"),
    "the 30th": pd.DatetimeIndex([pd.Timestamp("2019-05-30") + pd.DateOffset(months=k) for k in range(N)]),
    "third Fridays": pd.date_range("2019-05-01", periods=N, freq="WOM-3FRI"),
    "round the turn of the month": MONTHS + pd.to_timedelta(JITTER % 5 - 2, "D"),
    "quarters' last trading days": pd.date_range("2010-01-01", periods=N, freq="BQE"),
    "years' last trading days": pd.date_range("1980-01-01", periods=N, freq="BYE"),
    "a week's day moved": WEEKS.where(np.arange(N) != 15, WEEKS - pd.Timedelta(days=1)),
    "ten days, one moved": pd.Timestamp("2020-01-01") + pd.to_timedelta(10 * np.arange(N) + (np.arange(N) == 4), "D"),
    "days at changing hours": pd.date_range("2020-01-01 08:00", periods=N) + pd.to_timedelta(JITTER % 180, "min"),
    "as text": pd.date_range("2019-05-01", periods=N, freq="BME").strftime("%d.%m.%Y"),
    "months as 202403": MONTHS.year * 100 + MONTHS.month,
    "months as '202403'": MONTHS.strftime("%Y%m"),
    "days as 20240315": pd.date_range("2023-12-10", periods=N).strftime("%Y%m%d").astype(int),
    "weeks as 202053": WEEKS.strftime("%G%V").astype(int),
    "quarters as 20241": pd.period_range("2010Q2", periods=N, freq="Q").strftime("%Y%q").astype(int),
}
MODELS = ['"harmonic", period=12, W=0.01', '"ar1", fixed=c(T, T), initial=c(0, 2)', '"rw2", constr=F, fixed=T']
SEEN = np.delete(np.arange(34), [7, 20])


def fit(model, times, y=None, index="t"):
    y = np.sin(np.arange(len(times))) if y is None else y
    return gk.inla(
        f"y ~ f({index}, model={model}) - 1", {"y": y, "t": times}, control_family={"initial": 1, "fixed": True}
    )


@pytest.mark.parametrize("name", UNEVEN)
def test_one_step_a_period(name):
    times, ahead = UNEVEN[name], [33, 7, 36, 39]
    for model in MODELS:
        found, expected = fit(model, times[SEEN]), fit(model, SEEN)
        np.testing.assert_allclose(found.random["t"], expected.random["t"], atol=1e-8)
        np.testing.assert_allclose(found.predict({"t": times[ahead]}), expected.predict({"t": ahead}), atol=1e-7)
    if times.dtype.kind in "Mi":
        assert list(found.random["t"].index) == list(times[SEEN])


def test_any_day_of_its_month_is_that_month_where_steps_are_equal():
    times = MONTHS + pd.to_timedelta(JITTER % 28, "D")
    np.testing.assert_allclose(fit(MODELS[0], times).fitted, fit(MODELS[0], np.arange(N)).fitted, atol=1e-8)
    days = (times - times[0]).days
    np.testing.assert_allclose(fit(MODELS[2], times).fitted, fit(MODELS[2], days).fitted, atol=1e-6)


def test_ou_keeps_the_spacing_of_dates():
    times, model = UNEVEN["a week's day moved"], '"ou", fixed=c(T, T), initial=c(0, -2)'
    np.testing.assert_allclose(fit(model, times).fitted, fit(model, (times - times[0]).days).fitted, atol=1e-8)


def test_a_date_between_periods():
    times = UNEVEN["last trading days"]
    between = {"t": [times[3], times[3] + pd.Timedelta(days=15), times[4]]}
    with pytest.raises(gk.ModelError, match="between its steps"):
        fit(MODELS[0], times).predict(between)
    means = fit(MODELS[2], times).predict(between)["mean"]
    assert means[1] == pytest.approx((means[0] + means[2]) / 2, abs=0.01)


def test_a_grid_that_is_mostly_empty_is_said_and_the_advice_holds():
    times = np.array([0, 7, 14, 30, 60, 90])
    with pytest.warns(gk.ConvergenceWarning, match=r"6 times, but takes 91 steps.*values=sort\(unique\(t\)\)"):
        sparse = fit(MODELS[1], times)
    np.testing.assert_allclose(fit(MODELS[1] + ", values=0:90", times).fitted, sparse.fitted)
    closed = fit(MODELS[1] + ", values=sort(unique(t))", times)
    np.testing.assert_allclose(closed.fitted, fit(MODELS[1], np.arange(6)).fitted)


def test_working_days_and_levels_out_of_their_natural_order_are_said():
    with pytest.warns(gk.ConvergenceWarning, match="none at weekends"):
        fit(MODELS[0], pd.bdate_range("2024-01-01", periods=30))
    with pytest.warns(gk.ConvergenceWarning, match="and not as '0-4', '5-9', '10-14'"):
        fit(MODELS[2], pd.Categorical(["5-9", "0-4", "10-14"], ["5-9", "0-4", "10-14"]))


def test_a_week_that_the_calendar_lacks_is_named():
    with pytest.raises(gk.ModelError, match="201453 is no week.*row 2"):
        fit(MODELS[1], [201451, 201452, 201453, 201501])


@pytest.mark.parametrize("held", [pd.Categorical, lambda years: list(map(str, years))], ids=["factor", "text"])
def test_levels_stand_at_one_two_three(held):
    years, expected = np.arange(985, 1015, 5), fit(MODELS[2], np.arange(6))
    even = fit(MODELS[2], held(years))
    np.testing.assert_allclose(even.predict({"t": [990, 1020]}), expected.predict({"t": [1, 7]}), atol=1e-8)
    with pytest.warns(gk.ConvergenceWarning, match="one step apart, as in R-INLA"):
        uneven = fit(MODELS[2], held([5, 8, 9, 10, 20, 100]))
    np.testing.assert_allclose(uneven.fitted, expected.fitted, atol=1e-8)
    spaced = fit(MODELS[2], held([5, 8, 9, 10, 20, 100]), index="as.numeric(as.character(t))")
    np.testing.assert_allclose(spaced.fitted, fit(MODELS[2], [5, 8, 9, 10, 20, 100]).fitted, atol=1e-8)


@pytest.mark.parametrize(
    "labels",
    [
        ["0-4", "5-9", "10-14", "85+"],
        ["<1", "1-4", "5 - 9", "10 and over"],
        ["under 5 years", "5 to 14 years", "15 years or more"],
        ["(-inf, -2.5]", "(-2.5, 0]", "(0, 10]", "(10, inf]"],
        ["week 1", "week 2", "week 10"],
        ["Q3 2019", "Q4 2019", "Q1 2020"],
        ["2019-W52", "2020-W1", "2020-W10"],
        ["Jan", "Feb", "March", "April"],
        ["Mon", "Tue", "Sun"],
        ["13/01/2020", "13/02/2020", "13/03/2020"],
    ],
)
def test_an_unordered_category_has_its_natural_order(labels):
    expected = fit(MODELS[2], np.arange(len(labels))).fitted
    np.testing.assert_allclose(fit(MODELS[2], pd.Categorical(labels)).fitted, expected, atol=1e-8)
    np.testing.assert_allclose(fit(MODELS[2], labels, index="factor(t)").fitted, expected, atol=1e-8)


@pytest.mark.parametrize(
    "labels", [["low", "mid", "high"], ["S", "M", "L"], ["5 days", "2 weeks", "1 month"], ["0-9", "5-14", "x"]]
)
def test_a_category_without_an_order_is_refused_and_the_advice_holds(labels):
    assert natural_order(labels) is None
    with pytest.raises(gk.ModelError, match="levels=c"):
        fit(MODELS[2], pd.Categorical(labels))
    listed = fit(MODELS[2], pd.Categorical(labels), index=f"factor(t, levels=c({str(labels)[1:-1]}))")
    np.testing.assert_allclose(listed.fitted, fit(MODELS[2], [1, 2, 3]).fitted, atol=1e-8)
