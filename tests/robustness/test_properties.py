"""Random formulas and graphs against dense algebra, and the readers on generated and damaged input."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

import dense
import gmrfkit as gk

pytestmark = pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
SIZE, ROWS = 6, 20
EDGES = st.lists(
    st.tuples(st.integers(1, SIZE), st.integers(1, SIZE)).filter(lambda pair: pair[0] != pair[1]), min_size=1
)
IN_A_FOLDER = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
TERMS = {
    'model="iid", values=1:6, initial={0}, fixed=T': lambda graph: np.eye(SIZE),
    'model="ar1", values=1:6, initial=c({0}, log(3)), fixed=c(T, T)': lambda graph: (
        0.5 ** abs(np.subtract.outer(*[range(SIZE)] * 2))
    ),
    'model="rw1", values=1:6, initial={0}, fixed=T': lambda graph: np.linalg.pinv(
        dense.laplacian(dense.lattice(1, SIZE))
    ),
    'model="leroux", graph=g, initial=c({0}, 0), fixed=c(T, T)': lambda graph: (
        2 * np.linalg.inv(np.eye(SIZE) + dense.laplacian(graph))
    ),
}


@given(
    EDGES,
    st.lists(st.tuples(st.sampled_from(list(TERMS)), st.integers(-2, 3), st.booleans()), max_size=3),
    st.integers(0, 99),
)
def test_a_random_model_is_the_dense_one(edges, terms, seed):
    rng, graph = np.random.default_rng(seed), dense.adjacency(SIZE, edges)
    data = pd.DataFrame({"x": rng.normal(size=ROWS), "y": rng.normal(size=ROWS)})
    formula, covariance = "y ~ 0 + x", np.outer(data["x"], data["x"])
    for number, (options, log_precision, is_weighted) in enumerate(terms):
        data[f"i{number}"] = index = rng.integers(1, SIZE + 1, ROWS)
        formula += f" + f(i{number}, {'x, ' * is_weighted}{options.format(log_precision)})"
        design = np.eye(SIZE)[index - 1] * (data[["x"]].to_numpy() if is_weighted else 1)
        covariance = covariance + design @ TERMS[options](graph) @ design.T * np.exp(-log_precision)
    fit = gk.inla(
        formula, data, control_family={"initial": 0, "fixed": True}, control_fixed={"prec": 1}, context={"g": graph}
    )
    gain = covariance @ np.linalg.inv(covariance + np.eye(ROWS))
    assert (
        pytest.approx(np.array([gain @ data["y"], gain.diagonal() ** 0.5]), abs=1e-7)
        == fit.fitted[["mean", "sd"]].to_numpy().T
    )
    assert fit.mlik == pytest.approx(stats.multivariate_normal(cov=covariance + np.eye(ROWS)).logpdf(data["y"]))


WORDS = """y x i g ~ + - * : ^ ( ) , = 1 0 -1 1e400 f( c( list( I( C( log( offset( cbind(
    model= "rw1" "ar" hyper= param= T NA ` " [ ] . $"""


@settings(max_examples=400)
@given(
    st.sampled_from(["", "y ~ ", "y ~ f(i, "]), st.lists(st.sampled_from(WORDS.split()), max_size=7), st.integers(0, 2)
)
def test_any_text_is_a_model_or_a_model_error(start, words, closing):
    data = pd.DataFrame(
        {"y": np.sin(np.arange(9)), "x": np.cos(np.arange(9)), "i": np.arange(9) % 3, "g": list("abc") * 3}
    )
    with contextlib.suppress(gk.ModelError):
        assert (
            not gk.inla(start + " ".join(words) + ")" * closing, data, int_strategy="eb").fitted.isna().any(axis=None)
        )


def damaged(content, changes):
    content = bytearray(content)
    for place, length, new in changes:
        content[place % len(content) : place % len(content) + length] = new
    return bytes(content)


TYPED = st.text("0123456789 \n-.a,²", max_size=3)
CHANGES = st.lists(
    st.tuples(st.integers(0, 10**6), st.integers(0, 3), st.binary(max_size=2) | TYPED.map(str.encode)),
    min_size=1,
    max_size=3,
)


@IN_A_FOLDER
@given(EDGES, CHANGES)
def test_a_graph_file_is_read_back_and_damage_gives_a_graph_or_a_model_error(tmp_path, edges, changes):
    graph, path = dense.adjacency(SIZE, edges), tmp_path / "map.graph"
    lines = [" ".join(map(str, [k + 1, int(row.sum()), *np.flatnonzero(row) + 1])) for k, row in enumerate(graph)]
    path.write_text("\n".join([str(SIZE), *lines]))
    assert np.array_equal(gk.read_graph(path).adjacency.toarray(), graph)
    path.write_bytes(damaged(path.read_bytes(), changes))
    try:
        found = gk.read_graph(path).adjacency.toarray()
        assert np.array_equal(found, found.T)
    except gk.ModelError as error:
        assert str(error)


@IN_A_FOLDER
@given(CHANGES)
def test_a_damaged_fit_is_refused_or_unharmed(tmp_path, changes):
    original = Path(__file__).parents[1] / "files/format1.gmrf"
    (tmp_path / "fit").write_bytes(damaged(original.read_bytes(), changes))
    with contextlib.suppress(gk.ModelError):
        assert gk.load(tmp_path / "fit").fitted.equals(gk.load(original).fitted)
