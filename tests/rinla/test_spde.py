"""R-INLA's stacks, matrices and SPDE models, against the one-term form and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import shapely

import dense
import gmrfkit as gk
from gmrfkit import rinla
from warned import said

RNG = np.random.default_rng(4)
LOC, W, DAY = RNG.random((50, 2)), RNG.normal(size=50), np.arange(50) % 3 + 1
Y, KIND = np.sin(4 * LOC[:, 0]) + W + RNG.normal(0, 0.3, 50), np.array(["b", "a"])[np.arange(50) % 2]
DATA = pd.DataFrame({"u": LOC[:, 0], "v": LOC[:, 1], "w": W, "day": DAY, "y": Y, "kind": KIND})
MESH = rinla.mesh_2d(LOC, max_edge=[0.25, 0.8], cutoff=0.12, offset=[0.1, 1])
SIZE, PRIORS = len(MESH.vertices), {"prior_range": [0.5, 0.5], "prior_sigma": [2, 0.05]}
NOISE = {"initial": 2, "fixed": True}


def fitted(formula, data, **more):
    return said(formula, data, **{"control_family": NOISE} | more)[0]


def one_term(more="", rows=40):
    term = f'f(u, v, model="matern", mesh=MESH, prior.range=c(0.5, 0.5), prior.sigma=c(2, 0.05){more})'
    return fitted(f"y ~ w + kind + {term}", DATA[:rows], context={"MESH": MESH})


@pytest.mark.parametrize("groups", [1, 3])
def test_the_stacked_form_gives_the_one_term_forms_posterior(groups, tmp_path):
    spde = rinla.spde2_pcmatern(MESH, **PRIORS, constr=groups == 1)

    def part(rows, y, tag):
        matrix = rinla.spde_make_A(MESH, LOC[rows], group=DAY[rows] if groups > 1 else None)
        effects = [rinla.spde_make_index("s", spde.n_spde, groups), {"b0": 1, "w": W[rows], "kind": KIND[rows]}]
        return rinla.stack(data={"y": y}, A=[matrix, 1], effects=effects, tag=tag)

    stack = rinla.stack(part(slice(40), Y[:40], "est"), part(slice(40, 50), np.nan, "new"))
    link = ', control.group=list(model="ar1", initial=1, fixed=TRUE)'
    fitted(
        f"y ~ 0 + b0 + w + as.numeric(kind == 'b') + f(s, model=spde{f', group=s.group{link}' * (groups > 1)})",
        rinla.stack_data(stack, spde=spde),
        control_predictor={"A": rinla.stack_A(stack), "compute": True},
        control_fixed={"prec": {"b0": 0, "default": 0.001}},
    ).save(tmp_path / "fit")
    fit, plain = gk.load(tmp_path / "fit"), one_term(f", group=day{link}" if groups > 1 else ", constr=TRUE")
    np.testing.assert_allclose(fit.hyper["q0.5"], plain.hyper["q0.5"], rtol=0.01)
    np.testing.assert_allclose(fit.random["s"].iloc[:, :2], plain.random["u:v"].iloc[:, :2], atol=0.01)
    np.testing.assert_allclose(fit.fitted.iloc[rinla.stack_index(stack, "new")], plain.predict(DATA[40:]), atol=0.01)
    assert fit.mlik == pytest.approx(plain.mlik, abs=0.02)
    assert fit.waic.value == pytest.approx(plain.waic.value, abs=0.1)


def test_a_local_is_the_terms_own_projection():
    context = {"spde": rinla.spde2_pcmatern(MESH, **PRIORS), "A": rinla.spde_make_A(MESH, LOC)}
    fit = fitted("y ~ w + kind + f(s, model=spde, A.local=A)", DATA.assign(s=np.nan), context=context)
    np.testing.assert_allclose(fit.fitted, one_term(rows=50).fitted, atol=0.005)
    with pytest.raises(gk.ModelError, match="A.local says nothing of new rows"):
        fit.predict(DATA.assign(s=1))
    with pytest.raises(gk.ModelError, match=f"A.local is 50 x {SIZE}, but there are 40 rows"):
        fitted("y ~ f(s, model=spde, A.local=A)", DATA[:40].assign(s=np.nan), context=context)


def test_a_multiplies_the_effects_and_their_offset_but_not_the_arguments():
    matrix, inner, outer = RNG.normal(size=(50, 7)), RNG.normal(size=7), RNG.normal(size=50)
    data = {"y": Y, "x": W[:7], "i": np.arange(7) % 3, "o": inner}
    fit = fitted("y ~ x + f(i, initial=0, fixed=TRUE) + offset(o)", data, control_predictor={"A": matrix}, offset=outer)
    design = matrix @ np.column_stack([np.eye(3)[data["i"]], np.ones(7), W[:7]])
    mean, covariance, mlik = dense.gaussian_posterior(
        la.block_diag(np.eye(3), 0, 0.001), design, Y - matrix @ inner - outer, np.exp(2)
    )
    dense.assert_moments(pd.concat([fit.random["i"], fit.fixed]), mean, covariance)
    assert fit.mlik == pytest.approx(mlik)
    with pytest.raises(gk.ModelError, match="is 7 x 50, but the response y has 50 rows"):
        fitted("y ~ x", data, control_predictor={"A": matrix.T})


def test_two_likelihoods_share_a_field_in_either_form():
    counts, nothing = RNG.poisson(np.exp(np.sin(4 * LOC[:, 0]))), np.full(50, np.nan)
    spde, matrix, index = rinla.spde2_pcmatern(MESH, **PRIORS), rinla.spde_make_A(MESH, LOC), np.arange(SIZE) + 1
    stack = rinla.stack(
        rinla.stack(data={"Y": np.column_stack([Y, nothing]), "e": 1}, A=[matrix], effects=[{"s": index}]),
        rinla.stack(data={"Y": np.column_stack([nothing, counts]), "e": 2}, A=[matrix], effects=[{"c": index}]),
    )
    rest = {"family": ["gaussian", "poisson"], "control_family": [NOISE, {}], "E": "e", "int_strategy": "eb"}
    rest["context"] = {"spde": spde, "MESH": MESH}
    data = rinla.stack_data(stack)
    ported = fitted(
        'Y ~ 0 + f(s, model=spde) + f(c, copy="s", fixed=FALSE)', data, control_predictor={"A": stack.A}, **rest
    )
    columns = {
        "u": [LOC[:, 0], nothing],
        "v": [LOC[:, 1], nothing],
        "p": [nothing, LOC[:, 0]],
        "q": [nothing, LOC[:, 1]],
    }
    term = 'f(u, v, model="matern", mesh=MESH, prior.range=c(0.5, 0.5), prior.sigma=c(2, 0.05))'
    table = {name: np.concatenate(parts) for name, parts in columns.items()} | {"Y": data["Y"], "e": data["e"]}
    ours = fitted(f'Y ~ 0 + {term} + f(p, q, copy="u:v", fixed=FALSE)', table, **rest)
    np.testing.assert_allclose(ported.fitted, ours.fitted, atol=0.005)


def test_spde2_matern_has_r_inlas_priors_and_results():
    spde, kappa = rinla.spde2_matern(MESH), np.sqrt(8) / (0.2 * np.ptp(MESH.vertices, axis=0).max())
    means = [-np.log(4 * np.pi * kappa**2) / 2, np.log(kappa)]
    np.testing.assert_allclose([hyper.prior.param for hyper in spde._component().hypers], [[m, 0.1] for m in means])
    same = rinla.spde_precision(rinla.spde2_pcmatern(MESH, **PRIORS), [np.log(np.sqrt(8) / kappa), 0])
    np.testing.assert_allclose(rinla.spde_precision(spde, means).toarray(), same.toarray(), atol=1e-9)
    context = {"spde": spde, "A": rinla.spde_make_A(MESH, LOC)}
    fit = fitted("y ~ w + f(s, model=spde, A.local=A)", DATA.assign(s=np.nan), context=context)
    result = rinla.spde2_result(fit, "s", spde)
    log_tau, log_kappa = fit.hyper["mean"]
    assert result["marginals_range_nominal"][0].ppf(0.5) == pytest.approx(
        np.sqrt(8) / np.exp(fit.hyper["q0.5"].iloc[1]), rel=0.01
    )
    expected = -np.log(4 * np.pi) - 2 * log_tau - 2 * log_kappa
    assert result["summary_log_variance_nominal"]["mean"].iloc[0] == pytest.approx(expected, abs=0.02)


def test_make_a_and_make_index_agree_on_the_order():
    index = rinla.spde_make_index("s", SIZE, n_group=3, n_repl=2)
    values = MESH.vertices[index["s"] - 1, 0] + 10 * index["s.group"] + 100 * index["s.repl"]
    matrix = rinla.spde_make_A(MESH, LOC, [4, 4, 7], [1, 3, 2], [2, 1, 1], weights=[1, 2, 1])
    np.testing.assert_allclose(matrix @ values, (LOC[[4, 4, 7], 0] + [210, 130, 120]) * [1, 2, 1])
    blocks = rinla.spde_make_A(MESH, LOC, block=DAY - 1, block_rescale="count")
    np.testing.assert_allclose(blocks @ MESH.vertices, DATA.groupby("day")[["u", "v"]].mean())
    between = rinla.spde_make_A(MESH, LOC[:1], group=[2.5], group_mesh=rinla.mesh_1d([0, 2, 4]))
    assert between @ values[: 3 * SIZE] == pytest.approx(LOC[0, 0] + 122.5)


def test_meshes_hulls_and_projectors():
    hull = rinla.nonconvex_hull(LOC, 0.1)
    assert shapely.distance(hull.boundary, shapely.points(LOC)).min() == pytest.approx(0.1, rel=0.25)
    mesh = rinla.mesh_2d(boundary=hull, max_edge=0.2)
    assert mesh.areas.sum() == pytest.approx(hull.area, rel=1e-3)
    projector = rinla.mesh_projector(mesh, xlim=[0.3, 9], ylim=[0.4, 0.6], dims=[2, 3])
    np.testing.assert_allclose(rinla.mesh_project(projector, mesh.vertices[:, 1]), [[0.4, 0.5, 0.6], [np.nan] * 3])
    ring = rinla.mesh_1d(np.arange(12), interval=[0, 12], boundary="cyclic")
    np.testing.assert_allclose(rinla.spde_make_A(ring, [23.5]).toarray()[0, [0, 11]], 0.5)
    precision = rinla.spde_precision(rinla.spde2_matern(ring), [0, 0]).toarray()
    np.testing.assert_allclose(precision, la.circulant(precision[0]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rinla.mesh_1d([0, 1, 2], degree=2), "degree=2 is not implemented"),
        (lambda: rinla.mesh_2d(LOC, max_edge=0.2, interior=1), "interior is not implemented"),
        (lambda: rinla.spde2_matern(MESH, B_tau=RNG.random((SIZE, 3))), "varies over the mesh is not implemented"),
        (lambda: rinla.spde2_pcmatern(MESH), "needs prior_range"),
        (lambda: rinla.barrier_pcmatern(MESH, [len(MESH.triangles)]), "counted from 0"),
        (lambda: rinla.spde_make_A(MESH, LOC + 9), "outside"),
        (lambda: rinla.spde_make_A(MESH, LOC, group=DAY - 1), "from 1"),
        (lambda: rinla.stack(data={"y": Y}, A=[1], effects=[{"x": W[:9]}]), "x has 9 values"),
        (lambda: rinla.stack(data={"y": Y}, A=[1], effects=[{"y": W}]), "both in the data and in the effects"),
        (
            lambda: rinla.stack_index(rinla.stack(data={"y": Y}, A=1, effects={"x": W}, tag="est"), "est2"),
            "unknown tag",
        ),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(gk.ModelError, match=message):
        make()
