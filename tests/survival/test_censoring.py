"""Censoring and late entry in the parametric families, and how a survival response is read."""

import numpy as np
import pandas as pd
import pytest

import gmrfkit as gk
from catalogue import LIKELIHOOD_CASES
from gradients import assert_gradient_is_exact, system_of

CASES = [case for case in LIKELIHOOD_CASES if case.name.endswith("surv")]
ETA, RNG = np.linspace(-1, 1, 48), np.random.default_rng(0)
DATA = pd.DataFrame(
    {"entry": RNG.uniform(0.1, 0.5, 48) * (np.arange(48) % 3 == 0), "event": np.arange(48) % 4, "x": ETA}
)
DATA = DATA.assign(time=DATA.entry + RNG.gamma(2, 0.3, 48), g=np.arange(48) % 5)
DATA = DATA.assign(time2=DATA.time + RNG.uniform(0.05, 1, 48)).set_axis(np.arange(48) + 100)
RESPONSE = "inla.surv(time, event, time2, entry)"


@pytest.fixture(params=CASES, ids=lambda case: f"{case.name}{case.options.get('variant', '')}")
def built(request):
    case = request.param
    system = system_of(f"{RESPONSE} ~ x + f(g)", DATA, case.name, control_family=case.control)
    return case, system, system.model.responses[0], np.array(case.theta, float)


def test_each_kind_of_censoring_equals_scipy(built):
    case, _, response, theta = built
    given, (time, time2, entry) = case.distribution(ETA, 1, *theta), DATA[["time", "time2", "entry"]].to_numpy().T
    each = [given.sf(time), given.pdf(time), given.cdf(time) - given.cdf(entry), given.sf(time) - given.sf(time2)]
    expected = np.log(np.choose(DATA.event.to_numpy(), each) / given.sf(entry))
    np.testing.assert_allclose(response.likelihood.log_density(response.data, ETA, theta), expected, atol=1e-9)
    ends = np.choose(DATA.event.to_numpy(), [np.inf, time, time, time2])
    below = 1 - given.sf(ends) / given.sf(entry)
    np.testing.assert_allclose(response.likelihood.cdf(response.data, ETA, theta), below, atol=1e-9)


@pytest.mark.parametrize("shift", [-12, -3, 0, 3, 12])
def test_derivatives_equal_finite_differences_also_in_the_tails(built, shift):
    _, _, response, theta = built
    above, here, below = (
        np.array(response.likelihood.derivatives(response.data, ETA + shift + step, theta)) for step in (1e-4, 0, -1e-4)
    )
    assert (np.abs(here[1:] - (above - below)[:3] / 2e-4) < 1e-5 * (1 + np.abs(here).max(axis=0))).all()


def test_gradient_equals_finite_differences(built):
    _, system, _, theta = built
    assert_gradient_is_exact(system, np.append(theta, 0.5)[system.model.free])


def test_every_way_to_give_the_response_gives_the_same_fit(tmp_path):
    expected = gk.inla(f"{RESPONSE} ~ x", DATA, "exponentialsurv").fixed
    shuffled = DATA.sample(frac=1, random_state=0)
    outside = gk.Surv(shuffled.time, shuffled.event, shuffled.time2, shuffled.entry)
    arrays = gk.Surv(*DATA[["time", "event", "time2", "entry"]].to_numpy().T)
    for formula, data in [
        ("Surv(time, truncation=entry, time2=time2, event=event) ~ .", DATA.drop(columns="g")),
        ("outside ~ x", DATA),
        ("S ~ x", {"S": arrays, "x": ETA}),
        ("Y ~ x", {"Y": [arrays], "x": ETA}),
    ]:
        fit = gk.inla(formula, data, "exponentialsurv", context={"outside": outside})
        fit.save(tmp_path / "fit")
        pd.testing.assert_frame_equal(gk.load(tmp_path / "fit").fixed, expected)


def test_rows_that_say_nothing_are_predicted():
    data = pd.DataFrame(
        {"t": [1, 2, 3, 4, np.nan, 0], "e": [1, 1, 3, 1, np.nan, 0], "end": [np.nan, 0, np.inf, 0, 0, 0]}
    )
    fit = gk.inla("inla.surv(t, e, end) ~ 1", data, "exponentialsurv")
    assert "4 observations: 3 events, 1 right-censored" in str(fit)
    assert fit.waic.pointwise.notna().tolist() == [True] * 4 + [False] * 2
    assert np.exp(fit.fixed.loc["Intercept", "mode"]) == pytest.approx(3 / 10, rel=0.03)


@pytest.mark.parametrize("family", ["weibullsurv", "coxph"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": -1.0}, "time is negative: -1 in row 107"),
        ({"event": 4}, "unknown event code: 4 in row 107"),
        ({"event": 0.5}, "unknown event code: 0.5 in row 107"),
        ({"event": np.nan}, "event is missing.* row 107"),
        ({"event": 3, "time2": 0.001}, "ends before it starts: 0.001 in row 107"),
        ({"event": 3, "time2": np.nan}, "has no end.* row 107"),
        ({"entry": 9.0}, "before the entry.* row 107"),
        ({"entry": -1.0}, "truncation is negative.* row 107"),
        ({"time": np.inf}, "infinite in row 107"),
    ],
)
def test_an_impossible_time_names_its_row(family, change, message):
    data = DATA.assign(event=DATA.event % 2).astype(float)
    data.loc[107, list(change)] = list(change.values())
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(f"{RESPONSE} ~ x", data, family)


@pytest.mark.parametrize(
    ("formula", "family", "more", "message"),
    [
        ("time ~ x", "weibullsurv", {}, r"needs a response like inla.surv"),
        ("inla.surv(time) ~ x", "weibull", {}, "needs a survival family"),
        ("inla.surv(0 * time) ~ x", "weibullsurv", {}, "must be above 0.*row 100"),
        ("inla.surv(time, subject=g) ~ x", "coxph", {}, "subject= is not implemented"),
        ("Surv(entry, time, event) ~ x", "coxph", {}, "truncation=start"),
        (f"{RESPONSE} ~ x", "coxph", {}, "not implemented for coxph.*row 102"),
        ("inla.surv(time) ~ x", "weibullsurv", {"control_hazard": {"n.intervals": 5}}, "is for family"),
        ("inla.surv(time) ~ x", "coxph", {"control_hazard": {"cutpoints": [0, 2, 1]}}, "each later"),
        ("inla.surv(time) ~ x", "coxph", {"control_hazard": {"cutpoints": [0.5, 9]}}, "before the first cutpoint"),
        ("inla.surv(time) ~ x", "coxph", {"control_hazard": {"model": "ar1"}}, "rw1"),
        ("inla.surv(time) ~ x", "coxph", {"control_hazard": {"intervals": 3}}, "n.intervals"),
        ("inla.surv(time) ~ x", "coxph", {"control_hazard": {"strata.name": "h"}}, "stratum is missing.*row 100"),
    ],
)
def test_bad_calls(formula, family, more, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(formula, DATA.assign(h=DATA.g.where(DATA.g > 0)), family, **more)


def test_the_coding_of_the_package_survival_gets_a_warning():
    with pytest.warns(gk.ConvergenceWarning, match="status == 2"):
        gk.inla("Surv(time, 1 + event %% 2) ~ x", DATA, "exponentialsurv")
