"""How many textbook models warn under sound priors: python tests/studies/textbook.py

Each has real data, and priors="scaled". The last ten are left out unless the reference data are in ../shared.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels import datasets

import gmrfkit as gk

MIXED = Path(__file__).parents[3] / "shared" / "data" / "mixed"
CONTEXT = {name: gk.datasets.load_graph(name) for name in ("germany", "nc", "eire")}
MODELS = [
    ("vandrivers", 'y ~ belt + f(year, model="rw1")', "poisson", {}),
    ("vandrivers", 'y ~ belt + f(row, model="rw1") + f(month, model="rw2", cyclic=TRUE)', "poisson", {}),
    ("nile", 'flow ~ f(year, model="rw1")', "gaussian", {}),
    ("nile", 'flow ~ f(year, model="ar1")', "gaussian", {}),
    ("ukgas", 'log(gas) ~ f(row, model="rw2") + f(again, model="seasonal", season.length=4)', "gaussian", {}),
    ("epil", "y ~ log(base) * trt + log(age) + f(subject)", "poisson", {}),
    ("epil", "y ~ log(base) * trt + log(age) + f(subject) + f(row)", "poisson", {}),
    ("epil", "y ~ log(base) + trt + f(subject)", "nbinomial", {}),
    ("oral", 'Y ~ f(region, model="bym2", graph=germany)', "poisson", {"E": "E"}),
    ("oral", 'Y ~ f(region, model="besag", graph=germany)', "poisson", {"E": "E"}),
    ("oral", "Y ~ f(region)", "poisson", {"E": "E"}),
    ("nc_sids", 'SID74 ~ f(region, model="bym2", graph=nc)', "poisson", {"E": "BIR74"}),
    ("nc_sids", "SID79 ~ f(region)", "binomial", {"Ntrials": "BIR79"}),
    ("eire", 'A ~ towns + pale + f(region, model="besag", graph=eire)', "gaussian", {}),
    ("stackloss", "STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC", "T", {}),
    ("longley", "TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR", "gaussian", {}),
    ("spector", "GRADE ~ GPA + TUCE + PSI", "binomial", {}),
    ("cpunish", "EXECUTIONS ~ INCOME + PERPOVERTY + SOUTH + f(row)", "poisson", {}),
    ("grunfeld", "invest ~ value + capital + f(firm) + f(year)", "gaussian", {}),
    ("engel", "foodexp ~ log(income)", "gamma", {}),
    ("sunspots", 'sqrt(SUNACTIVITY) ~ f(YEAR, model="ar", order=2)', "gaussian", {}),
    ("star98", "NABOVE ~ LOWINC + PERASIAN + PERBLACK + f(row)", "binomial", {"Ntrials": "pupils"}),
    ("anes96", 'vote ~ selfLR + f(age, model="rw2") + f(educ)', "binomial", {}),
    ("scotland", "YES ~ COUTAX + UNEMPF + MOR + ACT + GDP", "gamma", {}),
    ("sleepstudy", 'Reaction ~ Days + f(Subject, model="iid2d", slopes=Days)', "gaussian", {}),
    ("oats", "y ~ n + f(b) + f(v) + f(s)", "gaussian", {}),
    ("mcycle", 'accel ~ f(times, model="rw2")', "gaussian", {}),
    ("hills", "y ~ dist + climb", "T", {}),
    ("cbpp", "incidence ~ factor(period) + f(herd)", "binomial", {"Ntrials": "size"}),
    ("bacteria", "y ~ drug + drugp + late + f(id)", "binomial", {}),
    ("ohio", "y ~ age + smoke + f(id)", "binomial", {}),
    ("guimmun", "y ~ kid2p + rural + ind + f(mom) + f(comm)", "binomial", {}),
    ("rats", "y ~ rx + male + f(id)", "poisson", {"E": "t"}),
    ("arabidopsis", "y ~ nut + clip + f(obs)", "zeroinflatedpoisson1", {}),
]


def table(name):
    if name in gk.datasets.catalogue().index:
        data = gk.datasets.load(name)
    elif hasattr(datasets, name):
        data = getattr(datasets, name).load_pandas().data
    else:
        data = pd.read_csv(MIXED / f"{name}.csv")
    data = data.assign(row=np.arange(len(data)), again=np.arange(len(data)))
    return data.assign(pupils=data["NABOVE"] + data["NBELOW"]) if name == "star98" else data


if __name__ == "__main__":
    warnings.simplefilter("ignore", gk.ConvergenceWarning)  # they are printed below
    chosen, warned = MODELS if MIXED.exists() else MODELS[:-10], 0
    for name, formula, family, more in chosen:
        said = gk.inla(formula, table(name), family, priors="scaled", context=CONTEXT, **more).diagnostics.warnings
        warned += bool(said)
        print(f"{name}: {formula}", *said, sep="\n    ", flush=True)
    print(f"{warned} of {len(chosen)} models warn")
