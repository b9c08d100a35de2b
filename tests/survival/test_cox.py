"""Cox's model against its Poisson form, partial likelihood, draws and refits."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import special

import gmrfkit as gk
from gradients import assert_gradient_is_exact, system_of

CUTS = [0, 0.2, 0.5, 1, 2, 3]
HELD = {"cutpoints": CUTS, "initial": 0, "fixed": True}


def cohort(count, seed=0):
    """Two strata with baselines of their own, and late entry for a third of the subjects."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=count), "z": rng.integers(0, 2, count), "g": np.arange(count) % 12})
    data["s"], data["entry"] = rng.choice(["a", "b"], count), rng.uniform(0, 0.8, count) * (rng.random(count) < 0.3)
    rate, shape = np.exp(0.6 * data.x - 0.5 * data.z + 0.5 * (data.s == "b")), np.where(data.s == "a", 0.8, 1.6)
    death = (data.entry**shape + rng.exponential(size=count) / rate) ** (1 / shape)
    end = np.minimum(data.entry + rng.uniform(0, 4, count), 3)
    return data.assign(time=np.minimum(death, end), event=death < end, w=rng.uniform(0.5, 2, count))


DATA, RESPONSE = cohort(96), "inla.surv(time, event, truncation=entry)"


@pytest.fixture(scope="module")
def fit():
    formula = f"{RESPONSE} ~ x + z + f(g, initial=2, fixed=TRUE) + strata(s)"
    return gk.inla(formula, DATA, "coxph", control_hazard=HELD)


@pytest.mark.parametrize("options", [{"model": "rw1"}, {"model": "rw2", "scale.model": False}, {"model": "iid"}])
def test_it_equals_the_poisson_model_of_rows_that_are_cut_by_hand(options):
    data = DATA.assign(time=np.where((DATA.time > 1) & (DATA.time < 1.2), 1, DATA.time))  # some at a cutpoint
    rows = pd.DataFrame([
        {**one, "start": low, "y": one["event"] * (one["time"] <= high),
         "E": min(high, one["time"]) - max(low, one["entry"])}
        for one in data.to_dict("records")
        for low, high in pairwise(CUTS)
        if one["time"] > low and one["entry"] < high
    ])  # fmt: skip
    term = f'f(start, model="{options["model"]}", values=CUTS, constr=TRUE, replicate=s, prior="pc.prec")'
    common = {"weights": "w", "strategy": "uncorrected", "int_strategy": "eb"}
    poisson = gk.inla(f"y ~ x + offset(z / 2) + {term}", rows, "poisson", E="E", **common)
    control = options | {"cutpoints": CUTS, "strata.name": "s", "hyper": {"prec": {"prior": "pc.prec"}}}
    cox = gk.inla(f"{RESPONSE} ~ x + offset(z / 2)", data, "coxph", control_hazard=control, **common)
    for ours, theirs in [(cox.fixed, poisson.fixed), (cox.random["baseline.hazard"], poisson.random["start"])]:
        np.testing.assert_allclose(ours, theirs, atol=2e-3)
    assert cox.mlik == pytest.approx(poisson.mlik - rows.w @ (rows.y * np.log(rows.E)), abs=0.01)
    np.testing.assert_allclose(
        cox.linear_predictor["mean"], cox.fixed["mean"].iloc[0] + cox.fixed["mean"]["x"] * data.x + data.z / 2
    )


@pytest.mark.parametrize("is_stratified", [False, True])
def test_with_vague_priors_it_agrees_with_partial_likelihood(is_stratified):
    regression = pytest.importorskip("statsmodels.duration.hazard_regression")
    data = cohort(1000, 1)
    strata = (data.s == "a").to_numpy(int) if is_stratified else None
    partial = regression.PHReg(data.time, data[["x", "z"]], data.event, data.entry, strata).fit()
    control = {
        "cutpoints": np.append(0, np.quantile(data.time, np.linspace(0.04, 1, 25))),
        "model": "iid",
        "initial": -1,
        "fixed": True,
    }
    formula = f"{RESPONSE} ~ x + z" + " + strata(s)" * is_stratified
    found = gk.inla(formula, data, "coxph", control_hazard=control).fixed.loc[["x", "z"]]
    assert (np.abs(found["mean"] - partial.params) < 0.15 * partial.bse).all()
    np.testing.assert_allclose(found["sd"], partial.bse, rtol=0.02)


def test_gradient_equals_finite_differences():
    assert_gradient_is_exact(system_of(f"{RESPONSE} ~ x + f(g) + strata(s)", DATA, "coxph"))


def test_every_table_has_a_row_for_each_subject(fit):
    draws = fit.sample(5, 1)
    for table in (
        fit.fitted,
        fit.linear_predictor,
        fit.cpo,
        fit.waic.pointwise,
        draws.response.T,
        draws.log_likelihood.T,
    ):
        assert table.index.equals(DATA.index)
        assert table.notna().all(axis=None)
    assert list(fit.random) == ["g", "baseline.hazard"]
    assert "96 observations" in str(fit)
    np.testing.assert_allclose(fit.predict(DATA), fit.fitted, rtol=1e-3)


