"""Fixed effects, copies and several likelihoods, against dense algebra."""

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import dense
import gmrfkit as gk
from gmrfkit.formula.recipe import Recipe, Specification
from gradients import assert_gradient_is_exact, system_of

RNG = np.random.default_rng(2)
DATA = pd.DataFrame({"y": RNG.normal(size=36), "x": RNG.uniform(1, 2, 36), "z": RNG.normal(size=36)})
DATA["g"], DATA["h"], DATA["k"] = list("bca") * 12, np.repeat(["u", "v"], 18), RNG.poisson(3, 36)
DATA["i"], DATA["j"] = np.arange(36) % 9 + 1, RNG.integers(1, 10, 36)
NOISE = {"initial": 0.5, "fixed": True}


def fit(formula, data=DATA, **options):
    return gk.inla(formula, data, **{"control_family": NOISE} | options)


def assert_same(first, second, tolerance=1e-9):
    np.testing.assert_allclose(first.linear_predictor, second.linear_predictor, atol=tolerance)
    assert first.mlik == pytest.approx(second.mlik, abs=tolerance)


@pytest.mark.parametrize(
    "terms",
    [
        "x * g + z",
        "0 + g + x",
        "g:h + x - 1",
        "(x + z + h)**2",
        "h / x",
        "I(x**2) + np.log(x)",
        "C(g, contr.sum) + center(z)",
        "bs(x, df=4)",
        "poly(z, 2):h",
        "x * z - x:z",
    ],
)
def test_fixed_effects_are_formulaics(terms):
    design = formulaic.model_matrix(terms, DATA)
    prior = np.diag([0 if name == "Intercept" else 0.001 for name in design.columns])
    mean, covariance, mlik = dense.gaussian_posterior(prior, design.to_numpy(float), DATA.y.to_numpy(), np.exp(0.5))
    found = fit(f"y ~ {terms}")
    assert list(found.fixed.index) == list(design.columns)
    dense.assert_moments(found.fixed, mean, covariance)
    assert found.mlik == pytest.approx(mlik, abs=1e-8)


def test_r_spellings_of_fixed_effects():
    data = DATA.rename(columns={"x": "floor.size", "z": "odd name é"})
    found = fit("y ~ -1 + factor(k > 2) + I(floor.size^2) + `odd name é` + relevel(g, ref='c')", data)
    assert list(found.fixed.index)[:4] == [
        "factor(k > 2)[False]",
        "factor(k > 2)[True]",
        "I(floor.size ^ 2)",
        "odd name é",
    ]
    assert list(found.fixed.index)[4:] == ["relevel(g, ref='c')[T.a]", "relevel(g, ref='c')[T.b]"]
    assert_same(fit("y ~ .", DATA[["y", "x", "g"]]), fit("y ~ x + g"))


def test_categories_keep_their_order_and_lose_unused_levels():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["c", "none", "a", "b"], ordered=True))
    assert list(fit("y ~ g", data).fixed.index) == ["Intercept", "g[T.a]", "g[T.b]"]


def test_columns_may_share_names_with_constants_and_functions():
    data = pd.DataFrame({"y": DATA.y, "T": DATA.i, "F": DATA.x, "C": DATA.z, "f": DATA.k, "c": DATA.g, "I": DATA.j})
    found = fit("y ~ F + C + I(f) + C(c) + I + f(T, model='rw1', constr=T, initial=c(1), fixed=T, cyclic=F)", data)
    assert_same(found, fit("y ~ x + z + k + g + j + f(i, model='rw1', initial=1, fixed=TRUE)"))


def test_names_come_from_the_data_then_the_context_then_the_caller():
    x, extra, other = "unused", DATA.z.to_numpy(), "unused"  # noqa: F841
    found = gk.inla("y ~ x + extra + other", DATA, control_family=NOISE, context={"x": 0, "other": DATA.k})
    assert_same(found, fit("y ~ x + z + k"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: d.to_dict("list"),
        lambda d: d.convert_dtypes(),
        lambda d: d.astype(object),
    ],
    ids=["polars", "dict", "nullable", "object"],
)
def test_kinds_of_data(convert):
    data = DATA.assign(y=DATA.y.mask(DATA.index == 3), j=DATA.j.mask(DATA.index == 5))
    formula = "y ~ x + g + f(j, model='ar1', initial=c(0, 1), fixed=c(T, T)) + f(h, initial=0, fixed=T)"
    assert_same(fit(formula, convert(data)), fit(formula, data))


