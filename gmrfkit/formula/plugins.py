"""What plug-ins ask of a model's assembly: several predictors in a row, and defaults that follow the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about
from gmrfkit.latent.component import Component
from gmrfkit.latent.fixed import Coefficients
from gmrfkit.latent.grouped import Kronecker, UnitPrecision, crossed, repeated
from gmrfkit.latent.independent import Independent
from gmrfkit.latent.nodes import Index
from gmrfkit.model.model import FIXED, Model, Response, Term
from gmrfkit.model.plugins import Plugin, plugins
from gmrfkit.priors.hyperparameters import Parametrised


def widened_model(
    owners: dict[str, Parametrised],
    terms: Sequence[Term],
    responses: Sequence[Response],
    offset: Array,
    labels: pd.Index,
    row_response: Array,
) -> Model:
    """Where a row has several predictors, each gets its own copy of every Gaussian term."""
    width = max((owner.width or 1) for owner in owners.values() if isinstance(owner, Plugin))
    if width == 1:
        return Model(owners, terms, responses, offset, labels, row_response)
    likelihood = responses[0].likelihood
    if len(responses) > 1 or not isinstance(likelihood, Plugin) or likelihood.width not in (width, None):
        raise ModelError(
            f"this model has {width} predictors in each row, so it needs one likelihood that takes them all: a "
            "GaussianMixture for its weights, or a GPObservation for a state with dim=."
        )
    numbers, owners, wide = pd.RangeIndex(1, width + 1, name="predictor"), dict(owners), []
    for term in terms:
        field = owners[term.field]
        if isinstance(field, Plugin) != (likelihood.width is None):
            raise ModelError(f"{term.name} is not implemented in this model, which has {width} predictors in a row.")
        if isinstance(field, Plugin):
            wide.append(replace(term, design=repeated(width, term.design[:, : term.design.shape[1] // width])))
            continue
        names = crossed(numbers, term.labels)
        if isinstance(field, Coefficients):
            names = pd.Index([f"{name}.{number}" for number, name in names])
            owners[FIXED] = Coefficients(
                list(names), *(np.tile(one, width) for one in (field.means, field.precisions, field.defaults))
            )
        elif term.name == term.field and isinstance(field, Component):
            owners[term.name] = Kronecker(field, UnitPrecision(Independent(Index(numbers))), "predictor")
        wide.append(replace(term, design=repeated(width, term.design), labels=names))
    return Model(owners, wide, responses, np.tile(offset, width), labels, row_response)


def prepare(model: Model, rows: int, memory: dict[str, Any]) -> None:
    """The components come first, since a likelihood may follow them."""
    for name, plugin in sorted(plugins(model).items(), key=lambda item: item[0] not in model.components):
        with about(f"f({name})" if name in model.components else f"family {name}"):
            plugin.memory = memory.setdefault(name, {})
            plugin.prepare(model, name, rows)
