"""The command line."""

import numpy as np
import pandas as pd
import pytest

import gmrfkit as gk
from gmrfkit.cli import main
from gmrfkit.cli.options import parser
from gmrfkit.inputs.cells import mixed_columns
from gmrfkit.inputs.table_files import read_table
from gmrfkit.laplace.engine import INTEGRATIONS
from gmrfkit.laplace.strategies import STRATEGIES
from gmrfkit.sampling.sampler import SAMPLERS

DATA = gk.datasets.load("vandrivers").assign(expected=9.5)
FORMULA = 'y ~ belt + f(year, model="rw1", prior="pc.prec")'
WRITERS = {
    "a.csv": lambda path: DATA.to_csv(path, index=False),
    "b.csv": lambda path: DATA.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-8-sig"),
    "a.xlsx": lambda path: DATA.to_excel(path, index=False),
    "a.parquet": DATA.to_parquet,
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WRITERS["a.csv"]("a.csv")


@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_of_table_gives_the_librarys_fit(name, capsys):
    WRITERS[name](name)
    assert main(["fit", FORMULA, name, "--family", "poisson", "--E", "expected"]) == 0
    assert capsys.readouterr().out == f"{gk.inla(FORMULA, DATA, 'poisson', E='expected').summary()}\n"


def test_fit_compare_and_predict(tmp_path):
    for formula, out in ((FORMULA, "walk"), ("y ~ 1", "none")):
        assert main(["fit", formula, "a.csv", "--family", "poisson", "--E", "expected", "--out", out]) == 0
    assert (tmp_path / "walk/plots.png").stat().st_size > 10_000
    assert main(["compare", "walk", "none/fit.gmrf", "--out", "table.csv"]) == 0
    assert pd.read_csv("table.csv", index_col=0).loc["walk", "probability"] > 0.99
    assert main(["predict", "walk", "a.csv", "--out", "new.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("new.csv")["mean"], pd.read_csv("walk/fitted.csv")["mean"], rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "y ~ blet", "a.csv"], "belt"),
        (["fit", "y ~ (", "a.csv"], "formula"),
        (["fit", "y ~ 1", "absent.csv"], "absent.csv"),
        (["fit", "y ~ 1", "a.csv", "--family", "poison"], "poisson"),
        (["fit", "y ~ 1", "a.csv", "--out", "a.csv"], "a.csv"),
        (["compare", "a.csv"], "not a fit"),
        (["fit"], "required"),
    ],
)
def test_a_users_error_is_one_line(arguments, words, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


@pytest.mark.parametrize("form", ["({})", "{}-", "{}%", "${}", "1,{}00", "1\xa0{}00"])
def test_formatted_numbers_are_not_taken_for_categories(form, capsys):
    DATA.assign(x=DATA["month"].map(form.format)).to_csv("a.csv", index=False)
    assert main(["fit", "y ~ x", "a.csv"]) == 2
    assert "the column x" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("y;x\n1,5;1,250\n2;3", [1.25, 3]),
        ("y;x\n1.5;1.250\n2;3", [1.25, 3]),
        ("y\tx\n1,5\t1,250\n2\t3", [1.25, 3]),
        ("y\tx\n1\t1.250\n2\t3", [1.25, 3]),
        ("y;x\n1,5;1.250\n2;3", None),
        ("y;x\n1;1.250\n2;12,5", None),
        ("y\tx\n1\t1,250\n2\t3", None),
        ("y;x\n1;1\u202f250,5\n2;3,5", None),
    ],
)
def test_a_mark_that_may_group_thousands_is_read_by_the_rest_of_the_file_or_refused(text, x, tmp_path):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    table = read_table("t.csv")
    assert bool(mixed_columns(table, {"x"})) == (x is None)
    assert x is None or list(table["x"]) == x


def test_dotted_dates_decomposed_accents_and_a_cover_sheet(capsys):
    clean = DATA[:24].assign(day=pd.date_range("2020-01-13", periods=24), área=["Évry", "Zürich"] * 12)
    saved = clean.assign(day=clean["day"].dt.strftime("%d.%m.%Y"), área=clean["área"].str.normalize("NFD"))
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"Exported today": ["by the registry"]}).to_excel(book, sheet_name="cover", index=False)
        saved.rename(columns={"área": "a\u0301rea"}).to_excel(book, sheet_name="data", index=False)
    formula = 'y ~ área + f(day, model="rw1", fixed=T)'
    assert main(["fit", formula, "a.xlsx", "--family", "poisson"]) == 0
    assert capsys.readouterr().out == f"{gk.inla(formula, clean, 'poisson').summary()}\n"


def test_info(capsys):
    assert main(["info"]) == 0
    assert f"gmrfkit {gk.__version__}" in capsys.readouterr().out


