"""The commands' options, and their help."""

from __future__ import annotations

import argparse
import inspect
from pathlib import Path
from typing import Any, NoReturn

from gmrfkit.api import mcmc
from gmrfkit.errors import ModelError

SAVED = "fit.gmrf"
COLUMNS = {
    "E": "the expected counts or exposures of a count",
    "Ntrials": "the numbers of trials of a binomial",
    "scale": "factors of each observation's precision",
    "offset": "values to add to the linear predictor",
}
SAMPLING = {
    "draws": "how many draws each chain keeps",
    "warmup": "how many sweeps each chain makes before it keeps any",
    "thin": "keep one sweep in so many",
    "chains": "how many chains to run",
    "seed": "a whole number that makes the draws repeatable",
    "sampler": "how the field moves: auto (the default), gradient, augmented, gibbs or componentwise",
    "checkpoint": "a file that keeps the run's state, so that the same command resumes it",
}
_TABLE = "a CSV, Excel, Parquet, GeoPackage, shapefile or GeoJSON file with a header row"
_FIT = f"a saved fit, or the folder that holds its {SAVED}"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    """The command that was given is `command`."""
    whole = _Parser(prog="gmrfkit", description="Fit Bayesian latent Gaussian models from R-INLA or lme4 formulas.")
    commands = whole.add_subparsers(required=True, metavar="{fit,compare,predict,info}", dest="command")
    for name, purpose, add_options in (
        ("fit", "fit a formula to a table, and print the summary", _fit),
        ("compare", "rank saved fits of the same observations by their criteria", _compare),
        ("predict", "predict new rows from a saved fit", _predict),
        ("info", "show the versions, the back ends and the BLAS", lambda _: None),
    ):
        add_options(commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."))
    return whole


def _fit(command: Any) -> None:
    command.add_argument(
        "formula", help="""such as 'y ~ s(x) + (1 | g)' or 'y ~ x + f(area, model="bym2", graph="areas.gpkg")'"""
    )
    command.add_argument("data", help=_TABLE)
    model = command.add_argument_group("the model")
    model.add_argument(
        "--family",
        default="gaussian",
        metavar="NAME",
        help="the likelihood: gaussian (the default), poisson, binomial and so on; several with commas between; or a "
        "call such as 'mixture(k=3)'",
    )
    for name, meaning in (COLUMNS | {"weights": "factors of each row's log likelihood"}).items():
        model.add_argument(f"--{name}", metavar="COLUMN", help=meaning)
    for name, meaning in (
        ("family", """the likelihood's link and priors, such as 'list(link="probit")'"""),
        ("fixed", "the coefficients' priors, such as 'list(mean=0, prec=0.1)'"),
    ):
        model.add_argument(f"--control-{name}", metavar="LIST", help=meaning)
    model.add_argument(
        "--priors",
        metavar="{default,scaled}",
        help="scaled gives f() terms wide priors in the data's units, as (1 | g) and s() have, in place of R-INLA's",
    )
    method = command.add_argument_group("the computation")
    method.add_argument(
        "--strategy",
        metavar="NAME",
        help="the approximation of the field: auto (the default), corrected, uncorrected, gaussian, "
        "simplified.laplace or laplace; not with --mcmc",
    )
    method.add_argument(
        "--int-strategy",
        metavar="NAME",
        help="the integration over the hyperparameters: auto (the default), grid, ccd or eb; not with --mcmc",
    )
    method.add_argument(
        "--backend",
        metavar="NAME",
        help="the sparse factorisation: builtin or cholmod; by default GMRFKIT_BACKEND, or builtin",
    )
    method.add_argument("--threads", type=int, metavar="N", help="how many to use; by default one for each core")
    sampling, defaults = command.add_argument_group("sampling"), inspect.signature(mcmc).parameters
    sampling.add_argument("--mcmc", action="store_true", help="sample the posterior; the options below need this")
    for name, meaning in SAMPLING.items():
        default, is_text = defaults[name].default, name in ("sampler", "checkpoint")
        meaning += f" (default {default})" * isinstance(default, int)
        metavar = "FILE" if name == "checkpoint" else "NAME" if is_text else "N"
        sampling.add_argument(f"--{name}", type=str if is_text else int, metavar=metavar, help=meaning)
    output = command.add_argument_group("the results")
    output.add_argument(
        "--out", type=Path, metavar="FOLDER", help=f"write the tables, the plots, any maps and {SAVED} there"
    )
    output.add_argument(
        "--threshold",
        type=float,
        metavar="RISK",
        help="the relative risk whose exceedance is tabled and mapped, for counts with --E or an offset (default 1)",
    )


def _compare(command: Any) -> None:
    command.add_argument("fits", nargs="+", metavar="FIT", help=_FIT)
    command.add_argument("--out", type=Path, metavar="FILE", help="write the table there too, as CSV")


def _predict(command: Any) -> None:
    command.add_argument("fit", help=_FIT)
    command.add_argument("data", help=f"the new rows, whose own columns the result keeps: {_TABLE}")
    command.add_argument(
        "--kind",
        default="mean",
        metavar="NAME",
        help="mean (the default), linear for the linear predictor, or response for a new observation with its noise",
    )
    for name, meaning in COLUMNS.items():
        command.add_argument(f"--{name}", metavar="COLUMN", help=f"{meaning}; by default the fit's column")
    command.add_argument(
        "--exclude", action="append", metavar="TERM", help="count this random effect or smooth as 0; may be repeated"
    )
    command.add_argument(
        "--quantile",
        action="append",
        type=float,
        metavar="P",
        help="add the quantile at this probability; may be repeated",
    )
    command.add_argument(
        "--threshold",
        type=float,
        metavar="VALUE",
        help="add the probability that the mean or the predictor is above it",
    )
    command.add_argument("--out", type=Path, metavar="FILE", help="write the whole table there, as CSV")
