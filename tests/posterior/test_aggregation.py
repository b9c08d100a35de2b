import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import dense
import gmrfkit as gk

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"i": np.tile(np.arange(12) + 1, 5), "t": np.repeat(np.arange(5) + 1, 12)}, index=np.arange(60) + 100
)
DATA["x"], DATA["pop"], DATA["E"] = RNG.normal(size=60), RNG.uniform(1, 9, 60), RNG.uniform(2, 30, 60)
DATA["y"] = 0.3 * DATA.x + RNG.normal(0, 0.5, 12)[DATA.i - 1] + RNG.normal(0, 0.4, 60)
DATA["k"], DATA["side"] = RNG.poisson(DATA.E * np.exp(0.5 * DATA.y)), np.where(DATA.i > 4, "west", "east")
HELD = "y ~ x + f(i, initial=1, fixed=T) + f(t, initial=3, fixed=T)"
COUNTS = 'k ~ x + f(i, prior="pc.prec") + f(t, initial=4, fixed=T)'


@pytest.fixture(scope="module")
def gaussian():
    fit = gk.inla(HELD, DATA, control_family={"initial": 2, "fixed": True})
    design = np.column_stack([np.ones(60), DATA.x, dense.one_hot(DATA.i), dense.one_hot(DATA.t)])
    precision = np.diag([0, 0.001, *[np.e] * 12, *[np.exp(3)] * 5])
    return fit, design, *dense.gaussian_posterior(precision, design, DATA.y.to_numpy(), np.exp(2))[:2]


def test_a_weighted_mean_has_its_exact_moments(gaussian):
    fit, design, mean, covariance = gaussian
    weights = dense.one_hot(DATA.t).T * DATA["pop"].to_numpy()
    rows = weights / weights.sum(axis=1, keepdims=True) @ design
    table = fit.aggregate("t", DATA["pop"].sample(frac=1, random_state=1), threshold=0.1, n=20_000)
    sds = np.sqrt(np.diag(rows @ covariance @ rows.T))
    assert list(table.index) == [1, 2, 3, 4, 5] and table.index.name == "t"
    np.testing.assert_allclose((table["mean"] - rows @ mean) / sds, 0, atol=0.03)
    np.testing.assert_allclose(table["sd"], sds, rtol=0.02)
    np.testing.assert_allclose(table["exceedance"], norm.sf(0.1, rows @ mean, sds), atol=0.012)


def test_shares_equal_those_of_dense_draws(gaussian):
    fit, design, mean, covariance = gaussian
    draws = np.random.default_rng(1).multivariate_normal(mean, covariance, 20_000)
    parts = [np.var(draws[:, own] @ design[:, own].T, axis=1) for own in (slice(2, 14), slice(14, 19), slice(0, 2))]
    shares, table = parts / np.sum(parts, axis=0), fit.variance_shares(20_000)
    assert list(table.index) == ["i", "t", "fixed effects"]
    np.testing.assert_allclose(table[["mean", "sd"]].T, [shares.mean(axis=1), shares.std(axis=1)], atol=0.003)


def test_risks_by_both_engines_and_with_an_offset(tmp_path):
    fit = gk.inla(COUNTS, DATA, "poisson", E="E")
    fit.save(tmp_path / "fit")
    table = gk.load(tmp_path / "fit").aggregate([DATA.side, "t"], n=4000)
    expected = (fit.fitted["mean"] * DATA.E).groupby([DATA.side, DATA.t]).sum() / DATA.groupby(["side", "t"]).E.sum()
    assert table.index.equals(expected.index) and table.index.names == ["side", "t"]
    assert ((table["mean"] - expected) / table["sd"]).abs().max() < 0.06
    sampled = gk.mcmc(COUNTS, DATA, "poisson", E="E", chains=2, warmup=300, draws=1500, seed=1, threads=1)
    offset = gk.inla(COUNTS + " + offset(log(E))", DATA, "poisson")
    for other in (sampled.aggregate([DATA.side, "t"]), offset.aggregate([DATA.side, "t"], of="relative_risk", n=4000)):
        columns = ["mean", "q0.025", "q0.975"]
        assert (other[columns] - table[columns]).div(table["sd"], axis=0).abs().max().max() < 0.25
    np.testing.assert_allclose(sampled.variance_shares()["mean"], fit.variance_shares(4000)["mean"], atol=0.01)
    assert fit.aggregate(weights="E").equals(fit.aggregate()) and sampled.aggregate()["r_hat"].max() < 1.02


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "side"}, "no column 'side'.*Pass its values"),
        ({"by": DATA.side.where(DATA.index != 103)}, "by is missing in.*103"),
        ({"weights": -DATA["pop"]}, "negative"),
        ({"by": "t", "weights": DATA.t > 1}, "all 0 in the groups 1"),
        ({"of": "relative_risk"}, "log link"),
        ({"by": DATA.side.to_numpy()[:7]}, "7 values"),
    ],
)
def test_bad_input(gaussian, arguments, message):
    with pytest.raises(gk.ModelError, match=message):
        gaussian[0].aggregate(**arguments)
