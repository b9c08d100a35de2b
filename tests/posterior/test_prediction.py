"""A prediction must equal a fit that had those rows with a missing response."""

import numpy as np
import pandas as pd
import pytest

import dense
import gmrfkit as gk

RNG = np.random.default_rng(9)
ALL = pd.DataFrame(
    {
        "t": np.repeat(np.arange(1, 16), 4),
        "area": np.tile([1, 2, 3, 4], 15),
        "x": RNG.normal(size=60),
        "n": RNG.integers(5, 20, 60),
    }
)
ALL["kind"], ALL["unit"] = np.tile(list("abc"), 20), [f"u{k // 6}" for k in range(60)]
ALL["y"] = RNG.poisson(ALL.n * np.exp(0.3 * ALL.x + np.sin(ALL.t / 2) / 2 + ALL.area / 5)).astype(float)
OLD, NEW = ALL[:48], ALL[48:].drop(columns="y")[::-1]
CONTEXT = {"graph": dense.lattice(2, 2)}
PC = 'prior="pc.prec"'


@pytest.mark.parametrize(
    "terms",
    [
        f"x + kind + f(unit, {PC})",
        f'x + f(t, model="rw1", constr=F, {PC}) - 1',
        f'x + f(t, model="rw2", constr=F, {PC}) + f(area, x, model="besag", graph=graph, fixed=T) - 1',
        f'x + f(area, model="leroux", graph=graph, {PC}, fixed=c(F, T), group=t, control.group=list(model="ar1", '
        "fixed=T))",
        f'x + f(t, model="polynomial", {PC}, replicate=area) - 1',
        f'f(t, model="ar", order=2, fixed=c(F, T, T)) + f(I(t + 0), x, copy="t") + f(area, {PC}, fixed=T)',
    ],
)
def test_equals_a_fit_with_missing_responses(terms, backend):
    options = {"family": "poisson", "E": "n", "context": CONTEXT, "backend": backend, "int_strategy": "grid"}
    fit, whole = gk.inla(f"y ~ {terms}", OLD, **options), gk.inla(f"y ~ {terms}", pd.concat([OLD, NEW]), **options)
    for kind, expected in (("linear", whole.linear_predictor[48:]), ("mean", whole.fitted[48:])):
        found = fit.predict(NEW, kind)
        assert list(found.index) == list(NEW.index)
        # The sd of exp(eta) far ahead is ruled by the last point of the grid, and is infinite in truth.
        gaps = (found - expected).abs().drop(columns="sd" if kind == "mean" else []).max(axis=1)
        assert (gaps < 1e-3 * (expected["q0.975"] - expected["q0.025"])).all()


@pytest.mark.parametrize(
    "term",
    [
        'f(t, model="rw1", scale.model=T',
        'f(t, model="rw2", scale.model=T',
        'f(t, model="seasonal", season.length=3, scale.model=T',
        "f(unit, constr=T",
        'f(area, t, model="interaction", type=4, graph=graph, time_model="rw2"',
        'f(area, group=t, control.group=list(model="rw1")',
    ],
)
def test_new_nodes_leave_the_scale_and_the_constraints_of_the_fit(term):
    fit = gk.inla(f"y ~ {term}, {PC})" + " - 1" * ("group" in term), OLD, "poisson", E="n", context=CONTEXT)
    np.testing.assert_allclose(fit.predict(ALL, "linear")[:48], fit.linear_predictor, atol=2e-4)


def test_a_new_level_gets_the_prior_and_rows_share_it():
    fit = gk.inla("x ~ f(unit, initial=1, fixed=T) - 1", OLD, control_family={"initial": 2, "fixed": True}, scale="n")
    new = pd.DataFrame({"unit": ["new", "new", None], "n": [1, 2, 1]})
    np.testing.assert_allclose(fit.predict(new)["sd"] ** 2, [np.exp(-1), np.exp(-1), 0], atol=1e-12)
    np.testing.assert_allclose(
        fit.predict(new, "response")["sd"] ** 2, np.exp(-2) / new.n + [np.exp(-1), np.exp(-1), 0]
    )


def test_the_coding_is_the_fits():
    formula = """y ~ kind + center(x) + bs(t, df=4) + I(n / mean(n)) + offset(log(n)) +
                 f(inla.group(x, n=5), model="rw1", fixed=T)"""
    fit = gk.inla(formula, OLD, "poisson", offset="area")
    few = OLD[OLD.kind == "c"].astype({"kind": "category"})[3:7]
    np.testing.assert_allclose(fit.predict(few), fit.fitted.loc[few.index], rtol=1e-4)


def test_between_the_nodes_of_a_smooth():
    fit = gk.inla(f'y ~ f(t, model="rw2", {PC})', OLD, "poisson", E="n")
    means = fit.predict({"t": [3, 3.25, 4]}, "linear")["mean"]
    assert means[1] == pytest.approx(0.75 * means[0] + 0.25 * means[2])


def test_several_likelihoods():
    data = OLD.assign(
        a=OLD.x.where(OLD.t < 7),
        b=OLD.y.mask(OLD.t < 7),
        u=np.where(OLD.t < 7, 1, np.nan),
        v=np.where(OLD.t < 7, np.nan, 1),
    )
    fit = gk.inla("cbind(a, b) ~ u + v - 1", data, ["gaussian", "poisson"])
    np.testing.assert_allclose(fit.predict(data.iloc[[47, 0]]), fit.fitted.iloc[[47, 0]], rtol=1e-5)
    np.testing.assert_allclose(fit.predict(data.iloc[[47]], link=1), fit.linear_predictor.iloc[[47]], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda new: new.assign(kind="z"), {}, "kind has 'z' in rows .* which the fit has not seen"),
        (lambda new: new.drop(columns="x"), {}, "unknown variable 'x'"),
        (lambda new: new.assign(x=np.nan), {}, r"x is missing \(NaN\)"),
        (lambda new: new.assign(area=5), {}, r"f\(area\): the index has 5, not among the areas"),
        (lambda new: new.assign(t=1.5), {}, "fall between its steps"),
        (lambda new: new.drop(columns="n"), {"kind": "response"}, "add the column 'n' to newdata"),
        (lambda new: new.assign(n=-1), {"kind": "response"}, "E is missing or impossible"),
        (lambda new: new, {"kind": "respons"}, "Did you mean 'response'"),
        (lambda new: new, {"Ntrials": 3}, "does not use it"),
        (lambda new: new[:0], {}, "no rows"),
    ],
)
def test_bad_newdata(change, options, message):
    formula = 'y ~ x + kind + f(area, model="besag", graph=graph, fixed=T) + f(t, model="ar1", fixed=c(T, T))'
    fit = gk.inla(formula, OLD, "poisson", E="n", context=CONTEXT)
    with pytest.raises(gk.ModelError, match=message):
        fit.predict(change(NEW), **options)


def test_columns_from_outside_the_data_are_not_reused():
    fit = gk.inla("y ~ z", OLD, "poisson", offset=np.log(OLD.n), context={"z": OLD.x})
    with pytest.raises(gk.ModelError, match="pass offset="):
        fit.predict(OLD)
    with pytest.raises(gk.ModelError, match="unknown variable 'z'"):
        fit.predict(OLD, offset=0)
