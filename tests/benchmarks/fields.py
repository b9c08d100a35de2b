"""A Matérn field at scale: its mesh, a Gaussian fit of a million points, and a map. An argument sets the threads."""

import sys
import time

import numpy as np
import pandas as pd

import gmrfkit as gk
from measuring import peak_gigabytes, timed


def simulated(count, rng):
    """Waves of random frequency, whose sum has about the Matérn covariance of range 0.1 and sd 1."""
    points, values = rng.random((count, 2)), np.zeros(count)
    for frequency in np.sqrt(8) / 0.1 * rng.normal(size=(300, 2)) / np.sqrt(rng.chisquare(2, (300, 1))):
        values += np.sqrt(2 / 300) * np.cos(points @ frequency + rng.uniform(0, 2 * np.pi))
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values + rng.normal(0, 0.5, count)})


def row(name, work):
    start = time.process_time()
    result, seconds = timed(work)
    print(f"| {name} | {seconds:.1f} | {time.process_time() - start:.1f} | {peak_gigabytes():.2f} |", flush=True)
    return result


def fitted(data, mesh):
    threads = int(sys.argv[1]) if len(sys.argv) > 1 else None
    fit = gk.inla('z ~ f(x, y, model="matern", mesh=mesh)', data, threads=threads, progress=False)
    return fit, fit.fixed, fit.hyper, fit.random["x:y"], fit.fitted


if __name__ == "__main__":
    data = simulated(1_000_000, np.random.default_rng(1))
    few = data.iloc[:2000]
    fitted(few, gk.mesh(few[["x", "y"]], max_edge=0.02))[0].predict(few)  # so that the kernels are loaded
    print("| Step | Seconds | CPU seconds | Peak GB so far |\n| --- | --- | --- | --- |")
    mesh = row("The mesh", lambda: gk.mesh(data[["x", "y"]], max_edge=0.00434))
    fit = row("The fit of 1,000,000 points", lambda: fitted(data, mesh))[0]
    pixels = pd.DataFrame((np.indices((500, 500)).reshape(2, -1).T + 0.5) / 500, columns=["x", "y"])
    row("250,000 pixels", lambda: fit.predict(pixels))
    print(f"\n{mesh}\n{fit.hyper}\n{fit.diagnostics}")
