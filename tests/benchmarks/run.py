"""Time whole fits, start-up and the two back ends. Each measurement runs in a process of its own.

    python tests/benchmarks/run.py [fits] [start] [criteria] [backends]

Beside R-INLA's recorded times, run ../shared/reference/check.py --time.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import gmrfkit as gk
import models
from gmrfkit.linalg import cholmod
from gmrfkit.linalg.backends import choose_backend
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.symbolic import Symbolic
from gmrfkit.workers import single_threaded_blas

FITS = {
    "example 6 with state-space terms": (models.example_6, (), 3),
    "level and slope, 100,000 points": (models.level_and_slope, (100_000,), 1),
    "level and slope, 1,000,000 points": (models.level_and_slope, (1_000_000,), 1),
    "bym2, 40,000 areas": (models.bym2, (200,), 1),
    "type 4 interaction, 500 x 20": (models.type_4, (500, 20), 1),
}


def fastest(work, runs):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def whole_fit(call):
    fit = gk.inla(**call, progress=False)
    return fit.fixed, fit.hyper, list(fit.random.values()), fit.linear_predictor, fit.fitted


def measure_fit(name):
    warnings.simplefilter("ignore", gk.ConvergenceWarning)
    make, arguments, runs = FITS[name]
    whole_fit(models.bym2(10))  # loads the kernels
    call = make(*arguments)
    return fastest(lambda: whole_fit(call), runs), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def fits():
    print("| Fit | Seconds | Peak GB |\n| --- | --- | --- |")
    for name in FITS:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print("| {} | {:.1f} | {:.2f} |".format(name, *pool.submit(measure_fit, name).result()), flush=True)


def start():
    demo = [sys.executable, Path(__file__).parents[2] / "examples/van_drivers.py"]
    with tempfile.TemporaryDirectory() as cache:

        def run(command):
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, capture_output=True, check=True)

        print("| New process | Seconds |\n| --- | --- |")
        print(f"| the van drivers, compiling | {fastest(lambda: run(demo), 1):.1f} |")
        print(f"| the van drivers | {fastest(lambda: run(demo), 3):.1f} |")
        print(f"| the import alone | {fastest(lambda: run([sys.executable, '-c', 'import gmrfkit']), 3):.1f} |")


def criteria():
    vans, oral = gk.datasets.load("vandrivers").assign(t=range(192), s=range(192)), gk.datasets.load("oral")
    calls = {
        "van drivers": {
            "formula": 'y ~ belt + f(t, model="rw1") + f(s, model="seasonal", season.length=12)',
            "data": vans,
            "family": "poisson",
        },
        "bym2, 544 districts": {
            "formula": 'Y ~ f(region, model="bym2", graph=g)',
            "data": oral,
            "family": "poisson",
            "E": "E",
            "context": {"g": gk.datasets.load_graph("germany")},
        },
        "bym2, 10,000 areas": models.bym2(100),
        "type 4 interaction, 100 x 10": models.type_4(100, 10),
        "level and slope, 20,000 points": models.level_and_slope(20_000),
    }
    print("| Fit | Seconds | With DIC, WAIC and CPO |\n| --- | --- | --- |")
    for name, call in calls.items():
        whole, extra = fastest(lambda call=call: whole_fit(call), 3), []
        for _ in range(2):
            fit = gk.inla(**call, progress=False)
            extra.append(fastest(lambda fit=fit: (fit.dic, fit.waic, fit.cpo), 1))
        print(f"| {name} | {whole:.2f} | +{min(extra) / whole:.0%} |", flush=True)


def backends():
    def chain(size):
        return sp.diags_array([np.ones(size - 1), np.ones(size), np.ones(size - 1)], offsets=[-1, 0, 1])

    areas = models.random_map(500, np.random.default_rng(0)) + sp.eye_array(500)
    graphs = {
        "band of 100,000": chain(100_000),
        "23 x 23 lattice": models.lattice(23),
        "300 x 300 lattice": models.lattice(300),
    }
    graphs |= {
        "500 areas x 30 times": sp.kron(chain(30), areas),
        "30 x 30 x 30 lattice": sp.kronsum(models.lattice(30), chain(30)),
    }
    graphs["45 x 45 x 45 lattice"] = sp.kronsum(models.lattice(45), chain(45))
    print("| Pattern | Flops an entry | Built-in, ms | CHOLMOD, ms |\n| --- | --- | --- | --- |")
    for name, graph in graphs.items():
        pattern, values = Pattern.of(models.laplacian(sp.csr_array(graph)) + sp.eye_array(graph.shape[0]))
        symbolic, cells = Symbolic(pattern), []
        for backend in ("builtin", "cholmod") if cholmod.library() else ("builtin",):
            factorise = choose_backend(backend, symbolic)[1]
            with single_threaded_blas():
                alone = fastest(lambda f=factorise, v=values: f(v), 3)
                both = fastest(lambda f=factorise, v=values: f(v).selected_inverse(), 3)
            cells.append(f"{1e3 * alone:.4g} / {1e3 * both:.4g}")
        print(f"| {name} | {symbolic.flops / symbolic.entries:.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["fits", "start", "criteria", "backends"]:
        {"fits": fits, "start": start, "criteria": criteria, "backends": backends}[part]()
        print()
