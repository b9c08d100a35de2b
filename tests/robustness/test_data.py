"""Data as people hold them, and files as people save them, give the clean result or a message."""

import numpy as np
import pandas as pd
import polars
import pytest

import gmrfkit as gk
from gmrfkit.inputs.table_files import read_table, write_table

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {"x": RNG.integers(-40, 40, 24) / 8, "on": [True, False, False] * 8, "g": ["Köln", "b", "c", "d"] * 6}
)
CLEAN = CLEAN.assign(t=np.arange(24) // 2, y=RNG.poisson(np.exp(2 + np.arange(24) / 20)) * 1.0)
CLEAN.loc[5, "y"] = np.nan
FORMULA = 'y ~ x + on + g + f(t, model="rw1", prior="pc.prec")'


def frozen(frame):
    arrays = {name: np.array(column) for name, column in frame.items()}
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


HELD = {
    "nullable": CLEAN.convert_dtypes(),
    "arrow": CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": CLEAN.astype({"g": "category", "t": "category"}),
    "objects": CLEAN.astype(object),
    "float32": CLEAN.astype({"x": "float32", "y": "float32", "t": "uint8"}),
    "shuffled index": CLEAN.set_axis(RNG.permutation(24)),
    "duplicated index": CLEAN.set_axis([7] * 24),
    "polars": polars.from_pandas(CLEAN),
    "read-only": frozen(CLEAN),
    "lists": CLEAN.to_dict("list"),
}


@pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
@pytest.mark.parametrize("name", HELD)
def test_data_as_they_are_held(name):
    data, before = HELD[name], repr(HELD[name])
    for fit in (gk.inla, lambda *call: gk.mcmc(*call, warmup=0, draws=10, chains=1, seed=1)):
        found, expected = (fit(FORMULA, one, "poisson") for one in (data, CLEAN))
        assert found.fitted.to_numpy() == pytest.approx(expected.fitted.to_numpy(), rel=1e-6)
        assert found.predict(data).to_numpy() == pytest.approx(expected.predict(CLEAN).to_numpy(), rel=1e-6)
        assert len(found.cpo) == 24
    assert repr(data) == before


def test_names_with_spaces_dots_and_accents():
    data = CLEAN.rename(columns={"y": "décès", "x": "log.dose", "t": "year of birth"})
    fit = gk.inla('décès ~ log.dose + on + g + f(`year of birth`, model="rw1", prior="pc.prec")', data, "poisson")
    assert fit.fitted.to_numpy() == pytest.approx(gk.inla(FORMULA, CLEAN, "poisson").fitted.to_numpy())


TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "code page": TEXT.encode("cp1252"),
    "CRLF and blank rows": TEXT.replace("\n", "\r\n,,,,\r\n\r\n").encode(),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=",").encode(),
    "title": f"Deaths by month\n\n{TEXT}".encode(),
    **{word: CLEAN.to_csv(index=False, na_rep=word).encode() for word in ("NA", "#N/A", ".", "NULL", "<NA>")},
}


@pytest.mark.parametrize("name", [*SAVED, "sheet"])
def test_tables_as_they_are_saved(name, tmp_path):
    path = tmp_path / ("data.xlsx" if name == "sheet" else "data.csv")
    if name == "sheet":
        with pd.ExcelWriter(path) as writer:
            CLEAN.to_excel(writer, index=False, startrow=2, na_rep="NA")
            writer.sheets["Sheet1"]["A1"] = "Deaths by month"
    else:
        path.write_bytes(SAVED[name])
    pd.testing.assert_frame_equal(read_table(str(path)).astype({"on": bool}), CLEAN, check_dtype=False)


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y"]
)
def test_dates_as_they_are_spelt(spelling):
    dates = pd.Timestamp("2020-01-05") + pd.to_timedelta(7 * CLEAN["t"], "D")
    found, expected = (gk.inla(FORMULA, CLEAN.assign(t=t), "poisson") for t in (dates.dt.strftime(spelling), dates))
    assert found.fitted.to_numpy() == pytest.approx(expected.fitted.to_numpy())


def test_ambiguous_dates_are_refused():
    with pytest.raises(gk.ModelError, match="day first or with the month first"):
        gk.inla(FORMULA, CLEAN.assign(t=[f"01/{t + 1:02}/2020" for t in CLEAN["t"]]), "poisson")


def test_labels_stay_text(tmp_path):
    (tmp_path / "codes.csv").write_text("area,y\n01001,1\n12003,2\n")
    assert list(read_table(str(tmp_path / "codes.csv"))["area"]) == ["01001", "12003"]
    fit = gk.inla("y ~ 0 + g", CLEAN.assign(g=["<script>", "b"] * 12), "poisson")
    assert "<script>" not in fit._repr_html_() + fit.fixed._repr_html_()
    write_table(pd.DataFrame({"a": 1}, pd.Index(["=1+1", "@x"], name="=name")), tmp_path / "out.csv")
    assert [line[0] for line in (tmp_path / "out.csv").read_text().splitlines()] == ["'"] * 3
