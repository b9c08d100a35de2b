"""Interactions with many constraints on a map in pieces, their forecasts and copies, and several diseases."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy import stats

import dense
import gmrfkit as gk
from gradients import assert_gradient_is_exact, system_of

NOISE = {"initial": 0.5, "fixed": True}
PARTS = [dense.lattice(*shape) for shape in [(4, 5), (2, 2), (1, 2), (1, 3), (1, 1)]]
MAP, AREAS, TIMES = la.block_diag(*PARTS), 30, 9
SPACE = la.block_diag(*(dense.scaled(dense.laplacian(part)) if len(part) > 1 else [[1.0]] for part in PARTS))
SUMS = la.block_diag(*(np.ones(len(part)) for part in PARTS))[:-1]
CONTEXT = {"g": MAP}


def cells(seed=0):
    """Two years have no rows, one area has none, and some further cells have no response."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"area": np.tile(np.arange(AREAS) + 1, TIMES), "t": np.repeat(np.arange(TIMES) + 1, AREAS)})
    data["cell"], data["y"] = np.arange(len(data)) + 1, rng.normal(size=len(data))
    data["k"] = rng.poisson(20 * np.exp(0.1 * rng.normal(size=(TIMES, AREAS)).cumsum(axis=0).ravel()))
    data.loc[rng.random(len(data)) < 0.1, "y"] = np.nan
    return data[~data.t.isin([3, 4]) & (data.area != 7)].reset_index(drop=True)


DATA = cells()


def structure(kind, order):
    time = dense.scaled(dense.walk(TIMES, order)) if kind != 3 else np.eye(TIMES)
    rows = [np.kron(np.vander(np.arange(TIMES), order).T, np.eye(AREAS))] * (kind != 3)
    rows += [np.kron(np.eye(TIMES), SUMS)] * (kind != 2)
    return np.kron(time, SPACE if kind != 2 else np.eye(AREAS)), np.vstack(rows)


def assert_equals_dense(fit, name, precision, rows, design=None):
    design = dense.one_hot(DATA.cell, AREAS * TIMES) if design is None else design
    basis = la.orth(rows.T).T
    mean, covariance, mlik = dense.gaussian_posterior(precision, design, DATA.y.to_numpy(), np.exp(0.5), basis)
    dense.assert_moments(fit.random[name], mean, covariance)
    dense.assert_moments(fit.linear_predictor, mean, covariance, design)
    assert fit.mlik == pytest.approx(mlik, abs=1e-7)
    assert np.abs(rows @ fit.random[name]["mean"]).max() < 1e-8
    assert np.abs(rows @ fit.sample(20, 1).random[name].to_numpy().T).max() < 1e-8


@pytest.mark.parametrize(("kind", "order"), [(2, 1), (2, 2), (4, 1), (4, 2)])
def test_interactions_with_missing_years(kind, order, backend):
    term = f'f(area, t, model="interaction", type={kind}, time_model="rw{order}", graph=g, initial=1, fixed=T)'
    fit = gk.inla(f"y ~ 0 + {term}", DATA, control_family=NOISE, context=CONTEXT, backend=backend)
    precision, rows = structure(kind, order)
    assert_equals_dense(fit, "area:t", np.e * precision, rows)
    assert fit._posterior.system.solver.border.count < 12


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", [2, 3, 4])
def test_the_hand_built_form(kind, weighted):
    precision, rows = structure(kind, 1)
    if weighted:  # these no longer lie in the null space
        rows = rows * np.kron(*(np.random.default_rng(1).uniform(1, 3, size) for size in (TIMES, AREAS)))
    context = {"R": sp.csr_array(precision), "A": rows}
    term = 'f(cell, model="generic0", Cmatrix=R, extraconstr=list(A=A, e=0), initial=1, fixed=T)'
    fit = gk.inla(f"y ~ 0 + {term}", DATA, control_family=NOISE, context=context)
    assert_equals_dense(fit, "cell", np.e * precision, rows)


def test_groups_and_replicates():
    options = "y ~ 0 + f(t, model='rw1', values=1:9, initial=1, fixed=T, replicate=area, nrep=30)"
    fit = gk.inla(options, DATA, control_family=NOISE)
    design = dense.one_hot((DATA.area - 1) * TIMES + DATA.t, AREAS * TIMES)
    each = np.e * dense.walk(TIMES, 1), np.ones((1, TIMES))
    assert_equals_dense(fit, "t", *(np.kron(np.eye(AREAS), one) for one in each), design)

    grouped = "group=t, control.group=list(model='ar1', initial=1, fixed=T)"
    fit = gk.inla(f"y ~ 0 + f(area, model='besag', graph=g, scale.model=T, initial=1, fixed=T, {grouped})",
                  DATA, control_family=NOISE, context=CONTEXT)  # fmt: skip
    precision = np.e * np.kron(dense.ar1(TIMES, np.tanh(0.5)), SPACE)
    assert_equals_dense(fit, "area", precision, np.kron(np.eye(TIMES), SUMS))