def test_sampling_a_mixture(tmp_path, capsys):
    (tmp_path / "data.csv").write_text("y\n" + "\n".join(str(k // 20 * 5 + k % 7 / 7) for k in range(60)))
    call = ["fit", "y ~ 1", str(tmp_path / "data.csv"), "--family", 'mixture(k=3, link="probit")']
    assert main(call) == 2 and "--mcmc" in capsys.readouterr().err
    assert main([*call, "--mcmc", "--draws", "50", "--warmup", "50", "--seed", "1", "--out", str(tmp_path)]) == 0
    assert "mixture.mean3" in capsys.readouterr().out and "0,40,59,20" in (tmp_path / "runs.csv").read_text()
    assert main(["predict", str(tmp_path), str(tmp_path / "data.csv")]) == 0


@pytest.fixture
def counties():
    import geopandas
    import libpysal

    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))[["NAME", "SID74", "BIR74", "geometry"]]
    counties = counties.set_crs(4267, allow_override=True).assign(
        E=counties.BIR74 * counties.SID74.sum() / counties.BIR74.sum()
    )
    counties.to_file("areas.gpkg")
    pd.DataFrame(counties.drop(columns="geometry")).sample(frac=1, random_state=0).to_csv("sids.csv", index=False)
    return counties


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson"])
def test_polygons_in_a_file_are_the_graph(counties, ending):
    counties.to_file(f"map.{ending}")
    data, formula = pd.read_csv("sids.csv"), 'SID74 ~ f(NAME, model="bym2", graph=g)'
    fits = [gk.inla(formula, data, "poisson", E="E", context={"g": one}) for one in (f"map.{ending}", counties)]
    pd.testing.assert_frame_equal(*(fit.fitted for fit in fits))


def test_a_fit_on_polygons_draws_its_maps(counties, tmp_path, capsys):
    command = ["--family", "poisson", "--E", "E", "--threshold", "1.5", "--out"]
    assert main(["fit", 'SID74 ~ f(NAME, model="bym2", graph="areas.gpkg")', "areas.gpkg", *command, "one"]) == 0
    assert {path.stem for path in tmp_path.glob("one/map_*.png")} == {"map_NAME", "map_risk", "map_exceedance"}
    expected = gk.load("one/fit.gmrf").relative_risk(1.5)["exceedance"]
    np.testing.assert_allclose(pd.read_csv("one/relative_risk.csv")["exceedance"], expected, atol=1e-6)

    data = pd.read_csv("sids.csv").rename(columns={"NAME": "county"})
    pd.concat(data.assign(year=year) for year in (1, 2, 2)).to_csv("years.csv", index=False)
    formula = 'SID74 ~ f(county, model="besag", graph={}, prior="pc.prec", replicate=year)'
    assert main(["fit", formula.format('"areas.gpkg"'), "years.csv", *command, "two"]) == 2
    assert 'read_graph("areas.gpkg", labels=' in capsys.readouterr().err
    assert main(["fit", formula.format('read_graph("areas.gpkg", labels="NAME")'), "years.csv", *command, "two"]) == 0
    assert len(list(tmp_path.glob("two/map_*.png"))) == 3


def test_a_map_that_cannot_be_used_is_named(counties, tmp_path):
    (tmp_path / "bad.gpkg").write_text("no map")
    counties.to_file("areas.gpkg", layer="again")
    for name, words in (
        ("bad", "cannot read 'bad.gpkg' as a map"),
        ("absent", "no map file"),
        ("areas", "has the layers"),
    ):
        with pytest.raises(gk.ModelError, match=words):
            gk.read_graph(f"{name}.gpkg")


def test_a_prediction_keeps_the_rows_own_columns(tmp_path):
    sleep = gk.datasets.load("sleepstudy")
    sleep.assign(Subject=[f"{label:05}" for label in sleep.Subject]).to_csv("sleep.csv", index=False)
    assert main(["fit", "Reaction ~ Days + (Days | Subject)", "sleep.csv", "--out", "sleep"]) == 0
    (tmp_path / "new.csv").write_text("code,Days,sd\n007,1,a\n010,12,b\n")
    assert main(["predict", "sleep", "new.csv", "--exclude", "Subject", "--quantile", "0.1", "--out", "out.csv"]) == 0
    table = pd.read_csv("out.csv", index_col=0, dtype={"code": str})
    assert table.iloc[:, :3].to_dict("list") == {"code": ["007", "010"], "Days": [1, 12], "sd_given": ["a", "b"]}
    expected = gk.load("sleep/fit.gmrf").predict({"Days": [1, 12]}, exclude="Subject", quantiles=[0.1])
    np.testing.assert_allclose(table.iloc[:, 3:], expected, rtol=1e-6)


def test_every_option_has_help_that_names_its_choices():
    commands = parser()._subparsers._group_actions[0].choices
    helps = {(name, one.dest): one.help for name, command in commands.items() for one in command._actions}
    assert all(helps.values())
    for option, choices in (("strategy", STRATEGIES), ("int_strategy", INTEGRATIONS), ("sampler", SAMPLERS)):
        assert [choice for choice in choices if choice not in helps["fit", option]] == []
