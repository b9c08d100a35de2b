"""Every block of the Gaussian field keeps the joint distribution of parameters and data, and a wrong one does not."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dense
import joint
from gmrfkit.linalg.envelope import Envelope
from gmrfkit.linalg.kriging import ConstrainedFactor
from gmrfkit.model.blocks import Evidence
from gmrfkit.model.model import Model
from gmrfkit.model.system import System
from gmrfkit.sampling import augmentation, conditional
from gmrfkit.sampling.proposal import Proposal
from gmrfkit.sampling.reparametrisation import Transport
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
    "conjugate precisions": (f"z ~ {TREND}", "gaussian", "gibbs", NOISE, "GivenField"),
    "other hyperparameters": (
        'z ~ f(t, model="ar1", prior=c("normal", "normal"), param=c(1, 2, 1, 2)) - 1',
        "gaussian",
        "gibbs",
        NOISE,
        "GivenField",
    ),
}


FAULTS = {
    "no determinant": ("exact", ConstrainedFactor, "log_determinant", 0.0),
    "no remainder": ("gradient, constrained", Transport, "remainder", lambda _, __, eta: (0.0, 0 * eta)),
    "small Polya-Gamma": ("Polya-Gamma", *joint.altered(augmentation, "polya_gamma", lambda draws: 0.7 * draws)),
    "no marginal": ("Polya-Gamma, narrow", *joint.altered(Envelope, "factor", lambda found: (found[0], 0.0))),
    "leaps taken as symmetric": ("other hyperparameters", *joint.altered(Proposal, "log_density", np.zeros_like)),
    "large normals": ("Albert-Chib", *joint.altered(augmentation, "signed_normal_sums", lambda sums: 1.2 * sums)),
    "a stiff path": ("gibbs, normal", *joint.altered(System, "values", lambda values: 1.5 * values)),
    "no data": ("componentwise", *joint.altered(Evidence, "log_densities", np.zeros_like)),
    "a large precision": ("conjugate precisions", *joint.altered(conditional, "log_gamma_draw", lambda x: x + 0.15)),
    "no normaliser": ("other hyperparameters", *joint.altered(Model, "log_normaliser", lambda _: 0.0)),
}

COUNTS = {"gradient, constrained": 450, "Polya-Gamma": 300, "other hyperparameters": 300}  # for their twins to fail


@functools.cache
def sampler(name):
    formula, family, method, more, _ = CASES[name]
    fixed = {"prec": 4, "prec.intercept": 4}
    return joint.sampler_of(formula, DATA, family, method, {"g": dense.lattice(3, 4)}, control_fixed=fixed, **more)


def score(name):
    block = CASES[name][-1]
    return joint.block_score(sampler(name), block, COUNTS.get(name, 150), 4 if block == "Field" else 10)


@pytest.mark.parametrize("name", CASES)
def test_a_block_keeps_the_joint_distribution(name):
    assert score(name) < joint.LIMIT


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_block_fails(fault, monkeypatch):
    name, *change = FAULTS[fault]
    sampler(name)
    monkeypatch.setattr(*change)
    assert score(name) > joint.LIMIT


def test_a_proposals_density_is_a_mixture_of_students():
    rng = np.random.default_rng(0)
    centres, roots, points = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3)), rng.normal(size=(5, 3))
    scales = roots @ roots.transpose(0, 2, 1)
    each = [stats.multivariate_t(*part, df=6).pdf(points) for part in zip(centres, scales, strict=True)]
    found = Proposal.of(np.array([1.0, 3.0]), centres, scales).log_density(points)
    assert found == pytest.approx(np.log(np.array([0.25, 0.75]) @ each))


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
