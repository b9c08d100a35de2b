"""Physician expenditures in the United States: the real data of Ghosh, Mukhopadhyay, Roy and Bhattacharya."""

import pandas as pd

import gmrfkit as gk
import papers
from script import band, command_line, panels, save

options = command_line(__doc__, "a CSV file with the columns year and expenditure")
data, hyper = pd.read_csv(options.data), papers.variance_priors(100, 0.5, log_rate=(-50, 0.01))
calls = {
    "the paper's priors": {
        "formula": """expenditure ~ f(year, model="gp_state", grid=200, range=c(2000, 30000), beta.variance=1,
            initial.mean=2500, initial.variance=100^2, hyper=hyper) - 1""",
        "family": gk.GPObservation(grid="exact", beta_variance=1, hyper=hyper),
    },
    "the default priors": {"formula": 'expenditure ~ f(year, model="gp_state") - 1', "family": gk.GPObservation()},
}
axes = panels(2)
for ax, (name, call) in zip(axes, calls.items(), strict=True):
    fit = gk.mcmc(**call, data=data.iloc[:-1], **options.run)
    table = fit.predict(data, kind="response")
    print(f"{name}: the last year was {data['expenditure'].iloc[-1]}\n{table.iloc[-1:].round(2)}")
    band(ax, table, f"{name}; the last year is held out", data["expenditure"], data["year"], "observed")
save(axes, options.out, "physicians")
