import codecs

import geopandas
import libpysal
import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from scipy import integrate, special

import dense
import gmrfkit as gk
from gradients import system_of

MATRIX = dense.adjacency(6, [(1, 2), (2, 3), (4, 5)])
NAMES = ["Øst", "b c", "a", "10", "2", "island"]
LISTS = [np.flatnonzero(row).tolist() for row in MATRIX]
NEIGHBOURS = {name: [NAMES[k] for k in row] for name, row in zip(NAMES, LISTS, strict=True)}
EDGES = [("Øst", "b c"), ("a", "b c"), ("10", "2"), ("island", "island")]
POLYGONS = geopandas.GeoDataFrame(
    {"area": NAMES}, geometry=[shapely.box(x, x / 9, x + 1, x / 9 + 1) for x in (0, 1, 2, 4, 5, 7)]
)
DATA = pd.DataFrame({"y": [3, 9, 4, 0, 2, 7], "area": np.arange(1, 7)})
INLA_FILE = "6\n1 1 2\n2 2 1 3\n3 1 2\n4 1 5\n5 1 4\n6 0\n"


def fit(graph, data=DATA):
    return gk.inla('y ~ f(area, model="bym2", graph=graph, initial=c(0, 1), fixed=c(T, T))', data, "poisson")


@pytest.fixture(scope="module")
def numbered():
    return fit(MATRIX)


@pytest.mark.parametrize(
    "source",
    [
        MATRIX.tolist(),
        MATRIX.astype(bool),
        sp.csr_matrix(MATRIX + np.eye(6)),
        sp.coo_array(dense.laplacian(MATRIX)),
        MATRIX / np.maximum(MATRIX.sum(axis=1, keepdims=True), 1),
        pd.DataFrame(MATRIX),
        LISTS,
        [[k + 1 for k in row] or [0] for row in LISTS],
        [row * 2 for row in LISTS],
        dict(enumerate(LISTS)),
        networkx.from_numpy_array(MATRIX),
        POLYGONS.geometry,
    ],
    ids=lambda source: type(source).__name__,
)
@pytest.mark.parametrize("first", [0, 1])
def test_sources_without_labels(source, first, numbered):
    found = fit(source, DATA.assign(area=DATA.area - 1 + first))
    np.testing.assert_allclose(found.random["area"], numbered.random["area"], atol=1e-9)
    assert list(found.random["area"].loc["total"].index) == list(range(first, first + 6))


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize(
    "make",
    [
        lambda: NEIGHBOURS,
        lambda: pd.Series(NEIGHBOURS),
        lambda: EDGES,
        lambda: np.array(EDGES),
        lambda: pd.DataFrame(EDGES + [edge[::-1] for edge in EDGES]),
        lambda: pd.DataFrame([*EDGES[:3], ("island", None)], columns=["from", "to"]).assign(length=1),
        lambda: pd.DataFrame(MATRIX, NAMES, NAMES).iloc[:, ::-1],
        lambda: networkx.Graph(NEIGHBOURS),
        lambda: libpysal.weights.W(NEIGHBOURS),
        lambda: libpysal.graph.Graph.from_dicts(NEIGHBOURS).transform("r"),
        lambda: libpysal.graph.Graph.from_dicts(NEIGHBOURS).adjacency.reset_index(),
        lambda: POLYGONS[::-1],
        lambda: POLYGONS.set_index("area"),
        lambda: gk.Graph(POLYGONS.rename(columns={"area": "NAME"}), labels="NAME", contiguity="rook"),
        lambda: gk.Graph(MATRIX, NAMES),
    ],
)
def test_labels_are_matched_whatever_their_order(make, numbered):
    found = fit(make(), DATA.assign(area=NAMES).sample(frac=1, random_state=1))
    np.testing.assert_allclose(found.fitted.sort_index(), numbered.fitted, atol=1e-9)
    np.testing.assert_allclose(
        found.random["area"].loc["spatial"].loc[NAMES], numbered.random["area"].loc["spatial"], atol=1e-9
    )


def test_shuffled_rows_and_names_on_real_data():
    data, graph = gk.datasets.load("nc_sids"), gk.datasets.load_graph("nc")
    order = np.random.default_rng(0).permutation(100)
    named = gk.Graph(graph.adjacency[order][:, order], data.county[order])  # noqa: F841
    plain = gk.inla('SID74 ~ f(region, model="bym2", graph=graph)', data, "poisson", E="BIR74")
    other = gk.inla(
        'SID74 ~ f(county, model="bym2", graph=named)', data.sample(frac=1, random_state=0), "poisson", E="BIR74"
    )
    np.testing.assert_allclose(other.fitted.sort_index(), plain.fitted, rtol=1e-5)
    np.testing.assert_allclose(other.hyper, plain.hyper, rtol=1e-4)
    assert plain.random["region"].loc["spatial", "mean"].sum() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("labels", "in_data"),
    [
        (["1", "2", "10", "3", "20", "4"], [1, 2, 10, 3, 20, 4]),
        ([f"0100{k}" for k in range(6)], np.arange(1000.0, 1006)),
        ([7, 5, 3, 9, 8, 1], pd.Categorical(list("753981"))),
    ],
)
def test_labels_are_matched_by_value(labels, in_data, numbered):
    np.testing.assert_allclose(
        fit(gk.Graph(MATRIX, labels), DATA.assign(area=in_data)).fitted, numbered.fitted, atol=1e-9
    )


