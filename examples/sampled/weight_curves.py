"""Four curves behind binomial and normal data: Figures 1 to 3 of Montoril, Correia and Migon."""

import numpy as np

import gmrfkit as gk
import papers
from mixture_figures import all_draws, weight_band
from script import command_line, panels, save

options = command_line(__doc__, overruling=True)
WIDE = """y ~ f(t, model="polynomial", order=2, initial.variance=1,
    hyper=list(prec.level=list(prior="pc.prec", param=c(0.5, 0.01)),
               prec.slope=list(prior="pc.prec", param=c(0.05, 0.01)))) - 1"""
trend, rng = papers.TREND if options.paper else WIDE, np.random.default_rng(1)
observed, fitted, links = panels(16, 4), panels(16, 4), panels(4, 2)
for row, name in enumerate(papers.CURVES):
    data, binomial = papers.curve(name), {"family": "binomial"}
    truth = data["truth"]
    calls = {f"n = {n}": binomial | {"data": data.assign(y=rng.binomial(n, truth)), "Ntrials": n} for n in (1, 15, 30)}
    calls["normal"] = {"data": data.assign(y=rng.normal(truth, 0.1)), "control_family": {"param": [0.01, 0.01]}}
    fits = {study: gk.mcmc(trend, **call, **options.run) for study, call in calls.items()}
    for place, (study, fit) in enumerate(fits.items(), 4 * row):
        observed[place].plot(data["t"], calls[study]["data"]["y"], ".", markersize=3)
        observed[place].set_title(f"{name}, {study}", loc="left", fontsize="medium")
        weight_band(fitted[place], all_draws(fit), f"{name}, {study}", truth)
        print(f"{name:<11}{study:<7} RMSE {np.sqrt(np.mean((fit.fitted['q0.5'] - truth) ** 2)):.3f}")

    probit = gk.mcmc(trend, **calls["n = 1"], control_family={"link": "probit"}, **options.run)
    links[row].plot(data["t"], truth, color="black", linewidth=1, label="true curve")
    links[row].plot(data["t"], fits["n = 1"].fitted["q0.5"], "--", label="logit")
    links[row].plot(data["t"], probit.fitted["q0.5"], ":", label="probit")
    links[row].set_title(f"{name}, n = 1", loc="left", fontsize="medium")
save(observed, options.out, "weight_curves_data")  # Figure 1
save(fitted, options.out, "weight_curves")  # Figure 2
save(links, options.out, "weight_curves_links")  # Figure 3