def test_priors_of_coefficients():
    control = {
        "mean": {"x": 1, "gb": 2},
        "prec": {"default": 3, "g[T.c]": 4},
        "mean.intercept": -1,
        "prec_intercept": 5,
    }
    with pytest.warns(gk.ConvergenceWarning, match="against the data"):
        found = fit("y ~ x + g + f(z, model='linear', mean.linear=0.3, prec.linear=6)", control_fixed=control)
    design = formulaic.model_matrix("x + g + z", DATA).to_numpy(float)
    mean, covariance, mlik = dense.gaussian_posterior(
        np.diag([5.0, 3, 3, 4, 6]), design, DATA.y.to_numpy(), np.exp(0.5), mean=np.array([-1, 1, 2, 0, 0.3])
    )
    dense.assert_moments(found.fixed, mean, covariance)
    assert found.mlik == pytest.approx(mlik, abs=1e-8)


def test_exposure_and_offsets_agree():
    exposed = gk.inla("k ~ z", DATA, "poisson", E="x")
    halves = gk.inla("k ~ z + offset(log(x) / 2)", DATA, "poisson", offset=np.log(DATA.x) / 2)
    np.testing.assert_allclose(exposed.fixed, halves.fixed, atol=1e-7)
    np.testing.assert_allclose(exposed.fitted.mul(DATA.x, axis=0), halves.fitted, rtol=1e-5)
    assert exposed.mlik == pytest.approx(halves.mlik, abs=1e-7)


def test_a_row_without_exposure_tells_nothing():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 0, 0), k=DATA.k.mask(DATA.index == 0, 0))
    np.testing.assert_allclose(
        gk.inla("k ~ z", data, "poisson", E="x").fixed, gk.inla("k ~ z", data[1:], "poisson", E="x").fixed, atol=1e-9
    )


def test_weights_and_scale():
    doubled = gk.inla("k ~ z", pd.concat([DATA, DATA]), "poisson")
    np.testing.assert_allclose(gk.inla("k ~ z", DATA, "poisson", weights=2).fixed, doubled.fixed, atol=1e-7)
    mean, covariance, mlik = dense.gaussian_posterior(
        np.zeros((1, 1)), np.ones((36, 1)), DATA.y.to_numpy(), np.exp(0.5) * DATA.x.to_numpy()
    )
    dense.assert_moments(fit("y ~ 1", scale="x").fixed, mean, covariance)
    assert fit("y ~ 1", scale="x").mlik == pytest.approx(mlik, abs=1e-8)


def test_spellings_of_hyper():
    def log_gamma(theta):
        return 2 * np.log(3) + 2 * theta - 3 * np.exp(theta)

    spellings = [
        'hyper=list(prec=list(prior="loggamma", param=c(2, 3)), rho=list(param=c(1, 2)))',
        "hyper={'theta1': {'param': [2, 3]}, 'theta2': dict(prior='gaussian', param=(1, 2))}",
        "param=c(2, 3, 1, 2)",
        'prior=c("loggamma", "normal"), param=c(2, 3, 1, 2), fixed=c(F, NA)',
        "hyper=list(precision=list(prior=log_gamma), rho=list(param=c(1, 2)))",
    ]
    first, *rest = (
        fit(f"y ~ f(i, model='ar1', {spelling})", context={"log_gamma": log_gamma}) for spelling in spellings
    )
    for other in rest:
        assert_same(first, other, 1e-7)


def test_values_and_n_add_nodes_without_data():
    assert list(fit("y ~ f(g, values=c('c', 'd', 'b', 'a'), fixed=T)").random["g"].index) == ["c", "d", "b", "a"]
    table = fit("y ~ f(i, n=11, initial=2, fixed=T)").random["i"]
    assert table.loc[11, ["mean", "sd"]].tolist() == pytest.approx([0, np.exp(-1)])


def test_an_intercept_and_a_slope_on_one_index():
    found = fit("y ~ f(g, fixed=T) + f(g, x, fixed=T)")
    assert list(found.random) == ["g", "g:x"]
    assert_same(found, fit("y ~ f(g, fixed=T) + f(again, weights=x, fixed=T)", DATA.assign(again=DATA.g)))


def test_every_form_of_cmatrix(tmp_path):
    matrix = dense.walk(9, 1) + np.eye(9) / 3
    whole, upper = sp.coo_array(matrix), sp.triu(matrix, format="coo")
    np.savetxt(tmp_path / "one.txt", np.column_stack([whole.row + 1, whole.col + 1, whole.data]), "%.17g")
    np.savetxt(
        tmp_path / "zero.csv",
        np.column_stack([upper.row, upper.col, upper.data]),
        "%.17g",
        ",",
        header="i,j,x",
        comments="",
    )
    scipy.io.mmwrite(tmp_path / "market.mtx", whole)
    forms = [
        whole,
        sp.csr_matrix(matrix),
        matrix.tolist(),
        {"i": upper.row + 1, "j": upper.col + 1, "values": upper.data},
    ]
    formula = "y ~ f(i, model='generic0', Cmatrix=M, initial=0, fixed=T)"
    for form in [*forms, tmp_path / "one.txt", str(tmp_path / "zero.csv"), tmp_path / "market.mtx"]:
        assert_same(fit(formula, context={"M": form}), fit(formula, context={"M": matrix}))


