"""Fields on a mesh, against the Matérn function, dense kriging and dense algebra."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import scipy.sparse.linalg as spl
import shapely
from scipy import integrate, special, stats

import dense
import gmrfkit as gk
from gmrfkit import rinla
from gmrfkit.api import approximating
from gmrfkit.laplace import steady
from gmrfkit.laplace.condensation import condensed
from gmrfkit.meshes.sphere import EARTH, directions
from gmrfkit.posterior.approximate import prediction
from gmrfkit.priors.fields import range_hyper, sd_hyper
from gradients import assert_gradient_is_exact, system_of
from warned import said

RNG = np.random.default_rng(3)
DATA = pd.DataFrame(RNG.random((60, 3)), columns=["x", "y", "w"])
DATA["z"] = np.sin(4 * DATA.x) + np.cos(3 * DATA.y) + RNG.normal(0, 0.3, 60)
DATA["t"] = np.arange(60) % 3 + 1
SMALL = gk.mesh(DATA[["x", "y"]], max_edge=(0.2, 1), cutoff=0.15, offset=(0.1, 2))
NOISE = {"initial": np.log(10), "fixed": True}
HELD = "prior.range=c(0.8, NA), prior.sigma=c(1.5, NA)"


def matern(distances, reach, nu):
    scaled = np.maximum(np.sqrt(8 * nu) * distances / reach, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


def distances(first, second):
    return np.linalg.norm(first[:, None] - second, axis=2)


def arcs(first, second):
    return EARTH * np.arccos(np.clip(directions(first) @ directions(second).T, -1, 1))


def space(name):
    """Places, a fine mesh, a range, the smoothness, and the distance."""
    places = np.random.default_rng(0).random((50, 2))
    if name == "line":
        return places[:, :1], gk.mesh(places[:, 0], max_edge=0.01), 0.4, 1.5, distances
    if name == "plane":
        return places, gk.mesh(places, max_edge=(0.035, 0.15), cutoff=0.001), 0.7, 1, distances
    places = places * [20, 8] + [170, 62]
    return places, gk.mesh(places, lonlat=True, max_edge=(35, 150), cutoff=1), 700, 1, arcs


def covariance(model, mesh, places, theta):
    sides = mesh.projector(places).T.toarray()
    return sides.T @ spl.splu(rinla.spde_precision(model, theta).tocsc()).solve(sides)


@pytest.mark.parametrize("name", ["line", "plane", "sphere"])
def test_correlations_and_predictions_are_those_of_the_matern_function(name):
    places, mesh, reach, nu, distance = space(name)
    model = rinla.spde2_pcmatern(mesh, prior_range=[1, 0.5], prior_sigma=[1, 0.5])
    found, exact = covariance(model, mesh, places, np.log([reach, 2])), matern(distance(places, places), reach, nu)
    sds = np.sqrt(found.diagonal())
    assert np.abs(found / np.outer(sds, sds) - exact).max() < 0.02
    np.testing.assert_allclose(sds, 2, rtol=0.02)

    y = np.linalg.cholesky(4 * exact[:35, :35] + 0.5 * np.eye(35)) @ np.random.default_rng(1).normal(size=35)
    table = pd.DataFrame(places, columns={"line": ["t"], "plane": ["a", "b"], "sphere": ["lon", "lat"]}[name])
    term = f'f({", ".join(table)}, model="matern", mesh=mesh, prior.range=c({reach}, NA), prior.sigma=c(2, NA))'
    fit = gk.inla(f"z ~ 0 + {term}", table[:35].assign(z=y), control_family={"initial": np.log(2), "fixed": True})
    weights = np.linalg.solve(4 * exact[:35, :35] + 0.5 * np.eye(35), 4 * exact[:35, 35:])
    sd, predicted = np.sqrt(4 - np.sum(4 * exact[:35, 35:] * weights, axis=0)), fit.predict(table[35:])
    assert (np.abs(predicted["mean"] - y @ weights) < 0.08 * sd).all()
    np.testing.assert_allclose(predicted["sd"], sd, rtol=0.04)
    assert fit.mlik == pytest.approx(
        stats.multivariate_normal.logpdf(y, cov=4 * exact[:35, :35] + 0.5 * np.eye(35)), abs=0.2
    )


def test_the_whole_globe_has_the_covariance_of_its_harmonics():
    places = (np.random.default_rng(0).random((30, 2)) - 0.5) * [360, 180]
    mesh, degree = gk.mesh(places, lonlat=True, max_edge=400), np.arange(400)[:, None, None]
    model = rinla.spde2_pcmatern(mesh, prior_range=[1, 0.5], prior_sigma=[1, 0.5])
    found = covariance(model, mesh, places, np.log([8000, 1]))
    spectrum = (2 * degree + 1) / (8 * (EARTH / 8000) ** 2 + degree * (degree + 1)) ** 2
    exact = np.sum(spectrum * special.eval_legendre(degree, np.cos(arcs(places, places) / EARTH)), axis=0)
    assert np.abs(found / np.sqrt(np.outer(found.diagonal(), found.diagonal())) - exact / exact[0, 0]).max() < 0.02


@pytest.mark.parametrize(("name", "alpha", "within"), [("line", 1, 0.03), ("plane", 1.5, 0.1)])
def test_other_smoothness(name, alpha, within):
    """On the line, a field this rough loses edge / range = 0.025 of its variance between two vertices."""
    places, mesh, reach, _, distance = space(name)
    model = rinla.spde2_pcmatern(mesh, alpha, prior_range=[1, 0.5], prior_sigma=[1, 0.5])
    exact = np.exp(-2 * distance(places, places) / reach)
    assert np.abs(covariance(model, mesh, places, np.log([reach, 1])) - exact).max() < within


def test_a_barrier_stops_correlation():
    wall, places = shapely.box(0.4, -9, 0.6, 9), np.array([[0.35, 0.5], [0.65, 0.5], [0.35, 0.8]])
    data = pd.DataFrame(np.vstack([places, DATA[["x", "y"]].query("abs(x - 0.5) > 0.1")]), columns=["x", "y"])
    data["z"] = np.where(data.index == 0, 1.0, np.nan)
    exact = {"initial": 12, "fixed": True}
    plain = gk.inla(f'z ~ 0 + f(x, y, model="matern", {HELD})', data, control_family=exact).fitted["mean"]
    call = f'z ~ 0 + f(x, y, model="barrier", barrier=wall, range.fraction=0.1, {HELD})'
    walled = gk.inla(call, data, control_family=exact, context={"wall": wall}).fitted["mean"]
    assert plain[1] > 0.5 and plain[2] > 0.5
    assert walled[1] < 0.02 and walled[2] > 0.5


def test_a_barrier_that_is_nowhere_is_the_matern_field():
    places, mesh, reach, nu, _ = space("plane")
    found = covariance(rinla.barrier_pcmatern(mesh, []), mesh, places, np.log([reach, 2]))
    assert np.abs(found / 4 - matern(distances(places, places), reach, nu)).max() < 0.03


def test_units_and_rotations_change_no_prediction_by_more_than_the_mesh_does():
    new, turn = np.random.default_rng(1).uniform(0.1, 0.9, (40, 2)), np.array([[0.8, -0.6], [0.6, 0.8]])

    def predicted(move, option=""):
        data = DATA.assign(**dict(zip("xy", move(DATA[["x", "y"]].to_numpy()).T, strict=True)))
        other = gk.mesh(data[["x", "y"]], max_edge=0.03) if option else None
        fit = said(f'z ~ f(x, y, model="matern"{option})', data, context={"other": other}, int_strategy="eb")[0]
        return fit.predict(pd.DataFrame(move(new), columns=["x", "y"]))[["mean", "sd"]]

    base = predicted(lambda xy: xy)
    own_error = np.abs(predicted(lambda xy: xy, ", mesh=other") - base).max(axis=None)
    assert own_error < 0.1 * base["sd"].min()
    for move in (lambda xy: 1e4 * xy + [5e5, 6e6], lambda xy: xy @ turn):
        assert np.abs(predicted(move) - base).max(axis=None) <= 1.5 * own_error


def precision(mesh, reach=0.8, sd=1.5):
    """By the cotangent formula."""
    size, kappa = len(mesh.vertices), np.sqrt(8) / reach
    areas, stiffness = np.zeros(size), np.zeros((size, size))
    for triangle in mesh.triangles:
        for i, j, k in (np.roll(triangle, shift) for shift in range(3)):
            first, second = (mesh.vertices[[j, k]] - mesh.vertices[i]) @ [1, 1j]
            stiffness[np.ix_([j, k], [j, k])] += (
                np.array([[1, -1], [-1, 1]]) / np.tan(abs(np.angle(first / second))) / 2
            )
            areas[i] += abs((first.conjugate() * second).imag) / 6
    root = kappa**2 * np.diag(areas) + stiffness
    return root / areas @ root / (4 * np.pi * kappa**2 * sd**2)


@pytest.mark.parametrize("option", ["", "w", "constr=TRUE", "replicate=t", "group=t", "copy"])
def test_posterior_equals_dense_algebra(option, backend):
    own, design, constraints = precision(SMALL), SMALL.projector(DATA[["x", "y"]]).toarray(), None
    term = f'f(x, y, {option + ", " if option not in ("", "copy") else ""}model="matern", mesh=SMALL, {HELD})'
    if option == "w":
        design = design * DATA[["w"]].to_numpy()
    elif option == "constr=TRUE":
        constraints = np.append(SMALL.areas, 0)[None]
    elif option == "copy":
        term = f'f(y, x, w, copy="x:y", initial=0.5) + {term}'
        design = design + 0.5 * DATA[["w"]].to_numpy() * SMALL.projector(DATA[["y", "x"]].to_numpy()).toarray()
    elif option:
        design = np.hstack([design * (DATA[["t"]].to_numpy() == t) for t in (1, 2, 3)])
        own = np.kron(dense.ar1(3, np.tanh(0.5)) if "group" in option else np.eye(3), own)
        term = term.replace("group=t", 'group=t, control.group=list(model="ar1", initial=1, fixed=TRUE)')
    fit = said(f"z ~ {term}", DATA, control_family=NOISE, context={"SMALL": SMALL}, backend=backend)[0]
    design = np.column_stack([design, np.ones(60)])
    mean, spread, mlik = dense.gaussian_posterior(la.block_diag(own, 0), design, DATA.z.to_numpy(), 10, constraints)
    dense.assert_moments(pd.concat([fit.random["x:y"].reset_index(drop=True), fit.fixed]), mean, spread, tolerance=1e-7)
    assert fit.mlik == pytest.approx(mlik, abs=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "options",
    [
        'model="matern"',
        'model="matern", alpha=1.5',
        'model="matern", constr=TRUE',
        'model="matern", group=t, control.group=list(model="ar1")',
        'model="spde2"',
        'model="spde2", alpha=1',
        'model="barrier", barrier=c(3, 40, 41)',
    ],
)
def test_gradient_equals_finite_differences(options, family):
    data = DATA.assign(z=np.round(np.exp(DATA.z)))
    assert_gradient_is_exact(system_of(f"z ~ f(x, y, mesh=SMALL, {options})", data, family, {"SMALL": SMALL}))


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_priors_have_the_stated_tails(dimension):
    reach, sd = range_hyper([3, 0.2], 1, dimension).prior, sd_hyper([2, 0.05], 1).prior
    assert integrate.quad(lambda t: np.exp(reach(t)), -20, np.log(3))[0] == pytest.approx(0.2)
    assert integrate.quad(lambda t: np.exp(reach(t)), np.log(3), 80)[0] == pytest.approx(0.8)
    assert integrate.quad(lambda t: np.exp(sd(t)), np.log(2), 9)[0] == pytest.approx(0.05)


@pytest.mark.parametrize("crowded", [False, True])
def test_a_fit_at_the_stations_alone_is_that_of_the_whole_field(crowded, monkeypatch):
    """Crowded stations are redundant, so their vertices stand in for them."""
    rng, stations = np.random.default_rng(0), DATA[["x", "y"]][:8] * (0.1 if crowded else 1)
    data = pd.concat([stations.assign(t=t) for t in (1, 2, 3, 5)], ignore_index=True)
    data = data.assign(w=rng.uniform(1, 2, 32), z=np.append(rng.normal(size=31), np.nan), g=np.arange(32) % 3)
    new = DATA[20:30].assign(t=[1, 2, 4, 5, 7] * 2, g=[0, 9] * 5)
    term = 'f(x, y, w, model="matern", mesh=SMALL, group=t, control.group=list(model="ar1"))'
    call = {"context": {"SMALL": SMALL}, "control_family": NOISE, "int_strategy": "eb"}
    found = []
    for _ in range(2):
        fit = said(f"z ~ w + f(g, initial=1, fixed=TRUE) + {term}", data, **call)[0]
        found.append(pd.concat([fit.fixed, fit.random["x:y"], fit.fitted, fit.predict(new)]).to_numpy())
        for module in (approximating, prediction):
            monkeypatch.setattr(module, "condensed", lambda *_: None)
    assert (condensed(fit._model).stations.size == 8) != crowded
    np.testing.assert_allclose(*found, atol=2e-3)


def test_one_factorisation_predicts_only_where_the_data_are_dense(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((20_000, 2)), columns=["x", "y"])
    data["z"] = np.sin(9 * data.x) * np.cos(7 * data.y) + rng.normal(0, 0.1, len(data))
    mesh = gk.mesh(shapely.box(0, 0, 1, 1), max_edge=(0.2, 1), offset=1)
    fit = said('z ~ f(x, y, model="matern", mesh=mesh)', data, context={"mesh": mesh})[0]
    near, far = mesh.pixels(10), mesh.pixels(10) + 0.5
    exact = fit.predict(near), fit.predict(far)
    monkeypatch.setattr(steady, "LEAST_WORK", 0)
    assert 0 < np.abs(fit.predict(near)["sd"] / exact[0]["sd"] - 1).max() < 0.002
    np.testing.assert_allclose(fit.predict(near)["mean"], exact[0]["mean"], atol=1e-8)
    np.testing.assert_array_equal(fit.predict(far), exact[1])


def test_both_engines_agree():
    call = 'z ~ f(x, y, model="matern", mesh=SMALL)', DATA
    fit = said(*call, context={"SMALL": SMALL})[0]
    chains = said(*call, engine=gk.mcmc, context={"SMALL": SMALL}, chains=1, warmup=200, draws=800, seed=1)[0]
    ours, theirs = (one.predict(SMALL.pixels(6), threshold=0.5) for one in (fit, chains))
    assert (abs(ours["mean"] - theirs["mean"]) < 0.2 * ours["sd"]).all()
    assert (abs(ours["exceedance"] - theirs["exceedance"]) < 0.08).all()
    np.testing.assert_allclose(np.log(chains.hyper["q0.5"]), np.log(fit.hyper["q0.5"]), atol=0.15)


def test_geometries_and_matrices_are_coordinates_and_survive_a_file(tmp_path):
    frame = geopandas.GeoDataFrame(DATA[["z", "w"]], geometry=geopandas.points_from_xy(DATA.x, DATA.y), crs=32632)
    rest = {"context": {"SMALL": SMALL}, "control_family": NOISE}
    plain = said(f'z ~ f(x, y, w, model="matern", mesh=SMALL, {HELD})', DATA, **rest)[0]
    assert list(plain.random) == ["x:y"]
    for first, data in (("cbind(x, y)", DATA), ("geometry", frame)):
        said(f'z ~ f({first}, w, model="matern", mesh=SMALL, {HELD})', data, **rest)[0].save(tmp_path / "fit")
        fit = gk.load(tmp_path / "fit")
        np.testing.assert_allclose(fit.predict(data), plain.fitted, atol=1e-7)
        pixels = fit.mesh().pixels(5, w=2.0)
        np.testing.assert_allclose(fit.predict(pixels), plain.predict(pixels), atol=1e-7)
    with pytest.raises(gk.ModelError, match="mixed"):
        fit.predict(frame.to_crs(4326))


def test_pixels_need_not_know_the_names():
    mesh = gk.Mesh(SMALL.vertices, SMALL.triangles)
    fit = said(f'z ~ f(y, x, model="matern", mesh=mesh, {HELD})', DATA, context={"mesh": mesh}, control_family=NOISE)[0]
    pixels = mesh.pixels(5)
    np.testing.assert_allclose(fit.predict(pixels), fit.predict({"y": pixels.x, "x": pixels.y}))


def test_defaults_suit_real_data_and_follow_its_units():
    data = gk.datasets.load("meuse")
    fit = gk.inla('log(zinc) ~ sqrt(dist) + f(x, y, model="matern")', data)
    assert list(fit.hyper.index) == ["gaussian.prec", "x:y.range", "x:y.sd"]
    assert 0.3 < fit.hyper.loc["x:y.range", "q0.5"] < 0.6
    assert "least angle 21" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("reach", "message"), [(0.2, "under three of the mesh's edges"), (3, "beyond the mesh's outer band")]
)
@pytest.mark.parametrize("more", ["", ', group=t, control.group=list(model="ar1")'])
def test_a_mesh_that_does_not_suit_the_range_is_named(reach, message, more):
    call = f'z ~ f(x, y, model="matern", mesh=SMALL, prior.range=c({reach}, NA){more})'
    assert message in said(call, DATA[:12], context={"SMALL": SMALL}, int_strategy="eb")[1]


def test_degrees_are_never_silently_flat():
    data = DATA.assign(lon=DATA.x, lat=DATA.y + 60)
    flat = gk.Mesh(SMALL.vertices + [0, 60], SMALL.triangles)
    call = f'z ~ f(lon, lat, model="matern", mesh=flat, {HELD})'
    fit, warnings = said(call, data, context={"flat": flat})
    assert "its mesh is flat" in warnings
    assert "taken as flat" in " ".join(fit.summary().split())
    assert "flat" not in said(call.replace("mesh=", "lonlat=FALSE, mesh="), data, context={"flat": flat})[1]
    assert said('z ~ f(lat, lon, model="matern")', data, int_strategy="eb")[0].mesh().is_spherical


@pytest.mark.parametrize(
    ("term", "changes", "message"),
    [
        ("x, y, mesh=SMALL", {"x": DATA.x + 9 * (DATA.index == 7)}, r"f\(x:y\): the mesh does not cover row 7.*wider"),
        ("x, y", {"y": DATA.y.mask(DATA.index == 4)}, "the coordinate y is missing in row 4"),
        ("x, y", {"x": DATA.x.mask(DATA.index == 4), "y": DATA.y.mask(DATA.index == 4)}, "missing in row 4"),
        ("x, y", {"y": 2 * DATA.x}, "all on one line"),
        ("y, x, mesh=SMALL", {}, "made from x and y"),
        ("x, mesh=SMALL", {}, "2 dimensions"),
        ("x, y, mesh=3", {}, "gk.mesh"),
        ("x, y, prior.range=c(1, 2)", {}, "prior.range"),
        ("x, y, prior.sigma=1", {}, "prior.sigma must be"),
        ("x, y, alpha=3", {}, "alpha=3 is not implemented"),
        ("x, y, barrier=wall", {}, "option of barrier"),
        ("lon, lat", {"lon": 5e5 * DATA.x, "lat": DATA.y}, "lonlat=False"),
    ],
)
def test_bad_input(term, changes, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(f'z ~ f({term}, model="matern")', DATA.assign(**changes), context={"wall": shapely.box(0, 0, 0.5, 0.5)})
