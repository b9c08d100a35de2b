"""Time whole fits, start-up, the back ends, the samplers and some peers. Each fit runs in a process of its own.

    python tests/benchmarks/run.py [fits] [huge] [start] [criteria] [backends] [fields] [mixtures] [peers]

`fits` also draws docs/growth.png.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import gmrfkit as gk
import models
import peers
import sampling
from gmrfkit.linalg import cholmod
from gmrfkit.linalg.backends import choose_backend
from gmrfkit.linalg.builtin.symbolic import Symbolic
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.runtime.threads import single_threaded_blas
from measuring import fastest, peak_gigabytes, whole_fit

# Each at three sizes, ten times apart: the rows of data, and the arguments that make them.
GROWTH = {
    "Level and slope": (models.level_and_slope, {n: (n,) for n in (10_000, 100_000, 1_000_000)}),
    "Poisson lattice": (models.poisson_lattice, {n * n: (n,) for n in (32, 100, 316)}),
    "Binary, 100 rows a level": (models.mixed, {n: (n, n // 100) for n in (20_000, 200_000, 2_000_000)}),
    "bym2 with its prior": (models.bym2, {n * n: (n,) for n in (20, 63, 200)}),
}
HUGE = {
    "Poisson lattice, 1000 x 1000": (models.poisson_lattice, (1000,)),
    "Type 4 interaction, 500 x 20": (models.type_4, (500, 20)),
    "Crossed slopes, 100,000 rows, 3,000 x 1,000 levels": (models.crossed_slopes, (100_000, 3000, 1000)),
    "Crossed slopes, 100,000 rows, 2,000 x 2,000 levels": (models.crossed_slopes, (100_000, 2000, 2000)),
    "A level and a slope in each of 100 areas, over 30 times": (models.example_6, ()),
}


def _measure(make, arguments, runs):
    warnings.simplefilter("ignore", gk.ConvergenceWarning)
    whole_fit(models.bym2(10))  # loads most of the kernels
    call = make(*arguments)
    return fastest(lambda: whole_fit(call), runs), peak_gigabytes()


def measure(make, arguments, runs=1):
    """The seconds of the fastest run, and the peak GB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, make, arguments, runs).result()


def fits():
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(6, 3.6), layout="constrained")[1]
    print("| Fit | Rows | Seconds | Peak GB |\n| --- | --- | --- | --- |")
    for name, (make, sizes) in GROWTH.items():
        seconds, peaks = np.transpose([measure(make, arguments, 2) for arguments in sizes.values()])
        cells = [
            " / ".join(format(value, style) for value in row)
            for row, style in ((sizes, ","), (seconds, ".2f"), (peaks, ".2f"))
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        ax.loglog(list(sizes), seconds, "o-", label=name)
    ax.set(xlabel="rows of data", ylabel="seconds for a whole fit")
    ax.legend(frameon=False, fontsize="small")
    ax.figure.savefig(Path(__file__).parents[2] / "docs/growth.png", dpi=100)


def huge():
    print("| Fit | Seconds | Peak GB |\n| --- | --- | --- |")
    for name, (make, arguments) in HUGE.items():
        print("| {} | {:.1f} | {:.2f} |".format(name, *measure(make, arguments)), flush=True)


def start():
    demo = [sys.executable, Path(__file__).parents[2] / "examples/van_drivers.py"]
    with tempfile.TemporaryDirectory() as cache:

        def run(command):
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, capture_output=True, check=True)

        print("| New process | Seconds |\n| --- | --- |")
        print(f"| the van drivers, compiling | {fastest(lambda: run(demo), 1):.1f} |")
        print(f"| the van drivers | {fastest(lambda: run(demo), 3):.1f} |")
        for code in ("import gmrfkit", "from gmrfkit import inla"):
            print(f"| `{code}` | {fastest(lambda code=code: run([sys.executable, '-c', code]), 3):.2f} |")
    small = {"formula": "y ~ belt + f(year)", "data": gk.datasets.load("vandrivers"), "family": "poisson"}
    print(f"| a small fit, within a running process | {fastest(lambda: whole_fit(small), 5):.3f} |")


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
        "band of 1,000,000": chain(1_000_000),
        "32 x 32 lattice": models.lattice(32),
        "100 x 100 lattice": models.lattice(100),
        "320 x 320 lattice": models.lattice(320),
        "500 areas x 20 times": sp.kron(chain(20), areas),
        "500 areas x 200 times": sp.kron(chain(200), areas),
    }
    print("| Pattern | Flops an entry | Built-in, ms | CHOLMOD, ms |\n| --- | --- | --- | --- |")
    for name, graph in graphs.items():
        pattern, values = Pattern.of(models.laplacian(sp.csr_array(graph)) + sp.eye_array(graph.shape[0]))
        symbolic, cells = Symbolic(pattern), []
        for backend in ("builtin", "cholmod") if cholmod.library() else ("builtin",):
            factorise = choose_backend(backend, symbolic)[1]
            with single_threaded_blas():
                alone = fastest(lambda f=factorise, v=values: f(v), 3)
                both = fastest(lambda f=factorise, v=values: f(v).selected_inverse(), 3)
            cells.append(f"{1e3 * alone:,.1f} / {1e3 * both:,.1f}")
        print(f"| {name} | {symbolic.flops / symbolic.entries:.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    every = fits, huge, start, criteria, backends, sampling.fields, sampling.mixtures, peers.peers
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
