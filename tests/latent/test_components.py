"""One suite for every registered component."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la

import dense
import gmrfkit as gk
from catalogue import COMPONENT_CASES, CONTEXT, SIZE
from gmrfkit import extend
from gmrfkit.latent import COMPONENTS
from gradients import assert_gradient_is_exact, system_of

every_case = pytest.mark.parametrize("case", COMPONENT_CASES, ids=lambda case: case.options)
RNG = np.random.default_rng(1)
NODE = np.concatenate([np.arange(SIZE), RNG.integers(SIZE, size=28)])
X, WEIGHT, Y = RNG.normal(size=40), RNG.uniform(0.5, 1.5, 40), np.append(RNG.normal(1, 1, 38), [np.nan, np.nan])


def test_every_component_has_a_case():
    """But for those whose nodes are not one to an index value, which have test files of their own."""
    names = {case.model for case in COMPONENT_CASES} | {
        "polynomial",
        "harmonic",
        "statespace",
        "interaction",
        "gp_state",
        "matern",
        "barrier",
        "spde2",
        "z",
        "clinear",
        "mec",
        "meb",
        "effects",
        "spline",
    }
    assert {COMPONENTS[name] for name in names} == set(COMPONENTS.values())


@every_case
def test_posterior_equals_dense_algebra(case, backend):
    data = pd.DataFrame({"y": Y, "x": X, "w": WEIGHT, "i": case.places[NODE]})
    fit = gk.inla(
        f"y ~ x + f(i, w, {case.options}, hyper=held)",
        data,
        control_family={"initial": 1.1, "fixed": True},
        control_fixed={"mean": 0.5, "prec": 2},
        context=CONTEXT | {"held": dense.fixed(**case.theta)},
        backend=backend,
    )
    own = case.precision(**case.theta)
    design = np.column_stack([WEIGHT[:, None] * np.eye(len(own))[NODE], np.ones(40), X])
    constraints = None if case.constraints is None else np.pad(case.constraints, [(0, 0), (0, 2)])
    prior_mean = np.append(np.zeros(len(own) + 1), 0.5)
    mean, covariance, mlik = dense.gaussian_posterior(
        la.block_diag(own, 0, 2), design, Y, np.exp(1.1), constraints, case.target, prior_mean
    )
    dense.assert_moments(pd.concat([fit.random["i"].reset_index(drop=True), fit.fixed]), mean, covariance)
    dense.assert_moments(fit.linear_predictor, mean, covariance, design)
    assert fit.mlik == pytest.approx(mlik, abs=1e-8)


@every_case
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_gradient_equals_finite_differences(case, family):
    data = {"y": np.round(np.exp(Y)), "x": X, "w": WEIGHT, "i": case.places[NODE]}
    assert_gradient_is_exact(system_of(f"y ~ x + f(i, w, {case.options})", data, family, CONTEXT))


def test_a_users_class_keeps_a_name_that_was_free_in_the_first_release(monkeypatch):
    class Own(COMPONENTS["iid"]):
        pass

    monkeypatch.setitem(COMPONENTS, "spline", COMPONENTS["spline"])
    extend.register("spline", Own)
    assert COMPONENTS["spline"] is Own
    with pytest.raises(gk.ModelError, match="gmrfkit's own"):
        extend.register("rw1", Own)
