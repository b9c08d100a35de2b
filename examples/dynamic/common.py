"""What the examples of Ruiz-Cárdenas, Krainski and Rue share: their command line, and their figures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gmrfkit as gk


def parser(description, overruling=False):
    """If the paper's priors are `overruling` the data, they have to be asked for."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("examples/output"), help="the folder for the figures")
    if overruling:
        options.add_argument("--paper", action="store_true", help="use the paper's priors, of which the fit warns")
    return options


def informative(*precisions):
    """The paper's informative gamma priors: centred on the truth, with a coefficient of variation of 0.5."""
    return [value for precision in precisions for value in (4, 4 / precision)]


def vague(*precisions):
    """Its vague ones: centred on the truth, with a coefficient of variation of 10."""
    return [value for precision in precisions for value in (0.01, 0.01 / precision)]


def default(*precisions):
    """R-INLA's, which take no account of the truth."""
    return [1, 5e-5] * len(precisions)


PRIORS = {"informative prior": informative, "vague prior": vague, "default prior": default}


def panels(count, columns=1):
    rows = -(-count // columns)
    return np.ravel(plt.subplots(rows, columns, figsize=(9 + columns, 0.4 + 2.4 * rows), layout="constrained")[1])


def band(ax, table, title, truth=None, x=None, label="simulated", percent=95):
    """The posterior mean and interval, over the values that they estimate."""
    x = table.index if x is None else x
    low, high = (table[f"q{(100 + side * percent) / 200:g}"] for side in (-1, 1))
    ax.fill_between(x, low, high, alpha=0.25, linewidth=0, label=f"{percent}% interval")
    ax.plot(x, table["mean"], linewidth=1.2, label="posterior mean")
    if truth is not None:
        ax.plot(x, truth, ".", color="black", markersize=3, label=label)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.margins(x=0.01)


def densities(ax, marginals, title, truth, log=False):
    """A curve for each of the named `marginals`. With `log`, they are the densities of the logarithm."""
    ends = np.array([one.ppf([0.001, 0.999]) for one in marginals.values()])
    x = (np.geomspace if log else np.linspace)(ends.min(), ends.max(), 300)
    for (label, one), style in zip(marginals.items(), ("-", "--", "-.", ":"), strict=False):
        ax.plot(x, one.pdf(x) * (x if log else 1), style, label=label)
    ax.axvline(truth, color="black", linewidth=0.8, label="true value")
    ax.set_xscale("log" if log else "linear")
    ax.set_title(title, loc="left", fontsize="medium")


def maps(outlines, truth, predicted, times, label):
    """Both have a row for each time, and a column for each area. `outlines` has the areas' numbers in `area`."""
    west, south, east, north = outlines.total_bounds
    shape = (north - south) / (east - west)
    width = min(4.2, 3 / shape)
    size = 2 * width + 1.2, len(times) * (width * shape + 0.35)
    axes = plt.subplots(len(times), 2, figsize=size, layout="constrained")[1]
    for pair, t in zip(axes, times, strict=True):  # each on its own scale, since the states spread with time
        both = {f"time {t}, simulated": truth[t - 1], f"time {t}, predicted": predicted[t - 1]}
        table = pd.DataFrame(both).assign(area=np.arange(1, truth.shape[1] + 1)).melt("area", var_name="panel")
        table["panel"] = pd.Categorical(table.panel, list(both))
        gk.choropleth(outlines, table, "value", area="area", time="panel", scale="difference", label=label, ax=pair)
    return axes


def save(axes, folder, name):
    first = np.ravel(axes)[0]
    if entries := first.get_legend_handles_labels()[0]:
        first.figure.legend(handles=entries, loc="outside upper right", ncols=4, frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    first.figure.savefig(folder / f"{name}.png", dpi=110)
    plt.close(first.figure)
    print(f"Wrote {folder / name}.png")


def structure_matrix(graph):
    """The paper's C: the number of neighbours on the diagonal, and -1 for each neighbour."""
    adjacency = graph.adjacency.toarray()
    return np.diag(adjacency.sum(axis=1)) - adjacency


def spatial_noise(structure, precision, phi, times, rng):
    """A draw of the paper's proper field for each time."""
    matrix = precision * (np.eye(len(structure)) - phi * structure / np.linalg.eigvalsh(structure)[-1])
    return rng.multivariate_normal(np.zeros(len(structure)), np.linalg.inv(matrix), times, method="cholesky")


NOISES = {"noise": (30, 0.8), "level": (50, 0.9), "slope": (50, 0.9)}  # example 6's precisions, and their phis


def spatial_growth(structure, times, rng):
    """Example 6's observations, levels and slopes, with a row for each time."""
    noise, level_steps, slope_steps = (spatial_noise(structure, *true, times, rng) for true in NOISES.values())
    slope = np.cumsum(slope_steps, axis=0)
    level = np.cumsum(level_steps + slope - slope_steps, axis=0)
    return level + noise, level, slope


def long_table(y):
    """A row for each time and area."""
    t, area = np.indices(y.shape).reshape(2, -1) + 1
    return pd.DataFrame({"t": t, "area": area, "y": y.ravel()})


def area_and_neighbours(graph, area, table, truth, title):
    """`table` has the levels area and t; `truth` has a row for each time."""
    areas = [area, *graph.adjacency[[area - 1]].indices[:3] + 1]
    axes = panels(len(areas), 2)
    for ax, one in zip(axes, areas, strict=False):
        band(ax, table.loc[one], f"{title} in area {one}", truth[:, one - 1])
    return axes
