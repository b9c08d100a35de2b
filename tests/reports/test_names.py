"""Odd names and labels are shown and kept as they are: row 58 of pitfalls.md."""

import arviz
import geopandas
import matplotlib.text
import numpy as np
import pandas as pd
import pytest
import shapely

import gmrfkit as gk

K = np.arange(24)
DATA = pd.DataFrame({"z": np.sin(K * K), "x": np.cos(K), "t": K % 6 + 1, "band": ["$0_$25k", "_$9^$", "a/b"] * 8})
HELD = {"control_family": {"initial": 0, "fixed": True}}


def drawn(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return [text for text in figure.findobj(matplotlib.text.Text) if text.get_visible()]


def test_labels_are_drawn_as_they_are():
    formula = 'z ~ band + f(band, fixed=T) + f(t, model="rw1", fixed=T, replicate=band) + other$x'
    texts = drawn(gk.inla(formula, DATA, context={"other": DATA}, **HELD).plot())
    shown = [text.get_text() for text in texts]
    assert shown.count("_$9^$") == 2 and "band[T._$9^$]" in shown  # as a tick, and in the legend
    assert not any(text.get_parse_math() for text in texts if "$" in text.get_text())
    areas = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1)])
    table = pd.DataFrame({"$a_$": [1.0, 2], "when": ["$1_$", "$2^$"]}, [0, 0])
    assert "$2^$" in [text.get_text() for text in drawn(gk.choropleth(areas, table, "$a_$", time="when"))]


def test_the_overview_drops_no_panel_for_its_name():
    data = DATA.assign(pit=DATA.x, part=DATA.t)
    fit = gk.inla('z ~ pit + t + f(t, model="rw1", fixed=T) + f(part, model="polynomial", W=1) - 1', data, **HELD)
    assert [ax.get_xlabel() for ax in fit.plot()] == ["pit", "t", "t", "part", "leave-one-out PIT", "fitted mean"]


def test_a_term_called_like_a_table():
    fit = gk.inla("z ~ f(fitted, fixed=T)", DATA.assign(fitted=DATA.t), **HELD)
    assert (len(fit.exceedance(0)), len(fit.exceedance(0, "f(fitted)"))) == (24, 6)


def test_arviz_keeps_every_variable_and_can_write_them(tmp_path):
    data = DATA.assign(y=DATA.x**2, chain=DATA.x**3, draw=DATA.t, row=K % 2, **{"draw.prec": DATA.x**4})
    formula = 'z ~ I(x / 10) + y + chain + row + draw.prec + band + f(draw, prior="pc.prec") + f(I(t / 2), fixed=T)'
    fit = gk.inla(formula, data, control_fixed={"prec": 1}, **HELD)
    result, draws = fit.to_arviz(8), fit.sample(8, 0)
    posterior = result["posterior"]
    assert len(posterior.data_vars) == len(fit.fixed) + len(fit.hyper) + 2
    for ours, theirs in (("y", "y"), ("chain", "fixed(chain)"), ("I(x / 10)", "I(x \N{DIVISION SLASH} 10)")):
        np.testing.assert_array_equal(posterior[theirs].to_numpy().ravel(), draws.fixed[ours])
    pytest.importorskip("h5netcdf")
    pytest.importorskip("h5py")
    result.to_netcdf(tmp_path / "fit.nc")
    assert list(arviz.from_netcdf(tmp_path / "fit.nc")["posterior"].data_vars) == list(posterior.data_vars)
