"""Priors that are written as text, and R-INLA's spellings of names."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import gmrfkit as gk
from gmrfkit.priors.densities import make_prior

VAN = gk.datasets.load("vandrivers")
GAMMA = """EXPRESSION: a = 2; b = 1e-2; precision = exp(log_precision);
    logdens = log(b^a) - lgamma(a) + (a - 1) * log_precision - b * precision;
    return(logdens + log_precision);"""
THETAS = np.linspace(-3, 9, 60)
TABLE = "table: " + " ".join(map(str, [*THETAS, *(stats.gamma.logpdf(np.exp(THETAS), 2, scale=100) + THETAS)]))


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("-x^2", -0.49),
        ("2^-x", 2**-0.7),
        ("2^3^2 - 8/4/2 - 1 - 1 + x", 509.7),
        ("pow(x; 2) + pow(2, 3) + max(1; x; -2)", 9.49),
        ("x = x * 2; x <- x + 1; return (x)", 2.4),
        ("(x < 1) + (x < 1) + !(x < 1 && x > 0.8)", 3),
        ("x > 1 ? 5 : x > 0 ? 6 : 7", 6),
        ("log(2 * pi) + ln(gamma(.5)) + 1.5E1 * atan(t.1)", math.log(2 * math.pi**1.5) + 15 * math.atan(0.7)),
        ("log(-x)", -math.inf),
        ("1 / (x - x)", -math.inf),
        (" + ".join(["x"] * 3000), 2100),
    ],
    ids=lambda value: str(value)[:30],
)
def test_arithmetic(text, right):
    prior = make_prior(f"expression: {text}")
    assert prior(0.7) == pytest.approx(right) == pickle.loads(pickle.dumps(prior))(0.7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("expression: return(-rate * exp(x))", "no value to 'rate', 'x'"),
        ("expression: a = 1 return(a)", "';' was expected, not 'return'"),
        ("expression: return(open(x))", "unknown function"),
        ("expression: return(x); x", "after its return"),
        ("expression: return(x['a'])", "was expected"),
        ("expression: return(THETA0)", "only on its own"),
        ("expression: return(log(x, 2))", "takes 1 argument"),
        ("expression: return(log(-1))", "nowhere finite"),
        ("expression: " + "(" * 99 + "x", "nests"),
        ("expression:", "empty"),
        ("table: 1 2 3 4 0 0 0", "7 numbers"),
        ("table: 1 0 2 0 3 0 4 0", "must rise"),
        ("table: 1 2 3 x", "only numbers"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(gk.ModelError, match=rf"f\(month\): hyperparameter prec: .*{message}"):
        gk.inla("y ~ f(month, prior=text)", VAN, "poisson")


@pytest.mark.parametrize("text", [GAMMA, TABLE], ids=["expression", "table"])
def test_a_written_prior_is_its_named_twin_and_is_saved_as_it_is(text, tmp_path):
    named = gk.inla("y ~ belt + f(month, param=c(2, 0.01))", VAN, "poisson")
    gk.inla("y ~ belt + f(month, hyper=list(prec=list(prior=text)))", VAN, "poisson").save(tmp_path / "fit.zip")
    fit = gk.load(tmp_path / "fit.zip")
    np.testing.assert_allclose(fit.hyper, named.hyper, rtol=2e-3)
    assert fit.mlik == pytest.approx(named.mlik, abs=1e-3) and text[:5].lower() in str(fit)
    assert fit.sensitivity().iloc[-1, -1] == pytest.approx(named.sensitivity().iloc[-1, -1], abs=1e-2)


def test_a_table_has_no_mass_beyond_its_ends():
    prior = make_prior("table: 0 1 2 3 0 0 0 0")
    assert np.exp([prior(theta) for theta in np.arange(-2, 5, 1e-3)]).sum() * 1e-3 == pytest.approx(3, rel=0.01)


def test_names_in_any_spelling():
    hyper = (
        'list(`Log Precision`=list(prior="PCprec", param=c(1, 0.01)), THETA2=list(prior="pc.rho1", param=c(0, 0.9)))'
    )
    fit = gk.inla(f'y ~ f(year, model="AR.1", hyper={hyper})', VAN, "Poisson")
    assert [str(one.prior) for one in fit._model.hypers] == ["pc.prec(1, 0.01)", "pc.cor1(0, 0.9)"]
    rho = np.tanh(0.4)
    assert make_prior("beta correlation", (2, 3))(0.8) == pytest.approx(
        stats.beta.logpdf(rho, 2, 3, -1, 2) + np.log((1 - rho**2) / 2)
    )
