"""Reading the linear combinations that a user asks for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, unknown
from gmrfkit.inputs.options import as_number, as_numbers
from gmrfkit.model.model import FIXED, Model
from gmrfkit.posterior.lookup import row_of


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
    factors = None if term is None else model.factors(term, thetas)
    if factors is not None:
        values = values * np.broadcast_to(factors, (len(factors), len(labels)))[:, places]
    return own[places], values
