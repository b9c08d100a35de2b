"""The response, and the likelihood of each of its columns."""

from __future__ import annotations

import copy
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, rows_named, some, warn
from gmrfkit.formula.evaluation import Reader
from gmrfkit.formula.survival import survival_arguments, survival_columns
from gmrfkit.formula.syntax import Call, Name, Node, Operation, parts_of, text
from gmrfkit.inputs.columns import as_numeric
from gmrfkit.inputs.options import as_choice, as_integer, as_options
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.likelihoods.censoring import Times
from gmrfkit.likelihoods.counts import Poisson
from gmrfkit.likelihoods.events import Events
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.model.model import Response
from gmrfkit.priors.hyperparameters import SETTINGS

SIZES = ("E", "Ntrials", "scale")


def likelihoods(family: Any, control: Any) -> dict[str, Likelihood]:
    """The likelihoods, by the names that their hyperparameters carry: gaussian, gaussian[2], ..."""
    families = list(family) if isinstance(family, list | tuple | np.ndarray) else [family]
    controls = list(control) if isinstance(control, list | tuple) and control else [control]
    if not control:
        controls = [None] * len(families)
    if len(controls) != len(families) or not families:
        raise ModelError(
            f"there are {len(families)} families, so control_family must be a list of {len(families)} dicts."
        )
    found: dict[str, Likelihood] = {}
    seen: Counter[str] = Counter()
    for number, (one, settings) in enumerate(zip(families, controls, strict=True), 1):
        one = one() if isinstance(one, type) and issubclass(one, Likelihood) else one
        name = _family_name(one)
        name = "gaussian" if name == "normal" else name
        seen[name] += 1
        label = name if seen[name] == 1 else f"{name}[{number}]"
        with about(f"family {label}"):
            found[label] = _configured(one if isinstance(one, Likelihood) else LIKELIHOODS[name], settings)
    return found


def _family_name(given: Any) -> str:
    """As in R-INLA, dots, underscores and spaces do not count."""
    if isinstance(given, Likelihood):
        return given.name or type(given).__name__.lower()

    def bare(name: Any) -> str:
        return re.sub("[._ ]", "", str(name)).lower()

    alike = [name for name in LIKELIHOODS if bare(name) == bare(given)]
    return alike[0] if len(alike) == 1 else as_choice(given, "family", LIKELIHOODS)


def _configured(source: Likelihood | type[Likelihood], control: Any) -> Likelihood:
    known = ("hyper", *SETTINGS, "link", "control.link", "variant", *source.options)
    options = as_options(control, "control_family", known)
    link = as_options(options.get("control.link"), "control.link", ("model",)).get("model", options.get("link"))
    likelihood = copy.copy(source) if isinstance(source, Likelihood) else source()
    likelihood.variant = as_integer(options.get("variant", likelihood.variant), "variant")
    if likelihood.variant not in likelihood.variants:
        raise ModelError(f"only variant={' or '.join(map(str, likelihood.variants))} is implemented.")
    if link is not None:
        likelihood.set_link(link)
    likelihood.configure(options)
    return likelihood


def _listed(node: Node) -> list[Node]:
    if isinstance(node, Call) and node.function in ("cbind", "list", "[]") and parts_of(node):
        return list(parts_of(node))
    return [node]


def as_trials(
    left: Node, families: Mapping[str, Likelihood], by_row: Mapping[str, Any]
) -> tuple[Node, Mapping[str, Any]]:
    """The response and the arguments by row, with cbind(successes, failures) as successes out of `Ntrials`."""
    (first, *others), is_bound = families.values(), isinstance(left, Call) and left.function == "cbind"
    if others or first.size_argument != "Ntrials" or not is_bound or len(parts := parts_of(left)) != 2:
        return left, by_row
    if "Ntrials" in by_row:
        raise ModelError(f"{text(left)} gives the trials, and so does Ntrials=. Keep one.")
    successes, failures = parts
    if isinstance(failures, Operation) and failures.operator == "-" and failures.operands[1:] == (successes,):
        total = failures.operands[0]  # which new rows can have without their successes
        return successes, {**by_row, "Ntrials": total.name if isinstance(total, Name) else total}
    return successes, {**by_row, "Ntrials": Operation("+", tuple(Operation("(", (part,)) for part in parts))}


