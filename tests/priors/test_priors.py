from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

from gmrfkit import ModelError
from gmrfkit.priors.densities import FAMILIES, make_prior


def mass(prior, low=-200, high=200):
    edges = np.unique(np.clip([-200, -30, -10, -3, 0, 3, 10, 30, 200], low, high))
    return sum(integrate.quad(lambda t: np.exp(prior(t)), a, b)[0] for a, b in pairwise(edges))


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "flat"])
def test_density_integrates_to_one(name):
    prior = make_prior(name, (0.3, 0.7) if name.startswith(("normal", "gaussian", "logt")) else None)
    assert mass(prior) == pytest.approx(1, abs=1e-3 if name == "pc.cor0" else 1e-6)  # its tail is very long


@pytest.mark.parametrize(
    ("name", "param", "low", "high", "probability"),
    [
        ("pc.prec", (0.5, 0.05), -200, -2 * np.log(0.5), 0.05),
        ("pc.cor0", (0.6, 0.2), -2 * np.arctanh(0.6), 2 * np.arctanh(0.6), 0.8),
        ("pc.cor1", (0.7, 0.8), 2 * np.arctanh(0.7), 200, 0.8),
        ("pc.dof", (10, 0.3), -200, np.log(8), 0.3),
        ("pc.mgamma", (7,), np.log(20), 200, 1 - np.exp(-7 * np.sqrt(2 * (np.log(20) - special.digamma(20))))),
        ("loggamma", (2, 3), -200, np.log(0.5), stats.gamma(2, scale=1 / 3).cdf(0.5)),
        ("normal", (1, 4), -200, 1.3, stats.norm(1, 0.5).cdf(1.3)),
        ("logitbeta", (2, 5), -200, special.logit(0.3), stats.beta(2, 5).cdf(0.3)),
        ("logtnormal", (1, 4), -2 * np.log(0.8), 200, stats.truncnorm(-2, np.inf, 1, 0.5).cdf(0.8)),
    ],
)
def test_the_parameters_mean_what_they_should(name, param, low, high, probability):
    assert mass(make_prior(name, param), low, high) == pytest.approx(probability, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "param", "message"),
    [
        ("pc.prc", None, "Did you mean 'pc.prec'"),
        ("pc.prec", (1, 2), "0 < alpha < 1"),
        ("loggamma", (1,), "takes 2 numbers"),
        ("pc.cor1", (0, 0.5), r"sqrt\(\(1 - u\) / 2\) < alpha"),
        ("expression: return(0)", (1, 2), "takes no param"),
    ],
)
def test_bad_priors(name, param, message):
    with pytest.raises(ModelError, match=message):
        make_prior(name, param)


def test_the_distance_of_pc_dof_is_a_divergence():
    def distance(dof):
        student = stats.t(dof, scale=np.sqrt(1 - 2 / dof))
        return np.sqrt(2 * student.expect(lambda x: student.logpdf(x) - stats.norm.logpdf(x)))

    expected = 0.5 ** (distance(6) / distance(15))
    assert mass(make_prior("pc.dof", (15, 0.5)), high=np.log(4)) == pytest.approx(expected, abs=1e-5)
