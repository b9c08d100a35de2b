"""The fit's rows, in any subset, order and container, predict their fitted values, before and after saving."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import dense
import gmrfkit as gk
from gmrfkit.formula.functions import BINARY, FUNCTIONS
from gmrfkit.latent import COMPONENTS

ROWS, RNG = 48, np.random.default_rng(4)
K = np.arange(ROWS)
DAYS = pd.date_range("2021-01-01", periods=12, freq="BME")[K % 12]
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=ROWS),
        "x": RNG.normal(size=ROWS).round(2),
        "u": RNG.uniform(0.1, 0.9, ROWS).round(3),
        "T": RNG.normal(size=ROWS),
        "k": RNG.integers(3, 7, ROWS),
        "t": K % 12 + 1,
        "area": RNG.permutation(K % 9 + 1),
        "on": RNG.random(ROWS) < 0.5,
        "g": RNG.permutation(list("cabd") * 12),
        "size": pd.Categorical(RNG.permutation(["low", "mid", "high"] * 16), ["low", "mid", "high"], ordered=True),
        "band": pd.Categorical(RNG.permutation(["5-9", "10-14", "0-4", "15+"] * 12)),
        "era": pd.Categorical(2000 + 5 * (K % 6)),
        "day": DAYS,
        "typed": (pd.Timestamp("2020-03-02") + pd.to_timedelta(3 * (K % 8), "D")).strftime("%d/%m/%Y"),
        "month": np.array([202311, 202312, 202401, 202402])[K % 4],
        "gap": np.where(K % 5 == 0, np.nan, K % 3),
    },
    index=RNG.permutation(100)[:ROWS],
)
CONTEXT = {
    "graph": dense.lattice(3, 3),
    "R": dense.laplacian(dense.lattice(3, 3)) + np.eye(9),
    "own": gk.rinla.rgeneric(lambda theta: np.eye(9)),
    "mesh": gk.mesh(DATA[["x", "u"]], max_edge=0.25),
    "shift": 0.5,
    "np": np,
    "centred": lambda x: x - x.mean(),
    "cube": lambda x: x**3,
    "ranks": stats.rankdata,
    "thirds": lambda x: pd.qcut(x, 3, labels=["a", "b", "c"]),
    "codes": lambda g: np.unique(g, return_inverse=True)[1],
    "pair": lambda parts: np.column_stack(parts),
}
NUMBERS = [
    *("x", "T", "Q('u')", "I(pi * x + shift)", "I(-x ^ 2 / (u ** 2 + 1))", "I(k %% 2 - k %/% 3)", "log(u, 2)"),
    *(
        f"{name}(u)"
        for name in ["exp", "sqrt", "log2", "log10", "log1p", "sin", "cos", "tan", "qlogis", "plogis", "np.arcsin"]
    ),
    *(
        f"{name}(x)"
        for name in [
            "abs",
            "floor",
            "ceiling",
            "round",
            "scale",
            "center",
            "standardize",
            "as.integer",
            "cube",
            "centred",
            "ranks",
        ]
    ),
    *(f"I(x - {name}(u))" for name in ["mean", "median", "sd", "var", "min", "max", "np.mean", "np.std"]),
    *("I(x / sum(on))", "I(x * length(unique(g)) / nrow(cbind(x, u)) * ncol(cbind(x, u)))", "pmin(x, u, 0.5)"),
    *("pmax(gap, u, na.rm=T)", "ifelse(k - 3, x, mean(x))", "ifelse(is.na(gap), 0, gap)", "np.where(on, x, 0)"),
    *("as.numeric(factor(g))", "as.numeric(size)", "as.integer(as.factor(k))", "codes(g)", "as.numeric(thirds(x))"),
    *("as.numeric(as.character(era))", "scale(as.numeric(day))", "as.numeric(day - min(day))", "rowSums(cbind(x, u))"),
    *("as.numeric(as.Date(typed) - as.Date('2020-03-01'))", "I(cbind(x, u) %*% c(1, 2))", "inla.group(u, n=5)"),
    *("inla.group(x, 4, 'quantile', idx.only=T)", "I(x * rep(2, 48))", "np.digitize(x, seq(-1, 1, by=0.5))"),
]
LOGICALS = [
    *("on", "I(!on)", "I(x > median(x))", "I(x <= 0 & u >= 0.3 | k < 4)", "I(g == 'b')", "I(g != 'c')", "is.na(gap)"),
    *("I(size >= 'mid')", "I(g %in% c('a', 'd'))", "I(k %in% 3:4)", "I(day > '2021-06-15')", "I(era == 2005)"),
    *("I(typed >= '2020-03-10')", "I(typed < '11/03/2020')", "I(k %in% list(3, 5))", "I(k %in% [4, 6])"),
]
FACTORS = [
    *("g", "size", "band", "era", "factor(k)", "factor(g, levels=sort(unique(g), decreasing=T))", "ordered(k)"),
    *("factor(on, labels=c('no', 'yes'))", "relevel(factor(g), ref='c')", "relevel(size, 2)", "thirds(u)"),
    *("paste(on, size)", "paste0('k', k)", "interaction(on, size)", "ifelse(x > 0, 'up', g)", "factor(day)"),
    *("cut(u, 3)", "cut(x, quantile(x), include.lowest=T)", "tolower(toupper(g))", "file.path(on, 'a')"),
]
BLOCKS = [
    *("poly(x, 2)", "poly(k, 2, raw=T)", "bs(u, df=4)", "cr(x, df=3)", "cs(u, df=3)", "cc(t, df=3)", "cbind(x, u)"),
    *("C(g, contr.sum)", "C(k, Treatment(4))", "C(size, Helmert)", "bs(x, knots=c(median(x)))", "pair([x, u])"),
    *("ns(x, df=3)", "ns(u, knots=0.5, Boundary.knots=range(u))", "as.matrix(cbind(x, u))"),
]
ONE, TWO = "fixed=T, initial=0", "fixed=c(T, T), initial=c(0, 0.5)"
LINES = ["t", "day", "typed", "month", "era", "factor(band)", "size", "as.numeric(factor(g))"]
LATENT = [
    *(f"f({index}, {ONE})" for index in (*FACTORS, "gap", "on", "g:size", "as.numeric(factor(g))")),
    *(f'f({index}, model="{model}", {ONE})' for index in (*LINES, "inla.group(x, n=6)") for model in ("rw1", "rw2")),
    *(f'f({index}, model="ar1", {TWO})' for index in LINES),
    *(
        f'f(area, model="{model}", graph=graph, {TWO})'
        for model in ["bym", "bym2", "besagproper", "besagproper2", "leroux"]
    ),
    f'f(area, model="besag", graph=graph, {ONE}, group=month, control.group=dict(model="ar1", fixed=T))',
    f'f(area, t, model="interaction", type=4, graph=graph, {ONE})',
    f'f(area, model="rw2d", nrow=3, ncol=3, {ONE}, diagonal=0.1)',
    f'f(area, u, model="generic0", Cmatrix=kronecker(diag(3), Diagonal(3)), {ONE}, replicate=g)',
    f'f(area, model="generic1", Cmatrix=R, {TWO}, extraconstr={{"A": t(rep(1, 9)), "e": 0}})',
    f'f(t, model="ar", order=1, {TWO}, values=seq_len(14))',
    f'f(u, model="ou", {TWO})',
    f'f(t, model="rw1", cyclic=T, {ONE}) + f(k, scale(x), copy="t")',
    f'f(day, model="seasonal", season.length=3, {ONE})',
    'f(day, model="harmonic", period=12, W=0.1, initial.variance=1)',
    'f(month, model="polynomial", order=2, W=0.1, initial.variance=1)',
    'f(t, model="statespace", F=cbind(1, center(x)), G=rbind(c(1, 0), matrix(c(0, 1), 1)), W=1, initial.variance=1)',
    'f(g, model="iid2d", slopes=center(u), fixed=c(T, T, T), initial=c(0, 0, 0))',
    'f(size, model="iidkd", order=3, slopes=cbind(x, u), fixed=c(T, T, T, T, T, T))',
    *(f'f(area, model="iid{k}d", n={9 * k}, fixed=rep(T, {k * (k + 1) // 2}))' for k in (3, 4, 5)),
    f'f(area, model="generic3", Cmatrix=list(R, diag(9)), {TWO})',
    f'f(area, model="z", Z=R, {ONE})',
    'f(area, model="rgeneric", definition=own)',
    'f(x, model="clinear", fixed=T)',
    *(f'f(u, model="{model}", {TWO.replace("c(0,", "c(1,")})' for model in ("mec", "meb")),
    'f(x, u, model="matern", mesh=mesh, fixed=c(T, T), initial=c(0.2, 0))',
    'f(x, u, model="barrier", mesh=mesh, barrier=c(1, 2), fixed=c(T, T), initial=c(0.2, 0))',
    'f(band, model="effects", of=x + on, correlated=F, fixed=c(T, T, T))',
    f'f(center(x), model="spline", {ONE})',
    *(f"s({x}, {ONE})" for x in ("log(u), by=g", "day", "typed, k=5", "t, cyclic=T, by=x")),
    'f(ranks(u), model="linear")',
    "offset(u - mean(u))",
]
VARIABLES = st.sampled_from(NUMBERS + LOGICALS + FACTORS + BLOCKS)
TERMS = VARIABLES | st.builds("{} {} {}".format, VARIABLES, st.sampled_from([":", "*", "/", "%in%"]), VARIABLES)


def reordered(frame):
    return {name: column.iloc[:: -1 if number else 1] for number, (name, column) in enumerate(frame.items())}


def as_text(frame):
    return frame.astype(str).where(frame.notna(), None).to_dict("list")


CONTAINERS = {
    "frame": lambda frame: frame,
    "lists": lambda frame: {name: column.tolist() for name, column in frame.items()},
    "arrays": lambda frame: {name: np.asarray(column) for name, column in frame.items()},
    "series in other orders": reordered,
    "polars": lambda frame: pl.from_pandas(frame.astype({"era": int})),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "categories of its own": lambda frame: frame.astype(object).astype("category"),
    "seconds": lambda frame: frame.assign(day=frame["day"].dt.as_unit("s")),
    "text": as_text,
}
# The vague coefficients of such models are beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore:the (data|default prior):gmrfkit.ConvergenceWarning")


def assert_predicts_its_rows(terms, rows, container, folder):
    fit = gk.inla(
        f"y ~ {terms}",
        DATA,
        context=CONTEXT,
        control_family={"initial": 0, "fixed": True},
        control_fixed={"prec": 1, "prec.intercept": 1},
        threads=1,
    )
    fit.save(folder / "fit")
    new, expected = CONTAINERS[container](DATA.iloc[rows].drop(columns="y")), fit.fitted.iloc[rows]
    functions = {name: one for name, one in CONTEXT.items() if callable(one)} | {"np.digitize": np.digitize}
    for found in (fit.predict(new), gk.load(folder / "fit").predict(new, context=functions)):
        np.testing.assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], atol=1e-6)


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["1", "0 + x", "0 + on"]),
    st.lists(TERMS, max_size=2),
    st.lists(st.sampled_from(LATENT), max_size=2, unique_by=lambda term: re.match(r"\w+\((\w+)", term)[1]),
    st.lists(st.integers(0, ROWS - 1), min_size=1, max_size=ROWS, unique=True),
    st.sampled_from(list(CONTAINERS)),
)
def test_any_formula(tmp_path, start, fixed, latent, rows, container):
    try:
        assert_predicts_its_rows(" + ".join([start, *fixed, *latent]), rows, container, tmp_path)
    except gk.ModelError as error:
        assume(len(latent) < 2 or "can offset each other" not in str(error))  # as two free trends in one time do
        raise


@pytest.mark.parametrize(("number", "term"), list(enumerate(NUMBERS + LOGICALS + FACTORS + BLOCKS + LATENT)))
def test_each_term(number, term, tmp_path):
    rows = np.random.default_rng(number).permutation(ROWS)[: [1, 3, ROWS][number % 3]]
    assert_predicts_its_rows(term, rows, list(CONTAINERS)[number % len(CONTAINERS)], tmp_path)


def test_the_terms_cover_the_language():
    """But for the default model, one that `rinla` builds, and one that is sampled."""
    every = " ".join(NUMBERS + LOGICALS + FACTORS + BLOCKS + LATENT)
    assert [name for name in FUNCTIONS if (name[0] if name in ("[]", "{}") else f"{name}(") not in every] == []
    assert [symbol for symbol in BINARY if symbol not in every] == []
    assert [name for name in COMPONENTS if f'"{name}"' not in every] == ["iid", "spde2", "gp_state"]