def test_bym_on_a_map_of_many_pieces():
    rng, parts = np.random.default_rng(2), [dense.lattice(1, 2), dense.lattice(1, 3)] * 35
    graph, size = la.block_diag(*parts), 175
    data = {"area": np.arange(size) + 1, "y": rng.normal(size=size)}
    term = "f(area, model='bym', graph=graph, initial=c(1, 0), fixed=c(T, T))"
    fit = gk.inla(f"y ~ 0 + {term}", data, control_family=NOISE, context={"graph": graph})
    precision = np.e * np.kron([[1, -1], [-1, 1]], np.eye(size)) + np.kron([[0, 0], [0, 1]], dense.laplacian(graph))
    rows = np.kron([0, 1], la.block_diag(*(np.ones(len(part)) for part in parts)))
    mean, covariance, mlik = dense.gaussian_posterior(precision, np.eye(size, 2 * size), data["y"], np.exp(0.5), rows)
    dense.assert_moments(fit.random["area"], mean, covariance)
    assert fit.mlik == pytest.approx(mlik, abs=1e-7)


MAIN = 'k ~ f(area, model="besag", graph=g, scale.model=T, initial=3, fixed=T) + f(t, model="rw1", initial=4, fixed=T)'


def whole(kind=4, order=1):
    return f'{MAIN} + f(area, t, model="interaction", type={kind}, time_model="rw{order}", graph=g, prior="pc.prec")'


def test_the_gradient_is_exact_in_the_basis():
    assert_gradient_is_exact(system_of(whole(), DATA, "poisson", CONTEXT))


@pytest.mark.parametrize(("kind", "order"), [(2, 1), (3, 1), (4, 1), (4, 2)])
def test_a_forecast_equals_a_fit_with_empty_rows(kind, order, tmp_path):
    future = pd.DataFrame({"area": np.tile([1, 2, 25, 30], 2), "t": np.repeat([10, 12], 4)})
    fit = gk.inla(whole(kind, order), DATA, "poisson", context=CONTEXT)
    again = gk.inla(whole(kind, order), pd.concat([DATA, future], ignore_index=True), "poisson", context=CONTEXT)
    again.save(tmp_path / "fit")
    forecast = fit.predict(future, "linear")[["mean", "sd"]]
    np.testing.assert_allclose(forecast, gk.load(tmp_path / "fit").linear_predictor.iloc[-8:, :2], atol=2e-3)
    np.testing.assert_allclose(fit.linear_predictor.iloc[:, :2], again.linear_predictor.iloc[:-8, :2], atol=2e-3)


def test_the_sampler_keeps_the_constraints_and_agrees():
    fit = gk.inla(whole(), DATA, "poisson", context=CONTEXT)
    sampled = gk.mcmc(whole(), DATA, "poisson", context=CONTEXT, chains=2, warmup=200, draws=600, seed=1, threads=1)
    assert np.abs(structure(4, 1)[1] @ sampled.sample(50, 0).random["area:t"].to_numpy().T).max() < 1e-8
    ours, theirs = sampled.random["area:t"], fit.random["area:t"]
    assert ((ours["mean"] - theirs["mean"]) / theirs["sd"]).abs().max() < 0.2
    assert (ours["sd"] / theirs["sd"]).mean() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(sampled.hyper["q0.5"], fit.hyper["q0.5"], rtol=0.05)


@pytest.mark.parametrize("is_first", [True, False])
def test_a_copy_of_an_interaction(is_first):
    data = DATA.assign(other=np.random.default_rng(3).permutation(DATA.area), w=np.cos(DATA.cell))
    terms = ['f(area, t, model="interaction", type=4, graph=g, initial=1, fixed=T)']
    terms.insert(0 if is_first else 1, 'f(other, t, w, copy="area:t", initial=0.5)')
    fit = gk.inla("y ~ 0 + " + " + ".join(terms), data, control_family=NOISE, context=CONTEXT)
    own, copied = (dense.one_hot((data.t - 1) * AREAS + area, AREAS * TIMES) for area in (data.area, data.other))
    precision, rows = structure(4, 1)
    assert_equals_dense(fit, "area:t", np.e * precision, rows, own + 0.5 * data.w.to_numpy()[:, None] * copied)
    np.testing.assert_allclose(fit.random["other:t"]["mean"], 0.5 * fit.random["area:t"]["mean"], atol=1e-12)
    np.testing.assert_allclose(fit.predict(data[:5], "linear"), fit.linear_predictor[:5], atol=1e-8)
    with pytest.raises(gk.ModelError, match=r'two indices, as in f\(area, year, copy="area:t"'):
        gk.inla(f'y ~ {terms[is_first]} + f(other, copy="area:t")', data, context=CONTEXT)


