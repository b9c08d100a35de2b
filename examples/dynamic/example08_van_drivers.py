"""Example 8: van drivers killed each month, and the seat-belt law of February 1983."""

import pandas as pd

import gmrfkit as gk
from common import band, panels, parser, save

out = parser(__doc__).parse_args().out
data = gk.datasets.load("vandrivers")
data["t"] = data["season"] = pd.to_datetime(data[["year", "month"]].assign(day=1))

formula = 'y ~ belt + f(t, model="polynomial", param=c(1, 0.0005)) + f(season, model="seasonal", season.length=12) - 1'
fit = gk.inla(formula, data, family="poisson")
print(fit.summary())

trend = fit.predict(data.assign(season=pd.NaT))  # a missing index leaves its term out
axes = panels(1)
band(axes[0], trend, "Van drivers killed: the trend and the law", data.y, data.t, "observed")
save(axes, out, "example08")
