"""The samplers' part of the benchmark. Each row is one chain on one core, unless it says otherwise.

As a script, it times default runs of a mixture on all cores.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import gmrfkit as gk
import models
from measuring import timed

sys.path.append(str(Path(__file__).parents[2] / "examples/sampled"))
import papers


def one_chain(**call):
    warnings.simplefilter("ignore", gk.ConvergenceWarning)
    return timed(lambda: gk.mcmc(**{"chains": 1, "seed": 1, "progress": False} | call))


def sweep_seconds(sweeps, **call):
    """The difference between two runs, so that building the model does not count."""
    short, long = (one_chain(**call, warmup=0, draws=2, thin=count)[1] for count in (1, 1 + sweeps // 2))
    return (long - short) / sweeps


def fields():
    germany = {"data": gk.datasets.load("oral"), "context": {"g": gk.datasets.load_graph("germany")}, "E": "E"}
    calls = {"`bym`, Germany": germany | {"formula": 'Y ~ f(region, model="bym", graph=g)', "family": "poisson"}}
    calls |= {f"`bym2`, {side**2:,} areas": models.bym2(side) for side in (20, 63)}
    one_chain(**models.bym2(5), warmup=0, draws=9)
    print("| Field | Seconds for 2,000 sweeps | Effective draws a second, at worst |\n| --- | --- | --- |")
    for name, call in calls.items():
        fit, seconds = one_chain(**call)
        least = min(fit.fitted["ess_bulk"].min(), fit.hyper["ess_bulk"].min())
        print(f"| {name} | {seconds:.1f} | {least / seconds:.1f} |", flush=True)


def default_mixtures():
    """Whole default runs, with their tables, in a process that has its kernels loaded but no workers yet."""
    data = papers.mixture("sinusoidal", np.random.default_rng(0))
    formulas = {"the default trend": papers.LEVEL, "the trend and priors of Montoril et al.": papers.TREND}
    one_chain(formula=papers.TREND, data=data, family="mixture", warmup=0, draws=9)
    print("| Mixture of 400 points, 4 chains | Seconds | Largest R-hat | Least ESS |\n| --- | --- | --- | --- |")
    for name, formula in formulas.items():
        for link in ("logit", "probit"):
            call = {"family": gk.GaussianMixture(link=link), "seed": 1, "progress": False}
            hyper, seconds = timed(lambda formula=formula, call=call: gk.mcmc(formula, data, **call).hyper)
            worst = f"{hyper['r_hat'].max():.3f} | {hyper['ess_bulk'].min():,.0f}"
            print(f"| {name}, {link} | {seconds:.1f} | {worst} |", flush=True)


def mixtures():
    def call(size=400, link="logit"):
        data = papers.mixture("sinusoidal", np.random.default_rng(0), size)
        return {"formula": papers.TREND, "data": data, "family": gk.GaussianMixture(link=link)}

    print("| Mixture, T = 400 | Sweeps | Seconds | Effective draws a second, at worst |\n| --- | --- | --- | --- |")
    runs = ("logit", "auto", 1000, 3), ("probit", "auto", 1000, 3), ("logit", "componentwise", 20_000, 30)
    for link, sampler, warmup, thin in runs:
        one_chain(**call(link=link), sampler=sampler, warmup=0, draws=9)
        fit, seconds = one_chain(**call(link=link), sampler=sampler, warmup=warmup, draws=1000, thin=thin)
        least = min(fit.fitted["ess_bulk"].min(), fit.hyper["ess_bulk"].min())
        print(f"| {link}, `{sampler}` | {warmup + 1000 * thin:,} | {seconds:.1f} | {least / seconds:.2f} |", flush=True)
    each = [
        f"{1e6 * sweep_seconds(2 * 10**6 // size, **call(size)) / size:.2f} at T = {size:,}"
        for size in (1000, 10_000, 100_000)
    ]
    print(f"\nMicroseconds a sweep and a time: {'; '.join(each)}.")


if __name__ == "__main__":
    default_mixtures()
