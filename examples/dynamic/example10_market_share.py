"""Example 10: weekly market share, with drifting effects of price and promotions (Pole, West and Harrison, 1994)."""

import numpy as np
import pandas as pd

import gmrfkit as gk
from common import band, panels, parser, save

options = parser(__doc__)
options.add_argument("file", nargs="?", help="a CSV file with the columns week, share, price, prom and cprom")
arguments = options.parse_args()
if arguments.file:
    data = pd.read_csv(arguments.file)
    if not {"week", "share", "price", "prom", "cprom"} <= set(data):
        options.error(f"the file needs the columns week, share, price, prom and cprom, but has {list(data)}")
    print("Week 34 is left out, as the paper's outlier.")
    data["share"] = data.share.mask(data.week == 34)
else:
    print("No file was given, so these data are simulated.")
    rng = np.random.default_rng(10)
    data = pd.DataFrame(rng.normal(0, 0.5, (104, 3)), columns=["price", "prom", "cprom"])
    effects = [-1, 0.3, -0.3] + np.cumsum(rng.normal(0, 0.07, (104, 3)), axis=0)
    data = data.assign(share=42 + (data * effects).sum(axis=1) + rng.normal(0, 0.14, 104), week=np.arange(1, 105))

# The next five weeks at the last price, with each promotion off or as in the first five weeks.
weeks = data[:5].assign(week=data.week.max() + np.arange(1, 6), price=data.price.iloc[-1], share=np.nan)
scenarios = {"none": {"prom": 0, "cprom": 0}, "own": {"cprom": 0}, "competitors'": {"prom": 0}, "both": {}}
ahead = pd.concat([weeks.assign(promotions=name, **off) for name, off in scenarios.items()])
both, seen = pd.concat([data, ahead], ignore_index=True), len(data)

# The paper does not print its priors. These are in its authors' script, and the intervals depend on them.
fit = gk.inla(
    """share ~ f(week, model="statespace", F=cbind(price, prom, cprom), G=diag(3),
                 names=c("price", "prom", "cprom"), param=c(1, 0.01, 1, 0.001, 1, 0.001))""",
    both,
)
print(fit.summary())

table = fit.fitted[["mean"]].copy()
table[["q0.05", "q0.95"]] = [fit.marginal("fitted", row).ppf([0.05, 0.95]) for row in both.index]
forecasts = table[seen:].set_index([ahead.promotions, ahead.week])
print(f"\nForecasts of the mean share, as in Table 1:\n{forecasts.round(2)}")

axes = panels(1)
band(
    axes[0], table[:seen], "Market share (%)", data.share, data.week, "observed" if arguments.file else "simulated", 90
)
axes[0].axhline(fit.fixed.loc["Intercept", "mean"], color="black", linewidth=0.8, label="level")
for bound in fit.marginal("Intercept").ppf([0.05, 0.95]):
    axes[0].axhline(bound, color="black", linewidth=0.8, linestyle=":")
save(axes, arguments.out, "example10")
