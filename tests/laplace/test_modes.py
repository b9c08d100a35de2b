"""Posteriors with a second mode, where a variance is zero."""

import numpy as np
import pytest
from scipy import special

import dense
import gmrfkit as gk

FORMULA = 'y ~ f(i, model="rw1", constr=F) - 1'


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 1, 100)) + rng.normal(0, 0.9, 100)
    noise, prec = np.arange(-2, 13, 0.05), np.arange(-3, 3, 0.05)
    values, vectors = np.linalg.eigh(dense.walk(100, 1))
    total = np.exp(-noise)[:, None, None] + np.exp(-prec)[:, None] / values[1:]
    log_density = -np.sum(np.log(2 * np.pi * total) + (vectors.T @ y)[1:] ** 2 / total, axis=2) / 2
    log_density += np.add.outer(noise - 5e-5 * np.exp(noise), prec - 5e-5 * np.exp(prec)) + 2 * np.log(5e-5)
    share = special.softmax(log_density)[noise > 5].sum()
    assert 0.1 < share < 0.45
    return {"y": y, "i": np.arange(100)}, share, special.logsumexp(log_density) + 2 * np.log(0.05)


def test_the_default_fits_the_larger_mode_and_tells_of_the_other(series):
    data, share, _ = series
    with pytest.warns(gk.ConvergenceWarning, match='another mode.*gaussian.prec.*int_strategy="grid"'):
        fit = gk.inla(FORMULA, data)
    assert fit.hyper.loc["gaussian.prec", "q0.5"] < 10
    assert not fit.diagnostics.ok
    assert float(fit.diagnostics.warnings[0].split("about ")[1].split("%")[0]) == pytest.approx(100 * share, abs=5)


@pytest.mark.filterwarnings("ignore:.*composite design covers poorly")
@pytest.mark.parametrize(("int_strategy", "limit"), [("grid", 0.01), ("ccd", 0.05)])
def test_an_explicit_strategy_takes_both_in(series, int_strategy, limit):
    data, share, mlik = series
    fit = gk.inla(FORMULA, data, int_strategy=int_strategy)
    assert 1 - fit.marginal("gaussian.prec").cdf(np.exp(5)) == pytest.approx(share, abs=limit)
    assert fit.mlik == pytest.approx(mlik, abs=2 * limit)


@pytest.mark.parametrize("initial", [-8, 14])
def test_a_poor_start_does_not_trap_the_search(initial):
    rng = np.random.default_rng(0)
    data = {"y": np.cumsum(rng.normal(0, 0.5, 300)) + rng.normal(size=300), "i": np.arange(300)}
    started = gk.inla(
        FORMULA.replace("constr=F", f"constr=F, initial={initial}"), data, control_family={"initial": initial}
    )
    np.testing.assert_allclose(started.hyper["q0.5"], gk.inla(FORMULA, data).hyper["q0.5"], rtol=5e-3)


def test_the_default_prior_is_flagged_when_the_scale_lets_it_decide():
    with pytest.warns(gk.ConvergenceWarning) as caught:
        gk.inla('flow ~ f(year, model="rw1")', gk.datasets.load("nile"))
    assert "decides gaussian.prec" in str(caught[-1].message)
    assert 'list(prior="pc.prec", param=c(400, 0.01))' in str(caught[-1].message)
