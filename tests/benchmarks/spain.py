"""Cancer in Spain's 7,907 municipalities over 25 years, from a folder with spain.csv.gz, spain_three.csv.gz and
spain.graph. The data are those of the R package bigDM (Orozco-Acosta, Adin and Ugarte), whose counts are simulated.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

import gmrfkit as gk
import models
from measuring import peak_gigabytes, timed, whole_fit

SPACE = 'region, model="besag", graph=g, scale.model=TRUE, prior="pc.prec"'


def in_time(kind, walk):
    return f"""y ~ f({SPACE}) + f(year, model="{walk}", scale.model=TRUE, prior="pc.prec") +
        f(region, year, model="interaction", type={kind}, graph=g, time.model="{walk}",
          scale.model=FALSE, prior="pc.prec")"""


FITS = {
    "type4": ("spain", in_time(4, "rw1")),
    "type2": ("spain", in_time(2, "rw1")),
    "type4-rw2": ("spain", in_time(4, "rw2")),
    "diseases": (
        "spain_three",
        f'y ~ factor(disease) + f({SPACE}, group=disease, control.group=list(model="unstructured"))',
    ),
}


def row(folder, name):
    whole_fit(models.type_4(30, 5))  # it loads the kernels
    table, formula = FITS[name]
    data, graph = pd.read_csv(folder / f"{table}.csv.gz"), gk.read_graph(folder / "spain.graph")

    def work():
        fit = gk.inla(formula, data, "poisson", E="E", context={"g": graph}, progress=False)
        return fit, fit.fitted, list(fit.random.values()), fit.dic, fit.waic

    (fit, *_), seconds = timed(work)
    medians = ", ".join(f"{value:.4g}" for value in fit.hyper["q0.5"])
    return f"| {name} | {seconds:.0f} | {peak_gigabytes():.1f} | {medians} | {fit.diagnostics.method['evaluations']} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("fits", nargs="*", default=list(FITS), help=", ".join(FITS))
    options = parser.parse_args()
    print("| Fit | Seconds | Peak GB | The hyperparameters' medians | Evaluations |\n" + "| --- " * 5 + "|")
    for name in options.fits:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(pool.submit(row, options.folder, name).result(), flush=True)
