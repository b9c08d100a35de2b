"""What each command does."""

from __future__ import annotations

import argparse
import importlib.metadata
import importlib.util
import io
import platform
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import threadpoolctl

from gmrfkit.api import inla, load, mcmc
from gmrfkit.api.arguments import Namespaces
from gmrfkit.api.comparison import compare
from gmrfkit.cli.options import COLUMNS, SAMPLING, SAVED, parser
from gmrfkit.cli.results import write_results
from gmrfkit.errors import ConvergenceWarning, ModelError, about
from gmrfkit.fits.base import Fit
from gmrfkit.formula.scope import Scope
from gmrfkit.formula.syntax import parse
from gmrfkit.formula.uses import uses_of
from gmrfkit.graphs import read_graph
from gmrfkit.inputs.cells import Uses, mixed_columns
from gmrfkit.inputs.table_files import read_table, write_table
from gmrfkit.inputs.tables import Table
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.linalg import cholmod
from gmrfkit.reports.atlas import has_risks
from gmrfkit.runtime.threads import available_cores


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, or 2 after one line on standard error for a fault in what the user gave."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"gmrfkit: warning: {message}", file=sys.stderr)
        try:
            options = parser().parse_args(arguments)
            {"fit": _fit, "compare": _compare, "predict": _predict, "info": _info}[options.command](options)
        except (ModelError, OSError) as error:
            print(f"gmrfkit: error: {' '.join(str(error).removesuffix('^').split())}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0


def _data(path: str, formula: str, fit: Fit | None = None, more: Sequence[str | None] = ()) -> pd.DataFrame:
    """`more` are further columns of numbers. For new rows, the `fit` knows which columns are labels."""
    uses, numbers = uses_of(parse(formula)), set(filter(None, more))
    had = {name: fit._recipe.memory.labels_of(name) for name in uses.names} if fit else {}
    known = {name: list(map(str, labels)) for name, labels in had.items() if labels is not None}
    uses = Uses({*uses.names, *numbers}, set(uses.labels) - numbers, uses.times, known)
    table = read_table(path, uses)
    if problems := mixed_columns(table, set(uses.names) - set(uses.labels) - set(known)):
        raise ModelError(f"in {path!r}, {problems[0]}. Write plain numbers, without marks for thousands, or nothing.")
    return table


def _families(given: str) -> list[Any]:
    """Names, or calls such as mixture(k=3, link="probit")."""
    if "(" not in given:
        return [name.strip() for name in given.split(",")]
    with about("--family"):
        return list(Scope(Table({}), [LIKELIHOODS]).evaluate(parse(f"[{given}]")))


def _fit(options: argparse.Namespace) -> None:
    arguments: dict[str, Any] = {
        name: value
        for name in (*COLUMNS, *SAMPLING, "weights", "priors", "strategy", "int_strategy", "backend", "threads")
        if (value := getattr(options, name)) is not None
    }
    for name in ("control_family", "control_fixed"):
        if (text := getattr(options, name)) is not None:
            with about("--" + name.replace("_", "-")):
                arguments[name] = Scope(Table({}), [{}]).evaluate(parse(text))
    options.formula = unicodedata.normalize("NFC", options.formula)  # as the table's names and labels are
    data = _data(options.data, options.formula, more=[getattr(options, name) for name in (*COLUMNS, "weights")])
    families = _families(options.family)
    if options.threshold is not None and not (options.out and options.threshold > 0):
        raise ModelError("--threshold must be above 0, and needs --out, where its table and map go.")
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    engine: Any = mcmc if options.mcmc else inla
    fit = engine(options.formula, data, families, context=Namespaces([{"read_graph": read_graph}]), **arguments)
    print(fit.summary())
    if options.threshold is not None and not has_risks(fit):
        raise ModelError("--threshold is for the relative risks of counts that have --E or an offset. Leave it out.")
    if options.out:
        write_results(fit, options.out, options.threshold or 1.0)
        print(f"\nWrote the results to {options.out}")


def _saved(path: str) -> Fit:
    return load(Path(path) / SAVED if Path(path).is_dir() else path)


def _show(table: pd.DataFrame, path: Path | None) -> None:
    print(table.to_string(float_format="{:.6g}".format, max_rows=None if path is None else 20))
    if path is not None:
        write_table(table, path)


def _compare(options: argparse.Namespace) -> None:
    _show(compare({path: _saved(path) for path in options.fits}), options.out)


def _predict(options: argparse.Namespace) -> None:
    fit = _saved(options.fit)
    data = _data(options.data, fit._recipe.formula, fit, [getattr(options, name) for name in COLUMNS])
    asked = {name: getattr(options, name) for name in (*COLUMNS, "exclude", "threshold")}
    table = fit.predict(data, options.kind, quantiles=options.quantile, **asked)
    own = pd.DataFrame(data).drop(columns=data.columns[data.dtypes.astype(str) == "geometry"])
    own = own.rename(columns=lambda name: f"{name}_given" if name in table.columns else name)
    own = own.iloc[np.resize(np.arange(len(own)), len(table))].set_axis(table.index)  # a row may have several results
    _show(pd.concat([own, table], axis=1), options.out)


def _info(_: argparse.Namespace) -> None:
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}, {available_cores()} cores")
    for name in ("gmrfkit", "numpy", "scipy", "numba", "pandas", "formulaic", "pymetis", "scikit-sparse"):
        try:
            print(name, importlib.metadata.version(name))
        except importlib.metadata.PackageNotFoundError:
            print(name, "is not installed")
    print("back ends: builtin" + ", cholmod" * (cholmod.library() is not None))
    for library in threadpoolctl.threadpool_info():
        if library["user_api"] == "blas":
            print(f"BLAS: {library['internal_api']} {library['version']} ({Path(library['filepath']).name})")
