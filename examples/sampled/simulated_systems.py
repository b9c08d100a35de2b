"""The linear, growth and four-variate simulations of Ghosh, Mukhopadhyay, Roy and Bhattacharya, with their priors.

It draws the states, and the composite functions at t = 1 to 3 with the truth: their Figures S-3 to S-13.
"""

import numpy as np

import gmrfkit as gk
import papers
from script import band, command_line, panels, save

options, state_axes, starts = command_line(__doc__), panels(3), np.linspace(-4, 4, 25)
for state_ax, (name, (_, dimension, _, g, f)) in zip(state_axes, papers.SYSTEMS.items(), strict=True):
    data, states = papers.system(name, np.random.default_rng(1))
    fit = gk.mcmc(**papers.process_call(name), data=data.iloc[:-1], **options.run)
    forecast = fit.predict(data.iloc[-1:], kind="response").assign(held_out=data.iloc[-1, :-1].to_numpy())
    print(f"{name}\n{forecast[['held_out', 'mean', 'q0.025', 'q0.975', 'ess_bulk']].round(3)}")
    band(state_ax, fit.random["t"].iloc[: len(data) - 1], f"{name}: first state", states[:-1, 0], data["t"][:-1])

    # With four dimensions, all start at the same value, and the first is drawn.
    axes, truth = panels(6, 3), np.tile(starts, (dimension, 1))
    points = truth.T
    for t in (1, 2, 3):
        truth = np.array([g(state, t) for state in truth.T]).T
        for ax, letter, owner, values in zip(
            axes[t - 1 :: 3], "fg", ("observation", "t"), (f(truth), truth), strict=True
        ):
            table = fit.composite(owner, points, t).iloc[: len(starts)]
            ax.fill_between(starts, table["q0.025"], table["q0.975"], alpha=0.25, linewidth=0, label="95% interval")
            ax.plot(starts, table["q0.5"], label="posterior median")
            ax.plot(starts, values[0], "--", color="black", label="truth")
            ax.set(xlabel="initial state", ylabel=f"${letter}^*_{t}$, {name}")
    save(axes, options.out, f"composites_{name}")
save(state_axes, options.out, "simulated_systems")
