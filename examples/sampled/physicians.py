"""Physician expenditures in the United States: Figures 1 to 3 of Ghosh, Mukhopadhyay, Roy and Bhattacharya."""

import numpy as np
import pandas as pd

import gmrfkit as gk
import papers
from script import band, command_line, panels, save

options = command_line(__doc__, "a CSV file with the columns year and expenditure")
data, hyper = pd.read_csv(options.data), papers.variance_priors(100, 0.5, log_rate=(-50, 0.01))
formula = """expenditure ~ f(year, model="gp_state", grid=200, range=c(2000, 30000), beta.variance=1,
    initial.mean=2500, initial.variance=100^2, hyper=hyper) - 1"""
sensor = gk.GPObservation(grid="exact", beta_variance=1, hyper=hyper)
# The last year is held out, so its state and its response are forecasts.
fit = gk.mcmc(formula, data.assign(expenditure=data["expenditure"][:-1]), sensor, **options.run)
print(fit.parameters.round(3))

draws, owners = fit.sample(2 * options.draws, seed=1), {"f": "observation", "g": "year"}
sds = draws.hyper.filter(like="prec") ** -0.5
first = {
    rf"$\beta_{{{number},{letter}}}$": draws.parameters[f"{owner}.beta.{name}"]
    for letter, owner in owners.items()
    for number, name in enumerate(["intercept", "time", "state"])
}
first |= {rf"$\sigma_{letter}$": sds[f"{owner}.process.prec"] for letter, owner in owners.items()}
first[r"$\sigma_\epsilon$"] = sds["observation.prec"]
second = {r"$\sigma_\eta$": sds["year.prec"]} | {
    rf"$\log r_{{{number},{letter}}}$": np.log(draws.hyper[f"{owner}.r.{name}"])
    for letter, owner in owners.items()
    for number, name in enumerate(["time", "state"], 1)
}
second |= {
    "$x_0$": draws.parameters["year.x0"],
    "$x_{T+1}$": draws.random["year"].iloc[:, -1],
    "$y_{T+1}$": draws.response.iloc[:, -1],
}
for name, figure in (("physicians_figure1", first), ("physicians_figure2", second)):
    axes = panels(9, 3)
    for ax, (title, values) in zip(axes, figure.items(), strict=False):
        ax.hist(values, 30, range=np.quantile(values, [0.002, 0.99]), density=True)
        ax.set_xlabel(title)
    if figure is second:
        axes[7].axvline(data["expenditure"].iloc[-1], color="black", label="held out")
        axes[7].legend(frameon=False)
        axes[8].remove()
    save(axes, options.out, name)

axes, forecast = panels(2), fit.predict(data, kind="response")
print(f"The last year was {data['expenditure'].iloc[-1]}\n{forecast.iloc[-1:].round(2)}")
band(axes[0], fit.random["year"], "Figure 3: the states", data["expenditure"], label="observed expenditure")
band(axes[1], forecast, "The responses; the last year is held out", data["expenditure"], data["year"])
save(axes, options.out, "physicians")
