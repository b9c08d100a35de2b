"""Importance sampling, and the short cuts of costly fits, against posteriors that are known without the engine."""

from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import dense
import gmrfkit as gk
from gmrfkit.laplace import engine
from gmrfkit.laplace.integration import importance, slices
from gmrfkit.laplace.search import scoring
from gmrfkit.model import system

P = [0.025, 0.5, 0.975]
PC = 'prior="pc.prec", param=c(3, 0.01)'


def separate_terms(count, levels, sds):
    """Each term has rows of its own and the noise is known, so each sd has a posterior in one dimension."""
    rng, term = np.random.default_rng(0), np.repeat(np.arange(count), levels)
    y = rng.normal(size=len(term)) * np.sqrt(1 + np.resize(sds, count) ** 2)[term]
    data = {f"g{k}": np.where(term == k, np.arange(len(y)), np.nan) for k in range(count)}
    formula = "y ~ 0 + " + " + ".join(f"f({name}, {PC})" for name in data)
    grid = np.arange(0.001, 12, 0.002)
    log_joint = stats.norm.logpdf(y[:, None], 0, np.sqrt(1 + grid**2)).reshape(count, levels, -1).sum(axis=1)
    log_joint += stats.expon.logpdf(grid, scale=3 / np.log(100))
    weights = special.softmax(log_joint, axis=1)
    quantiles = np.array([np.interp(P, np.cumsum(own), grid + 0.001) for own in weights])
    means = y * (weights @ (grid**2 / (1 + grid**2)))[term]
    fit = gk.inla(formula, data | {"y": y}, control_family={"initial": 0, "fixed": True})
    return fit, quantiles, means, np.sum(special.logsumexp(log_joint, axis=1) + np.log(0.002))


def assert_is_exact(fit, quantiles, means, mlik):
    found = fit.hyper[["q0.975", "q0.5", "q0.025"]].to_numpy(float) ** -0.5
    np.testing.assert_allclose((found - quantiles) / np.ptp(quantiles, axis=1, keepdims=True), 0, atol=0.09)
    np.testing.assert_allclose((fit.fitted["mean"] - means) / fit.fitted["sd"], 0, atol=0.15)
    assert fit.mlik == pytest.approx(mlik, abs=0.15)


def test_22_variances_of_which_some_have_long_tails(monkeypatch):
    fit, *truth = separate_terms(22, 25, [2, 1.5, 2.5, 0.7])
    assert fit.diagnostics.method["int_strategy"] == "sampled"
    assert_is_exact(fit, *truth)
    right = importance._Proposal.log_density
    monkeypatch.setattr(
        importance._Proposal, "log_density", lambda self, at: right(self, at) + np.log(self.scores(at)[1]).sum(1)
    )
    with pytest.raises((AssertionError, gk.ConvergenceWarning)):
        assert_is_exact(*separate_terms(22, 25, [2, 1.5, 2.5, 0.7]))


@pytest.fixture
def as_if_huge(monkeypatch):
    """Counts the uses of each short cut."""
    used = dict.fromkeys(["information", "_carried"], 0)
    for module, name in ((system, "_COSTLY"), (system, "_HUGE"), (engine, "_WORTH_A_STAR")):
        monkeypatch.setattr(module, name, 0)

    def counted(right, *arguments):
        found = right(*arguments)
        used[right.__name__] += found is not None
        return found

    for module, name in ((scoring, "information"), (slices, "_carried")):
        monkeypatch.setattr(module, name, partial(counted, getattr(module, name)))
    return used


def test_a_star_suffices_where_the_data_say_much(as_if_huge):
    fit, *truth = separate_terms(3, 400, [2, 1.5, 3])
    assert (fit.diagnostics.method["int_strategy"], fit.diagnostics.method["points"]) == ("star", 7)
    assert_is_exact(fit, *truth)


def test_slices_along_a_tail_share_their_probes(as_if_huge):
    fit, *truth = separate_terms(3, 400, [2, 0.2, 3])
    assert fit.diagnostics.method["int_strategy"] == "sliced" and as_if_huge["_carried"]
    assert_is_exact(fit, *truth)


def test_scoring_reaches_the_grids_posterior_in_a_few_steps(request):
    rng, cell = np.random.default_rng(2), np.arange(144 * 6)
    area, time = cell % 144, cell // 144
    eta = 3 + 0.5 * np.sin(area / 12) + 0.3 * np.cos(area % 12) + rng.normal(0, 0.3, len(cell))
    call = {
        "formula": f'y ~ factor(time) + f(area, model="besag", graph=W, {PC}) + f(cell, {PC})',
        "data": {"y": rng.poisson(np.exp(eta)), "area": area + 1, "time": time, "cell": cell},
        "family": "poisson",
        "context": {"W": dense.lattice(12, 12)},
    }
    truth, used = gk.inla(**call, int_strategy="grid"), request.getfixturevalue("as_if_huge")
    fit = gk.inla(**call)
    assert used["information"] and fit.diagnostics.method["evaluations"] < 16
    np.testing.assert_allclose(fit.hyper.iloc[:, :5], truth.hyper.iloc[:, :5], rtol=0.04)
    np.testing.assert_allclose((fit.fitted["mean"] - truth.fitted["mean"]) / truth.fitted["sd"], 0, atol=0.02)
    assert fit.mlik == pytest.approx(truth.mlik, abs=0.05)
