"""Cox's baseline hazard: its term, from `control_hazard`, and the episodes into which it cuts each subject's time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about
from gmrfkit.formula.syntax import Call, Constant, Name, Node, Operation, text
from gmrfkit.formula.terms import LatentTerm
from gmrfkit.inputs.options import as_choice, as_integer, as_numbers, as_options
from gmrfkit.likelihoods.censoring import Times
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.model.model import Episodes, Response, Term
from gmrfkit.priors.hyperparameters import SETTINGS
from gmrfkit.runtime.memory import require_memory

_OF_THE_TERM = ("model", "hyper", *SETTINGS, "constr", "scale.model", "diagonal")
_BYTES_AN_ENTRY = 100.0  # of an episode's row of A, while the model is laid out and fitted


def _term_name(number: int) -> str:
    return f"baseline{number + 1 if number else ''}.hazard"


def with_strata(right: Node) -> tuple[Node, Node | None]:
    """`strata(g)` in a formula is a baseline for each g and, since those sum to zero, a factor for their levels."""
    if isinstance(right, Call) and right.function == "strata":
        if not right.arguments or right.keywords:
            raise ModelError(f"{text(right)} must name one or more columns, and nothing else.")
        several = Call("interaction", right.arguments, {"drop": Constant(True)})
        column = several if len(right.arguments) > 1 else right.arguments[0]
        return Call("factor", (column,)), column
    if not (isinstance(right, Operation) and right.operator in ("+", "-")):
        return right, None
    operands, found = zip(*map(with_strata, right.operands), strict=True)
    if len(columns := [one for one in found if one is not None]) > 1:
        raise ModelError("strata() stands twice. Name all its columns in one, as in strata(sex, centre).")
    return Operation(right.operator, operands), next(iter(columns), None)


def baseline_terms(
    likelihoods: Mapping[str, Likelihood], outcomes: Mapping[str, Array], control: Any, strata: Node | None
) -> list[LatentTerm]:
    """One for each likelihood that has a baseline. `control` is for all of them, or a list with a dict for each."""
    times = [y[0] for one, y in zip(likelihoods.values(), outcomes.values(), strict=False) if one.has_baseline]
    controls = list(control) if isinstance(control, list | tuple) and control else [control] * len(times)
    if control and not times:
        raise ModelError('control_hazard is for family="coxph". Leave it out.')
    if len(controls) != len(times):
        raise ModelError(f"control_hazard must be one dict, or a list of {len(times)}: one for each coxph.")
    return [_term(_term_name(k), *pair, strata) for k, pair in enumerate(zip(times, controls, strict=True))]


def _term(name: str, times: Array, control: Any, strata: Node | None) -> LatentTerm:
    options = as_options(
        control, "control_hazard", (*_OF_THE_TERM, "n.intervals", "cutpoints", "strata.name", "strata")
    )
    with about("control_hazard"):
        if "cutpoints" in options:
            cutpoints = as_numbers(options["cutpoints"], "cutpoints")
            if len(cutpoints) < 2 or not (np.isfinite(cutpoints).all() and (np.diff(cutpoints) > 0).all()):
                raise ModelError("cutpoints must be two or more finite times, each later than the one before.")
        else:
            count = as_integer(options.get("n.intervals", 15), "n.intervals", 1)
            cutpoints = np.linspace(0, np.nanmax(np.append(times, 0)) or 1.0, count + 1)
        if (column := options.get("strata.name", options.get("strata"))) is not None:
            if not isinstance(column, str) or strata is not None:
                raise ModelError("strata.name must be the name of one column, in a formula without strata().")
            strata = Name(column)
        model = as_choice(options.get("model", "rw1"), "model", ("rw1", "rw2", "iid"))
    # Each row picks the first node of its stratum. Its episodes count on from there.
    first = Constant(float(cutpoints[0]))
    nodes: dict[str, Node] = {"index": first}
    if strata is not None:
        nodes = {"index": Call("ifelse", (Call("is.na", (strata,)), Constant(np.nan), first)), "replicate": strata}
    own = {key: options[key] for key in _OF_THE_TERM if key in options and (key, model) != ("scale.model", "iid")}
    return LatentTerm(name, "time", nodes, {"constr": True, **own, "model": model, "values": cutpoints})


def with_episodes(
    written: Sequence[LatentTerm], terms: list[Term], responses: Sequence[Response], offset: Array
) -> tuple[list[Term], list[Response], Array]:
    """The terms, the responses and the offset, with a further row for each episode. Only those have a baseline."""
    rows, found = len(offset), list(responses)
    places = [place for place, one in enumerate(responses) if one.likelihood.has_baseline]
    if not places:
        return terms, found, offset
    sources, baselines = [np.arange(rows)], {}
    for number, place in enumerate(places):
        name, start = _term_name(number), sum(map(len, sources))
        cutpoints = next(term for term in written if term.name == name).options["values"]
        design = next(term for term in terms if term.name == name).design
        first = np.where(np.diff(design.indptr) > 0, np.append(design.indices, 0)[design.indptr[:-1]], -1)
        with about(f"family {responses[place].name}"):
            found[place] = baselines[name] = _cut(responses[place], name, cutpoints, first, start, len(terms))
        sources.append(found[place].data_rows)
    source, lengthened = np.concatenate(sources), []
    for term in terms:
        if (own := baselines.get(term.name)) is not None and own.episodes is not None:
            entries = np.ones(len(own.rows)), (own.rows, own.episodes.first[own.data_rows] + own.episodes.interval)
            design = sp.csr_array(entries, (len(source), term.design.shape[1]))
        else:
            design = sp.csr_array(term.design)[source]
        if design.nnz < 2**31:  # episodes are many, and these indices are a good part of a fit's memory
            design.indices, design.indptr = design.indices.astype(np.int32), design.indptr.astype(np.int32)
        lengthened.append(replace(term, design=design))
    return lengthened, found, offset[source]


def _cut(subjects: Response, field: str, cutpoints: Array, first: Array, start: int, terms: int) -> Response:
    """As in R-INLA, an interval holds its end, and not its start."""
    data, times = subjects.data, Times.of(subjects.data)
    data.require(first[subjects.rows] >= 0, "the stratum is missing for the time", "Fill it in.")
    data.require(times.entry >= cutpoints[0], "the entry is before the first cutpoint", "Start them at 0.", times.entry)
    last = (np.searchsorted(cutpoints, times.lower) - 1).clip(min=0)
    earliest = np.minimum(np.searchsorted(cutpoints, times.entry, "right") - 1, last)
    counts = last - earliest + 1
    total = int(counts.sum())
    require_memory(_BYTES_AN_ENTRY * total * terms, f"{total:,} episodes", "Take fewer intervals in control_hazard")
    of = np.repeat(np.arange(len(counts)), counts)
    interval = np.arange(total) - (np.cumsum(counts) - 1 - last)[of]
    ends = np.minimum(np.append(cutpoints[1:], np.inf)[interval], times.lower[of])
    lengths = ends - np.maximum(cutpoints[interval], times.entry[of])
    episodes = Observations(1.0 * (times.is_exact[of] & (interval == last[of])), lengths, data.labels[of])
    return replace(
        subjects,
        rows=start + np.arange(total),
        data=episodes,
        weights=None if subjects.weights is None else subjects.weights[of],
        episodes=Episodes(subjects, of, interval, field, cutpoints, first),
    )
