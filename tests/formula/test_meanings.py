"""What a column and a function mean, against R's definitions. The numbers are the rows of pitfalls.md."""

import datetime
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gmrfkit as gk
from gmrfkit.errors import held_warnings
from gmrfkit.formula.recipe import Recipe, Specification

RNG, K = np.random.default_rng(8), np.arange(120)
# The data for which R-INLA's answers are known.
D = pd.DataFrame({"t": K % 20 + 1, "g": K // 20 + 1, "x": np.sin(K * 1.7).round(3), "flag": K % 3 == 0})
D["y"] = (1 + np.sin(D.t / 3) + 0.5 * np.sin(D.t * D.g * 0.9) + 0.8 * D.x + 0.4 * np.sin(K**2 * 0.37)).round(3)
D = D.assign(Intercept=1.0, k=D.g + 2, t2=D.t + 20, year=pd.Categorical(1995 + 5 * D.t), kind=list("abcd") * 30)
D["day"] = pd.date_range("2021-01-01", periods=120)
PATH = np.eye(20, k=1) + np.eye(20, k=-1)
HELD = {"control_family": {"initial": 0, "fixed": True}}


def design(terms, data=D, **context):
    fixed = Recipe(Specification(f"y ~ {terms}"), data, [context]).assembly.reading.fixed
    return pd.DataFrame(fixed.design.toarray(), columns=fixed.names)


def value(expression, **columns):
    rows = len(next(iter(columns.values())))
    return (
        design(f"0 + I(ifelse(is.na({expression}), -99, 0 + ({expression})))", columns | {"y": np.ones(rows)})
        .iloc[:, 0]
        .tolist()
    )


def refused(words, formula, data=D, **more):
    with pytest.raises(gk.ModelError, match=words) as caught:
        gk.inla(formula, data, **more)
    return str(caught.value)


@pytest.mark.parametrize(
    ("terms", "control", "read", "right", "limit"),
    [
        ("-1 + Intercept + x", {"prec": 100}, lambda fit: fit.fixed["mean"].iloc[0], 0.58123, 1e-3),
        ('f(x, model="linear")', {"prec": 100}, lambda fit: fit.fixed.loc["x", "mean"], 0.86403, 1e-3),
        ("ifelse(g - 1, x, 0)", None, lambda fit: fit.fixed["sd"].iloc[1], 0.11629, 1e-3),
        ("relevel(factor(k), ref=4)", None, lambda fit: fit.fixed["mean"].iloc[0], 1.1752, 1e-3),
        ('x + f(year, model="rw2", prior="pc.prec")', None, lambda fit: np.log(fit.hyper["q0.5"].iloc[1]), 3.9523, 0.1),
        (
            'f(t, model="iidkd", order=2, n=40) + f(t2, x, copy="t")',
            None,
            lambda fit: fit.hyper["q0.5"].iloc[1],
            1.4625,
            0.25,
        ),
        ('f(inla.group(x, n=4, method="quantile"))', None, lambda fit: fit._model.terms[0].labels[1], -0.446, 1e-9),
        (
            'x + f(t, model="leroux", graph=PATH, prior=c(NA, "normal"))',
            None,
            lambda fit: fit.hyper["q0.5"].iloc[2],
            0.95361,
            0.02,
        ),
    ],
)
def test_49_50_r_inlas_answers(terms, control, read, right, limit):
    with held_warnings():
        assert read(gk.inla(f"y ~ {terms}", D, control_fixed=control)) == pytest.approx(right, abs=limit)


@pytest.mark.parametrize("name", ["normal", "Gaussian", "NORMAL"])
def test_50_a_synonym_keeps_the_defaults_parameters(name):
    model = Recipe(Specification(f'y ~ f(t, model="ar1", hyper=list(rho=list(prior="{name}")))'), D, [{}]).model
    assert model.hypers[-1].prior.param == (0, 0.15)


def test_50_control_fixed_says_that_it_misses_a_linear_term():
    with pytest.warns(gk.ConvergenceWarning, match="prec.linear"):
        fit = gk.inla('y ~ f(x, model="linear")', D, control_fixed={"prec": {"x": 1e6}})
    assert fit.fixed.loc["x", "mean"] > 0.8


def test_a_copys_low_precision_is_refused_with_its_equal():
    assert "initial=log(4)" in refused("precision below", 'y ~ f(t) + f(g, copy="t", precision=4)')
    assert gk.inla('y ~ f(t, fixed=T) + f(g, copy="t", precision=exp(14))', D).diagnostics.ok


@pytest.mark.parametrize(
    ("expression", "columns", "right"),
    [
        ("a & b", {"a": [True, False, None, None], "b": [None, None, True, False]}, [-99, 0, -99, 0]),
        ("a | b", {"a": [True, False, None, None], "b": [None, None, True, False]}, [1, -99, 1, -99]),
        ("!a", {"a": [2, 0, np.nan]}, [0, 1, -99]),
        ("ifelse(a, 5, 7)", {"a": [2, 0, -1, np.nan]}, [5, 7, 5, -99]),
        ("pmin(a, 2, b)", {"a": [1, 5, 3], "b": [4, 4, 0]}, [1, 2, 0]),
        ("a == 1", {"a": ["1", "01", "x", None]}, [1, 1, 0, -99]),
        ("a == 'Köln'", {"a": ["Ko\u0308ln", "Bonn"]}, [1, 0]),
        ("a %in% c('x', NA)", {"a": ["x", "y", None]}, [1, 0, 1]),
        ("a > 'low'", {"a": pd.Categorical(["high", "low"], ["low", "high"], ordered=True)}, [1, 0]),
        ("a >= '2020-03-15'", {"a": ["14.03.2020", "15.03.2020", "01.04.2020"]}, [0, 1, 1]),
        ("a >= '01/04/2020'", {"a": ["14/03/2020", "02/04/2020"]}, [0, 1]),
        ("a == '2020-03-15'", {"a": [datetime.date(2020, 3, 15), datetime.date(2020, 3, 16)]}, [1, 0]),
        ("a %in% c('2020-03-15')", {"a": ["15 Mar 2020", "16 Mar 2020"]}, [1, 0]),
        ("a < '2020-03-15'", {"a": pd.period_range("2020-02", periods=2, freq="M")}, [1, 0]),
        ("a >= '2020-03-15'", {"a": pd.date_range("2020-03-14 23:30", periods=2, freq="h", tz="Asia/Tokyo")}, [0, 1]),
        ("as.numeric(a)", {"a": pd.DatetimeIndex(["1970-01-02", "1969-12-31 12:00"]).as_unit("s")}, [1, -0.5]),
        ("as.numeric(a)", {"a": np.array(["2000-03-01", "NaT"], "datetime64[D]")}, [11017, -99]),
        ("as.numeric(a)", {"a": ["2000-03-01", "2000-03-02"]}, [11017, 11018]),
        ("as.numeric(a + 2 - as.Date('2000-02-28'))", {"a": pd.date_range("2000-03-01", periods=2)}, [4, 5]),
        ("a", {"a": pd.to_timedelta([36, 48], "h")}, [1.5, 2]),
        ("scale(a)", {"a": [1, np.nan, 3, 5]}, [-1, -99, 0, 1]),
        ("as.numeric(relevel(a, 3))", {"a": pd.Categorical(list("zyx"), list("zyxw"))}, [2, 3, 1]),
        ("as.numeric(interaction(a, b))", {"a": [1, 2, 1], "b": list("uuv")}, [1, 2, 3]),
        ("as.numeric(as.factor(a))", {"a": pd.Categorical(["c", "a"], list("abc"))}, [3, 1]),
        ("a", {"a": np.ma.masked_equal([1, -1], -1)}, [1, -99]),
    ],
)
def test_49_values(expression, columns, right):
    assert value(expression, **columns) == pytest.approx(right)


def test_49_quantile_bins_are_cut_at_ppoints():
    found = value("inla.group(a, n=4, method='quantile', idx.only=TRUE)", a=np.arange(1, 101))
    assert np.bincount(np.array(found, int)).tolist() == [0, 20, 30, 30, 20]


def test_49_a_number_that_could_be_a_place_or_a_label():
    with pytest.warns(gk.ConvergenceWarning, match='level 6.*ref="4"'):
        assert "relevel(factor(k), ref=4)[T.6]" not in design("relevel(factor(k), ref=4)")
    assert "relevel(factor(k), ref='4')[T.4]" not in design("relevel(factor(k), ref='4')")
    assert "relevel(year, 2005)[T.2005]" not in design("relevel(year, 2005)")
    with pytest.warns(gk.ConvergenceWarning, match="its codes"):
        assert design("as.numeric(year)").iloc[:2, 1].tolist() == [1, 2]


def test_49_in_between_terms_adds_no_main_effect():
    assert list(design("x %in% kind")) == ["Intercept", *(f"kind[{one}]:x" for one in "abcd")]
    pd.testing.assert_frame_equal(design("kind + x %in% kind"), design("kind / x"))


@pytest.mark.parametrize("terms", ["x:{}", "{}/x", "0 + {}", "0 + {} + kind", "{}:kind", "x * {}", "kind + {}"])
@pytest.mark.parametrize("logical", ["flag", "I(t > 5)"])
def test_48_a_logical_is_a_factor(terms, logical):
    np.testing.assert_array_equal(design(terms.format(logical)), design(terms.format(f"factor({logical})")))


def test_48_a_logical_keeps_its_names_and_takes_a_share():
    assert list(design("x * flag + kind"))[:3] == ["Intercept", "x", "flag"] and "x:flag" in design("x * flag")
    assert list(design("flag / x")) == ["Intercept", "flag", "flag[False]:x", "flag[True]:x"]
    means = gk.inla("y ~ flag + kind", D).predict({"flag": [0, 0.5, 1], "kind": "a"})["mean"]
    assert means[1] == pytest.approx(means.mean())


HOLDERS = {
    "lists": lambda d: {name: column.tolist() for name, column in d.items()},
    "tuples": lambda d: {name: tuple(column) for name, column in d.items()},
    "arrays": lambda d: {name: np.array(column.tolist()) for name, column in d.items()},
    "series": lambda d: {
        name: column if name == "y" else column.sample(frac=1, random_state=1) for name, column in d.items()
    },
    "polars": pl.from_pandas,
    "polars' columns": lambda d: pl.from_pandas(d).to_dict(),
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_46_whatever_holds_the_data(holder):
    terms, data = "x:flag + I(kind == 'c') + kind:t + as.numeric(day) + I(day > '2021-02-01')", D.drop(columns="year")
    pd.testing.assert_frame_equal(design(terms, HOLDERS[holder](data)), design(terms))
    outside = dict(HOLDERS[holder](data)) if holder in ("lists", "arrays", "series") else {}
    pd.testing.assert_frame_equal(design(terms, None if outside else data, **outside), design(terms))


def test_46_series_from_outside_go_by_label():
    rows, other = D.sample(60, random_state=2), D[["x"]].rename(columns={"x": "z"})
    for terms in ("z", "other$z", "other['z']", "other.z", "I(0 * x + z)"):
        assert design(terms, rows, z=D.x, other=other).iloc[:, 1].tolist() == rows.x.tolist()
    fit = gk.inla("y ~ z + offset(z)", rows, context={"z": D.x}, offset=D.t / 10, weights=D.g)
    plain = gk.inla("y ~ x + offset(x + t / 10)", rows, weights="g")
    np.testing.assert_allclose(fit.predict(rows[:5], offset=D.t / 10, context={"z": D.x}), plain.fitted[:5], atol=1e-4)
    pd.testing.assert_frame_equal(plain.group_cv(D.g[rows.index].sort_index()), plain.group_cv("g"))
    with pytest.warns(gk.ConvergenceWarning, match="taken by position"):
        design("z", rows, z=rows.x.reset_index(drop=True))


@pytest.mark.parametrize("name", ["T", "F", "pi", "Inf", "PATH"])
def test_47_a_column_stays_a_column(name):
    fit = gk.inla(f"y ~ {name} + t", D.assign(**{name: D.x}))
    with pytest.raises(gk.ModelError, match=f"'{name}'.*newdata lacks it"):
        fit.predict({"t": [1]})


def test_47_a_constant_stays_a_constant():
    fit = gk.inla("y ~ I(pi * x + step)", D, context={"step": 2})
    np.testing.assert_allclose(fit.predict(D.assign(pi=0, step=9)), fit.fitted, atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("np.cumsum(x)", "order of the rows"),
        ("sort(x)", "order of the rows"),
        ("noisy(x)", "or on chance"),
        ("f(1:120, fixed=T)", "made for the fit's rows"),
        ("rep(1:2, each=60)", "made for the fit's rows"),
        ("I(x * D$t)", "newdata lacks it"),
        ("M", "newdata lacks it"),
    ],
)
def test_45_what_cannot_follow_the_rows_is_refused(terms, words):
    context = {"noisy": lambda x: x + RNG.random(len(x)), "M": D[["x", "t"]].to_numpy()}
    fit = gk.inla(f"y ~ {terms}", D, context=context, **HELD)
    with pytest.raises(gk.ModelError, match=words):
        fit.predict(D[::-1])


def test_45_new_values_under_a_function_of_the_whole_column():
    fit = gk.inla(
        "y ~ centred(x) + double(t)", D, context={"centred": lambda x: x - x.mean(), "double": lambda t: 2 * t}
    )
    plain = gk.inla("y ~ center(x) + I(2 * t)", D)
    np.testing.assert_allclose(
        fit.predict({"x": D.x[:2], "t": [0.5, 99]}), plain.predict({"x": D.x[:2], "t": [0.5, 99]})
    )
    with pytest.raises(gk.ModelError, match="depends on the other rows"):
        fit.predict({"x": [0.12345], "t": [1]})
    with pytest.raises(gk.ModelError, match="no code for 'e'"):
        gk.inla("y ~ as.numeric(factor(kind))", D).predict({"kind": ["e"]})
    assert gk.inla("y ~ f(factor(kind), initial=0, fixed=T) - 1", D).predict({"kind": ["e"]})["sd"][0] == pytest.approx(
        1
    )


def test_45_an_update_reads_as_the_fit_did():
    formula, quick = (
        "y ~ as.numeric(factor(kind)) + scale(x) + np.cumsum(flag) + f(kind, fixed=T)",
        {"draws": 4, "seed": 1},
    )
    with held_warnings():
        fit = gk.mcmc(formula, D[:100], chains=1, warmup=0, **quick)
        for rows in (D[100:103].to_dict("list"), D[103:104].astype({"kind": "category"})):
            fit = fit.update(rows, warmup=0, **quick)
    found = fit._recipe.assembly.reading.fixed.design.toarray()
    expected = [K % 4 + 1, (D.x - D.x[:100].mean()) / D.x[:100].std(), D.flag.cumsum()]
    np.testing.assert_allclose(found[:, 1:], np.transpose(expected)[:104], atol=1e-12)
    assert fit._model.term("kind").design.toarray().argmax(axis=1).tolist() == list(K[:104] % 4)


def test_53_beyond_the_bins_the_walk_goes_on():
    for index in ("inla.group(x, n=8)", "inla.group(x, n=8, idx.only=T)", "inla.group(x, n=8, method='quantile')"):
        for model in ("rw1", "rw2"):
            fit = gk.inla(f"y ~ f({index}, model='{model}', initial=0, fixed=T)", D)
            assert (np.diff(fit.predict({"x": [1, 1.5, 3, 9]})["sd"]) > 0.1).all()


@pytest.mark.parametrize(
    ("formula", "column", "entry"),
    [
        ("y ~ x", "y", "Total"),
        ("y ~ x", "x", "n.d."),
        ("y ~ log(t)", "t", "?"),
        ("y ~ I(t > 3)", "t", "t"),
        ("y ~ f(t, x)", "x", "-"),
        ("y ~ f(t)", "t", "Total"),
        ("y ~ f(t, model='rw1')", "t", "mean"),
        ("y ~ f(t, model='besag', graph=PATH)", "t", "abroad"),
        ("y ~ f(day, model='ar1')", "day", "2021-02-30"),
        ("y ~ I(day > '2021-02-01')", "day", "day"),
        ("y ~ as.numeric(day)", "day", "soon"),
    ],
)
def test_57_one_bad_entry_is_named_with_its_row(formula, column, entry):
    for kind in (str, object):
        data = D.assign(**{column: D[column].astype(kind).where(D.index != 77, entry)})
        refused(f"(?s)'{re.escape(entry)}'.* row 77", formula, data)


def test_56_the_summary_counts_the_rows_without_an_index():
    summary = str(gk.inla("y ~ f(t, fixed=T) + f(g, fixed=T)", D.assign(t=D.t.mask(D.index < 7))).summary())
    assert "rows left out" in summary and re.search(r"\n  t +iid +20 +0 +7\n", summary)
    assert "left out" not in str(gk.inla("y ~ f(t, fixed=T)", D).summary())


@pytest.mark.parametrize(
    ("term", "sizes"),
    [
        ("(1 | g)", [6]),
        ("(1 | g/kind)", [6, 24]),
        ("(1 | g:flag)", [12]),
        ("(x | g)", [12]),
        ("(1 + x + t | g)", [18]),
        ("(0 + x | g)", [6]),
        ("(x || g)", [12]),
        ("(x | `a b`)", [8]),
    ],
)
def test_59_lme4s_terms_have_lme4s_nodes(term, sizes):
    model = Recipe(Specification(f"y ~ 0 + {term}"), D.assign(**{"a b": D.kind}), [{}]).model
    assert [len(one.labels) for one in model.terms] == sizes
    assert np.isin(D.x[1], model.design_pattern.data) == ("x" in term)


def test_59_other_advice_can_be_followed():
    assert "as.numeric(day)" in refused("holds dates", "y ~ day")
    assert "I(`a b` ^ 2)" in refused("not a power", "y ~ `a b`^2")
    assert "diag(rowSums(W)) - W" in refused("negative", "y ~ f(t, model='generic0', Cmatrix=PATH)")
    built = gk.inla("y ~ f(t, model='generic0', Cmatrix=diag(rowSums(PATH)) - PATH, constr=T, fixed=T)", D)
    np.testing.assert_allclose(built.fitted, gk.inla("y ~ f(t, model='rw1', fixed=T)", D).fitted, atol=1e-4)


@pytest.mark.parametrize("index", ["g:kind", "interaction(g, kind)", "paste(g, kind)"])
def test_59_a_level_for_each_pair(index):
    fit = gk.inla(f"y ~ f({index}, initial=0, fixed=T)", D)
    np.testing.assert_allclose(fit.fitted, gk.inla("y ~ f(g, replicate=kind, initial=0, fixed=T)", D).fitted, atol=1e-6)
