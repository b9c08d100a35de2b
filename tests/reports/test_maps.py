import geopandas
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely

import gmrfkit as gk

STRATA = pd.DataFrame(
    {
        "area": list("aabbcc"),
        "age": ["young", "old"] * 3,
        "y": [1, 6, 3, 2, np.nan, 0],
        "n": [100, 100, 300, 100, 50, 200],
    }
)
POLYGONS = geopandas.GeoDataFrame({"area": list("cab")}, geometry=[shapely.box(x, 0, x + 1, 1) for x in range(3)])
TABLE = pd.DataFrame({"area": list("abcab"), "year": [2001] * 3 + [2000] * 2, "mean": [0.5, 1, 2, 2, 0.5]})


def test_expected_counts_by_hand():
    result = gk.expected_counts(STRATA, "y", "n", strata="age", by="area")
    np.testing.assert_allclose(result[["y", "expected"]], [[7, 3], [5, 5], [np.nan, 4.5]])
    given = gk.expected_counts(STRATA[::-1], "y", "n", strata=["age"], rates={"old": 0.1, "young": 0})
    assert given["expected"].to_dict() == {5: 20, 4: 0, 3: 10, 2: 0, 1: 10, 0: 0}
    assert gk.expected_counts(STRATA.dropna(), "y", "n")["expected"].sum() == pytest.approx(12)
    own = gk.expected_counts(STRATA.dropna(), "y", "n", strata=["area", "age"])
    np.testing.assert_allclose(own["expected"], own["y"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (STRATA, {"strata": "agee"}, "Did you mean 'age'"),
        (STRATA.assign(n=-1), {}, "n is missing or negative in rows 0"),
        (STRATA, {"strata": "age", "rates": {"old": 0.1}}, "no rate for the strata 'young'"),
        (STRATA.assign(age=None), {"strata": "age"}, "age is missing"),
    ],
)
def test_bad_tables(data, options, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.expected_counts(data, "y", "n", **options)


def test_relative_risks_do_not_depend_on_how_the_expected_counts_came():
    data, formula = gk.datasets.load("oral")[:60], 'Y ~ f(region, prior="pc.prec")'
    fit = gk.inla(formula, data, "poisson", E="E")
    risks = fit.relative_risk(1.2)
    np.testing.assert_allclose(
        gk.inla(formula + " + offset(log(E))", data, "poisson").relative_risk(1.2), risks, atol=1e-5
    )
    np.testing.assert_allclose(risks.iloc[:, :6], fit.fitted)
    np.testing.assert_allclose(
        risks["exceedance"], [1 - fit.marginal("fitted", row).cdf(1.2) for row in range(60)], atol=1e-4
    )
    np.testing.assert_allclose(risks["exceedance"], fit.exceedance(1.2))
    assert fit.exceedance(0, of="region")[7] == pytest.approx(1 - fit.marginal("region", 7).cdf(0), abs=1e-4)
    assert (fit.exceedance(-1) == 1).all()


def test_each_polygon_gets_the_colour_of_its_own_row():
    axes = gk.choropleth(POLYGONS, TABLE, area="area", time="year")
    assert [panel.get_title() for panel in axes] == ["2000", "2001"]
    colours = matplotlib.colormaps["RdBu_r"]
    np.testing.assert_allclose(axes[1].collections[0].get_facecolors(), colours([1.0, 0.0, 0.5]), atol=0.01)
    np.testing.assert_allclose(axes[0].collections[0].get_facecolors(), colours([1.0, 0.0]), atol=0.01)
    assert axes[0].collections[1].get_hatch()
    _, own = plt.subplots()
    assert gk.choropleth(POLYGONS, TABLE[:3].set_index("area"), ax=own) is own


def test_an_exceedance_map_names_its_threshold():
    data = pd.DataFrame({"y": [4, 9, 2], "E": 4.0}, index=list("abc"))
    risks = gk.inla("y ~ 1", data, "poisson", E="E").relative_risk(1.25)
    for table, more in ((risks, {}), (data.join(risks), {"threshold": 1.25})):
        bar = gk.choropleth(POLYGONS.set_index("area"), table, "exceedance", **more).figure.axes[-1]
        assert bar.get_ylabel() == "probability of exceeding 1.25"


def test_bad_maps():
    with pytest.raises(gk.ModelError, match="one row for each area and time.*Give time="):
        gk.choropleth(POLYGONS, TABLE, area="area")
    with pytest.raises(gk.ModelError, match="the table has 'a', not among the map's areas"):
        gk.choropleth(POLYGONS.drop(1), TABLE, area="area", time="year")
