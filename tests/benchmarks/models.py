"""Simulated models for the benchmark. Each function returns the arguments of a call to `gk.inla`."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import gmrfkit as gk

PC = 'hyper=list(prec=list(prior="pc.prec", param=c(1, 0.01)))'


def lattice(side):
    path = sp.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sp.csr_array(sp.kronsum(path, path))


def laplacian(adjacency):
    return sp.csc_array(sp.diags_array(adjacency.sum(axis=1)) - adjacency)


def random_map(size, rng):
    """Areas with six neighbours on average, as real ones have."""
    starts, neighbours = Delaunay(rng.random((size, 2))).vertex_neighbor_vertices
    return sp.csr_array((np.ones(len(neighbours)), neighbours, starts))


def smooth(adjacency, rng, count=1):
    """Spatially smooth fields of unit variance, one a row."""
    size = adjacency.shape[0]
    fields = splu(sp.csc_array(laplacian(adjacency) + 0.1 * sp.eye_array(size))).solve(rng.normal(size=(size, count))).T
    return (fields - fields.mean(axis=1, keepdims=True)) / fields.std()


def level_and_slope(size):
    rng = np.random.default_rng(0)
    level = np.cumsum(np.cumsum(rng.normal(0, 0.1, size)) + rng.normal(0, 0.5, size))
    data = pd.DataFrame({"t": np.arange(size), "y": level + rng.normal(0, 0.5, size)})
    return {"formula": 'y ~ f(t, model="polynomial", order=2) - 1', "data": data}


def example_6():
    """The size, the map and the true values of the paper's example 6."""
    rng, structure = np.random.default_rng(1), laplacian(gk.datasets.load_graph("nc").adjacency).toarray()
    noise, level, slope = (
        rng.multivariate_normal(
            np.zeros(100), np.linalg.inv(tau * (np.eye(100) - phi * structure / np.linalg.eigvalsh(structure)[-1])), 30
        )
        for tau, phi in ((30, 0.8), (50, 0.9), (50, 0.9))
    )
    y = noise + np.cumsum(level + np.cumsum(slope, axis=0) - slope, axis=0)
    data = pd.DataFrame({"y": y.ravel(), "t": np.repeat(np.arange(30), 100), "area": np.tile(np.arange(1, 101), 30)})
    formula = """y ~ f(area, model="generic1", Cmatrix=C, replicate=t, initial=c(log(50), 0.5)) - 1 +
        f(t, model="polynomial", order=2, space=area,
          innovations=list(model="generic1", Cmatrix=C, initial=c(log(100), 0.5)))"""
    return {
        "formula": formula,
        "data": data,
        "control_family": {"initial": 10, "fixed": True},
        "context": {"C": structure},
    }


def bym2(side):
    rng, graph = np.random.default_rng(2), lattice(side)
    risk = 0.3 * smooth(graph, rng)[0] + rng.normal(0, 0.15, side**2)
    data = pd.DataFrame({"area": np.arange(1, side**2 + 1), "E": 10.0, "y": rng.poisson(10 * np.exp(risk))})
    return {
        "formula": 'y ~ f(area, model="bym2", graph=g)',
        "data": data,
        "family": "poisson",
        "E": "E",
        "context": {"g": graph},
    }


def type_4(areas, years):
    rng = np.random.default_rng(3)
    graph = random_map(areas, rng)
    risk = 0.3 * smooth(graph, rng) + rng.normal(0, 0.1, areas) + np.cumsum(rng.normal(0, 0.05, (years, 1)), axis=0)
    risk += np.cumsum(0.05 * smooth(graph, rng, years), axis=0)
    data = pd.DataFrame(
        {"area": np.tile(np.arange(1, areas + 1), years), "year": np.repeat(np.arange(years), areas), "E": 20.0}
    )
    data["y"] = rng.poisson(20 * np.exp(risk.ravel()))
    formula = f"""y ~ f(area, model="bym2", graph=g) + f(year, model="rw1", scale.model=TRUE, {PC}) +
        f(area, year, model="interaction", type=4, graph=g, {PC})"""
    return {"formula": formula, "data": data, "family": "poisson", "E": "E", "context": {"g": graph}}


def poisson_lattice(side):
    rng, wave = np.random.default_rng(4), np.sin(np.arange(side) / 15)
    risk = 1 + 0.5 * np.outer(wave, wave).ravel() + rng.normal(0, 0.2, side**2)
    data = pd.DataFrame({"cell": np.arange(1, side**2 + 1), "y": rng.poisson(np.exp(risk))})
    formula = f'y ~ f(cell, model="besag", graph=g, {PC})'
    return {"formula": formula, "data": data, "family": "poisson", "context": {"g": lattice(side)}}


def mixed(rows, levels):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.normal(size=rows), "level": rng.integers(levels, size=rows)})
    data["y"] = rng.binomial(1, 1 / (1 + np.exp(-0.5 * data["x"] - rng.normal(0, 0.7, levels)[data["level"]])))
    return {"formula": f"y ~ x + f(level, {PC})", "data": data, "family": "binomial"}


def crossed_slopes(rows, subjects, items):
    """Each row has a subject and an item at random, which leaves the smaller of the two sets densely linked."""
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"x": rng.normal(size=rows)})
    data["y"] = 0.5 * data["x"] + rng.normal(size=rows)
    for name, count, covariance in (
        ("subject", subjects, [[1, 0.2], [0.2, 0.25]]),
        ("item", items, [[0.4, 0], [0, 0.1]]),
    ):
        data[name], effects = rng.integers(count, size=rows), rng.multivariate_normal([0, 0], covariance, count)
        data["y"] += effects[data[name], 0] + effects[data[name], 1] * data["x"]
    return {"formula": "y ~ x + (x | subject) + (x | item)", "data": data}
