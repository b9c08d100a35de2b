"""A file's own ids, its other formats, and borders that do not quite agree: rows 54 and 55 of pitfalls.md."""

import contextlib
import gzip

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely

import dense
import gmrfkit as gk

GRID = libpysal.weights.lat2W(3, 4)
MATRIX = GRID.full()[0]
DATA = pd.DataFrame({"a": np.arange(12), "y": np.arange(12) % 4 * 1.0})


def fitted(graph, data, more=""):
    formula = f'y ~ f(a, model="besag", graph=G, initial=0, fixed=T{more})'
    return gk.inla(formula, data, context={"G": graph}, control_family={"fixed": True}).fitted


def words(first):
    rows = [[first + k, int(row.sum()), *(np.flatnonzero(row) + first)] for k, row in enumerate(MATRIX)]
    return [12, *(number for row in rows for number in row)]


@pytest.mark.filterwarnings("ignore:The weights matrix", "ignore:DBF relating")
@pytest.mark.parametrize("name", ["map.gal", "map.gwt"])
@pytest.mark.parametrize("rows", [slice(None), slice(1, None), slice(1, -1)])
def test_a_files_own_ids_decide(name, rows, tmp_path):
    with contextlib.closing(libpysal.io.open(str(tmp_path / name), "w")) as file:
        file.write(GRID)
    np.testing.assert_allclose(fitted(tmp_path / name, DATA[rows]), fitted(MATRIX, DATA[rows].eval("a = a + 1")))


def test_an_r_inla_file_from_0(tmp_path):
    (path := tmp_path / "map.graph").write_text(" ".join(map(str, words(0))))
    from_one = DATA.assign(a=DATA.a + 1)
    np.testing.assert_allclose(fitted(path, from_one), fitted(MATRIX, from_one))
    with pytest.warns(gk.ConvergenceWarning, match="values=1:12"):
        np.testing.assert_allclose(fitted(path, DATA[1:]), fitted(MATRIX, from_one[1:]))
    np.testing.assert_allclose(fitted(path, from_one[:-1], ", values=1:12"), fitted(MATRIX, from_one[:-1]))
    with pytest.warns(gk.ConvergenceWarning, match="counts its areas from 0, but a has 12"):
        fitted(path, from_one[3:])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_r_inlas_binary_files(order, pack, tmp_path):
    content = np.array([-1, *words(1)], order + "i4").tobytes()
    (tmp_path / "graph.dat").write_bytes(pack(content))
    np.testing.assert_array_equal(gk.read_graph(tmp_path / "graph.dat").adjacency.toarray(), MATRIX)
    for cut in (3, 8):
        (tmp_path / "graph.dat").write_bytes(pack(content)[:-cut])
        with pytest.raises(gk.ModelError, match="graph.dat"):
            gk.read_graph(tmp_path / "graph.dat")


def test_islands_in_a_gwt_file(tmp_path):
    path = tmp_path / "map.gwt"
    path.write_text("0 4 map ID\n1 2 0.5\n2 1 0.5\n4 2 1\n2 4 1\n")
    assert list(gk.read_graph(path).islands) == [3]
    path.write_text("0 3 map ID\nx y 0.5\ny x 0.5\n")
    with pytest.raises(gk.ModelError, match="links it to itself"):
        gk.read_graph(path)
    path.write_text(path.read_text() + "z z 0\n")
    assert list(gk.read_graph(path).islands) == ["z"]


CELLS = [shapely.box(k % 4, k // 4, k % 4 + 1, k // 4 + 1) for k in range(12)]
REDRAWN = {
    "a bulge": shapely.Polygon([(1, 1), (2, 1), (2, 1.7), (2.002, 1.8), (2, 2), (1, 2)]),
    "a dent": shapely.Polygon([(1, 1), (2, 1), (1.99, 1.5), (2, 2), (1, 2)]),
    "a gap all round": CELLS[5].buffer(-1e-7, join_style="mitre"),
    "an overlap all round": CELLS[5].buffer(1e-3, join_style="mitre"),
    "a loop": shapely.Polygon([(1, 1), (2, 1), (2, 1.6), (2.001, 1.5), (1.999, 1.5), (2, 1.7), (2, 2), (1, 2)]),
}


@pytest.mark.parametrize("unit", [1e-3, 1e4])
@pytest.mark.parametrize("name", REDRAWN)
def test_slivers_change_no_neighbour(name, unit):
    shapes = geopandas.GeoSeries([*CELLS[:5], REDRAWN[name], *CELLS[6:]]).scale(unit, unit, origin=(0, 0))
    for rule in ("rook", "queen"):
        expected = libpysal.weights.lat2W(3, 4, rook=rule == "rook").full()[0]
        np.testing.assert_array_equal(gk.Graph(shapes, contiguity=rule).adjacency.toarray(), expected)


def test_a_series_of_labels_is_matched_to_the_map():
    shapes, names = geopandas.GeoSeries(CELLS[:3]), pd.Series(list("abc"))
    assert list(gk.Graph(shapes[::-1], names).labels) == ["c", "b", "a"]


def test_snap_and_a_real_map():
    apart = geopandas.GeoSeries([CELLS[0], shapely.box(1.01, 0, 2, 1)])
    assert [gk.Graph(apart, snap=snap).adjacency.nnz for snap in (None, 0.02)] == [0, 2]
    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
    for rule, theirs in (("rook", libpysal.weights.Rook), ("queen", libpysal.weights.Queen)):
        assert (
            gk.Graph(counties, contiguity=rule).adjacency != theirs.from_dataframe(counties, use_index=False).sparse
        ).nnz == 0


def test_the_summary_names_islands_and_components():
    graph = gk.Graph(dense.adjacency(5, [(1, 2), (3, 4)]), ["a", "b", "c", "d", "Skye"])
    fit = gk.inla(
        'y ~ f(a, model="bym2", graph=graph, fixed=c(T, T))', {"y": [1, 2, 4, 3, 5], "a": graph.labels}, "poisson"
    )
    assert "3 components (sizes 2, 2, 1); 1 island: 'Skye'" in " ".join(str(fit.summary()).split())
