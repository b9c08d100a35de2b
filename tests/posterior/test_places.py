"""Draws at new rows, means over polygons, point patterns and their maps."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray
from scipy import optimize

import gmrfkit as gk
from warned import said

RNG = np.random.default_rng(2)
SQUARE = shapely.box(0, 0, 1, 1)
MESH = gk.mesh(SQUARE, max_edge=(0.15, 0.8), offset=1.5)
DATA = pd.DataFrame(RNG.random((50, 2)), columns=["x", "y"])
DATA = DATA.assign(z=np.sin(4 * DATA.x) + RNG.normal(0, 0.3, 50), t=np.arange(50) // 5, n=RNG.poisson(4, 50))
TERM = 'f(x, y, model="matern", mesh=MESH, prior.range=c(0.6, NA))'
CANDIDATES = pd.DataFrame(RNG.random((1500, 2)), columns=["x", "y"])
TREES = CANDIDATES[RNG.random(1500) < np.exp(2 * CANDIDATES.x - 2)]


@pytest.fixture(scope="module")
def fit():
    return gk.inla(f"z ~ {TERM}", DATA)


@pytest.mark.parametrize("engine", [gk.inla, pytest.param(gk.mcmc, marks=pytest.mark.slow)])
def test_draws_at_new_rows_are_those_of_rows_without_a_response(engine):
    """With new times, whose nodes the fit lacks."""
    call = 'n ~ x + f(t, model="rw1", initial=2, fixed=TRUE)'
    new = pd.DataFrame({"x": [0.2, 0.9, 0.5], "t": [3, 10, 12], "e": [1, 2, 50]}, list("abc"))
    more = {"chains": 1, "warmup": 100, "draws": 1500, "seed": 1} if engine is gk.mcmc else {}
    draws = engine(call, DATA.assign(e=1), "poisson", E="e", **more).sample(3000, 1, newdata=new)
    whole = gk.inla(call, pd.concat([DATA.assign(e=1), new]), "poisson", E="e")
    for weights in ({"a": 1, "b": 1, "c": 1}, {"b": 1, "c": -1}):
        exact = whole.linear_combinations({"it": {"linear_predictor": weights}}).iloc[0]
        found = draws.linear_predictor[list(weights)] @ pd.Series(weights)
        assert found.mean() == pytest.approx(exact["mean"], abs=0.12 * exact["sd"])
        assert found.std() == pytest.approx(exact["sd"], rel=0.07)
    np.testing.assert_allclose(draws.response.mean(), draws.fitted.mean() * new.e, rtol=0.04)
    assert list(draws.response.columns) == list("abc")


def test_a_mean_over_a_polygon_is_the_combination_of_its_vertices(fit):
    inner = MESH.triangles[MESH._inner]
    shares = np.bincount(inner.ravel(), np.repeat(MESH._sizes[MESH._inner], 3) / 3, len(MESH.vertices))
    exact = fit.linear_combinations({"it": {"Intercept": 1, "x:y": shares}}).iloc[0]
    halves = geopandas.GeoDataFrame(
        index=["west", "east"], geometry=[shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)]
    )
    whole, parts = fit.average(SQUARE, threshold=exact["q0.975"]).iloc[0], fit.total(halves)
    assert whole["mean"] == pytest.approx(exact["mean"], abs=0.1 * exact["sd"])
    assert whole["sd"] == pytest.approx(exact["sd"], rel=0.05)
    assert whole["exceedance"] == pytest.approx(0.025, abs=0.012)
    assert parts["mean"].sum() == pytest.approx(whole["mean"], abs=1e-3)
    assert parts.loc["west", "mean"] > parts.loc["east", "mean"]
    with pytest.raises(gk.ModelError, match="region 0: the mesh covers only"):
        fit.average(shapely.box(0, 0, 9, 9))


def test_regions_bring_their_covariates():
    fit = gk.inla(f"z ~ t + {TERM}", DATA, int_strategy="eb")
    regions = geopandas.GeoDataFrame({"t": [0, 10]}, geometry=[SQUARE, SQUARE])
    by_column = fit.average(regions, draws=200)["mean"]
    assert by_column[1] - by_column[0] == pytest.approx(10 * fit.fixed.loc["t", "mean"], abs=0.05)
    for given in (10, lambda x, y: 20 * x):
        assert fit.average(SQUARE, covariates={"t": given}, draws=200).loc[0, "mean"] == pytest.approx(by_column[1])


def test_surfaces_show_the_values_at_their_places(fit):
    pixels = MESH.pixels(10, day=[1, 2])
    table = fit.predict(pixels, threshold=0.3)
    axes = gk.surface(pixels, table.sample(frac=1, random_state=0), "exceedance", time="day")
    np.testing.assert_allclose(axes[1].collections[0].get_array().ravel(), table["exceedance"][100:])
    assert axes[1].get_title() == "day 2"
    assert gk.surface(DATA, fit.fitted, "sd").collections[0].get_offsets().shape == (50, 2)
    np.testing.assert_allclose(fit.plot("x:y").collections[0].get_array(), fit.random["x:y"]["mean"])
    with pytest.raises(gk.ModelError, match="Give time="):
        gk.surface(pixels, table)


GRID = np.linspace(0, 1, 11)
SOURCES = {
    "function": {"h": lambda x, y: x},
    "table": pd.DataFrame({"x": np.repeat(GRID, 11), "y": np.tile(GRID, 11), "h": np.repeat(GRID, 11)}),
    "raster": xarray.DataArray(np.tile(GRID, (11, 1)), {"y": GRID[::-1], "x": GRID}, name="h"),
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_poisson_process_has_its_exact_likelihood(source, tmp_path):
    fit = gk.inla("~ h", TREES, gk.PointProcess(SQUARE, SOURCES[source]))
    slope = optimize.brentq(lambda b: 1 / -np.expm1(-b) - 1 / b - TREES.x.mean(), 0.1, 9)
    sd = (len(TREES) * (slope**-2 - np.exp(slope) / np.expm1(slope) ** 2)) ** -0.5
    assert fit.fixed.loc["h", "mean"] == pytest.approx(slope, abs=0.05 * sd)
    assert fit.fixed.loc["h", "sd"] == pytest.approx(sd, rel=0.01)
    fit.save(tmp_path / "fit")
    again, context = gk.load(tmp_path / "fit"), SOURCES["function"] if source == "function" else None
    west = again.total(shapely.box(0, 0, 0.5, 1), draws=500, context=context).iloc[0]
    assert west["mean"] == pytest.approx(len(TREES) * np.expm1(slope / 2) / np.expm1(slope), rel=0.02)
    if context:
        with pytest.raises(gk.ModelError, match="does not hold the function for h"):
            again.predict(TREES)


def test_a_cox_process_expects_the_count_that_it_saw():
    """Under a flat intercept the integral of the intensity is Gamma(n, 1), whatever the field is."""
    fit = gk.inla(f"~ {TERM}", TREES, gk.PointProcess(SQUARE, resolution=1))
    count = fit.total(SQUARE).iloc[0]
    assert count["mean"] == pytest.approx(len(TREES), rel=0.01)
    assert count["sd"] == pytest.approx(len(TREES) ** 0.5, rel=0.06)
    assert np.corrcoef(np.log(fit.predict(MESH.pixels(8))["mean"]), MESH.pixels(8).x)[0, 1] > 0.9
    assert fit.cpo["pit"].isna().all()


def test_a_scripts_own_rows_give_the_same_fit():
    areas = np.bincount(
        MESH.triangles[MESH._inner].ravel(), np.repeat(MESH._sizes[MESH._inner], 3) / 3, len(MESH.vertices)
    )
    rows = pd.concat([pd.DataFrame(MESH.vertices, columns=["x", "y"]).assign(n=0, e=areas), TREES.assign(n=1, e=0)])
    ported, ours = (
        gk.inla(f"n ~ {TERM}", rows, "poisson", E="e"),
        gk.inla(f"~ {TERM}", TREES, gk.PointProcess(SQUARE, resolution=0)),
    )
    np.testing.assert_allclose(ported.random["x:y"], ours.random["x:y"], atol=1e-4)
    assert ported.mlik == pytest.approx(ours.mlik, abs=1e-4)
    with pytest.raises(gk.ModelError, match="E is 0 where the count is not"):
        gk.inla("n ~ x", rows, "poisson", E="e")


def test_each_replicate_has_the_whole_domain():
    trees = TREES.assign(kind=np.where(np.arange(len(TREES)) % 4, "oak", "ash"))
    fit = said(
        f"~ kind + {TERM[:-1]}, replicate=kind)",
        trees,
        gk.PointProcess(SQUARE, resolution=1),
        int_strategy="eb",
        context={"MESH": MESH},
    )[0]
    count = fit.total(SQUARE, covariates={"kind": "ash"}, draws=500).loc[0, "mean"]
    assert count == pytest.approx((trees.kind == "ash").sum(), rel=0.03)


@pytest.mark.parametrize(
    ("formula", "data", "process", "message"),
    [
        ("x ~ 1", TREES, gk.PointProcess(SQUARE), "no response"),
        ("~ h", TREES.assign(h=1.0), gk.PointProcess(SQUARE), "h is known only at the points"),
        ("~ 1", TREES, gk.PointProcess(shapely.box(0, 0, 0.5, 1)), "the domain does not hold rows"),
        ("~ h", TREES, gk.PointProcess(SQUARE, SOURCES["table"].query("x < 0.5")), "h has no value at"),
        ("~ h", TREES, gk.PointProcess(SQUARE, {"h": lambda x, y: 1}), "a value for each point"),
        (f"~ {TERM}", TREES, gk.PointProcess(shapely.box(0, 0, 9, 9)), "domain: the mesh covers only"),
    ],
)
def test_bad_patterns(formula, data, process, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(formula, data, process)
