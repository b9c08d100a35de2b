"""What a sampled mixture says of each row's class."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.mixtures.likelihood import GaussianMixture
from gmrfkit.model import Model, Response
from gmrfkit.posterior.empirical import chunks, tabulate
from gmrfkit.posterior.simulation import Simulation


def mixture_of(model: Model) -> tuple[Response, GaussianMixture]:
    for response in model.responses:
        if isinstance(response.likelihood, GaussianMixture):
            return response, response.likelihood
    raise ModelError("this is for a fit with family=gk.GaussianMixture().")


def _by_draw_last_but_one(simulation: Simulation, rows: Array) -> Array:
    etas = simulation.predictors(rows)
    return etas if etas.ndim == 2 else etas.transpose(1, 0, 2)


def weights(simulation: Simulation) -> Array:
    """A table for each component in turn."""
    mixture, parts = mixture_of(simulation.model)[1], []
    for rows in chunks(simulation.model.rows, len(simulation)):
        shares = np.exp(mixture.log_weights(_by_draw_last_but_one(simulation, rows)))
        parts.append([tabulate(own, simulation.chains) for own in shares])
    return np.concatenate(np.concatenate(parts, axis=1))


def probabilities(simulation: Simulation) -> pd.DataFrame:
    """The mean over the draws of the class probabilities, which has less noise than a count of drawn classes."""
    model, (response, mixture) = simulation.model, mixture_of(simulation.model)
    means, log_precisions = simulation.own_thetas(response).reshape(len(simulation), -1, 2).T[..., None]
    y, found = np.full(model.rows, np.nan), np.empty((model.rows, mixture.k))
    y[response.rows] = response.data.y
    for rows in chunks(model.rows, len(simulation)):
        misfits = np.nan_to_num(log_precisions - np.exp(log_precisions) * (y[rows] - means) ** 2) / 2
        joint = mixture.log_weights(_by_draw_last_but_one(simulation, rows)) + misfits
        found[rows] = special.softmax(joint, axis=0).mean(axis=1).T
    return pd.DataFrame(found, model.row_labels, pd.RangeIndex(1, mixture.k + 1, name="component"))


def runs(chances: pd.Series, threshold: float, shortest: int) -> pd.DataFrame:
    edges = np.flatnonzero(np.diff(np.concatenate([[0], chances.to_numpy() > threshold, [0]]))).reshape(-1, 2)
    edges = edges[edges[:, 1] - edges[:, 0] >= shortest]
    columns: dict[str, Any] = {"first": list(chances.index[edges[:, 0]]), "last": list(chances.index[edges[:, 1] - 1])}
    means = np.array([chances.iloc[begin:end].mean() for begin, end in edges], dtype=float)
    return pd.DataFrame(columns | {"length": edges[:, 1] - edges[:, 0], "probability": means})
