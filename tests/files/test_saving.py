"""Saved and pickled fits."""

import datetime
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import dense
import gmrfkit as gk
from gmrfkit.formula import evaluation, syntax
from gmrfkit.latent.component import Component
from gmrfkit.latent.walks import RandomWalk
from gmrfkit.priors.hyperparameters import precision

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


@pytest.mark.parametrize("function", ["open", "np.save", "x.tofile", "contr.__class__", "eval"])
@pytest.mark.parametrize("version", [1, 2])
def test_no_code_from_the_file_is_run(function, version, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted().save("fit") if version == 2 else shutil.copy(Path(__file__).with_name("format1.gmrf"), "fit")
    rewritten(
        "fit",
        lambda text: text.replace("log(x)", f"{function}(x)").replace('"function", "log"', f'"function", "{function}"'),
    )
    with pytest.raises(gk.ModelError, match="does not hold the function"):
        gk.load("fit").predict(DATA)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_loading_reads_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("map").write_text("3\n1 1 2\n2 2 1 3\n3 1 2\n")
    gk.inla("y ~ f(i, model='besag', graph='map', fixed=T)", DATA.assign(i=[1, 2, 3] * 4), "poisson").save("fit")

    def with_a_path(value):
        is_graph = isinstance(value, list) and value[:1] == ["graph"] and len(value) > 2
        return "map" if is_graph else list(map(with_a_path, value)) if isinstance(value, list) else value

    rewritten("fit", lambda text: json.dumps({key: with_a_path(one) for key, one in json.loads(text).items()}))
    with pytest.raises(gk.ModelError, match="damaged"):
        gk.load("fit")


def test_a_saved_fit_depends_on_no_reading_of_its_formula_and_on_no_default(tmp_path, monkeypatch):
    fit = gk.inla('y ~ log(x) + f(year, model="rw1") + f(place, fixed=T)', DATA, "poisson", int_strategy="eb")
    fit.save(tmp_path / "fit")
    monkeypatch.setattr(syntax, "_Parser", None)
    monkeypatch.setattr(evaluation.ColumnReader, "column", None)
    monkeypatch.setattr(Component, "hypers", (precision(prior="pc.prec", param=(2, 0.5), initial=1.0),))
    monkeypatch.setattr(RandomWalk, "constrained_by_default", False)
    monkeypatch.setattr(
        RandomWalk.__init__, "__kwdefaults__", {"cyclic": False, "scale_model": True, "exact_scale": True}
    )
    loaded = gk.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.sample(5, 1).fitted, fit.sample(5, 1).fitted, check_freq=False)


def test_a_component_that_has_changed_is_refused(tmp_path, monkeypatch):
    gk.inla('y ~ f(year, model="rw1", fixed=T)', DATA, "poisson").save(tmp_path / "fit")
    monkeypatch.setattr(RandomWalk, "coefficients", lambda self, theta: 2 * np.exp(theta))
    with pytest.raises(gk.ModelError, match="not the ones that were fitted"):
        gk.load(tmp_path / "fit")


ZONES = {
    "dateutil": "dateutil/Europe/London",
    "dateutil's UTC": dateutil.tz.tzutc(),
    "dateutil's offset": dateutil.tz.tzoffset("IST", 19800),
    "the machine's": dateutil.tz.tzlocal(),
    "an offset": datetime.timezone(datetime.timedelta(hours=-3), "Brasilia"),
    "a name": "America/Port-au-Prince",
}


@pytest.mark.parametrize("name", ZONES)
def test_any_time_zone_is_kept(name, tmp_path):
    try:
        days = pd.date_range("2021-03-01", periods=45, tz=ZONES[name])
    except AttributeError:
        pytest.skip("this pandas cannot make dates in that zone, as dateutil reads it here")
    data = pd.DataFrame({"t": days, "y": np.sin(np.arange(45))}, days)[:12]
    fit = gk.inla('y ~ as.numeric(t - min(t)) + f(t, model="rw1", fixed=T)', data, control_family={"fixed": True})
    fit.save(tmp_path / "fit")
    loaded = gk.load(tmp_path / "fit")
    assert list(loaded.fitted.index.tz_localize(None)) == list(days[:12].tz_localize(None))
    assert list(loaded.random["t"].index) == list(days[:12])
    np.testing.assert_allclose(loaded.predict({"t": days[:14]}), fit.predict({"t": days[:14]}))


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
