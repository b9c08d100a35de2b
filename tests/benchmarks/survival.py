"""Time and peak memory of coxph on 200,000 simulated subjects, with a spatial frailty on Germany's 544 districts."""

import argparse
import time

import numpy as np

import gmrfkit as gk
from measuring import peak_gigabytes, timed, whole_fit

EFFECTS = {"age": 0.03, "sex": -0.3, "stage": 0.5, "treated": -0.4}


def cohort(count, graph, rng):
    """A Weibull baseline; follow-up ends at 10, or earlier for half of them."""
    adjacency = graph.adjacency.toarray()
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    frailty = vectors[:, 1:] @ (rng.normal(size=len(values) - 1) / np.sqrt(values[1:]))
    data = {
        "age": rng.normal(0, 10, count),
        "sex": rng.integers(0, 2, count),
        "stage": rng.integers(0, 3, count),
        "treated": rng.integers(0, 2, count),
        "region": rng.integers(1, len(values) + 1, count),
    }
    eta = (
        sum(effect * data[name] for name, effect in EFFECTS.items())
        + 0.3 * (frailty / frailty.std())[data["region"] - 1]
    )
    death, end = 10 * (rng.exponential(size=count) / np.exp(eta)) ** (1 / 1.3), rng.uniform(0, 20, count).clip(max=10)
    return data | {"time": np.minimum(death, end), "event": death < end}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=200_000)
    parser.add_argument("--model", default="bym2", choices=["besag", "bym2"])
    parser.add_argument("--threads", type=int)
    options, germany = parser.parse_args(), gk.datasets.load_graph("germany")
    formula = f'inla.surv(time, event) ~ {" + ".join(EFFECTS)} + f(region, model="{options.model}", graph=germany)'
    call = {"formula": formula, "family": "coxph", "context": {"germany": germany}, "threads": options.threads}
    whole_fit(call | {"data": cohort(10_000, germany, np.random.default_rng(1))})  # it loads the kernels
    data, before = cohort(options.subjects, germany, np.random.default_rng(0)), time.process_time()
    (fixed, hyper, *_), seconds = timed(lambda: whole_fit(call | {"data": data}))
    print(fixed.assign(truth=[np.nan, *EFFECTS.values()]), hyper, sep="\n")
    print(f"{seconds:.1f} s ({time.process_time() - before:.1f} s of CPU), peak {peak_gigabytes():.2f} GB")
