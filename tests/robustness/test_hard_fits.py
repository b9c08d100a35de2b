"""Each gives the right answer, or a warning or an error that says what to change; in both engines."""

import re

import numpy as np
import pandas as pd
import pytest

import gmrfkit as gk
from warned import said

RNG = np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.normal(size=60), "t": range(60), "g": np.arange(60) // 6})
D["y"] = 1 + D["x"] + np.sin(D["g"]) + RNG.normal(0, 0.5, 60)
D["n"], D["b"] = RNG.poisson(np.exp(1 + D["x"] / 2)), D["x"] > 0


def sampled(*call, **more):
    return gk.mcmc(*call, chains=2, warmup=200, draws=300, seed=1, threads=1, **more)


HARD = {
    "a tiny response": ("y ~ x + f(g)", D.assign(y=1e-6 * D["y"]), "gaussian", "default prior"),
    "a huge response": ("y ~ x + f(g)", D.assign(y=1e9 * D["y"]), "gaussian", "default prior"),
    "a large response": ("y ~ x", D.assign(y=1e3 * D["y"]), "gaussian", "default prior.* x"),
    "a tiny covariate": ("n ~ x", D.assign(x=1e-6 * D["x"]), "poisson", "default prior.* x"),
    "all zeros": ("n ~ f(g)", D.assign(n=0), "poisson", "all counts are zero"),
    "a group of zeros": ("n ~ b", D.assign(n=D["n"] * ~D["b"]), "poisson", "one side only"),
    "separation": ("b ~ x", D, "binomial", "separates"),
    "collinear columns": ("y ~ x + I(2 * x)", D, "gaussian", "cannot tell"),
    "one observation a level": ("y ~ x + f(t)", D, "gaussian", "cannot inform|cannot tell"),
    "one level": ("y ~ x + f(k)", D.assign(k=1), "gaussian", "cannot inform"),
    "a constant response": ("y ~ x", D.assign(y=3.0), "gaussian", "default prior"),
}


@pytest.mark.parametrize("engine", [gk.inla, sampled])
@pytest.mark.parametrize("name", HARD)
def test_it_is_said(name, engine):
    *call, expected = HARD[name]
    try:
        words = said(*call, engine=engine)[1]
    except gk.ModelError as error:
        words = str(error)
    assert re.search(expected, words)


@pytest.mark.parametrize("engine", [gk.inla, sampled])
@pytest.mark.parametrize(("response", "covariate"), [(1e-6, 1), (1e9, 1), (1, 1e9), (1, 1e-6)])
def test_with_priors_to_match_the_scale_changes_nothing(response, covariate, engine):
    def fit(a, b):
        prior = {"prior": "pc.prec", "param": [3 * a, 0.01]}
        more = {
            "control_family": prior,
            "control_fixed": {"prec": 1e-3 * (b / a) ** 2},
            "context": {"h": {"prec": prior}},
        }
        return said("y ~ x + f(g, hyper=h)", D.assign(y=a * D["y"], x=b * D["x"]), engine=engine, **more)

    (found, words), (expected, _) = fit(response, covariate), fit(1, 1)
    assert "prior" not in words
    assert (found.fitted["mean"] / response).to_numpy() == pytest.approx(expected.fitted["mean"].to_numpy(), abs=0.04)
