"""Labels stay as typed and columns in place: rows 56 to 58 of pitfalls.md, through the command line."""

import csv
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gmrfkit as gk
from gmrfkit.cli import main

K = np.arange(24)
DATA = pd.DataFrame({"y": (2 * np.sin(K) + np.cos(K * K) / 4).round(3), "x": np.sin(K).round(3), "on": K % 3 == 0})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(formula, path="d.csv"):
    assert main(["fit", formula, path, "--out", "out", "--control-family", "list(fixed=T)"]) == 0
    return gk.load("out/fit.gmrf")


def same(formula, data, path="d.csv"):
    found, expected = fitted(formula, path), gk.inla(formula, data, control_family={"fixed": True})
    np.testing.assert_allclose(found.fitted, expected.fitted, atol=1e-9)
    assert all(list(found.random[name].index) == list(expected.random[name].index) for name in expected.random)
    return found


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("gmrfkit.cli.results._write_plots", lambda *_: None)


@pytest.mark.parametrize(
    "labels",
    [["ZA", "NA", "BW"], ["1.1", "1.10", "1.2"], ["1E5", "2E5", "3"], ["007", "12", "+1"], ["2A", "2B", "13"],
     ["12345678901234567890", "12345678901234567891", "5"]],
)  # fmt: skip
@pytest.mark.parametrize("path", ["d.csv", "d.xlsx"])
def test_labels_stay_as_typed_in_the_fit_and_in_a_prediction(labels, path):
    data = DATA.assign(area=labels * 8)
    data.to_csv(path, index=False) if path == "d.csv" else data.to_excel(path, index=False)
    fit = same("y ~ x + f(area, initial=0, fixed=T)", data, path)
    data[1:2].to_csv("new.csv", index=False)
    assert main(["predict", "out", "new.csv", "--out", "p.csv"]) == 0
    assert pd.read_csv("p.csv")["mean"][0] == pytest.approx(fit.fitted["mean"][1])


def test_na_is_a_label_or_missing_as_the_file_shows(capsys):
    data, formula = DATA.assign(area=["North", "NA", "South"] * 8), "y ~ f(area, initial=0, fixed=T)"
    blank = data.assign(area=data.area.mask(data.area == "NA"))
    data.to_csv("d.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    same(formula, data)
    Path("d.csv").write_text(Path("d.csv").read_text().replace('"NA"', "NA"))  # as R writes a missing value
    same(formula, blank)
    data.assign(y=data.y.mask(K == 0)).to_csv("d.csv", index=False)
    same(formula, data.assign(y=data.y.mask(K == 0)))
    assert "warning" not in capsys.readouterr().err
    data.to_csv("d.csv", index=False)
    same(formula, blank)
    assert "NA in the column area (rows 1, 4" in capsys.readouterr().err


@pytest.mark.parametrize(("separator", "mark"), [("\t", "."), (" ", "."), (",", "."), (";", ",")])
def test_the_header_of_write_table_is_one_field_short(separator, mark):
    data = DATA.assign(g=["a b", "c"] * 12).set_axis([f"r{k}" for k in K])
    data.to_csv("d.csv", sep=separator, decimal=mark, index_label=False)
    assert list(same("y ~ x:on + g", data).fitted.index) == list(data.index)


def test_a_separator_at_the_end_of_each_row_shifts_nothing():
    header, *rows = DATA.to_csv(index=False).splitlines()
    Path("d.csv").write_text("\n".join([header, *(row + "," for row in rows)]))
    same("y ~ x", DATA)


@pytest.mark.parametrize("cut", ["2020-03-15", "15.03.2020"])
def test_dates_in_any_expression(cut):
    days = pd.date_range("2020-02-20", periods=24, freq="2D")
    DATA.assign(day=days.strftime("%d.%m.%Y")).to_csv("d.csv", index=False)
    terms = 'y ~ I(day >= "{}") + center(as.numeric(day)) + I(day - min(day) > 6)'
    expected = gk.inla(terms.format("2020-03-15"), DATA.assign(day=days), control_family={"fixed": True})
    np.testing.assert_allclose(fitted(terms.format(cut)).fitted, expected.fitted, atol=1e-9)


def test_times_with_leading_zeros_keep_their_gaps():
    months = np.array([1, 2, 4, 5, 6, 9] * 4)
    DATA.assign(t=[f"{month:02}" for month in months]).to_csv("d.csv", index=False)
    same('y ~ f(t, model="ar1", fixed=c(T, T))', DATA.assign(t=months))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{DATA.y.sum():.3f},{DATA.x.sum():.3f},,Total", "row 24 (line 26) has 'Total'"),
        ("y,x,on,area", "row 24 (line 26) has 'y', as a second header"),
        ("1,n.d.,True,a", "'n.d.' in row 24"),
        ("1,2,True,a,b", "row 24 (line 26) has more fields"),
    ],
)
def test_one_bad_row_is_named(line, words, capsys):
    Path("d.csv").write_text(DATA.assign(area=list("abc") * 8).to_csv(index=False) + line)
    assert main(["fit", "y ~ x + f(area)", "d.csv"]) == 2
    assert words in capsys.readouterr().err


def test_other_spreadsheets(capsys, monkeypatch):
    DATA.to_excel("d.ods", index=False)
    same("y ~ x:on", DATA, "d.ods")
    Path("d.xls").write_bytes(bytes.fromhex("D0CF11E0A1B11AE1") + bytes(1016))
    assert main(["fit", "y ~ x", "d.xls"]) == 2 and "cannot read 'd.xls'" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "xlrd", None)
    assert main(["fit", "y ~ x", "d.xls"]) == 2 and "pip install xlrd" in capsys.readouterr().err


@pytest.mark.parametrize("separator", [";", "\t", "|"])
@pytest.mark.parametrize("order", [["y", "x", "g"], ["g", "y", "x"]])
def test_as_many_decimal_commas_as_separators(separator, order):
    data = DATA.assign(y=DATA["y"].round(2), x=DATA["x"].round(2), g=list("abc") * 8)[order]
    data.to_csv("d.csv", sep=separator, decimal=",", index=False)
    same("y ~ x + g", data)
