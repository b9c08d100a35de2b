"""Situations in which users of other tools were misled or stopped. The numbers are the rows of pitfalls.md."""

import tracemalloc

import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from statsmodels.datasets import nile

import dense
import gmrfkit as gk
from warned import said

RNG = np.random.default_rng(0)
D = pd.DataFrame({"i": np.tile(np.arange(1, 11), 4), "x": RNG.normal(size=40), "E": RNG.uniform(2, 9, 40)})
D = D.assign(y=np.sin(D["i"]) + D["x"] + RNG.normal(0, 0.5, 40), n=RNG.poisson(D["E"] * np.exp(np.sin(D["i"]) / 2)))
D["g"] = list("abcd") * 10
RING = dense.adjacency(10, [(k, k % 10 + 1) for k in range(1, 11)] + [(1, 4)])
PC, HELD = 'prior="pc.prec"', {"control_family": {"initial": 1, "fixed": True}}
BESAG = f'n ~ f(i, model="besag", graph=graph, {PC})'


def same(first, second, tolerance=1e-7):
    assert np.asarray(first, float) == pytest.approx(np.asarray(second, float), rel=tolerance, abs=tolerance)


def mapped(graph=RING, data=D):
    return gk.inla(BESAG, data, "poisson", E="E", context={"graph": graph})


def refused(words, formula, data=D, family="gaussian", **more):
    with pytest.raises(gk.ModelError, match=words):
        gk.inla(formula, data, family, **more)


def test_1_pieces_and_an_island():
    graph, data = dense.adjacency(6, [(1, 2), (2, 3), (4, 5)]), D[D["i"] < 6]
    draws = gk.inla('y ~ f(i, model="bym2", graph=graph)', data, context={"graph": graph}, **HELD).sample(4000, 1)
    structured = draws.random["i"].to_numpy()[:, 6:]
    same([structured[:, :3].sum(axis=1), structured[:, 3:5].sum(axis=1)], np.zeros((2, 4000)))
    same([structured[:, 5].mean(), structured[:, 5].std()], [0, 1], 0.06)


def test_2_3_areas_without_rows_or_responses_are_predicted():
    short, blank = mapped(data=D[D["i"] < 8]), mapped(data=D.assign(n=D["n"].mask(D["i"] > 7)))
    same(short.random["i"], blank.random["i"], 1e-5)
    assert len(short.random["i"]) == 10 and np.isfinite(blank.fitted.to_numpy()).all()


@pytest.mark.parametrize(
    ("labels", "column"),
    [
        (list("jihgfedcba"), list("jihgfedcba")),
        (list(map(str, range(1, 11))), range(1, 11)),
        ([f"0100{k}" for k in range(10)], range(1000, 1010)),
    ],
)
def test_4_5_6_labels_are_matched_by_value(labels, column):
    order = np.argsort(labels)
    graph = gk.Graph(RING[np.ix_(order, order)], np.array(labels)[order])
    same(mapped(graph, D.assign(i=list(column) * 4).sort_values("i")).fitted.sort_index(), mapped().fitted, 1e-5)


def test_6_codes_that_lost_their_zeros_must_match_one_to_one():
    with pytest.raises(gk.ModelError, match="f\\(i\\)"):
        mapped(gk.Graph(RING, ["01", "001", *(f"0{k}" for k in range(2, 10))]), D[D["i"] < 10])


def test_7_8_loops_repeats_and_weights_change_nothing():
    lists = {k + 1: [*(np.flatnonzero(row) + 1)] for k, row in enumerate(RING)}
    for graph in (RING + np.eye(10), {k: own * 2 for k, own in lists.items()}, weights := libpysal.weights.W(lists)):
        weights.transform = "r"
        same(mapped(graph).fitted, mapped().fitted)


def test_9_nearest_neighbours_are_not_symmetric():
    with pytest.raises(gk.ModelError, match="symmetri[sz]e"):
        mapped(libpysal.weights.KNN(np.random.default_rng(1).random((10, 2)), 4))


def test_10_a_large_graph_stays_sparse():
    chain = sp.diags_array([np.ones(49_999)] * 2, offsets=[-1, 1])
    tracemalloc.start()
    gk.inla('y ~ f(i, model="besag", graph=chain, initial=1, fixed=TRUE)', D, context={"chain": chain}, **HELD)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8


def test_11_an_index_beyond_the_matrix():
    refused("(?s)27.*26", 'y ~ f(i, model="generic0", Cmatrix=C)', D.assign(i=D["i"] + 17), context={"C": np.eye(26)})


