"""Meshes fill their regions with good triangles, find points, and integrate."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import gmrfkit as gk
from gmrfkit.meshes.quadrature import quadrature
from gmrfkit.meshes.sphere import EARTH, directions

POINTS = np.random.default_rng(0).random((60, 2))
HOLED = shapely.box(0, 0, 2, 1).difference(shapely.Point(0.5, 0.5).buffer(0.25, quad_segs=4))


def triangles(mesh):
    return shapely.polygons(mesh.vertices[mesh.triangles])


def angles(mesh):
    sides = np.diff(mesh.vertices[mesh.triangles[:, [0, 1, 2, 0, 1]]] @ [1, 1j], axis=1)
    return 180 - np.abs(np.angle(sides[:, 1:] / sides[:, :-1], deg=True))


def scattered(kind, rng):
    if kind == "grid":
        return np.indices((7, 5)).reshape(2, -1).T * 1.0
    if kind == "circle":
        return np.column_stack([np.cos(turns := np.arange(40) * np.pi / 20), np.sin(turns)])
    if kind == "clusters":
        return np.repeat(rng.random((5, 2)), 12, axis=0) + 10.0 ** rng.uniform(-4, -1, (60, 1)) * rng.normal(
            size=(60, 2)
        )
    return rng.random((40, 2)) * [3e4, 2e3] + [5e5, 6e6]


@pytest.mark.parametrize("kind", ["grid", "circle", "clusters", "far and thin"])
@pytest.mark.parametrize("hull", ["convex", "nonconvex"])
def test_a_mesh_of_points_has_its_angles_and_edges_and_no_gap(kind, hull):
    points = scattered(kind, np.random.default_rng(1))
    edge = np.ptp(points, axis=0).max() / 12
    mesh = gk.mesh(np.vstack([points, points[:3]]), max_edge=(edge, 4 * edge), cutoff=edge / 20, hull=hull)
    assert angles(mesh).min() >= 21
    assert mesh.min_angle == pytest.approx(angles(mesh).min())
    whole = shapely.union_all(triangles(mesh))
    assert whole.geom_type == "Polygon"
    assert whole.area == pytest.approx(mesh.areas.sum())
    holding = shapely.STRtree(triangles(mesh)).query(shapely.points(points), "intersects")[1]
    assert mesh._sides[holding].max() <= edge * (1 + 1e-9)
    assert mesh._sides.max() <= 4 * edge * (1 + 1e-9)
    np.testing.assert_allclose(mesh.projector(points) @ mesh.vertices, points, rtol=1e-12, atol=1e-12)


def test_a_polygon_keeps_its_hole_or_gives_it_to_the_band():
    mesh = gk.mesh(HOLED, max_edge=0.1, offset=0)
    assert shapely.union_all(triangles(mesh)).symmetric_difference(HOLED).area < 1e-12
    assert angles(mesh).min() >= 21
    banded = gk.mesh(geopandas.GeoDataFrame(geometry=[HOLED], crs=3857), max_edge=0.1, offset=0.5)
    assert banded.projector([[0.5, 0.5], [-0.4, 0.5]]).sum() == pytest.approx(2)
    assert shapely.contains_xy(HOLED.buffer(1e-9), banded.pixels(40).to_numpy()).all()


def test_a_sharp_corner_alone_keeps_a_small_angle():
    spike = shapely.Polygon([(0, 0), (1, 0), (1, 0.1)])
    mesh = gk.mesh(spike, max_edge=0.05, offset=0)
    assert mesh.areas.sum() == pytest.approx(spike.area)
    assert mesh.vertices[mesh.triangles[angles(mesh).min(axis=1) < 21]][..., 0].max() < 0.3
    assert gk.mesh(spike, max_edge=0.05, offset=0.2).min_angle >= 21


def test_points_become_vertices_but_for_the_cutoff_whatever_their_order():
    points = np.vstack([POINTS, POINTS + 1e-4])
    mesh = gk.mesh(points, max_edge=0.3, cutoff=1e-3)
    assert (mesh.projector(points).max(axis=1).toarray() > 1 - 1e-9).sum() == 60
    np.testing.assert_array_equal(gk.mesh(points[::-1], max_edge=0.3, cutoff=1e-3).vertices, mesh.vertices)


def test_a_nonconvex_hull_leaves_a_bay_out():
    arc = np.column_stack([np.cos(turns := np.linspace(0, 4.5, 80)), np.sin(turns)])
    distances = [
        np.hypot(*gk.mesh(arc, max_edge=0.1, hull=hull).pixels(40).to_numpy().T) for hull in ("convex", "nonconvex")
    ]
    assert distances[0].min() < 0.1
    assert distances[1].min() > 0.7


@pytest.mark.parametrize("centre", [(10, 60), (180, -20), (0, 88)])
def test_longitude_and_latitude_go_on_the_sphere_in_km(centre):
    places = pd.DataFrame(centre + (POINTS - 0.5) * [20, 3.9], columns=["Longitude", "Latitude"])
    places["Longitude"] = (places.Longitude + 180) % 360 - 180
    mesh = gk.mesh(places[["Latitude", "Longitude"]], max_edge=60)
    np.testing.assert_allclose(np.linalg.norm(mesh.vertices, axis=1), EARTH)
    assert mesh._sides[mesh._inner].max() <= 60
    assert mesh.min_angle > 20.5
    found = mesh.projector(places) @ mesh.vertices
    np.testing.assert_allclose(
        found / np.linalg.norm(found, axis=1, keepdims=True), directions(places.to_numpy()), atol=1e-9
    )
    assert "on the sphere" in repr(mesh)
    assert len(mesh.pixels(90)) > 20
    assert not gk.mesh(places, lonlat=False).is_spherical


def test_the_globe_and_its_regions_have_their_areas():
    mesh = gk.mesh((POINTS - 0.5) * [360, 170], lonlat=True, max_edge=900)
    assert len(mesh.vertices) - len(mesh.triangles) / 2 == 2
    assert mesh._sides.max() <= 900
    for west, south, east, north in [(-180, -90, 180, 90), (170, 10, 200, 50), (-180, 60, 180, 90)]:
        area = EARTH**2 * np.radians(east - west) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))
        assert quadrature(mesh, shapely.box(west, south, east, north), 500)[1].sum() == pytest.approx(area, rel=0.005)


def test_quadrature_is_exact_for_areas_and_close_for_curves():
    mesh = gk.mesh(shapely.box(-0.2, -0.2, 2.2, 1.2), max_edge=0.2, offset=0)
    for region in (HOLED, shapely.box(0.5, 0.5, 0.5001, 0.5001)):
        points, weights = quadrature(mesh, region, 30)
        assert weights.sum() == pytest.approx(region.area)
        np.testing.assert_allclose(weights @ points / region.area, region.centroid.coords[0])
    points, weights = quadrature(mesh, shapely.box(-0.2, -0.2, 2.2, 1.2), 1)
    assert weights @ points[:, 0] ** 3 == pytest.approx(1.4 * (2.2**4 - 0.2**4) / 4)


def test_a_line_and_plots():
    mesh = gk.mesh([0.0, 0.33, 1.0], max_edge=0.1, cutoff=0.01, offset=0.5)
    assert mesh.vertices[[0, -1], 0].tolist() == pytest.approx([-0.5, 1.5])
    assert 0.33 in mesh.vertices
    assert mesh.projector([0.123]) @ mesh.vertices == pytest.approx(0.123)
    assert len(mesh.plot().lines) == 2
    assert gk.mesh(POINTS, max_edge=0.3).plot().lines


PROJECTED = geopandas.GeoSeries(shapely.points(POINTS), crs=32632)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gk.mesh(POINTS[:, [0, 0]]), "all on one line"),
        (lambda: gk.mesh([[1, 1], [1, 1]]), "one place"),
        (lambda: gk.mesh(np.vstack([POINTS, [np.nan, 0]])), "missing in row 60"),
        (lambda: gk.mesh(boundary=[[0, 0], [1, 1], [1, 0], [0, 1]]), "not a valid polygon.*make_valid"),
        (lambda: gk.mesh(PROJECTED, boundary=geopandas.GeoSeries([HOLED], crs=4326)), "mixed.*to_crs"),
        (lambda: gk.mesh(PROJECTED, lonlat=True), "projected"),
        (lambda: gk.mesh(POINTS * 1e3, lonlat=True), "degrees"),
        (lambda: gk.mesh(POINTS, max_edge=1e-5), r"max_edge=1e-05 would give about [\d,]+ vertices"),
        (lambda: gk.mesh(POINTS, max_edge=(0.1, 1e-5)), "would give"),
        (lambda: gk.mesh(POINTS[:, 0], max_edge=1e-9), "would give"),
        (lambda: gk.mesh(POINTS, max_edge=-1), "positive"),
        (lambda: gk.mesh(POINTS, min_angle=40), "at most 30"),
        (lambda: gk.mesh(POINTS, boundary=HOLED, offset=0), "outside the boundary"),
        (lambda: gk.mesh(), "needs points"),
        (lambda: gk.Mesh(POINTS[:3], [[1, 2, 3]]), "Subtract 1"),
        (lambda: gk.Mesh(POINTS[:4], [[0, 1, 2]]), "no triangle has the vertices 3"),
        (lambda: gk.Mesh([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]), "no area"),
        (lambda: gk.Mesh(POINTS[:3], [[0, 1, 2]]).projector([[9, 9]]), r"row 0: the point \(9, 9\) is outside"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(gk.ModelError, match=message):
        make()