def response_parts(node: Node) -> list[Node]:
    """The expressions that it reads."""
    return [one for part in _listed(node) for one in (survival_arguments(part) or {"": part}).values()]


def response_columns(node: Node, reader: Reader) -> dict[str, Array]:
    """The columns of the response, by name. One of times to an event has a row for each argument of `inla.surv`."""
    columns: dict[str, Any] = {}
    if (parts := _listed(node)) != [node]:
        ready: dict[str, Any] = {}
        for number, part in enumerate(parts):
            own = {name + " " * number: one for name, one in (survival_columns(part, reader) or {}).items()}
            ready |= own
            columns |= own or {text(part) + " " * number: reader.column(part)}
    elif ready := survival_columns(node, reader) or {}:
        columns = ready
    else:
        value, name = reader.column(node), text(node)
        if isinstance(value, pd.DataFrame):
            columns = {f"{name}[{key}]": column for key, column in value.items()}
        elif np.ndim(value) == 2:
            columns = {f"column {number} of {name}": column for number, column in enumerate(np.asarray(value).T, 1)}
        else:
            columns = {name: value}
    first: Any = next(iter(columns.values()), None)
    if not np.ndim(first) or not np.size(first):
        raise ModelError(f"the response {text(node)} has no rows. It must be a column of the data.")
    return {
        name: column if name in ready else as_numeric(column, f"the response {name.strip()}", reader.labels)
        for name, column in columns.items()
    }


def match_kinds(families: Mapping[str, Likelihood], columns: Mapping[str, Array]) -> None:
    """Times to an event need a survival likelihood, and such a likelihood needs them."""
    for (name, likelihood), (column, y) in zip(families.items(), columns.items(), strict=False):
        if likelihood.is_survival and y.ndim == 1:
            raise ModelError(
                f"the family {name} needs a response like inla.surv(time, event), not {column.strip()}. Without the "
                "event, no time is censored."
            )
        if y.ndim > 1 and not likelihood.is_survival:
            known = [key for key, kind in LIKELIHOODS.items() if kind.is_survival]
            raise ModelError(f"{column.strip()} needs a survival family, not {name}: one of {some(known)}.")


def row_arguments(given: Mapping[str, Any], reader: Reader) -> dict[str, Array]:
    """`E`, `offset` and the like, each of which is a column's name, an array, a number or an expression."""
    found = {}
    for what, value in given.items():
        with about(what):
            column = reader.column(value) if isinstance(value, Node) else reader.argument(value, what)
            found[what] = as_numeric(column, value if isinstance(value, str) else "it", reader.labels)
    return found


def with_events(
    families: Mapping[str, Likelihood], columns: Mapping[str, Array], arguments: Mapping[str, Array]
) -> dict[str, Likelihood]:
    """A Poisson likelihood with counts at E = 0 is that of a point pattern."""
    found, empty = dict(families), arguments.get("E", 1.0) == 0
    for (name, one), y in zip(families.items(), columns.values(), strict=False):
        if type(one) is Poisson and np.ndim(y) == 1 and (empty & (y > 0)).any():
            found[name] = Events()
    return found


