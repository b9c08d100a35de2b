"""Time as users hold it."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gmrfkit as gk

STEPS = np.array([0, 1, 2, 5, 6, 7, 8, 10, 11, 12, 13, 14])
Y = np.sin(STEPS) + STEPS / 5
AXES = {
    "years": np.arange(2001, 2030),
    "every five years": np.arange(1950, 2100, 5),
    "decimal months": np.round(1969 + np.arange(30) / 12, 3),
    "quarters as fractions": 1960 + np.arange(30) / 4,
    "days": pd.date_range("2020-02-20", periods=30),
    "days over a change of clocks": pd.date_range("2021-03-20", periods=30, tz="Europe/Oslo"),
    "hours over a change of clocks": pd.date_range("2021-10-30 20:00", periods=30, freq="h", tz="Europe/Oslo"),
    "weeks": pd.date_range("2020-01-05", periods=30, freq="W"),
    "month starts": pd.date_range("2019-11-01", periods=30, freq="MS"),
    "month ends": pd.date_range("2019-11-30", periods=30, freq="ME"),
    "quarter ends": pd.date_range("2019-12-31", periods=30, freq="QE"),
    "year starts": pd.date_range("1871-01-01", periods=30, freq="YS"),
    "periods": pd.period_range("2019Q3", periods=30, freq="Q"),
    "date objects": np.array([datetime.date(2020 + k // 12, k % 12 + 1, 15) for k in range(30)]),
    "ISO text": pd.period_range("2019-11", periods=30, freq="M").astype(str),
    "quarters as text": pd.period_range("2019Q3", periods=30, freq="Q").astype(str),
}
STEPWISE = [
    '"ar1", initial=c(0, 2), fixed=c(T, T)',
    '"seasonal", season.length=3, fixed=T',
    '"polynomial", order=2, W=0.1',
]
SPACED = [
    '"rw1", constr=F, initial=0, fixed=T',
    '"rw2", constr=F, initial=0, fixed=T',
    '"ou", fixed=c(T, T), initial=c(0, -1)',
]


def fit(model, times, y=Y):
    return gk.inla(f"y ~ f(t, model={model}) - 1", {"y": y, "t": times}, control_family={"initial": 1, "fixed": True})


@pytest.mark.parametrize("name", AXES)
def test_every_kind_of_time_counts_the_same_steps(name):
    axis = AXES[name]
    has_own_unit = name in ("every five years", "decimal months", "quarters as fractions")
    for model in STEPWISE + SPACED * (not has_own_unit):
        found, expected = fit(model, axis[STEPS][::-1], Y[::-1]), fit(model, STEPS)
        np.testing.assert_allclose(found.random["t"], expected.random["t"], atol=1e-9)
        np.testing.assert_allclose(
            found.predict({"t": axis[[3, 15, 20]]}), expected.predict({"t": [3, 15, 20]}), atol=1e-9
        )
    labels = fit(STEPWISE[0], axis[STEPS]).random["t"].index
    if isinstance(axis, pd.DatetimeIndex | pd.PeriodIndex) or "years" in name:
        assert list(labels) == list(axis[:15])


@pytest.mark.parametrize("model", STEPWISE + SPACED[::2])
def test_a_skipped_time_is_a_time_without_an_observation(model):
    whole = np.full(15, np.nan)
    whole[STEPS] = Y
    np.testing.assert_allclose(fit(model, STEPS).fitted, fit(model, np.arange(15), whole).fitted.iloc[STEPS], atol=1e-9)


def test_polars_dates():
    data = pl.DataFrame({"y": Y, "t": list(AXES["date objects"][STEPS])})
    found = gk.inla(f"y ~ f(t, model={STEPWISE[0]}) - 1", data, control_family={"initial": 1, "fixed": True})
    np.testing.assert_allclose(found.fitted, fit(STEPWISE[0], STEPS).fitted, atol=1e-9)


def test_listed_times_and_ordered_labels_are_one_step_apart():
    trading = pd.bdate_range("2024-01-01", periods=12)
    names = pd.Categorical(list("lkjihgfedcba"), list("lkjihgfedcba"))
    expected = fit(STEPWISE[0], np.arange(12)).fitted
    np.testing.assert_allclose(fit(STEPWISE[0] + ", values=t", trading).fitted, expected, atol=1e-9)
    np.testing.assert_allclose(fit(STEPWISE[0], names).fitted, expected, atol=1e-9)


def test_irregular_times_get_their_spacing_or_an_error():
    days = np.cumsum(np.random.default_rng(0).uniform(0.2, 3, 12))
    stamps = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    np.testing.assert_allclose(fit(SPACED[2], stamps).fitted, fit(SPACED[2], days).fitted, atol=1e-8)
    for times in (days, stamps):
        with pytest.raises(gk.ModelError, match=r'f\(t\): .*For irregular times use model="ou"'):
            fit(STEPWISE[0], times)
    with pytest.raises(gk.ModelError, match="pd.to_datetime"):
        fit(STEPWISE[0], [f"{day}/02/2020" for day in range(1, 13)])
    with pytest.raises(gk.ModelError, match="fall between"):
        fit(STEPWISE[0], AXES["month starts"][STEPS]).predict({"t": [pd.Timestamp("2022-01-15")]})
