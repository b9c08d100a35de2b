"""Do default runs of the Gaussian processes converge, and how soon? python tests/benchmarks/processes.py --help

It exits with 1 if a run misses R-hat 1.05, 100 effective draws in every fitted value, or its time on two cores.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import gmrfkit as gk
from measuring import timed

sys.path += [str(Path(__file__).parents[2] / folder) for folder in ("tests", "examples/sampled")]
import papers
import simulated

TWO_CORES = 1.8  # times as fast as one


def call(data, options="", family="gaussian", response="y"):
    return {"formula": f'{response} ~ f(t, model="gp_state"{options}) - 1', "data": data, "family": family}


def nile():
    return gk.datasets.load("nile").rename(columns={"year": "t", "flow": "y"})


# By name: the seconds that it may take, and its call.
CASES = {
    "nile": (30, lambda rng: call(nile())),
    "forced": (30, lambda rng: call(simulated.forced(rng, frequency=0.9, sd=0.05)[2])),
    "map": (30, lambda rng: call(simulated.folding_map(rng, 100, 100)[1])),
    "cycle": (np.inf, lambda rng: call(simulated.delayed_ricker(rng), ", lags=2, time.varying=FALSE", "poisson")),
    "nile-f": (90, lambda rng: call(nile(), family=gk.GPObservation())),
    "saturated-f": (90, lambda rng: call(simulated.saturated(rng), family=gk.GPObservation())),
    "two-f": (
        np.inf,
        lambda rng: call(simulated.three_sensors(rng), ", dim=2", gk.GPObservation(), "cbind(y1, y2, y3)"),
    ),
    "four-f": (900, lambda rng: papers.process_call("four") | {"data": papers.system("four", rng)[0][:-1]}),
}


def holds(name, seed, threads):
    (limit, make), before = CASES[name], time.process_time()
    fit, seconds = timed(
        lambda: gk.mcmc(**make(np.random.default_rng(seed)), seed=seed, threads=threads, progress=False)
    )
    if threads == 1:  # then the processor's time can stand in for that of an idle machine
        seconds = (time.process_time() - before) / TWO_CORES
    r_hat, least = fit.fitted["r_hat"].max(), fit.fitted["ess_bulk"].min()
    print(f"| `{name}` | {seconds:.0f} | {r_hat:.3f} | {least:.0f} | {len(fit.diagnostics.warnings)} |", flush=True)
    return r_hat <= 1.05 and least >= 100 and seconds <= limit


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    options.add_argument("--seed", type=int, default=1, help="of the data and the chains")
    options.add_argument("--threads", type=int, default=2, help=f"with 1, seconds are the processor's over {TWO_CORES}")
    chosen = options.parse_args()
    print("| Series | Seconds | Largest R-hat | Least ESS | Warnings |\n| --- | --- | --- | --- | --- |")
    verdicts = [holds(name, chosen.seed, chosen.threads) for name in chosen.cases or CASES]
    sys.exit(not all(verdicts))
