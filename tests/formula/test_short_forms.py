"""lme4's terms, `s()`, `cbind`, `bernoulli` and an index of dates: against lme4, mgcv, and their `f()` forms."""

import time

import numpy as np
import pandas as pd
import pytest

import gmrfkit as gk
from warned import said

SLEEP, HERDS, CRASH = map(gk.datasets.load, ("sleepstudy", "cbpp", "mcycle"))
RNG, ROWS = np.random.default_rng(0), 360
D = pd.DataFrame({"a": RNG.integers(12, size=ROWS), "b": RNG.integers(5, size=ROWS), "kind": list("pqr") * 120})
D = D.assign(x=RNG.normal(size=ROWS), z=RNG.normal(size=ROWS), week=RNG.integers(1, 53, ROWS))
D = D.assign(ab=5 * D.a + D.b, q=1.0 * (D.kind == "q"), r=1.0 * (D.kind == "r"))
EFFECTS = RNG.normal(size=(5, 60))
D["y"] = (
    EFFECTS[0, D.a] + EFFECTS[1, D.ab] + D.x * (1 + EFFECTS[2, D.a]) + D.z * EFFECTS[3, D.a] + D.q * EFFECTS[4, D.a]
)
D["y"] += 2 * np.sin(D.week / 52 * 2 * np.pi + D.q) + RNG.normal(size=ROWS)
QUANTILES = ["q0.025", "q0.5", "q0.975"]


def assert_alike(first, second, tolerance=0.02):
    """In units of a posterior sd."""
    assert first.shape[0] == second.shape[0]
    gaps = (first[["mean", "sd"]].to_numpy() - second[["mean", "sd"]].to_numpy()) / second[["sd"]].to_numpy()
    assert np.abs(gaps).max() < tolerance


def test_the_sleep_study_gives_lme4s_answer():
    fit = gk.inla("Reaction ~ Days + (Days | Subject)", SLEEP)
    np.testing.assert_allclose(fit.fixed["mean"], [251.405, 10.467], rtol=1e-3)
    assert fit.fixed.loc["Days", "sd"] == pytest.approx(1.546, rel=0.1)
    noise, intercept, slope, correlation = (row for _, row in fit.scales.iterrows())
    np.testing.assert_allclose([noise["q0.5"], intercept["q0.5"], slope["q0.5"]], [25.59, 24.74, 5.92], rtol=0.05)
    assert correlation.name == "Subject.cor[Intercept,Days]"
    assert correlation["q0.025"] < -0.3 < 0.066 < 0.4 < correlation["q0.975"]
    assert "Subject.sd[Days]" in fit.summary()


def test_the_herds_give_lme4s_answer():
    fit = gk.inla("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", HERDS, "binomial")
    assert fit.scales.loc["herd.sd", "q0.5"] == pytest.approx(0.642, rel=0.1)
    np.testing.assert_allclose(fit.fixed["mean"], [-1.398, -0.992, -1.128, -1.580], atol=0.06)


