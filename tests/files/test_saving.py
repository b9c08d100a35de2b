"""Saved and pickled fits."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dense
import gmrfkit as gk

DATA = pd.DataFrame(
    {
        "y": [3, 5, 2, 8, 4, 9, 7, 12, 6, 11, 15, np.nan],
        "x": np.linspace(1, 3, 12),
        "kind": pd.Categorical(list("ba") * 6, ["b", "a"]),
        "place": list("uvwx") * 3,
        "year": np.repeat([2001, 2002, 2003], 4),
        "e": 2.0,
    },
    index=pd.date_range("2020-01-01", periods=12, tz="Europe/Paris"),
)
TERMS = [
    'log(x) * kind + f(place, model="bym2", graph=graph) + f(year, model="rw1", prior="pc.prec")',
    'np.sqrt(x) + f(place, model="iid", prior=prior, group=year, control.group=list(model="ar1"))',
    'f(year, model="polynomial", order=1, prior="pc.prec") + offset(shift) - 1',
    'f(year, model="generic0", Cmatrix=matrix, values=2001:2003, prior="pc.prec")',
]


def prior(theta):
    return -((theta - 2) ** 2) / 2


def fitted(terms=TERMS[0]):
    context = {
        "graph": gk.Graph(dense.lattice(2, 2), list("uvwx")),
        "prior": prior,
        "shift": np.linspace(0, 1, 12),
        "matrix": dense.ar1(3, 0.5),
    }
    return gk.inla(f"y ~ {terms}", DATA, "poisson", E="e", context=context)


def results(fit):
    new = fit.predict(DATA.assign(shift=0.5), "response")
    return [
        fit.fixed,
        fit.hyper,
        *fit.random.values(),
        fit.fitted,
        fit.cpo,
        fit.dic.by_likelihood,
        new,
        fit.sample(9, 1).fitted,
    ]


@pytest.mark.parametrize("terms", TERMS)
def test_a_loaded_or_unpickled_fit_gives_the_same_results(terms, tmp_path):
    fit = fitted(terms)
    fit.refit_cpo(DATA.index[:1])
    fit.save(tmp_path / "fit")
    for copy in (gk.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        for ours, theirs in zip(results(fit), results(copy), strict=True):
            pd.testing.assert_frame_equal(ours, theirs, check_freq=False, rtol=1e-9)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_a_file_of_format_1_opens():
    old, new = gk.load(Path(__file__).with_name("format1.gmrf")), fitted()
    np.testing.assert_allclose(old.fitted["mean"], new.fitted["mean"], rtol=0.01)
    np.testing.assert_allclose(old.predict(DATA)["mean"], old.fitted["mean"], rtol=1e-3)
    np.testing.assert_allclose(old.sample(4000, 1).fitted.mean(), old.fitted["mean"], rtol=0.03)
    assert old.waic.value == pytest.approx(new.waic.value, abs=0.1)


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["fit.json"] = change(members["fit.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_bad_files_get_clear_errors(tmp_path):
    path = tmp_path / "fit"
    fitted().save(path)
    whole = path.read_bytes()
    cases = [(whole[:length], "cut short") for length in (100, len(whole) // 2, len(whole) - 5)]
    flipped = whole[: len(whole) // 2] + bytes(200) + whole[len(whole) // 2 + 200 :]
    for content, message in [*cases, (flipped, "damaged"), (b"", "not a fit"), (pickle.dumps([1]), "not a fit")]:
        path.write_bytes(content)
        with pytest.raises(gk.ModelError, match=message):
            gk.load(path)
    path.write_bytes(whole)
    rewritten(path, lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(gk.ModelError, match="version 99.*Upgrade"):
        gk.load(path)


@pytest.mark.parametrize("call", ["open('ran', 'w')", "np.save('ran', x)", "x.tofile('ran')", "I(x.dump('ran'))"])
def test_loading_runs_no_code_from_the_file(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gk.inla("y ~ log(x)", DATA, "poisson").save("fit")
    rewritten("fit", lambda text: text.replace("log(x)", call))
    with pytest.raises(gk.ModelError):
        gk.load("fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_loading_reads_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("first", "other"):
        Path(name).write_text("3\n1 1 2\n2 2 1 3\n3 1 2\n")
    gk.inla("y ~ f(i, model='besag', graph='first', fixed=T)", DATA.assign(i=[1, 2, 3] * 4), "poisson").save("fit")
    rewritten("fit", lambda text: text.replace("graph='first'", "graph='other'", 1))
    with pytest.raises(gk.ModelError, match="damaged"):
        gk.load("fit")


def test_a_saved_fit_needs_neither_its_graph_file_nor_its_functions(tmp_path):
    graph = tmp_path / "graph"
    graph.write_text("3\n1 1 2\n2 2 1 3\n3 1 2\n")
    context = {"twice": lambda x: 2 * x, "path": str(graph)}
    formula = 'y ~ twice(x) + f(i, model="besag", graph=path, prior="pc.prec")'
    fit = gk.inla(formula, DATA.assign(i=[1, 2, 3] * 4), "poisson", context=context)
    fit.save(tmp_path / "fit")
    graph.unlink()
    loaded = gk.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.sample(5, 1).fitted, fit.sample(5, 1).fitted, check_freq=False)
    new = {"x": [1.0], "i": [2]}
    pd.testing.assert_frame_equal(loaded.predict(new, context=context), fit.predict(new))
