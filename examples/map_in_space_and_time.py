"""Homicides in 78 counties round St Louis in three periods, with a space-time interaction.

The data are from Messner, Anselin, Hawkins, Deane, Tolnay and Baller (2000), as libpysal ships them.
Needs the extra `geo`.
"""

import sys
from pathlib import Path

import geopandas
import libpysal
import pandas as pd

import gmrfkit as gk

counties = geopandas.read_file(libpysal.examples.get_path("stl_hom.shp"))
periods = {"7984": "1979 to 1984", "8488": "1984 to 1988", "8893": "1988 to 1993"}
data = pd.concat(
    pd.DataFrame(
        {"FIPS": counties.FIPS, "period": name, "deaths": counties[f"HC{code}"], "people": counties[f"PO{code}"]}
    )
    for code, name in periods.items()
)
data["period"] = pd.Categorical(data.period, periods.values(), ordered=True)
data = gk.expected_counts(data, "deaths", "people", by=["FIPS", "period"])

prior = {"prec": {"prior": "pc.prec", "param": [1, 0.01]}}
fit = gk.inla(
    """deaths ~ factor(period) + f(FIPS, model="bym2", graph=counties) +
                f(FIPS, period, model="interaction", type=4, graph=counties, hyper=prior)""",
    data,
    family="poisson",
    E="expected",
)
print(fit.summary())

axes = gk.choropleth(
    counties, data.join(fit.relative_risk()), area="FIPS", time="period", columns=3, label="relative risk"
)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "examples/output")
folder.mkdir(parents=True, exist_ok=True)
axes[0].figure.savefig(folder / "map_in_space_and_time.png", dpi=110)
print(f"Wrote {folder / 'map_in_space_and_time.png'}")
