"""The linear, growth and four-variate simulations of Ghosh, Mukhopadhyay, Roy and Bhattacharya, with their priors."""

import numpy as np

import gmrfkit as gk
import papers
from script import band, command_line, panels, save

options, axes = command_line(__doc__), panels(9, 3)
for row, name in enumerate(papers.SYSTEMS):
    data, states = papers.system(name, np.random.default_rng(1))
    fit = gk.mcmc(**papers.process_call(name), data=data.iloc[:-1], **options.run)
    forecast = fit.predict(data.iloc[-1:], kind="response").assign(held_out=data.iloc[-1, :-1].to_numpy())
    print(f"{name}\n{forecast[['held_out', 'mean', 'q0.025', 'q0.975', 'ess_bulk']].round(3)}")
    count = len(data) - 1
    band(axes[3 * row], fit.random["t"].iloc[:count], f"{name}: first state", states[:-1, 0], data["t"][:-1])
    fit.plot("curve:observation", ax=axes[3 * row + 1])
    fit.plot("composite:t", ax=axes[3 * row + 2])
save(axes, options.out, "simulated_systems")
