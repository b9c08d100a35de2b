"""Fits whose files every later version must open whole, and what is compared.

Run with a released version, `python tests/released.py FILE.zip` writes its files, and what they show, as a fixture.
"""

import datetime
import json
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import gmrfkit as gk

K = np.arange(36)
DATA = pd.DataFrame({"t": K % 12 + 1, "g": K // 12 + 1, "x": np.sin(K * 1.7).round(3), "on": K % 3 == 0})
DATA = DATA.assign(
    y=(np.sin(DATA.t / 3) + DATA.x + np.sin(K**2 * 0.37)).round(3),
    Intercept=1.0,
    k=DATA.g + 1,
    kind=list("abcd") * 9,
    era=pd.Categorical(1990 + 5 * DATA.t),
    band=pd.Categorical(["0-4", "5-9", "10-14", "15-19"] * 9),
    day=pd.date_range("2020-01-01", periods=12, freq="BME").as_unit("us")[K % 12],
    date=[datetime.date(2020, 1, g) for g in DATA.g],
    month=np.array([202311, 202312, 202401, 202402])[K % 4],
)
NEW = DATA.iloc[[30, 1, 16, 3]]
CONTEXT = {"twice": lambda x: 2 * x, "W": np.eye(12, k=1) + np.eye(12, k=-1), "z": np.cos(K)}
HELD = {"control_family": {"initial": 1, "fixed": True}}
CASES = {
    "logicals": ("0 + on + x:I(t > 6) + ifelse(g - 1, x, 0) + I(kind == 'a' & x > 0)", {}),
    "nesting": ("x %in% kind + on * x %in% factor(g) + relevel(factor(k), ref=3)", {}),
    "transforms": ("scale(x) + bs(t, df=4) + C(kind, contr.sum) + I(k / mean(k)) + np.sqrt(t):x + offset(x / 2)", {}),
    "outside": ("twice(x) + z + date", {}),
    "intercept": ('0 + Intercept + t + f(x, model="linear")', {"control_fixed": {"prec": 50, "mean": 1}}),
    "bins": ('f(inla.group(x, n=4, method="quantile"), model="rw1", fixed=T)', {}),
    "factors": ('f(era, model="rw2", fixed=T) + f(band, model="rw1", fixed=T)', {}),
    "days": ('f(day, model="rw1", fixed=T) + f(month, model="ar1", fixed=c(T, T))', {}),
    "wishart": ('f(t, model="iidkd", order=2, slopes=x)', {"int_strategy": "eb"}),
    "synonym": ('f(t, model="leroux", graph=W, fixed=c(T, F), prior=c(NA, "normal"))', {"int_strategy": "eb"}),
    "codes": ("as.numeric(factor(kind))", {}),
    "copy": ('f(t, fixed=T) + f(g, x, copy="t")', {}),
}
SINCE_FORMAT_2 = {
    "outside": ("twice(x) + z + factor(date)", {}),
    "corrected": ("x + f(g)", {"family": "T", "strategy": "corrected", "priors": "scaled"}),
    "scaled": ('f(t, model="rw2", exact.scale=T) + f(g, model="iid2d", slopes=x)', {"priors": "scaled"}),
    "short": ("x + (x | kind) + s(t, k=6)", {"int_strategy": "eb"}),
    "smooths": ("s(t, k=5, cyclic=TRUE, by=factor(g)) + (1 | kind:on)", {"int_strategy": "eb"}),
}


def shown(fit):
    tables = {"fixed": fit.fixed, "hyper": fit.hyper, "fitted": fit.fitted, **fit.random}
    tables["predict"] = fit.predict(NEW, context={"twice": CONTEXT["twice"], "z": CONTEXT["z"][NEW.index]})
    found = {name: [list(map(str, one.index)), one[["mean", "sd"]].to_numpy().tolist()] for name, one in tables.items()}
    priors = str(fit.summary()).partition("Priors")[2].partition("\nFit")[0].split()
    return {"tables": found, "priors": priors, "dic": fit.dic.value}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_LZMA) as archive, tempfile.TemporaryDirectory() as folder:
        for name, (terms, more) in (CASES | SINCE_FORMAT_2).items():
            fit = gk.inla(f"y ~ {terms}", DATA, context=CONTEXT, **HELD, **more)
            fit.save(Path(folder) / name)
            archive.write(Path(folder) / name, f"{name}.gmrf")
            archive.writestr(f"{name}.json", json.dumps(shown(fit)))
        checkpoint = Path(folder) / "checkpoint"
        gk.mcmc("y ~ x", DATA, draws=5, warmup=5, chains=1, seed=1, checkpoint=checkpoint)
        archive.write(checkpoint, "checkpoint")
