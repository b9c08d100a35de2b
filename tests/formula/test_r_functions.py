"""ns, cut, text functions and R's subscripts."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import gmrfkit as gk
from gmrfkit.formula import factors
from gmrfkit.formula.transforms import natural_spline

RNG = np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.uniform(0, 10, 40), "g": ["Aa", "bB"] * 20, "y": RNG.normal(size=40)})
M = pd.DataFrame(RNG.normal(size=(40, 2)), columns=["a", "b"])
CONTEXT = {"M": M, "A": M.to_numpy(), "L": {"a": M.a, "b": M.b, "prior": "pc.prec"}, "P": [M.a, M.b]}


def test_ns_spans_the_natural_splines_and_is_straight_beyond_them():
    state, x = {}, np.linspace(-3, 13, 50)
    natural_spline(D.x.to_numpy(), df=4, _state=state)
    basis, knots = np.array(list(natural_spline(x, df=4, _state=state).values())).T, np.quantile(D.x, np.arange(5) / 4)
    spline, inside = CubicSpline(knots, np.eye(5)[:, 1:], bc_type="natural"), x.clip(knots[0], knots[-1])
    right = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, right, rcond=None)[0], right, atol=1e-9)


def test_ns_has_rs_columns():
    """ns(women$height, df=5), the example of R's help page."""
    basis = np.array(list(natural_spline(np.arange(58.0, 73), df=5, _state={}).values())).T
    np.testing.assert_allclose(basis[1], [7.592323e-03, 0, -0.08670223, 0.2601067, -0.1734045], atol=1e-7)


@pytest.mark.parametrize(
    ("more", "right"),
    [
        ({"breaks": [0, 2, 4]}, [None, "(0,2]", "(0,2]", "(2,4]", None]),
        ({"breaks": [4, 0, 2], "include_lowest": True}, ["[0,2]", "[0,2]", "[0,2]", "(2,4]", None]),
        ({"breaks": [0, 2, 4], "right": False, "include_lowest": True}, ["[0,2)", "[0,2)", "[2,4]", "[2,4]", None]),
        ({"breaks": 2}, ["(-0.004,2]", "(-0.004,2]", "(-0.004,2]", "(2,4]", None]),
        ({"breaks": [-np.inf, 1, np.inf], "labels": ["low", "high"]}, ["low", "low", "high", "high", None]),
        ({"breaks": [-1, 1, 5], "labels": False}, [1, 1, 2, 2, None]),
    ],
)
def test_cut(more, right):
    found = factors.cut(np.array([0, 1, 2, 4, np.nan]), **more, _state={})
    assert [None if pd.isna(one) else one for one in found] == right


@pytest.mark.parametrize(
    "term",
    [
        "splines::ns(x, df=3)",
        "ns(x, knots=quantile(x, c(0.3, 0.6)), Boundary.knots=range(x)):g",
        "cut(x, 3)",
        "cut(x, quantile(x), include.lowest=T)",
        'f(cut(x, 4), model=tolower("RW1"), initial=0, fixed=TRUE)',
        'toupper(file.path(g, "z"))',
        "as.matrix(x)",
    ],
)
def test_a_saved_fit_reads_some_rows_as_it_read_them_all(term, tmp_path):
    gk.inla(f"y ~ {term}", D).save(tmp_path / "fit.zip")
    fit = gk.load(tmp_path / "fit.zip")
    np.testing.assert_allclose(fit.predict(D.iloc[[7, 3]]), fit.fitted.iloc[[7, 3]], atol=1e-6)


@pytest.mark.parametrize("term", ['M[, "b"]', "M[, 2]", "A[,2]", 'L[["b"]]', "L[[2]]", "P[[2]]", 'M[["b"]]'])
def test_subscripts_count_from_one(term):
    fit = gk.inla(f'y ~ 0 + {term} + f(g, prior=L[["prior"]], fixed=TRUE)', D, context=CONTEXT)
    np.testing.assert_array_equal(fit._model.terms[1].design.toarray()[:, 0], M.b)
    np.testing.assert_allclose(fit.predict(D, context=CONTEXT), fit.fitted, atol=1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('M[, "c"]', "unknown entry"),
        ("A[, 0]", "at least 1"),
        ("A[, 3]", "there are 2"),
        ('A[, "a"]', "no names"),
        ("A[[1]]", "a column of a matrix"),
        ("ns(x, knots=11)", "between"),
        ("cut(x, c(1, 1, 2))", "distinct"),
        ("cut(x, c(2, 5, 11))", "missing"),
    ],
)
def test_faults(term, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(f"y ~ {term}", D, context=CONTEXT)
