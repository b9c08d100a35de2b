"""The command line."""

from __future__ import annotations

import argparse
import contextlib
import importlib.metadata
import importlib.util
import io
import platform
import re
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd
import threadpoolctl

from gmrfkit.api import inla, load, mcmc
from gmrfkit.api.arguments import Namespaces
from gmrfkit.api.comparison import compare
from gmrfkit.errors import ConvergenceWarning, ModelError, about
from gmrfkit.fits.base import Fit
from gmrfkit.formula.scope import Scope
from gmrfkit.formula.syntax import parse
from gmrfkit.formula.uses import uses_of
from gmrfkit.inputs.cells import Uses, mixed_columns
from gmrfkit.inputs.table_files import read_table, write_table
from gmrfkit.inputs.tables import Table
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.linalg import cholmod
from gmrfkit.runtime.threads import available_cores

_SAVED = "fit.gmrf"
_COLUMNS = ("E", "Ntrials", "scale", "offset")
_SAMPLING = ("draws", "warmup", "thin", "chains", "seed", "sampler", "checkpoint")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gmrfkit", description="Fit Bayesian latent Gaussian models from R-INLA formulas.")
    commands = parser.add_subparsers(required=True, metavar="{fit,compare,predict,info}")
    fit = commands.add_parser("fit", help="fit a formula to a table")
    fit.add_argument("formula", help="""such as 'y ~ x + f(area, model="bym2", graph="map.graph")'""")
    fit.add_argument("data", help="a CSV, Excel or Parquet file")
    fit.add_argument(
        "--family", default="gaussian", help="the likelihood, several with commas between, or mixture(k=3)"
    )
    fit.add_argument("--weights", metavar="COLUMN")
    for name in ("control-family", "control-fixed"):
        fit.add_argument(f"--{name}", metavar="LIST", help="as in R or Python, such as 'list(link=\"probit\")'")
    for name in ("priors", "strategy", "int-strategy", "backend"):
        fit.add_argument(f"--{name}")
    fit.add_argument("--threads", type=int)
    fit.add_argument("--mcmc", action="store_true", help="sample the posterior, with the options that follow")
    for name in _SAMPLING:
        fit.add_argument(f"--{name}", type=str if name in ("sampler", "checkpoint") else int)
    fit.add_argument("--out", type=Path, metavar="FOLDER", help=f"where to write the tables, the plots and {_SAVED}")
    comparison = commands.add_parser("compare", help="compare saved fits of the same observations")
    comparison.add_argument("fits", nargs="+", metavar="FIT", help="a saved fit, or the folder that holds it")
    prediction = commands.add_parser("predict", help="predict new rows from a saved fit")
    prediction.add_argument("fit", help="a saved fit, or the folder that holds it")
    prediction.add_argument("data", help="a CSV, Excel or Parquet file")
    prediction.add_argument("--kind", default="mean", help="linear, mean or response")
    for command in (fit, prediction):
        for name in _COLUMNS:
            command.add_argument(f"--{name}", metavar="COLUMN")
    for command in (comparison, prediction):
        command.add_argument("--out", type=Path, metavar="FILE", help="a CSV file for the table")
    information = commands.add_parser("info", help="show the versions, the back ends and the BLAS")
    for command, run in ((fit, _fit), (comparison, _compare), (prediction, _predict), (information, _info)):
        command.set_defaults(run=run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, or 2 after one line on standard error for a fault in what the user gave."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"gmrfkit: warning: {message}", file=sys.stderr)
        try:
            options = _parser().parse_args(arguments)
            options.run(options)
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
        for name in (*_COLUMNS, *_SAMPLING, "weights", "priors", "strategy", "int_strategy", "backend", "threads")
        if (value := getattr(options, name)) is not None
    }
    for name in ("control_family", "control_fixed"):
        if (text := getattr(options, name)) is not None:
            with about("--" + name.replace("_", "-")):
                arguments[name] = Scope(Table({}), [{}]).evaluate(parse(text))
    options.formula = unicodedata.normalize("NFC", options.formula)  # as the table's names and labels are
    data = _data(options.data, options.formula, more=[getattr(options, name) for name in (*_COLUMNS, "weights")])
    families = _families(options.family)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    engine: Any = mcmc if options.mcmc else inla
    fit = engine(options.formula, data, families, context=Namespaces([{}]), **arguments)
    print(fit.summary())
    if options.out:
        _write_results(fit, options.out)
        print(f"\nWrote the results to {options.out}")


def _write_results(fit: Fit, folder: Path) -> None:
    fit.save(folder / _SAVED)
    (folder / "summary.txt").write_text(f"{fit.summary()}\n", encoding="utf-8")
    scores = {
        "dic": fit.dic.value,
        "dic_p_eff": fit.dic.p_eff,
        "waic": fit.waic.value,
        "waic_p_eff": fit.waic.p_eff,
    }
    with contextlib.suppress(ModelError):  # a sampled fit may have none
        scores = {"mlik": fit.mlik} | scores
    tables = {name: getattr(fit, name) for name in ("fixed", "hyper", "linear_predictor", "fitted", "cpo")}
    tables["criteria"] = pd.DataFrame({"value": scores})
    tables |= fit._own_tables()
    for term, table in fit.random.items():
        name = "random_" + re.sub(r"[^\w.]+", "_", term).strip("_")[:100]
        tables[name + f"_{len(tables)}" * (name.lower() in map(str.lower, tables))] = table  # as file systems see it
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    _write_plots(fit, folder)


def _write_plots(fit: Fit, folder: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        print('gmrfkit: no plots are written without the extra "plot".', file=sys.stderr)
        return
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = fit.plot()[0].figure
    figure.savefig(folder / "plots.png", dpi=110)
    plt.close(figure)


def _saved(path: str) -> Fit:
    return load(Path(path) / _SAVED if Path(path).is_dir() else path)


def _show(table: pd.DataFrame, path: Path | None) -> None:
    print(table.to_string(float_format="{:.6g}".format, max_rows=None if path is None else 20))
    if path is not None:
        write_table(table, path)


def _compare(options: argparse.Namespace) -> None:
    _show(compare({path: _saved(path) for path in options.fits}), options.out)


def _predict(options: argparse.Namespace) -> None:
    fit = _saved(options.fit)
    data = _data(options.data, fit._recipe.formula, fit, [getattr(options, name) for name in _COLUMNS])
    _show(fit.predict(data, options.kind, **{name: getattr(options, name) for name in _COLUMNS}), options.out)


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
