"""R-INLA's recorded answers for z, clinear, mec, iid3d, a written prior and a free walk; and why some differ."""

import argparse
import json

import numpy as np
import pytest
from scipy import special, stats

import dense
import gmrfkit as gk
from warned import said

pytestmark = dense.needs_shared
REFERENCE = dense.SHARED / "reference"
DIFFERENT = {
    "z": set(),
    "mec": set(),
    "expression_prior": set(),
    "free_walk_beside_intercept": set(),
    "clinear": {"random[w] mean", "random[w] sd"},
    "iid3d": {"random[unit] mean", "linear_predictor mean", "dic", "waic", "sum of log cpo"},
    "quantile_bins": {"Precision for bin: median"},  # the scale of an rw2 on uneven values: see docs/r-inla.md
}


def fitted(name, check):
    case = json.loads((REFERENCE / f"cases/{name}.json").read_text())
    call = check.arguments(case)
    return case, call["data"], said(**call)[0]


@pytest.mark.parametrize("name", DIFFERENT)
def test_agreement_with_r_inla(name, check):
    (case, _, fit), nearest = fitted(name, check), {}
    for expected in case["answers"].values():
        with np.errstate(divide="ignore"):
            for label, share in check.gaps(fit, case, expected, argparse.Namespace(mcmc=False, criteria=True)):
                nearest[label] = min(nearest.get(label, np.inf), share)
    assert {label for label, share in nearest.items() if not share <= 1} == DIFFERENT[name]


def test_r_inlas_table_of_clinear_contradicts_its_own_beta(check):
    """The table is w times beta, so its mean over w is one number, and its sd is not 0."""
    case, data, fit = fitted("clinear", check)
    for expected in case["answers"].values():
        table, (low, median, high) = expected["random"]["w"], expected["hyper"]["quantiles"][0]
        w, ours = np.sort(data.w)[table["rows"]], fit.random["w"].iloc[table["rows"]]
        assert np.ptp(table["mean"] / w) > high - low and min(table["sd"]) == 0
        np.testing.assert_allclose(ours["mean"] / w, median, atol=0.001)
        np.testing.assert_allclose(ours["sd"] / np.abs(w), (high - low) / 3.92, rtol=0.02)


def three_outcomes_by_gibbs(y, sweeps):
    """Draws of the linear predictor, with a row of y for each level and a column for each outcome."""
    rng, eta, level, kept = np.random.default_rng(0), np.log(y + 0.5), np.log(y.mean()), []
    for _ in range(sweeps + 500):
        precision = stats.wishart.rvs(
            7 + len(y), np.linalg.inv(np.eye(3) + (eta - level).T @ (eta - level)), random_state=rng
        )
        total = len(y) * precision.sum()
        level = rng.normal((eta @ precision).sum() / total, total**-0.5)
        for k in (0, 1, 2, 0, 1, 2):
            step = rng.normal(size=len(y)) * 2.4 / np.sqrt(y[:, k] + precision[k, k])
            gain = y[:, k] * step - np.exp(eta[:, k]) * np.expm1(step)
            gain -= step * ((eta - level) @ precision[k] + precision[k, k] * step / 2)
            eta[:, k] += step * (np.log(rng.random(len(y))) < gain)
        kept.append(eta.T.flatten())
    return np.array(kept[500:])


@pytest.mark.slow
def test_iid3d_is_nearer_to_mcmc_than_r_inla_is(check):
    case, data, fit = fitted("iid3d", check)
    assert (data.unit == np.arange(1, 361)).all()
    y = data.y.to_numpy()
    etas = three_outcomes_by_gibbs(y.reshape(3, -1).T, 30_000)
    each, mean, sd = stats.poisson.logpmf(y, np.exp(etas)), etas.mean(axis=0), etas.std(axis=0)
    dic = 2 * stats.poisson.logpmf(y, np.exp(mean)).sum() - 4 * each.mean(axis=0).sum()
    waic = -2 * np.sum(special.logsumexp(each, axis=0) - np.log(len(each)) - each.var(axis=0))
    refitted = (
        np.log(fit.refit_cpo(list(range(0, 360, 6)))["cpo"]).sum() - np.log(fitted("iid3d", check)[2].cpo["cpo"]).sum()
    )
    print(dic, waic, np.abs((fit.linear_predictor["mean"] - mean) / sd).max(), refitted)
    assert np.abs((fit.linear_predictor["mean"] - mean) / sd).max() < 0.07
    assert abs(fit.dic.value - dic) < 3 and abs(refitted) < 0.3
    assert abs(gk.inla(**check.arguments(case), strategy="corrected").waic.value - waic) < 3
    for expected in case["answers"].values():
        table = expected["linear_predictor"]
        print(np.abs((table["mean"] - mean[table["rows"]]) / sd[table["rows"]]).max())
        assert np.abs((table["mean"] - mean[table["rows"]]) / sd[table["rows"]]).max() > 0.12
        assert expected["dic"] - dic > 12 and expected["waic"] - waic > max(25, 3 * abs(fit.waic.value - waic))
