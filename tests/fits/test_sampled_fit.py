"""A sampled fit has the face of a Laplace fit, and the same numbers where that one is exact or nearly so."""

import pickle
import warnings

import arviz
import numpy as np
import pandas as pd
import pytest

import catalogue
import dense
import gmrfkit as gk
from gmrfkit.likelihoods import YIELDING

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"t": np.arange(1, 41), "x": RNG.normal(size=40), "g": list("abcde") * 8}, index=range(100, 140))
DATA["y"] = np.sin(DATA["t"] / 5) + 0.5 * DATA["x"] + RNG.normal(0, 0.4, 40)
DATA["c"], DATA["E"], DATA["i"] = RNG.poisson(8 * np.exp(DATA["y"] / 2)), 8.0, DATA["t"]
DATA.loc[110, ["y", "c"]] = np.nan
NEW = pd.DataFrame({"t": [20, 41, 45], "i": [20, 41, 45], "x": [0, 1, 2], "g": list("azz"), "E": 5.0})
CALLS = {
    "gaussian": {
        "formula": 'y ~ x + f(t, model="polynomial", order=2, W=c(0, NA), param=c(3, 0.01)) + f(g, param=c(3, 0.1)) - 1'
    },
    "poisson": {
        "formula": 'c ~ x + f(t, model="rw1", param=c(3, 0.1)) + f(i, param=c(3, 0.1))',
        "family": "poisson",
        "E": "E",
    },
}


@pytest.fixture(scope="module", params=CALLS)
def pair(request):
    call = CALLS[request.param] | {"data": DATA}
    return gk.mcmc(**call, draws=1500, warmup=300, chains=2, seed=1, threads=1), gk.inla(**call, int_strategy="grid")


def agree(sampled, expected, slack=0.2):
    assert list(sampled.columns[:9]) == [*expected.columns[:6], "ess_bulk", "ess_tail", "r_hat"]
    assert sampled.index.equals(expected.index)
    for column, more in (("mean", 0.6), ("sd", 0.6), ("q0.025", 1.5), ("q0.975", 2), ("mode", 3)):
        assert (abs(sampled[column] - expected[column]) < more * slack * expected["sd"]).all(), column


def test_tables(pair):
    sampled, laplace = pair
    for name in ("fixed", "hyper", "linear_predictor", "fitted"):
        agree(getattr(sampled, name), getattr(laplace, name))
    for name, table in laplace.random.items():
        agree(sampled.random[name], table)
    contrast = {"sum": {"x": 2, "t": {3: 1, 9: -1}, "linear_predictor": {104: 1}}}
    agree(*(fit.linear_combinations(contrast) for fit in pair))
    assert sampled.exceedance(1.0).to_numpy() == pytest.approx(laplace.exceedance(1.0).to_numpy(), abs=0.05)
    assert "r_hat" in sampled.summary() and "2 chains of 1,500 draws" in sampled.summary()
    if "i" in laplace.random:
        agree(*(fit.relative_risk() for fit in pair))


def test_marginals(pair):
    for name in ("x", "t.prec", "t[7]", "fitted[103]"):
        sampled, laplace = (fit.marginal(name) for fit in pair)
        assert sampled.hpd(0.9) == pytest.approx(laplace.hpd(0.9), abs=0.3 * laplace.sd)
        assert sampled.pdf(laplace.mean) == pytest.approx(laplace.pdf(laplace.mean), rel=0.15)
        assert sampled.transform(np.arcsinh).mean == pytest.approx(laplace.expect(np.arcsinh), abs=0.1 * laplace.sd)


@pytest.mark.parametrize("kind", ["linear", "mean", "response"])
def test_predictions(pair, kind):
    sampled, laplace = (fit.predict(NEW, kind) for fit in pair)
    agree(sampled, laplace, 0.3 if kind == "response" else 0.2)


def test_criteria(pair):
    sampled, laplace = pair
    assert sampled.mlik == pytest.approx(laplace.mlik, abs=0.05 + 4 * sampled.mlik_se)
    assert 0 < sampled.mlik_se < 0.05
    assert (sampled.dic.value, sampled.waic.value) == pytest.approx((laplace.dic.value, laplace.waic.value), abs=1.2)
    assert np.log(sampled.cpo["cpo"] / laplace.cpo["cpo"])[~sampled.cpo["flagged"]].sum() == pytest.approx(0, abs=0.5)
    assert sampled.cpo["pit"].to_numpy() == pytest.approx(laplace.cpo["pit"].to_numpy(), abs=0.04, nan_ok=True)
    assert sampled.cpo["flagged"].sum() <= 2


def test_it_is_compared_saved_exported_and_plotted(pair, tmp_path):
    sampled, laplace = pair
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", gk.ConvergenceWarning)
        assert gk.compare({"a": sampled, "b": laplace})["probability"].to_numpy() == pytest.approx(0.5, abs=0.05)
    assert all("loo" in str(one.message) for one in said)  # with 40 rows, the pointwise criteria are in doubt
    sampled.save(tmp_path / "fit")
    for again in (gk.load(tmp_path / "fit"), pickle.loads(pickle.dumps(sampled))):
        pd.testing.assert_frame_equal(again.predict(NEW), sampled.predict(NEW))
    exported = sampled.to_arviz()
    assert float(arviz.ess(exported, var_names="x")["x"]) == pytest.approx(sampled.fixed.loc["x", "ess_bulk"], rel=0.02)
    assert sampled.sample(50, seed=1).response.shape == (50, 40)
    assert [ax.get_ylabel() for ax in sampled.plot("trace")] == [*sampled.fixed.index, *sampled.hyper.index]
    assert len(sampled.plot()) == len(laplace.plot())


@pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
@pytest.mark.parametrize("case", catalogue.COMPONENT_CASES, ids=lambda case: case.options)
def test_every_component_is_sampled(case):
    """With its hyperparameters held, so that the Laplace fit is exact."""
    data = pd.DataFrame({"i": np.tile(case.places, 2), "y": np.random.default_rng(1).normal(size=24)})
    context = catalogue.CONTEXT | {"held": dense.fixed(**case.theta)}
    call = {"formula": f"y ~ f(i, {case.options}, hyper=held) - 1", "data": data, "context": context}
    call["control_family"] = {"initial": 0, "fixed": True}
    agree(gk.mcmc(**call, warmup=0, chains=1, draws=1500, seed=1).random["i"], gk.inla(**call).random["i"], 0.25)


@pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in YIELDING and name not in ("weibullsurv", "pom")))
        for name in sorted({case.name for case in catalogue.LIKELIHOOD_CASES})
    ],
)
def test_every_likelihood_is_sampled(family):
    case, rng = next(case for case in catalogue.LIKELIHOOD_CASES if case.name == family), np.random.default_rng(2)
    likelihood, x = case.likelihood(), rng.normal(size=200)
    size = {"Ntrials": 6} if likelihood.size_argument == "Ntrials" and family != "bernoulli" else {}
    y = likelihood.sample(np.full(200, size.get("Ntrials", 1.0)), 0.5 + 0.4 * x, np.array(case.theta, float), rng)
    call = {"formula": f"{case.response} ~ x", "data": {"x": x, "y": y}, "family": family, **size}
    # The free offset of a stochvol can stand in for the intercept, whose flat prior then has no posterior.
    call["control_family"] = {} if family == "stochvol" else case.control
    agree(gk.mcmc(**call, warmup=150, chains=1, draws=900, seed=1).fixed, gk.inla(**call).fixed, 0.35)
