"""What the plots on the response's scale draw, and that any plot's ticks can be read."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmrfkit as gk
from gmrfkit.posterior.sampled.empirical import marginal_of
from gmrfkit.reports.axes import tidy_ticks
from gmrfkit.reports.plots import _smooth

SLEEP = gk.datasets.load("sleepstudy")
VANS = gk.datasets.load("vandrivers").set_axis(pd.date_range("1969-01", periods=192, freq="MS")).assign(E=2.0)


@pytest.fixture(scope="module")
def sleep():
    return gk.inla("Reaction ~ Days + (Days | Subject)", SLEEP)


def curves(ax):
    return [line.get_ydata() for line in ax.lines if line.get_linestyle() != "None"]


def test_the_fit_has_a_line_for_each_subject_over_its_points(sleep):
    ax = sleep.plot("fit")
    np.testing.assert_allclose(np.concatenate(curves(ax)), sleep.fitted["mean"])
    np.testing.assert_allclose(np.concatenate([one.get_ydata() for one in ax.lines[::2]]), SLEEP.Reaction)
    assert ax.get_xlabel() == "Days"


def test_where_no_column_orders_the_fit_it_is_drawn_against_the_data():
    fit = gk.inla("y ~ lbase + lage + (1 | subject)", gk.datasets.load("epil"), "poisson")
    np.testing.assert_allclose(fit.plot("fit").lines[0].get_xdata(), fit.fitted["mean"])


def test_a_forecast_goes_on_from_the_fit_in_the_same_units():
    fit = gk.inla('y ~ f(time, model="rw1")', VANS, "poisson", E="E", priors="scaled")
    new = pd.DataFrame({"E": 4.0}, pd.date_range("1985-01", periods=12, freq="MS"))
    ax = fit.plot("forecast", newdata=new)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), VANS.y / 2)
    np.testing.assert_allclose(curves(ax)[1], fit.predict(new)["mean"])
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == fit.predict(new, "response")["q0.975"].max() / 4
    assert ax.get_ylabel() == "y / E"
    assert len(fit.plot("forecast", newdata=new.index).collections) == 2  # without E, no new observation


def test_an_effect_is_its_table(sleep):
    ax = sleep.plot("effect:Days", exclude="Subject")
    np.testing.assert_allclose(curves(ax)[0], sleep.effect("Days", exclude="Subject")["mean"])


def test_slopes_stand_beside_intercepts_and_sds_in_the_place_of_precisions(sleep):
    assert [ax.get_xlabel() for ax in sleep.plot("Subject").figure.axes] == ["Intercept", "Days"]
    labels = [ax.get_xlabel() for ax in sleep.plot()]
    assert labels[2:6] == list(sleep.scales.index)
    (x, prior), rate = sleep.plot("gaussian.sd").lines[1].get_data(), np.log(100) / 169
    np.testing.assert_allclose(prior, stats.expon.pdf(x, scale=1 / rate), rtol=1e-6)


@pytest.mark.parametrize("truth", [stats.norm(), stats.lognorm(0.6), stats.halfnorm(), stats.beta(8, 2)])
def test_the_density_of_draws_is_smooth_and_near_the_truth(truth):
    x = np.linspace(*truth.ppf([0.01, 0.99]), 200)
    density = _smooth(marginal_of(truth.rvs(4000, random_state=0)), x, True)
    np.testing.assert_allclose(
        density, truth.pdf(x), atol=0.12 * truth.pdf(x).max()
    )  # the draws' own error is about 4%
    assert np.abs(np.diff(density)).sum() < 1.1 * np.abs(np.diff(truth.pdf(x))).sum()


@pytest.mark.parametrize("apart", [1.5, 2.5, 6])
def test_smoothing_keeps_a_second_mode(apart):
    rng, x = np.random.default_rng(0), np.array([-apart, 0, apart])
    left, valley, right = _smooth(marginal_of(rng.normal(rng.choice([-apart, apart], 4000))), x, True)
    assert valley < 0.85 * min(left, right)


@pytest.mark.parametrize("width", [3.0, 4.0, 7.0])
@pytest.mark.parametrize(
    ("x", "scale"),
    [
        *(
            (pd.date_range("2019-03", periods=count, freq=step), "linear")
            for count in (9, 40, 400)
            for step in ("h", "D", "MS")
        ),
        *((np.array(ends), "log") for ends in [(2, 60), (0.004, 0.02), (3e4, 2e9), (1100, 1900)]),
        *((np.array(ends), "linear") for ends in [(0.00011, 0.00019), (21000, 98000), (-0.0125, 0.0125)]),
    ],
    ids=lambda value: value if isinstance(value, str) else f"{value[0]}-{value[-1]}",
)
def test_no_ticks_collide(x, scale, width):
    ax = plt.subplots(figsize=(width, 2.8), layout="constrained")[1]
    ax.plot(x, np.arange(len(x)))
    ax.set_xscale(scale) if scale == "log" else None
    tidy_ticks(ax)
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    shown = [one for one in ax.get_xticklabels(which="both") if one.get_text() and low <= one.get_position()[0] <= high]
    assert len(shown) >= 2
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.combinations(shown, 2))


@pytest.mark.parametrize(
    ("what", "options", "words"),
    [
        ("forecast", {}, "as newdata="),
        ("forecast", {"newdata": {"Days": [10, 10], "Subject": 308}}, "several rows at one Days"),
        ("fit", {"x": "days"}, "Days"),
        ("fit", {"colour": 1}, "unknown argument"),
        ("effect:Day", {}, "Days"),
        ("Days", {"by": "Subject"}, "no argument of"),
    ],
)
def test_a_fault_is_named_and_leaves_no_figure(sleep, what, options, words):
    with pytest.raises(gk.ModelError, match=words):
        sleep.plot(what, **options)
    assert not plt.get_fignums()