def responses(
    families: Mapping[str, Likelihood], columns: Mapping[str, Array], arguments: Mapping[str, Array], labels: pd.Index
) -> list[Response]:
    names: tuple[str, ...] = ()
    if len(columns) > 1 and len(families) == 1 and next(iter(families.values())).is_multivariate:
        names = tuple(name.strip() for name in columns)
        columns = {", ".join(names): np.array(list(columns.values()))}
    if len(columns) != len(families):
        is_binomial = len(families) == 1 and next(iter(families.values())).size_argument == "Ntrials"
        binomial = " For successes and failures, write cbind(successes, failures) ~ ..." * is_binomial
        raise ModelError(
            f"the response has {len(columns)} columns, but family names {len(families)}. Give one for each.{binomial}"
        )
    for name in SIZES:
        if name in arguments and all(
            name not in (one.size_argument, one.further_argument) for one in families.values()
        ):
            remedy = (
                "Leave it out; or, for an exposure under a log link, give its log as offset=."
                if name == "E"
                else "Leave it out."
            )
            warn(f"{name}= is ignored, as in R-INLA, since {some(families, quoted=False)} does not use it. {remedy}")
    found = []
    for (name, likelihood), (column, y) in zip(families.items(), columns.items(), strict=True):
        with about(f"the {name} response {column.strip()}"):
            found.append(replace(_response(name, likelihood, y, arguments, labels), columns=names))
    return found


def _response(
    name: str, likelihood: Likelihood, y: Array, arguments: Mapping[str, Array], labels: pd.Index
) -> Response:
    extra = None
    if likelihood.is_survival:
        y, extra = y[0], y[1:]
    elif likelihood.further_argument and likelihood.further_argument in arguments:
        extra = arguments[likelihood.further_argument][None]
    seen = ~np.isnan(np.atleast_2d(y)).all(axis=0)
    rows = seen.copy()
    for argument in (likelihood.size_argument or "", likelihood.further_argument or "", "weights"):
        if argument in arguments and (lost := rows & np.isnan(arguments[argument])).any():
            raise ModelError(
                f"{argument} is missing in {rows_named(labels, lost)}. Fill it in, or set the response to NaN."
            )
    size, weights = arguments.get(likelihood.size_argument or "", np.ones(len(rows))), arguments.get("weights")
    data = Observations(y, size, labels, extra).subset(seen)
    if likelihood.is_survival:
        times = Times.from_codes(data)
        data, rows[seen] = replace(data, extra=np.array(times)), times.tell
    elif data.extra is not None:
        data.require(data.extra[0] > 0, f"{likelihood.further_argument} must be positive", "Correct it.", data.extra[0])
    data = likelihood.read(data) if seen.any() else data
    likelihood.check(data)
    rows &= (size > 0) | (isinstance(likelihood, Events) and y > 0)  # no exposure or no trials: the row tells nothing
    if weights is not None:
        data.require(weights[seen] >= 0, "a weight is negative", "Correct it.", weights[seen])
        rows &= weights > 0
    if not rows.any():
        raise ModelError("no row has an observation. Check the column, and E, Ntrials and weights.")
    return Response(
        name, likelihood, np.flatnonzero(rows), data.subset(rows[seen]), None if weights is None else weights[rows]
    )


def assign_rows(found: Sequence[Response], present: Array) -> tuple[Array, Array]:
    """The response that each row belongs to, and the rows for which that is a guess that matters.

    A row that none observes goes with the rows that have the same terms; `present` has a column for each term.
    """
    owner = np.full(len(present), -1 if len(found) > 1 else 0)
    for number in reversed(range(len(found))):
        owner[found[number].rows] = number
    doubtful = np.zeros(len(owner), bool)
    if (owner < 0).any():
        kinds = np.unique(present, axis=0, return_inverse=True)[1].ravel()
        for kind in np.unique(kinds[owner < 0]):
            rows = (kinds == kind) & (owner < 0)
            candidates = [number for number, response in enumerate(found) if (kinds[response.rows] == kind).any()]
            candidates = candidates or list(range(len(found)))
            owner[rows] = candidates[0]
            doubtful[rows] = (
                len({(type(found[number].likelihood), found[number].likelihood.link.name) for number in candidates}) > 1
            )
    return owner, doubtful
