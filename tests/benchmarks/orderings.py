"""The factors that come of ordering with METIS and without it. The real maps are left out without ../shared.

python tests/benchmarks/orderings.py
"""

import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse as sp

import gmrfkit as gk
from gmrfkit.linalg.builtin.ordering import adjacency, best_ordering
from gmrfkit.linalg.pattern import Pattern

DATA = Path(__file__).parents[3] / "shared/data"


def walk(size):
    return sp.diags_array([np.ones(size - 1), np.ones(size), np.ones(size - 1)], offsets=[-1, 0, 1])


def lattice(side):
    return sp.kronsum(walk(side), walk(side))


def cliques(members):
    """Each row of `members` joins its nodes."""
    rows = np.repeat(np.arange(len(members)), members.shape[1])
    design = sp.csr_array((np.ones(members.size), (rows, members.ravel())))
    return design.T @ design


def crossed(rows, *levels):
    return cliques(np.random.default_rng(0).integers(levels, size=(rows, len(levels))) + np.cumsum([0, *levels[:-1]]))


def areas(graph):
    return graph.adjacency.astype(float) + sp.eye_array(graph.adjacency.shape[0])


def patterns():
    germany, carolina = (areas(gk.datasets.load_graph(name)) for name in ("germany", "nc"))
    yield "Crossed, 1,500 x 1,500 levels, 6,000 rows", crossed(6000, 1500, 1500)
    yield "Crossed, 20,000 x 2,000 levels, 200,000 rows", crossed(200_000, 20_000, 2000)
    yield "Crossed, 5,000 x 1,000 x 300 levels, 20,000 rows", crossed(20_000, 5000, 1000, 300)
    yield "Germany, 544 districts", germany
    if DATA.exists():
        spain = areas(gk.Graph(DATA / "fetched/spain.graph"))
        mesh = cliques(pd.read_csv(DATA / "meshes/leuk_triangles.csv").to_numpy())
        yield f"Spain, {spain.shape[0]:,} municipalities", spain
        yield f"Mesh of {mesh.shape[0]:,} vertices, second neighbours", mesh @ mesh
        yield "Spain x 5 times", sp.kron(spain, walk(5))
    yield "Germany x 20 times", sp.kron(germany, walk(20))
    yield "Germany x 100 times", sp.kron(germany, walk(100))
    yield "North Carolina x 30 times, second order", sp.kron(carolina, walk(30) @ walk(30))
    yield "100 x 100 lattice", lattice(100)
    yield "320 x 320 lattice", lattice(320)
    yield "200 x 200 lattice, second neighbours", lattice(200) @ lattice(200)


def measured(graph):
    """The entries of the factor, its flops, and the seconds that the search took."""
    began = time.process_time()
    counts = best_ordering(graph).counts.astype(float)
    return counts.sum(), counts @ counts, time.process_time() - began


def main():
    import pymetis  # noqa: F401  (without it there would be nothing to compare)

    print("| Pattern | Entries | Flops | Seconds to order, with METIS and without |\n| --- | --- | --- | --- |")
    measured(adjacency(Pattern.of(sp.csr_array(lattice(101)))[0]))  # loads the kernels
    for name, matrix in patterns():
        graph = adjacency(Pattern.of(sp.csr_array(matrix))[0])
        entries, flops, seconds = measured(graph)
        with mock.patch.dict(sys.modules, pymetis=None):
            without = measured(graph)
        print(f"| {name} | {without[0] / entries:.2f} | {without[1] / flops:.2f} | {seconds:.2f}, {without[2]:.2f} |")


if __name__ == "__main__":
    main()
