"""Example 7: quarterly gas consumption in the UK, as a trend, a slope and a season."""

import numpy as np
import pandas as pd

import gmrfkit as gk
from common import band, panels, parser, save

arguments = parser(__doc__, overruling=True).parse_args()
data = gk.datasets.load("ukgas")
data["t"] = data["season"] = pd.PeriodIndex.from_fields(year=data.year, quarter=data.quarter, freq="Q")

formula = 'log10(gas) ~ f(t, model="polynomial", order=2) + f(season, model="seasonal", season.length=4) - 1'
fit = gk.inla(formula, data, priors="default" if arguments.paper else "scaled")
print(fit.summary())

ahead = pd.period_range("1987Q1", periods=8, freq="Q")
print(f"\nForecasts:\n{fit.predict(pd.DataFrame({'t': ahead, 'season': ahead}, ahead), kind='response')}")

axes, years = panels(3), data.year + (data.quarter - 1) / 4
band(axes[0], fit.random["t"].loc["level"], "Trend of log10 gas", np.log10(data.gas), years, "observed")
band(axes[1], fit.random["t"].loc["slope"], "Slope", x=years)
band(axes[2], fit.random["season"], "Season", x=years)
save(axes, arguments.out, "example07")