def test_rankdef_that_differs_is_honoured_and_flagged():
    with pytest.warns(gk.ConvergenceWarning, match="rankdef=3.*rank deficiency of 1"):
        stated = fit("y ~ f(i, model='rw1', rankdef=3, initial=2, fixed=T)")
    assert stated.mlik == pytest.approx(fit("y ~ f(i, model='rw1', initial=2, fixed=T)").mlik - 2, abs=1e-9)


def test_copies_in_two_likelihoods(backend):
    first = np.arange(36) < 20
    data = DATA.assign(
        a=DATA.y.where(first),
        b=DATA.y.mask(first),
        z=DATA.z.where(first),
        g=DATA.g.mask(first),
        m=DATA.j.mask(first),
        n=DATA.j[::-1].to_numpy(),
    )
    found = gk.inla(
        """cbind(a, b) ~ z + g + f(m, copy="j", initial=-0.5) + f(i, model="rw1", initial=1, fixed=T) +
           f(j, x, copy="i", range=c(0, 3), hyper=list(beta=list(initial=0))) + f(n, copy="i", same.as="j")""",
        data,
        ["gaussian", "gaussian"],
        control_data=[NOISE, {"initial": 2, "fixed": True}],
        backend=backend,
    )
    field = dense.one_hot(data.i) + 1.5 * (
        data.x.to_numpy()[:, None] * dense.one_hot(data.j) + dense.one_hot(data.n) - 0.5 * dense.one_hot(data.m, 9)
    )
    design = np.column_stack([field, np.ones(36), data.z.fillna(0), data.g == "b", data.g == "c"])
    prior = la.block_diag(np.e * dense.walk(9, 1), 0, 0.001 * np.eye(3))
    mean, covariance, mlik = dense.gaussian_posterior(
        prior, design, DATA.y.to_numpy(), np.exp(np.where(first, 0.5, 2)), np.append(np.ones(9), np.zeros(4))[None]
    )
    assert list(found.random) == ["m", "i", "j", "n"]
    for name, factor in (("i", 1), ("j", 1.5), ("n", 1.5), ("m", -0.75)):
        dense.assert_moments(found.random[name], mean, covariance, factor * np.eye(13)[:9])
    dense.assert_moments(found.linear_predictor, mean, covariance, design)
    assert found.mlik == pytest.approx(mlik, abs=1e-8)


@pytest.mark.parametrize("bounds", ["", ", range=c(0, 2)", ", range=c(-1, Inf)"])
def test_gradient_in_the_coefficients_of_copies(bounds):
    first = np.arange(36) < 18
    data = DATA.assign(a=DATA.y.where(first), b=DATA.k.mask(first), m=DATA.j[::-1].to_numpy(), n=DATA.i)
    formula = f"""cbind(a, b) ~ z + f(i, model="rw2") + f(j, x, copy="i", fixed=F{bounds}) +
                  f(m, copy="j", fixed=F) + f(n, copy="i", same.as="j")"""
    assert_gradient_is_exact(system_of(formula, data, ["gaussian", "poisson"]))


def test_a_row_without_a_response_takes_the_link_of_the_rows_like_it():
    first = np.arange(36) < 18
    data = DATA.assign(
        a=DATA.y.where(first),
        b=DATA.k.mask(first | (DATA.index == 35)),
        u=np.where(first, 1, np.nan),
        v=np.where(first, np.nan, 1),
    )
    found = gk.inla("cbind(a, b) ~ u + v - 1", data, ["gaussian", "poisson"])
    np.testing.assert_allclose(found.fitted.loc[35], found.fitted.loc[34])
    with pytest.warns(gk.ConvergenceWarning, match="which likelihood row 35"):
        gk.inla("cbind(a, b) ~ 1", data, ["gaussian", "poisson"])
    told = gk.inla("cbind(a, b) ~ 1", data, ["gaussian", "poisson"], control_predictor={"link": 2, "compute": True})
    np.testing.assert_allclose(told.fitted.loc[35], told.fitted.loc[34])


@pytest.mark.parametrize(
    "terms", ["a + b", "b + a - 1", "0 + a", "-1 + b + a + b", "a + 0", "1 + a", "- 1 + a - 1", "1"]
)
def test_a_plain_sum_has_the_columns_that_formulaic_gives(terms):
    data = pd.DataFrame({"y": [1.0, 4, 2, 8], "a": [0, 1, 2, 5], "b": [0.5, 0, -1, 2]})
    ours, theirs = (
        Recipe(Specification(f"y ~ {terms}"), data, [{}]).assembly.reading.fixed,
        formulaic.model_matrix(terms, data),
    )
    assert ours.names == list(theirs.columns)
    np.testing.assert_array_equal(ours.design.toarray(), theirs)