@pytest.mark.parametrize(("option", "count"), [("", 2 * 10 + 4 - 2), (", constr.trend=FALSE", 10 + 4 - 1)])
def test_12_both_constraints_of_a_second_order_interaction(option, count):
    formula = f'n ~ f(i, t, model="interaction", type=4, graph=graph, time.model="rw2", {PC}{option})'
    term = gk.inla(
        formula, D.assign(t=np.arange(40) // 10), "poisson", E="E", context={"graph": RING}
    )._model.components["i:t"]
    assert (len(term.constraints), term.rank) == (count, 9 * 2)


def test_13_14_16_categories():
    data = D.assign(g=pd.Categorical(["low", "mid", "high", "mid"] * 10, ["low", "mid", "high", "never"], ordered=True))
    assert list(gk.inla("y ~ g", data).fixed.index) == ["Intercept", "g[T.mid]", "g[T.high]"]
    assert list(gk.inla("y ~ 0 + g", data).fixed.index) == ["g[low]", "g[mid]", "g[high]"]


def test_15_a_category_that_belongs_to_one_likelihood():
    first = D.index < 20
    data = D.assign(y=D["y"].where(first), n=D["n"].mask(first), g=D["g"].where(first))
    fit = gk.inla("cbind(y, n) ~ g", data, ["gaussian", "poisson"])
    assert len(fit.fixed) == 4
    same(fit.linear_predictor["mean"][20:], [fit.fixed.loc["Intercept", "mean"]] * 20)


@pytest.mark.parametrize("name", "CTFfcIE")
def test_17_columns_named_like_functions(name):
    formula = 'y ~ {0} + I({0}^2) + C(g) + f(i, model="rw1", param=c(1, 0.5), constr=T, cyclic=F)'
    same(gk.inla(formula.format(name), D.assign(**{name: D["x"]})).fixed, gk.inla(formula.format("x"), D).fixed)


def test_18_an_intercept_and_a_slope_on_one_index():
    assert list(gk.inla(f"y ~ f(i, {PC}) + f(i, x, {PC})", D).random) == ["i", "i:x"]


def test_19_offsets():
    data = D.assign(o=np.log(D["E"]), half=np.log(D["E"]) / 2)
    for formula, more in (("+ offset(log(E))", {}), ("", {"offset": "o"}), ("+ offset(half)", {"offset": "half"})):
        fit = gk.inla(f"n ~ x {formula}", data, "poisson", **more)
        same(fit.fixed, gk.inla("n ~ x", D, "poisson", E="E").fixed, 1e-5)
        same(fit.predict(data.iloc[:3]), fit.fitted.iloc[:3], 1e-4)


def test_20_no_exposure():
    empty = D.assign(E=D["E"].mask(D.index == 0, 0), n=D["n"].mask(D.index == 0, 0))
    same(mapped(data=empty).fixed, mapped(data=D.iloc[1:]).fixed, 1e-5)
    assert np.isfinite(mapped(data=empty).fitted.to_numpy()).all()
    refused("E is 0", "n ~ 1", empty.assign(n=1), "poisson", E="E")


def test_21_22_23_options_and_gaps():
    same(gk.inla("y ~ x", D, control_fixed={"mean": {"x": 7}, "prec": {"x": 1e9}}).fixed.loc["x", "mean"], 7, 1e-5)
    refused("'z'", "y ~ x", control_fixed={"prec": {"z": 1}})
    refused("Did you mean 'param'", "y ~ f(i, hyper=list(prec=list(parm=c(1, 1))))")
    refused("x is missing", "y ~ x", D.assign(x=D["x"].mask(D.index == 3)))


def test_24_25_times():
    data = pd.DataFrame({"t": [2001, 2002, 2005], "y": [np.nan, 1.0, np.nan]})
    means = gk.inla('y ~ f(t, model="ar1", initial=c(0, log(3)), fixed=c(T, T)) - 1', data, **HELD).fitted["mean"]
    same(means[2] / means[1], 0.5**3)
    for model, count in (("ar1", 1), ("rw1", 1), ("rw2", 2)):
        refused("at least", f'y ~ f(i, model="{model}")', D[D["i"] <= count])


def test_26_nearly_equal_locations():
    data = D.assign(i=D["i"].mask(D.index == 0, 1.0000001))
    try:
        near = gk.inla(f'y ~ x + f(i, model="rw2", {PC})', data)
    except gk.ModelError as error:
        assert "inla.group" in str(error)
    else:
        same(near.fitted["mean"], gk.inla(f'y ~ x + f(i, model="rw2", {PC})', D).fitted["mean"], 0.02)
    assert len(gk.inla(f'y ~ f(inla.group(x, n=6), model="rw2", {PC})', D).random["inla.group(x, n=6)"]) <= 6


def test_27_values():
    assert len(gk.inla(f"y ~ x + f(i, values=1:12, {PC})", D).random["i"]) == 12
    refused("has 10", "y ~ f(i, values=1:9)")


def test_28_29_31_new_rows_are_coded_as_the_old():
    fit = gk.inla("y ~ g + center(x) + bs(E, df=4)", D)
    new = D.iloc[[3, 7]].assign(g=pd.Categorical(["d", "d"], ["d", "a"]))
    same(fit.predict(new), fit.fitted.iloc[[3, 7]], 1e-5)
    with pytest.raises(gk.ModelError, match="'z'"):
        fit.predict(new.assign(g="z"))


def test_30_a_new_level_has_its_prior():
    table = gk.inla("y ~ f(i, initial=log(4), fixed=TRUE) - 1", D).predict({"i": [77, 77]})
    same(table[["mean", "sd"]], [[0, 0.5]] * 2)


def test_32_a_missing_count_is_fitted_on_the_scale_of_counts():
    fitted = gk.inla("n ~ 1", D.assign(n=D["n"].mask(D.index == 0)), "poisson").fitted
    same(fitted.iloc[0], fitted.iloc[1])


def test_33_38_a_raw_population():
    data = D.assign(pop=1e6 * D["E"])
    raw, scaled = gk.inla("n ~ pop", data, "poisson"), gk.inla("n ~ E", data, "poisson", control_fixed={"prec": 1e-15})
    same(raw.fixed.iloc[1] * 1e6, scaled.fixed.iloc[1], 1e-4)
    assert f"{raw.fixed.loc['pop', 'mean']:.3e}" in raw.summary()


def test_34_parameters_at_their_edges():
    fit, words = said("y ~ 1", {"y": np.random.default_rng(2).poisson(20, 300)}, "zeroinflatednbinomial1")
    assert np.isfinite(fit.hyper.to_numpy()).all()
    assert "size is at its edge" in words and "prob is at its edge" in words


def test_35_binary_rows_cannot_inform_their_own_effects():
    assert "cannot inform" in said("b ~ x + f(row)", D.assign(b=D["n"] % 2, row=range(40)), "binomial")[1]


def test_36_separation():
    fit, words = said("b ~ x", D.assign(b=D["x"] > 0), "binomial")
    assert "separates" in words and np.isfinite(fit.waic.value)
    assert (np.isfinite(fit.cpo["cpo"]) | fit.cpo["flagged"]).all()


@pytest.mark.parametrize("term", ['model="rw1"', 'model="polynomial") - (1'])
def test_37_the_nile(term):
    words = said(f"volume ~ f(year, {term})", nile.load_pandas().data)[1]
    assert "default prior" in words and "pc.prec" in words


def test_39_threads():
    data = pd.DataFrame({"i": np.arange(1, 2501), "n": np.random.default_rng(3).poisson(5, 2500)})
    data["n"] += data["i"] // 500
    fits = [
        gk.inla(BESAG, data, "poisson", context={"graph": sp.csr_array(dense.lattice(50, 50))}, threads=n)
        for n in (1, 2, 4)
    ]
    assert fits[2].diagnostics.method["threads"] == 4
    assert all(fit.fitted.equals(fits[0].fitted) and fit.dic.value == fits[0].dic.value for fit in fits)


@pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
def test_40_42_draws(backend):
    matrix = dense.laplacian(RING) + np.eye(10)
    call = {
        "formula": 'y ~ f(i, model="generic0", Cmatrix=C, initial=3, fixed=TRUE) - 1',
        "data": D,
        "context": {"C": matrix},
    }
    first, again = (
        gk.mcmc(**call, **HELD, chains=2, warmup=0, draws=2500, seed=1, backend=backend)._sample.draws["x"]
        for _ in "ab"
    )
    assert np.array_equal(first, again) and not np.array_equal(first[0], first[1])
    expected = np.linalg.inv(np.exp(3) * matrix + 4 * np.e * np.eye(10))
    assert np.cov(np.vstack(first).T) == pytest.approx(expected, abs=0.07 * expected.max())


@pytest.mark.parametrize(
    ("matrix", "words"), [(np.tri(10), "not symmetric"), (RING + np.eye(10), "negative eigenvalue")]
)
def test_41_bad_matrices(matrix, words, backend):
    refused(words, 'y ~ f(i, model="generic0", Cmatrix=C)', context={"C": matrix}, backend=backend)


@dense.needs_shared
def test_43_two_modes():
    """This and the next are held to the figures from dense quadrature that come with the data."""
    call = 'y ~ f(i, model="rw1", constr=F) - 1', pd.read_csv(dense.SHARED / "data/simulated/two_modes.csv")
    words = said(*call)[1]
    assert "about 13% of the mass" in words and 'int_strategy="grid"' in words
    assert gk.inla(*call, int_strategy="grid").hyper.loc["gaussian.prec", "q0.975"] == pytest.approx(34_000, rel=0.03)


@dense.needs_shared
def test_44_a_long_tail():
    data = pd.read_csv(dense.SHARED / "data/simulated/long_tail.csv")
    fit = gk.inla(f'y ~ z + f(t, model="ar1", {PC})', data, control_family={"prior": "pc.prec"})
    low, middle, high = fit.hyper.iloc[0][["q0.025", "q0.5", "q0.975"]]
    assert (low, middle) == pytest.approx((5.8, 22), rel=0.05) and high > 5000
    assert fit.mlik == pytest.approx(-337.6, abs=0.08)
