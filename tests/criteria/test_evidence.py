"""The marginal likelihood, against dense algebra and quadrature, and the comparison of fits."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
from scipy import special

import dense
import gmrfkit as gk

SIZE, NOISE, MAP = 12, dense.fixed(prec=1.0), dense.lattice(3, 4)
AREA = np.tile(np.arange(1, SIZE + 1), 3)
DATA = pd.DataFrame({"i": AREA, "y": np.sin(AREA / 2) + np.random.default_rng(1).normal(0, 0.6, len(AREA))})
STRUCTURES = {
    "iid": np.eye(SIZE),
    "rw1": dense.walk(SIZE, 1),
    "rw2": dense.walk(SIZE, 2),
    "besag": dense.laplacian(MAP),
}


def fit(term, **arguments):
    return gk.inla(f"y ~ {term}", DATA, **{"control_family": {"hyper": NOISE}} | arguments)


def evidence(precision, noise=np.e, constrained=True):
    """With a flat intercept before the term."""
    design = np.column_stack([np.ones(len(AREA)), dense.one_hot(AREA)])
    sums = np.array([[0.0] + [1] * SIZE]) if constrained else None
    return dense.gaussian_posterior(la.block_diag(0, precision), design, DATA["y"].to_numpy(), noise, sums)[2]


@pytest.mark.parametrize("name", STRUCTURES)
def test_mlik_is_the_integral_over_both_precisions(name):
    graph = ", graph=MAP" * (name == "besag")
    found = gk.inla(f'y ~ f(i, model="{name}", hyper=dense.pc(){graph})', DATA, control_family={"hyper": dense.pc()})
    terms = [
        evidence(np.exp(a) * STRUCTURES[name], np.exp(b), name != "iid") + dense.log_pc(a) + dense.log_pc(b)
        for a in np.arange(-3, 16, 0.5)
        for b in np.arange(-0.5, 3, 0.25)
    ]
    assert found.mlik == pytest.approx(special.logsumexp(terms) + np.log(0.5 * 0.25), abs=0.05)


def test_mlik_of_bym2_is_the_integral_over_its_precision_and_its_mixing():
    hyper = dense.pc() | {"phi": {"prior": "normal", "param": [0, 0.5]}}
    spatial = np.linalg.pinv(dense.scaled(dense.laplacian(MAP)), 1e-11)
    terms = [
        evidence(
            np.exp(a) * np.linalg.inv(special.expit(-b) * np.eye(SIZE) + special.expit(b) * spatial), constrained=False
        )
        + dense.log_pc(a)
        - (b * b / 2 + np.log(4 * np.pi)) / 2
        for a in np.arange(-3, 14, 0.5)
        for b in np.arange(-6, 6.1, 1)
    ]
    found = fit('f(i, model="bym2", graph=MAP, hyper=hyper)', context={"hyper": hyper})
    assert found.mlik == pytest.approx(special.logsumexp(terms) + np.log(0.5), abs=0.05)


def test_mlik_is_the_same_for_a_term_written_in_another_way():
    structure = dense.laplacian(MAP)
    factor = dense.scaled(structure)[0, 0] / structure[0, 0]
    terms = [
        'f(i, model="besag", graph=MAP, param=c(1, 0.1))',
        'f(i, model="generic0", Cmatrix=structure, constr=TRUE, rankdef=1, param=c(1, 0.1))',
        'f(i, model="besag", graph=MAP, scale.model=TRUE, param=c(1, 0.1 * factor))',
    ]
    first, *others = [fit(term, context={"structure": structure, "factor": factor}).mlik for term in terms]
    assert others == pytest.approx([first, first], abs=0.005)


def test_the_table_of_a_comparison():
    fits = {"walk": fit('f(i, model="rw1", hyper=dense.pc())'), "none": fit("1")}
    table = gk.compare(fits)
    gaps = fits["none"].waic.pointwise - fits["walk"].waic.pointwise
    assert table.loc["none", ["waic_diff", "waic_se"]].tolist() == pytest.approx([gaps.sum(), 6 * gaps.std()])
    assert table.loc["walk", "loo"] == pytest.approx(np.log(fits["walk"].cpo["cpo"]).sum())
    assert table["probability"].iloc[0] == pytest.approx(special.expit(fits["walk"].mlik - fits["none"].mlik))
    shuffled = gk.inla("y ~ 1", DATA.sample(frac=1, random_state=1), control_family={"hyper": NOISE})
    pd.testing.assert_frame_equal(gk.compare(fits | {"none": shuffled}), table)


@pytest.mark.parametrize("other", [DATA[1:], DATA.assign(y=DATA["y"] * 2)])
def test_fits_of_different_observations_are_refused(other):
    with pytest.raises(gk.ModelError, match="different observations"):
        gk.compare([fit("1"), gk.inla("y ~ 1", other)])


def test_different_flat_directions_are_warned_of():
    fits = [fit(f'f(i, model="{name}", hyper=dense.pc())') for name in ("rw1", "rw2")]
    with pytest.warns(gk.ConvergenceWarning, match="not comparable.*prec.intercept"):
        gk.compare(fits)


def test_one_failure_among_many_fits_does_not_lose_the_rest():
    square = DATA["i"] ** 2
    with pytest.warns(gk.ConvergenceWarning, match="'bad'.*absent"):
        fits = gk.inla_many({"a": "y ~ square", "bad": "y ~ absent", "b": {"formula": "y ~ i", "threads": 1}}, DATA)
    assert isinstance(fits["bad"], gk.ModelError)
    assert fits["a"].mlik == pytest.approx(gk.inla("y ~ s", DATA.assign(s=square)).mlik)
    with pytest.warns(gk.ConvergenceWarning, match="left out|flagged"):
        assert list(gk.compare(fits).index) == ["a", "b"]
