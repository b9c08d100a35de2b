"""Handing draws to ArviZ."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.posterior import Posterior

CHAINS = 4  # the draws are independent; they are dealt into chains because ArviZ's diagnostics expect several


def to_arviz(posterior: Posterior, draws: Draws) -> Any:
    try:
        import arviz
    except ImportError:
        raise ModelError('to_arviz needs ArviZ. Install the extra "arviz" of gmrfkit.') from None

    def chained(values: pd.DataFrame | pd.Series) -> Any:
        return values.to_numpy().reshape(CHAINS, -1, *values.shape[1:])

    model = posterior.model
    observed = np.flatnonzero(draws.log_likelihood.iloc[0].notna())
    y = np.full(model.rows, np.nan)
    for response in model.real_responses:
        y[response.rows] = response.data.y
    if all(response.likelihood.is_discrete for response in model.real_responses):
        y, predicted = y[observed].astype(np.int64), draws.response.iloc[:, observed].astype(np.int64)
    else:
        y, predicted = y[observed], draws.response.iloc[:, observed]
    variables = {str(name): chained(column) for table in (draws.fixed, draws.hyper) for name, column in table.items()}
    coords, dims = {"row": _flat(model.row_labels[observed])}, {"y": ["row"]}
    for term, table in draws.random.items():
        name = f"f({term})" if term in (*variables, "y", "row", "chain", "draw") else term
        variables[name], dims[name], coords[f"{name}_node"] = chained(table), [f"{name}_node"], _flat(table.columns)
    groups = {
        "posterior": variables,
        "posterior_predictive": {"y": chained(predicted)},
        "log_likelihood": {"y": chained(draws.log_likelihood.iloc[:, observed])},
        "observed_data": {"y": y},
    }
    build: Any = arviz.from_dict
    return (
        build(**groups, coords=coords, dims=dims)
        if arviz.__version__.startswith("0.")
        else build(groups, coords=coords, dims=dims)
    )


def _flat(labels: pd.Index) -> Any:
    """Coordinates have to be distinct, and of one level."""
    if not labels.is_unique:
        return np.arange(len(labels))
    if labels.nlevels > 1:
        return [", ".join(map(str, label)) for label in labels]
    return labels.to_numpy() if labels.dtype.kind in "if" else list(map(str, labels))