def test_the_motorcycle_lies_within_mgcvs_bands():
    found = gk.inla("accel ~ s(times)", CRASH).predict({"times": [10, 20, 30, 40]})
    np.testing.assert_allclose(found["mean"], [-1, -113, 29, 4], atol=3)
    np.testing.assert_allclose(1.96 * found["sd"], 14, rtol=0.2)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize(
    ("formula", "data", "family", "column"),
    [
        *(("Reaction ~ Days + (Days | Subject)", SLEEP, "gaussian", name) for name in ("Reaction", "Days")),
        *(("accel ~ s(times)", CRASH, "gaussian", name) for name in ("accel", "times")),
        *(("y ~ x + s(week, by=z) + (x || a)", D, "gaussian", name) for name in ("y", "x", "z")),
        ("cbind(incidence, size - incidence) ~ period + (period | herd)", HERDS, "binomial", "period"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_change_of_units_scales_the_results_and_no_more(formula, data, family, column, factor):
    first, second = (gk.inla(formula, one, family) for one in (data, data.assign(**{column: factor * data[column]})))
    of_response = factor if formula.startswith(f"{column} ~") else 1
    assert_alike(second.fitted / of_response, first.fitted, 0.03)
    np.testing.assert_allclose(
        second.fixed["mean"] / second.fixed["sd"], first.fixed["mean"] / first.fixed["sd"], atol=0.02, rtol=0.005
    )
    ratios = second.scales["q0.975"] / first.scales["q0.975"]
    for name, ratio in ratios.items():
        is_per_unit = ".sd" in name and (f"[{column}]" in name or f":{column}." in name)
        assert ratio == pytest.approx(1 if ".cor" in name else of_response / factor**is_per_unit, rel=0.03)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("(1 | a)", "f(a)"),
        ("(1 | a/b)", "f(a) + f(ab)"),
        ("(1 | a:b)", "f(ab)"),
        ("(0 + x | a)", "f(a, x)"),
        ("(x || a)", "f(a) + f(a, x)"),
        ("(1 | a) + (x - 1 | a)", "f(a) + f(a, x)"),
        ("(x | a)", 'f(a, model="iid2d", slopes=x)'),
        ("(x + z | a)", 'f(a, model="iidkd", order=3, slopes=cbind(x, z))'),
        ("(kind | a)", 'f(a, model="effects", of=q + r)'),
        ("s(week, by=kind, cyclic=TRUE)", 'kind + f(week, model="spline", cyclic=TRUE, replicate=kind)'),
        ("s(week, by=z, bs='cr', k=12)", 'z + f(week, z, model="spline", k=12)'),
    ],
)
def test_a_short_form_is_its_f_form(short, long):
    first, second = gk.inla(f"y ~ x + {short}", D), gk.inla(f"y ~ x + {long}", D, priors="scaled")
    assert_alike(first.fitted, second.fitted, 0.05)
    assert_alike(first.fixed, second.fixed, 0.05)
    assert first.mlik == pytest.approx(second.mlik, abs=0.1)


def test_successes_and_failures_and_single_trials_are_the_binomial():
    herds = HERDS.assign(healthy=HERDS["size"] - HERDS.incidence)
    expected = gk.inla("incidence ~ period + f(herd)", herds, "binomial", Ntrials="size", priors="scaled")
    for failures, new in (("size - incidence", ["size"]), ("healthy", ["incidence", "healthy"])):
        fit = gk.inla(f"cbind(incidence, {failures}) ~ period + (1 | herd)", herds, "binomial")
        pd.testing.assert_frame_equal(fit.fitted, expected.fitted)
        found = fit.predict(herds[["period", "herd", *new]][:5], "response")
        pd.testing.assert_frame_equal(found, expected.predict(herds[:5], "response"))
    with pytest.raises(gk.ModelError, match="pass Ntrials= to predict"):
        fit.predict(herds[["period", "herd"]], "response")
    binary = [gk.inla("I(y > 0) ~ x + (1 | a)", D, family) for family in ("bernoulli", "binomial")]
    pd.testing.assert_frame_equal(*(one.fitted for one in binary))


def test_a_slope_on_a_year_is_the_model_of_the_centred_year():
    plain = gk.inla("Reaction ~ Days + (Days | Subject)", SLEEP.assign(Days=SLEEP.Days - 4.5))
    far = gk.inla("Reaction ~ Days + (Days | Subject)", SLEEP.assign(Days=SLEEP.Days + 2000))
    assert_alike(far.fitted, plain.fitted)
    assert far.scales.loc["Subject.sd[Days=2004.5]", "q0.5"] == pytest.approx(plain.scales.iloc[1]["q0.5"], rel=0.01)
    near, at_zero = (one.random["Subject"]["mean"].unstack("part") for one in (plain, far))
    np.testing.assert_allclose(at_zero["Intercept"], near["Intercept"] - 2004.5 * near["Days"], rtol=0.01, atol=5)
    assert far.scales.loc["Subject.cor[Intercept,Days]", "q0.975"] < -0.99


def test_seven_correlated_effects_are_recovered():
    rng, names = np.random.default_rng(1), [f"x{k}" for k in range(6)]
    covariance = np.outer(*[np.linspace(0.5, 2, 7)] * 2) * 0.6 ** np.abs(np.subtract.outer(*[np.arange(7)] * 2))
    data, effects = (
        pd.DataFrame(rng.normal(size=(600, 6)), columns=names),
        rng.multivariate_normal(np.zeros(7), covariance, 40),
    )
    data["g"] = np.arange(600) % 40
    data["y"] = effects[data.g, 0] + (effects[data.g, 1:] * data[names]).sum(axis=1) + rng.normal(0, 0.3, 600)
    fit = gk.inla(f"y ~ ({' + '.join(names)} | g)", data)
    assert fit.diagnostics.method["int_strategy"] == "sampled"
    drawn = np.append(np.sqrt((effects**2).mean(axis=0)), np.corrcoef(effects.T)[np.triu_indices(7, 1)])
    assert (np.abs(fit.scales["q0.5"][1:] - drawn) < 1.5 * fit.scales["sd"][1:]).all()


def test_an_index_of_dates_is_the_time(tmp_path):
    """The module `time`, which this file has, is no column."""
    assert time.time() > 0
    months = pd.date_range("1969-01", periods=204, freq="MS")
    vans = gk.datasets.load("vandrivers").set_axis(months[:192])
    expected = gk.inla('y ~ f(day, model="rw1")', vans.assign(day=vans.index), "poisson", priors="scaled")
    for name, data in (("time", vans), ("when", vans.rename_axis("when")), ("date", vans["y"].to_period())):
        gk.inla(f'y ~ f({name}, model="rw1")', data, "poisson", priors="scaled").save(tmp_path / "fit")
        for new in (months[192:], pd.DataFrame(index=months[192:]), {name: months[192:]}):
            found = gk.load(tmp_path / "fit").predict(new)
            np.testing.assert_allclose(found, expected.predict({"day": months[192:]}), rtol=1e-6)


def test_what_a_program_already_called_s_or_time_keeps_its_meaning():
    fit = gk.inla(
        "y ~ s(x) + time",
        D.set_axis(pd.date_range("2020", periods=ROWS)),
        context={"s": np.sin, "time": D.z.to_numpy()},
    )
    np.testing.assert_allclose(fit.fixed, gk.inla("y ~ sin(x) + z", D).fixed)


@pytest.mark.parametrize(
    ("formula", "family", "data"),
    [
        ("y ~ x + (x | a) + s(week, cyclic=TRUE, k=8)", "gaussian", D),
        ("cbind(incidence, size - incidence) ~ s(period) + (1 | herd)", "binomial", HERDS),
    ],
    ids=["gaussian", "binomial"],
)
def test_the_sampler_agrees_and_both_fits_are_saved_whole(formula, family, data, tmp_path):
    fit, chains = gk.inla(formula, data, family), gk.mcmc(formula, data, family, chains=2, warmup=300, seed=1)
    assert_alike(chains.fitted, fit.fitted, 0.2)
    assert (np.abs(chains.scales["q0.5"] - fit.scales["q0.5"]) < 0.25 * fit.scales["sd"]).all()
    column, group = ("week", "a") if family == "gaussian" else ("period", "herd")
    new = data[:4].assign(**{column: [0, 2.5, 5, 6], group: [1, 1, 99, 99]})

    def results(one):
        predictions = one.predict(new, quantiles=[0.1]), one.predict(new.drop(columns=group), exclude=group)
        draws = one.sample(2000, 0, newdata=new).fitted.agg(["mean", "std"]).T.set_axis(["mean", "sd"], axis=1)
        return *predictions, one.effect(column, at=[1, 3]), one.effect(column, at=[1, 3], contrast=True), draws

    for pair in zip(results(chains), results(fit), strict=True):
        assert_alike(*pair, 0.25)
    for one in (fit, chains):
        one.save(tmp_path / "fit")
        again = gk.load(tmp_path / "fit")
        assert again.summary() == one.summary()
        for pair in zip(results(again), results(one), strict=True):
            pd.testing.assert_frame_equal(*pair, rtol=1e-5)


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("x - (1 | a)", "cannot be subtracted"),
        ("x * (1 | a)", "must be a term of its own"),
        ("x:s(z)", "must be a term of its own"),
        ("s(x) + s(x, k=9)", "repeats a term"),
        ("(1 | a/b) + (1 | a)", "repeats a term"),
        ("(0 | a)", "no effect"),
        ("(x | 1)", "column of groups"),
        ("(s(x) | a)", "s\\(x, by=\\)"),
        ("(I(0 * x + 2) | a)", "like the intercept"),
        ("(1 | gap)", "gap, in \\(1 \\| gap\\), is missing in row 3"),
        ("(gap | a)", "gap, in \\(gap \\| a\\), is missing \\(NaN\\) in row 3"),
        ("s(gap)", "missing in row 3"),
        ("s(x, z)", "matern"),
        ("s(x, bs='re')", "write \\(1 \\| g\\)"),
        ("s(x, sp=1)", "sp= is not implemented"),
        ("s(x, k=3)", "k must be from 5"),
        ("s(x, period=3)", "period is for cyclic"),
        ("s(q)", "needs 3"),
        ("s(factor(b))", "is a factor"),
        ("s(kind)", "must be numbers"),
        ("x + s(x)", "holds the straight line"),
        ("s(day, cyclic=TRUE)", "period=365.25"),
    ],
)
def test_what_cannot_be_meant_is_refused(right, words):
    data = D.assign(gap=D.b.mask(D.index == 3), day=pd.date_range("2020", periods=ROWS))
    with pytest.raises(gk.ModelError, match=words):
        gk.inla(f"y ~ {right}", data)


def test_faults_of_the_response_are_refused():
    with pytest.raises(gk.ModelError, match="gives the trials, and so does Ntrials"):
        gk.inla("cbind(incidence, size) ~ 1", HERDS, "binomial", Ntrials="size")
    with pytest.raises(gk.ModelError, match="correct the failures"):
        gk.inla("cbind(incidence, incidence - size) ~ 1", HERDS.assign(size=1.5 * HERDS.incidence // 1), "binomial")
    with pytest.raises(gk.ModelError, match="not 0 or 1"):
        gk.inla("incidence ~ 1", HERDS, "bernoulli")


def test_codes_as_by_are_warned_of():
    assert "by=factor(b)" in said("y ~ s(week, by=b)", D)[1]
    assert not said("y ~ s(week) + s(week, by=q)", D)[1]
