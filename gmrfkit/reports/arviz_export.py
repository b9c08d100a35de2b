"""Handing draws to ArviZ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError
from gmrfkit.model.model import Model
from gmrfkit.posterior.draws import Draws


def to_arviz(model: Model, draws: Draws, chains: int) -> Any:
    try:
        import arviz
    except ImportError:
        raise ModelError('to_arviz needs ArviZ. Install the extra "arviz" of gmrfkit.') from None

    def chained(values: pd.DataFrame | pd.Series) -> Any:
        return values.to_numpy().reshape(chains, -1, *values.shape[1:])

    observed = np.flatnonzero(draws.log_likelihood.iloc[0].notna())
    columns = model.responses[0].columns
    y = np.full((len(columns) or 1, model.rows), np.nan)
    for response in model.real_responses:
        y[:, response.whole.rows] = response.whole.data.y
    y, predicted = y[:, observed], chained(draws.response)
    predicted = predicted.reshape(chains, -1, len(y), model.rows)[..., observed]
    if all(response.likelihood.is_discrete for response in model.real_responses) and not (y % 1).any():
        y, predicted = y.astype(np.int64), predicted.astype(np.int64)
    y, predicted = (y.T, np.swapaxes(predicted, 2, 3)) if columns else (y[0], predicted[:, :, 0])
    coords, dims = {"row": _flat(model.row_labels[observed])}, {"y": ["row"]}
    if columns:  # a row's columns have one log likelihood between them
        coords["response"], dims["y"], dims["rows"] = list(columns), ["row", "response"], ["row"]
    variables, names = {}, dict[str, str]()  # under stand-ins at first, since `dims` serves all the groups
    for kind, table in (("fixed", draws.fixed), ("hyper", draws.hyper), ("parameter", draws.parameters)):
        for name, column in table.items():
            variables[key := f"_{len(names)}"] = chained(column)
            names[key] = _free_name(str(name), kind, ("chain", "draw", *names.values()))
    for term, table in draws.random.items():
        variables[key := f"_{len(names)}"] = chained(table)
        names[key] = _free_name(term, "f", ("y", "row", "chain", "draw", *names.values()))
        names[f"{key}_node"] = _free_name(f"{names[key]}_node", "node", list(names.values()))
        dims[key], coords[f"{key}_node"] = [f"{key}_node"], _flat(table.columns)
    groups = {
        "posterior": variables,
        "posterior_predictive": {"y": predicted},
        "log_likelihood": {"rows" if columns else "y": chained(draws.log_likelihood.iloc[:, observed])},
        "observed_data": {"y": y},
    }
    build: Any = arviz.from_dict
    if arviz.__version__.startswith("0."):
        result = build(**groups, coords=coords, dims=dims)
        result.posterior = result.posterior.rename(names)
    else:
        result = build(groups, coords=coords, dims=dims)
        result["posterior"] = result["posterior"].to_dataset().rename(names)
    return result


def _free_name(name: str, kind: str, taken: Sequence[str]) -> str:
    """netCDF takes a slash for a path, so it becomes the division slash, which looks the same."""
    name = name.replace("/", "\N{DIVISION SLASH}")
    while name in taken:
        name = f"{kind}({name})"
    return name


def _flat(labels: pd.Index) -> Any:
    """Coordinates have to be distinct, and of one level."""
    if not labels.is_unique:
        return np.arange(len(labels))
    if labels.nlevels > 1:
        return [", ".join(map(str, label)) for label in labels]
    return labels.to_numpy() if labels.dtype.kind in "if" else list(map(str, labels))
