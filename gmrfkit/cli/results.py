"""The files that `gmrfkit fit --out` writes."""

from __future__ import annotations

import contextlib
import importlib.metadata
import importlib.util
import re
import sys
from pathlib import Path

import pandas as pd

from gmrfkit.cli.options import SAVED
from gmrfkit.errors import ModelError
from gmrfkit.fits.base import Fit
from gmrfkit.inputs.table_files import write_table
from gmrfkit.reports.atlas import maps, risks_of


def write_results(fit: Fit, folder: Path, threshold: float) -> None:
    fit.save(folder / SAVED)
    (folder / "summary.txt").write_text(f"{fit.summary()}\n", encoding="utf-8")
    scores = {
        "dic": fit.dic.value,
        "dic_p_eff": fit.dic.p_eff,
        "waic": fit.waic.value,
        "waic_p_eff": fit.waic.p_eff,
    }
    with contextlib.suppress(ModelError):  # a sampled fit may have none
        scores = {"mlik": fit.mlik} | scores
    tables = {name: getattr(fit, name) for name in ("fixed", "hyper", "scales", "linear_predictor", "fitted", "cpo")}
    tables["criteria"] = pd.DataFrame({"value": scores})
    tables |= fit._own_tables()
    if (risks := risks_of(fit, threshold)) is not None:
        tables["relative_risk"] = risks
    for term, table in fit.random.items():
        name = _file_name(f"random_{term}")
        tables[name + f"_{len(tables)}" * (name.lower() in map(str.lower, tables))] = table  # as file systems see it
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    _write_plots(fit, folder, risks)


def _file_name(words: str) -> str:
    kind, _, name = words.partition("_")
    return "_".join(filter(None, [kind, re.sub(r"[^\w.]+", "_", name).strip("_")[:100]]))


def _write_plots(fit: Fit, folder: Path, risks: pd.DataFrame | None) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        print('gmrfkit: no plots are written without the extra "plot".', file=sys.stderr)
        return
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = fit.plot()[0].figure
    figure.savefig(folder / "plots.png", dpi=110)
    plt.close(figure)

    for name, figure in maps(fit, risks):
        figure.savefig(folder / f"{_file_name(f'map_{name}')}.png", dpi=150)
        plt.close(figure)