def test_the_criteria_are_those_of_whole_subjects():
    formula = f"{RESPONSE} ~ x + z + f(g, initial=2, fixed=TRUE) + strata(s)"
    fit = gk.inla(formula, DATA, "coxph", control_hazard=HELD, strategy="gaussian")  # so that its draws are Gaussian
    draws = fit.sample(8000, 1)
    hazards = draws.random["baseline.hazard"].to_numpy().reshape(8000, 2, 6)[:, (DATA.s == "b").to_numpy(int), :5]
    hazards = hazards + draws.linear_predictor.to_numpy()[..., None]
    lengths = np.diff(np.clip(CUTS, DATA[["entry"]].to_numpy(), DATA[["time"]].to_numpy()))
    events = np.diff(DATA[["time"]].to_numpy() <= CUTS) * DATA[["event"]].to_numpy()
    logs = np.sum(events * hazards - lengths * np.exp(hazards), axis=-1)
    np.testing.assert_allclose(draws.log_likelihood, logs, atol=1e-9)
    waic = 2 * (logs.var(axis=0) - special.logsumexp(logs, axis=0) + np.log(8000))
    assert fit.waic.value == pytest.approx(waic.sum(), abs=0.3)
    at_mean = np.sum(events * hazards.mean(axis=0) - lengths * np.exp(hazards.mean(axis=0)))
    assert fit.dic.value == pytest.approx(2 * at_mean - 4 * logs.mean(axis=0).sum(), abs=0.4)


def test_leaving_subjects_out_equals_refits(fit, tmp_path):
    fit.save(tmp_path / "fit")
    rows = list(range(12))
    refitted = gk.load(tmp_path / "fit").refit_cpo(rows).loc[rows]
    np.testing.assert_allclose(fit.cpo.loc[rows, ["cpo", "pit"]], refitted[["cpo", "pit"]], rtol=0.03)
    np.testing.assert_allclose(fit.group_cv(np.arange(96))["cpo"], fit.cpo["cpo"], rtol=1e-6)
    # Without the rest of its group, a subject's own leave-one-out value is its group's.
    alone = DATA.assign(time=DATA.time.mask((DATA.g == 0) & (DATA.index > 0)))
    other = gk.inla(
        f"{RESPONSE} ~ x + z + f(g, initial=2, fixed=TRUE) + strata(s)", alone, "coxph", control_hazard=HELD
    )
    assert fit.group_cv("g").loc[0, ["cpo", "size"]].tolist() == pytest.approx(
        [other.refit_cpo([0]).cpo[0], 8], rel=0.03
    )


@pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
def test_the_sampler_agrees(fit, tmp_path):
    formula = f"{RESPONSE} ~ x + z + f(g, initial=2, fixed=TRUE) + strata(s)"
    gk.mcmc(formula, DATA, "coxph", control_hazard=HELD, chains=1, warmup=100, draws=2000, seed=1).save(
        tmp_path / "fit"
    )
    chain, new = gk.load(tmp_path / "fit"), DATA.iloc[:3].assign(g=[0, 1, 99])
    for table in (lambda f: f.random["baseline.hazard"], lambda f: f.survival(new, [0.4, 1.5])):
        assert (np.abs(table(chain)["mean"] - table(fit)["mean"]) < 0.15 * table(fit)["sd"]).all()
        np.testing.assert_allclose(table(chain)["sd"], table(fit)["sd"], rtol=0.12)
    assert [chain.dic.value, chain.waic.value] == pytest.approx([fit.dic.value, fit.waic.value], abs=1.2)
    np.testing.assert_allclose(chain.cpo["pit"], fit.cpo["pit"], atol=0.03)
    assert np.log(chain.cpo["cpo"]).sum() == pytest.approx(np.log(fit.cpo["cpo"]).sum(), abs=0.7)
    assert len(chain.update(DATA.iloc[:4], draws=10, warmup=0, seed=1).fitted) == 100


def test_new_times_follow_the_curve(fit):
    new = DATA.iloc[:2].assign(x=1.5)
    for row, median in enumerate(fit.predict(new, "response")["q0.5"]):
        assert fit.survival(new, [median])["mean"].iloc[row] == pytest.approx(0.5, abs=0.03)
    with pytest.warns(gk.ConvergenceWarning, match="follow-up ends at 3"):
        fit.survival(new, [4])


def test_a_joint_model_without_a_shared_term_is_its_parts():
    """Two causes of death, each with its own baseline, and a measurement, on rows of their own."""
    blocks = [
        DATA.assign(y=DATA.x + DATA.w, a=1),
        DATA.assign(t1=DATA.time, b=1, xb=DATA.x),
        DATA.assign(t2=DATA.time, c=1),
    ]
    formula = "list(y, inla.surv(t1, event), inla.surv(t2, !event)) ~ 0 + a + b + xb + c"
    controls = [HELD, HELD | {"cutpoints": [0, 1, 3]}]
    joint = gk.inla(
        formula, pd.concat(blocks, ignore_index=True), ["gaussian", "coxph", "coxph"], control_hazard=controls
    )
    alone = gk.inla(
        "inla.surv(time, event) ~ x", DATA, "coxph", control_hazard=HELD, control_fixed={"prec.intercept": 1e-3}
    )
    np.testing.assert_allclose(joint.random["baseline.hazard"], alone.random["baseline.hazard"], atol=0.02)
    assert len(joint.random["baseline2.hazard"]) == 3
    assert joint.waic.by_likelihood.loc["coxph", "value"] == pytest.approx(alone.waic.value, abs=0.3)
    curve = joint.survival({"a": [0], "b": [1], "xb": [1], "c": [0]}, [1], link=2)
    np.testing.assert_allclose(curve, alone.survival({"x": [1]}, [1]), atol=0.01)
    with pytest.raises(gk.ModelError, match="2 or 3"):
        joint.survival()