def test_labels_that_match_nothing_or_two_things_are_listed():
    with pytest.raises(gk.ModelError, match="the index has 'Ost', 'x', not among the areas"):
        fit(NEIGHBOURS, DATA.assign(area=["Ost", "x", *NAMES[2:]]))
    with pytest.raises(gk.ModelError, match="the index has 1"):
        fit(gk.Graph(MATRIX, ["01", "001", "3", "4", "5", "6"]), DATA.drop(1))


def test_areas_without_data_are_predicted():
    table = fit(MATRIX, DATA.drop([0, 5])).random["area"]
    np.testing.assert_allclose(
        table, fit(MATRIX, DATA.assign(y=DATA.y.mask(DATA.area.isin([1, 6])))).random["area"], atol=1e-9
    )
    assert table.loc[("spatial", 6), ["mean", "sd"]].tolist() == pytest.approx([0, 1])


def test_an_island_under_an_unscaled_besag_warns():
    with pytest.warns(gk.ConvergenceWarning, match=r"islands \(6\).*scale.model=TRUE"):
        gk.inla('y ~ f(area, model="besag", graph=MATRIX, fixed=T)', DATA, "poisson")


def test_a_one_way_link_is_named():
    nearest = {"a": ["b"], "b": ["a"], "c": ["b"]}
    with pytest.raises(gk.ModelError, match=r"'b' is a neighbour of 'c', but 'c' is not one of 'b'.*symmetrize=True"):
        gk.Graph(nearest)
    assert gk.Graph(nearest, symmetrize=True).adjacency.nnz == 4
    with pytest.raises(gk.ModelError, match="not symmetric"):
        gk.Graph(pd.DataFrame([(1, 2), (2, 1), (2, 3)]))


def test_printing_tells_components_and_islands():
    assert (
        repr(gk.Graph(NEIGHBOURS))
        == "Graph of 6 areas and 3 edges, in 3 components (sizes 3, 2, 1); 1 island: 'island'"
    )


def test_queen_and_rook():
    squares = geopandas.GeoSeries([shapely.box(x, y, x + 1, y + 1) for x in range(2) for y in range(2)])
    assert [gk.Graph(squares, contiguity=rule).adjacency.nnz for rule in ("queen", "rook")] == [12, 8]


@pytest.mark.parametrize(
    "content",
    [
        INLA_FILE.encode(),
        b"6\n5 0\n0 1 1\n1 2 0 2\n2 1 1\n3 1 4\n4 1 3",
        codecs.BOM_UTF8 + INLA_FILE.replace("\n", "\r\n\r\n").encode(),
        ("# a map\n" + INLA_FILE.replace(" ", "\t")).encode("utf-16"),
        INLA_FILE.replace("\n", " ").encode(),
        b"0 6 map ID\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 1\n5\n5 1\n4\n6 0\n\n",
    ],
)
def test_files(content, tmp_path):
    (tmp_path / "map").write_bytes(content)
    graph = gk.read_graph(tmp_path / "map")
    np.testing.assert_array_equal(graph.adjacency.toarray(), MATRIX)
    assert list(graph.labels) == list(range(6) if content.startswith(b"6\n5 0") else range(1, 7))


def test_a_real_gal_file_equals_libpysals_reading():
    path = libpysal.examples.get_path("sids2.gal")
    ours, theirs = gk.read_graph(path), gk.Graph(libpysal.io.open(path).read())
    order = ours.labels.get_indexer(theirs.labels.astype(int))
    assert (ours.adjacency[order][:, order] != theirs.adjacency).nnz == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (INLA_FILE[:-10], "announces 6 areas, but lists 4"),
        (INLA_FILE[:-7], "ends within the area that starts on line 6"),
        (INLA_FILE.replace("3 1 2", "3 x 2"), "line 4 has 'x'"),
        (INLA_FILE.replace("3 1 2", "3 1 9"), "9 is named as a neighbour"),
        (INLA_FILE.replace("6 0", "5 0"), "5 more than once"),
        ("99999999999999\n1 0", "announces 99,999,999,999,999 areas"),
    ],
)
def test_damaged_files(content, message, tmp_path):
    (tmp_path / "map").write_text(content)
    with pytest.raises(gk.ModelError, match=f"graph file .*{message}"):
        gk.read_graph(tmp_path / "map")


@pytest.mark.parametrize("adjacency", [MATRIX, dense.lattice(9, 8)], ids=["pieces", "lattice"])
def test_the_pc_prior_of_phi_equals_its_definition_by_eigenvalues(adjacency):
    data = {"y": [1.0, 2], "area": [1, 2]}
    component = system_of(
        'y ~ f(area, model="bym2", graph=g, hyper=list(phi=list(param=c(0.4, 0.7))))', data, context={"g": adjacency}
    ).model.components["area"]
    structure = dense.laplacian(adjacency)
    for block in [slice(0, 3), slice(3, 5)] if len(adjacency) == 6 else [slice(None)]:
        structure[block, block] = dense.scaled(structure[block, block])
    spectrum = np.linalg.eigvalsh(np.linalg.pinv(structure + np.diag(adjacency.sum(axis=1) == 0), 1e-11)) - 1

    def distance(theta):
        return np.sqrt(np.sum(special.expit(theta) * spectrum - np.log1p(special.expit(theta) * spectrum)))

    rate = -np.log(0.3) / distance(special.logit(0.4))
    for theta in (-14, -6.3, -1.5, 0.2, 3.7, 9.5):
        mass = integrate.quad(lambda t: np.exp(component.hypers[1].prior(t)), -60, theta)[0]
        assert mass == pytest.approx(np.expm1(-rate * distance(theta)) / np.expm1(-rate * distance(12)), rel=2e-3)
