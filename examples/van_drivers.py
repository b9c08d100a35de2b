"""Did the seat-belt law of 1983 save van drivers' lives? Example 8 of Ruiz-Cárdenas, Krainski and Rue."""

import numpy as np

import gmrfkit as gk

data = gk.datasets.load("vandrivers")
data["i"] = data["j"] = np.arange(1, len(data) + 1)

formula = """y ~ belt + f(i, model="rw1", param=c(1,0.0005), constr=F) +
             f(j, model="seasonal", season.length=12) -1"""
fit = gk.inla(formula, data, family="poisson")
print(fit.summary())

saved = fit.marginal("belt").transform(lambda effect: 100 * (1 - np.exp(effect)))
low, middle, high = saved.ppf([0.025, 0.5, 0.975])
print(f"\nThe law cut deaths by {middle:.0f}% (95% interval {low:.0f}% to {high:.0f}%).")
print(f"Data: {data.attrs['credit']}.")
