"""What the examples of Ruiz-Cárdenas, Krainski and Rue share: their command line, and their figures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("examples/output"), help="the folder for the figures")
    return options


def informative(*precisions):
    """The paper's informative gamma priors: centred on the truth, with a coefficient of variation of 0.5."""
    return [value for precision in precisions for value in (4, 4 / precision)]


def panels(count, columns=1):
    rows = -(-count // columns)
    return np.ravel(plt.subplots(rows, columns, figsize=(9 + columns, 0.4 + 2.4 * rows), layout="constrained")[1])


def band(ax, table, title, truth=None, x=None, label="simulated"):
    """The posterior mean and 95% interval, over the values that they estimate."""
    x = table.index if x is None else x
    ax.fill_between(x, table["q0.025"], table["q0.975"], alpha=0.25, linewidth=0, label="95% interval")
    ax.plot(x, table["mean"], linewidth=1.2, label="posterior mean")
    if truth is not None:
        ax.plot(x, truth, ".", color="black", markersize=3, label=label)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.margins(x=0.01)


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


def area_and_neighbours(graph, area, table, truth, title):
    """`table` has the levels area and t; `truth` has a row for each time."""
    areas = [area, *graph.adjacency[[area - 1]].indices[:3] + 1]
    axes = panels(len(areas), 2)
    for ax, one in zip(axes, areas, strict=False):
        band(ax, table.loc[one], f"{title} in area {one}", truth[:, one - 1])
    return axes
