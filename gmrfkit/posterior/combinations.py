"""Reading the linear combinations that a user asks for."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, unknown
from gmrfkit.formula.coefficients import coefficient_named
from gmrfkit.inputs.options import as_number, as_numbers
from gmrfkit.model.model import FIXED, Model
from gmrfkit.posterior.lookup import row_of

_PREDICTORS = {"Predictor": "linear_predictor", "APredictor": "linear_predictor"}


def read_combinations(model: Model, thetas: Array, wanted: Any) -> tuple[Array, Array, Array]:
    """For each entry, its combination, its quantity, and its weight at each row of `thetas`."""
    if (
        not isinstance(wanted, Mapping)
        or not wanted
        or not all(isinstance(parts, Mapping) and parts for parts in wanted.values())
    ):
        raise ModelError(
            "give a dict of named combinations, each a dict of weights: {'difference': {'a': 1, 'b': -1}}."
        )
    rows, quantities, weights = [], [], []
    for number, (name, parts) in enumerate(wanted.items()):
        for key, given in parts.items():
            with about(f"the combination {name!r}"):
                own, values = _entries(model, thetas, key, given)
            rows.append(np.full(len(own), number))
            quantities.append(own)
            weights.append(np.broadcast_to(values, (len(thetas), len(own))))
    return np.concatenate(rows), np.concatenate(quantities), np.hstack(weights)


def as_combinations(given: Any) -> dict[Any, dict[str, Any]]:
    """The argument `lincomb`: named combinations, or a list of such dicts, as R's c() joins them."""
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(part, Mapping) and all(isinstance(one, Mapping) for one in part.values()) for part in parts):
        raise ModelError("lincomb takes what rinla.make_lincomb or rinla.make_lincombs gives, or a list of those.")
    names = [name for part in parts for name in part]
    if len(set(names)) < len(names):
        names = [f"{name}{number}" for number, name in enumerate(names, 1)]
    combinations = (one for part in parts for one in part.values())
    return {name: copy.deepcopy(dict(one)) for name, one in zip(names, combinations, strict=True)}


def in_our_terms(model: Model, wanted: Mapping[Any, Mapping[str, Any]]) -> dict[Any, dict[str, Any]]:
    """From R-INLA's: its names, and weights by place that may stop short of a table's end, or be NA."""
    sizes = {term.name: len(term.labels) for term in model.terms} | {"linear_predictor": model.rows}
    coefficients = list(model.term(FIXED).labels) if FIXED in sizes else []
    found: dict[Any, dict[str, Any]] = {name: {} for name in wanted}
    for name, parts in wanted.items():
        for key, given in parts.items():
            ours = key if key in sizes else coefficient_named(key, coefficients) or _PREDICTORS.get(key, key)
            if not isinstance(given, Mapping | pd.Series):
                given = np.nan_to_num(as_numbers(given, f"the weights of {key}"), posinf=np.inf, neginf=-np.inf)
                given = np.pad(given, (0, max(sizes.get(ours, 0) - len(given), 0)))
            if ours in found[name]:
                raise ModelError(f"the combination {name!r} has {ours} twice. Keep one.")
            found[name][ours] = given
    return found


def _entries(model: Model, thetas: Array, key: str, given: Any) -> tuple[Array, Array]:
    """The quantities that one part of a combination names, and their weights."""
    terms = {term.name: term for term in model.terms}
    fixed = terms.get(FIXED)
    every = np.arange(model.size + model.height)
    if fixed is not None and key in fixed.labels and key not in terms:
        return every[model.nodes[FIXED]][[fixed.labels.get_loc(key)]], np.array(
            [as_number(given, f"the weight of {key}")]
        )
    term = terms.get(FIXED if key == "fixed" else key)
    if term is None and key != "linear_predictor":
        raise unknown(
            "coefficient or term",
            key,
            [*(() if fixed is None else fixed.labels), *set(terms) - {FIXED}, "linear_predictor"],
        )
    labels, own = (
        (model.row_labels, every[model.predictor]) if term is None else (term.labels, every[model.reported(term.field)])
    )
    if isinstance(given, Mapping | pd.Series):
        by_label = dict(given.items())
        places = np.array([row_of(labels, label, key) for label in by_label], dtype=int)
        values = as_numbers(list(by_label.values()), key)
    else:
        places, values = np.arange(len(labels)), as_numbers(given, key)
    if len(values) != len(places) or not np.isfinite(values).all():
        raise ModelError(f"{key} needs a dict of weights by label, or {len(labels)} finite weights, one for each row.")
    places, values = places[values != 0], values[values != 0]
    factors = None if term is None else model.factors(term, thetas)
    if factors is not None:
        values = values * np.broadcast_to(factors, (len(factors), len(labels)))[:, places]
    return own[places], values
