"""Every block of the Gaussian field keeps the joint distribution of parameters and data, and a wrong one does not."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dense
import joint
from gmrfkit.sampling import augmentation, conditional, reparametrisation
from gmrfkit.sampling.variates import polya_gamma, signed_normal_sums

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"t": np.arange(1, 13), "x": RNG.normal(size=12), "y": RNG.poisson(1.5, 12).clip(max=3) * 1.0})
DATA = DATA.assign(s=DATA["t"], n=[3, 12] * 6, b=DATA["y"] % 2, z=DATA["y"] + DATA["x"])
TREND = 'f(t, model="polynomial", order=2, initial.variance=0.3, param=c(6, 1, 10, 0.2)) - 1'
AREAS = 'x + f(t, model="besag", graph=g, param=c(6, 2))'
NOISE, TRIALS = {"control_family": {"param": [6, 3]}}, {"by_row": {"Ntrials": "n"}}
PROBIT = {"control_family": {"link": "probit"}}
CASES = {
    "exact": (f"z ~ {AREAS}", "gaussian", "auto", NOISE, "Field"),
    "gradient, constrained": (f"y ~ {AREAS}", "poisson", "auto", {}, "Field"),
    "gradient, likelihood's own": (
        'y ~ f(t, model="ar1", prior=c("loggamma", "normal"), param=c(6, 3, 1, 2))',
        "nbinomial",
        "auto",
        {"control_family": {"prior": "loggamma", "param": [5, 1]}},
        "Field",
    ),
    "copy, two likelihoods": (
        'cbind(z, y) ~ f(t, param=c(6, 2)) + f(s, x, copy="t", fixed=FALSE, prior="normal", param=c(0.5, 10))',
        ["gaussian", "poisson"],
        "auto",
        {"control_family": [{"param": [6, 3]}, {}]},
        "Field",
    ),
    "Polya-Gamma": (f"y ~ {AREAS}", "binomial", "augmented", TRIALS, "Field"),
    "Polya-Gamma, narrow": (f"b ~ {TREND}", "binomial", "augmented", {}, "Series"),
    "Albert-Chib": (f"y ~ x + {TREND}", "binomial", "augmented", TRIALS | PROBIT, "Series"),
    "gibbs, normal": (f"z ~ {TREND}", "gaussian", "gibbs", NOISE, "StateGibbs"),
    "gibbs, probit": (f"b ~ {TREND}", "binomial", "gibbs", PROBIT, "StateGibbs"),
    "componentwise": (f"y ~ {TREND}", "binomial", "componentwise", TRIALS, "Componentwise"),
}


def sampler(name):
    formula, family, method, more, block = CASES[name]
    fixed = {"prec": 4, "prec.intercept": 4}
    found = joint.sampler_of(formula, DATA, family, method, {"g": dense.lattice(3, 4)}, control_fixed=fixed, **more)
    assert block in [type(one).__name__ for one in found.blocks]
    return found


@pytest.mark.parametrize("name", CASES)
def test_a_sweep_keeps_the_joint_distribution(name):
    assert joint.gaussian_scores(sampler(name), sweeps=8 if "Series" in CASES[name] else 3).max() < joint.LIMIT


@pytest.mark.parametrize(
    ("name", "owner", "attribute", "wrong"),
    [
        ("gibbs, normal", conditional, "log_gamma_draw", lambda right: lambda a, b, rng: right(a + 1, b, rng)),
        ("Polya-Gamma", augmentation, "polya_gamma", lambda right: lambda n, z, rng: 0.8 * right(n, z, rng)),
        (
            "gradient, constrained",
            reparametrisation.Transport,
            "remainder",
            lambda _: lambda _, __, eta: (0.0, 0 * eta),
        ),
    ],
)
def test_a_wrong_block_fails(name, owner, attribute, wrong, monkeypatch):
    monkeypatch.setattr(owner, attribute, wrong(getattr(owner, attribute)))
    assert joint.gaussian_scores(sampler(name)).max() > joint.LIMIT


@pytest.mark.parametrize("tilt", [1e-3, 1.0, -3.0, 3.3, 12.0, 400.0, 1e6])
@pytest.mark.parametrize("trials", [1.0, 3.0, 20.0])
def test_polya_gamma_draws_have_its_laplace_transform(trials, tilt):
    draws = polya_gamma(np.full(100_000, trials), np.full(100_000, tilt), np.random.default_rng(1))
    for t in np.array([0.2, 1, 4]) / draws.mean():
        ends = np.array([abs(tilt) / 2, np.sqrt(tilt**2 / 4 + t / 2)])
        exact, values = np.exp(trials * np.subtract(*np.logaddexp(ends, -ends))), np.exp(-t * draws)
        assert abs(values.mean() - exact) < 4 * stats.sem(values)


@pytest.mark.parametrize("mean", [-100.0, -3.0, 0.1, 0.5])
def test_positive_normals(mean):
    draws = signed_normal_sums(np.ones(20_000), np.ones(20_000), np.full(20_000, mean), np.random.default_rng(2))
    assert stats.kstest(draws, stats.truncnorm(-mean, np.inf, mean).cdf).pvalue > 0.001