DISEASES = pd.DataFrame({"area": np.tile(np.arange(AREAS) + 1, 3), "d": np.repeat(["a", "b", "c"], AREAS)})
DISEASES["y"], DISEASES["k"] = np.random.default_rng(4).normal(size=90), np.random.default_rng(4).poisson(9, 90)


def several(model="besag", control="", more=""):
    group = f'group=d, control.group=list(model="unstructured"{control})'
    return f'f(area, model="{model}", graph=g, scale.model=T, {more} {group})'


def test_several_diseases_equal_dense_algebra():
    theta = np.array([0.5, 1.0, -0.3, 1.2, -0.8, 0.6])
    term = several(control=", initial=theta, fixed=rep(T, 6)")
    fit = gk.inla(f"y ~ 0 + {term}", DISEASES, control_family=NOISE, context=CONTEXT | {"theta": theta})
    ab, ac, partial = np.tanh(theta[3:] / 2)
    bc = ab * ac + partial * np.sqrt((1 - ab**2) * (1 - ac**2))
    covariance = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]]) * np.exp(-np.add.outer(theta[:3], theta[:3]) / 2)
    precision, rows = np.kron(np.linalg.inv(covariance), SPACE), np.kron(np.eye(3), SUMS)
    mean, covariance, mlik = dense.gaussian_posterior(precision, np.eye(90), DISEASES.y.to_numpy(), np.exp(0.5), rows)
    dense.assert_moments(fit.random["area"], mean, covariance)
    assert fit.mlik == pytest.approx(mlik, abs=1e-7)
    assert_gradient_is_exact(system_of(f"k ~ d + {several('bym2')}", DISEASES, "poisson", CONTEXT))


def test_every_correlation_has_the_lkj_marginal():
    data = pd.DataFrame({"area": np.tile(np.arange(AREAS) + 1, 4), "d": np.repeat(list("abcd"), AREAS), "k": 3})
    model = system_of(f"k ~ {several(control=', eta=2')}", data, "poisson", CONTEXT).model
    component, rng = model.components["area"], np.random.default_rng(5)
    shapes = np.array([hyper.prior.param[0] for hyper in component.hypers[4:]])
    thetas = np.hstack([np.zeros((4000, 4)), 2 * np.arctanh(2 * rng.beta(shapes, shapes, (4000, 6)) - 1)])
    for values, scale in component.derived(thetas).values():
        assert stats.kstest((scale(values) + 1) / 2, stats.beta(3, 3).cdf).pvalue > 0.005


def test_correlations_are_recovered_and_reported(tmp_path):
    rng, graph = np.random.default_rng(6), dense.lattice(15, 15)
    root = la.sqrtm(np.linalg.pinv(dense.scaled(dense.laplacian(graph)), 1e-11) + 1e-12 * np.eye(225)).real
    sds, correlations = np.array([0.3, 0.5, 0.4]), np.array([[1, 0.7, -0.4], [0.7, 1, 0], [-0.4, 0, 1]])
    fields = sds[:, None] * np.linalg.cholesky(correlations) @ rng.normal(size=(3, 225)) @ root
    data = {"area": np.tile(np.arange(225) + 1, 3), "d": np.repeat(list("abc"), 225)}
    data["k"] = rng.poisson(60 * np.exp(fields.ravel()))
    fit = gk.inla(f"k ~ d + {several(more='''prior='pc.prec',''')}", data, "poisson", context={"g": graph})
    fit.save(tmp_path / "fit")
    table = gk.load(tmp_path / "fit").scales
    assert list(table.index) == [
        f"area.{name}" for name in ["sd[a]", "sd[b]", "sd[c]", "cor[a,b]", "cor[a,c]", "cor[b,c]"]
    ]
    assert (np.abs(table["mean"] - [*sds, 0.7, -0.4, 0]) < 2.5 * table["sd"]).all() and table["sd"].max() < 0.1
    assert "area.cor[b,c]" in str(fit.summary()) and "pc.prec" in str(fit.summary())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (several("bym"), "one precision for the whole"),
        (several(control=", prior='pc.prec'"), "in the term itself"),
        (several(control=", eta=0"), "eta must be above 0"),
        (several().replace("group=d", "group=area"), "from 2 to 6, not 30"),
    ],
)
def test_what_several_diseases_refuse(term, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(f"k ~ {term}", DISEASES, "poisson", context=CONTEXT)
