"""The chains of a sampled fit, draw by draw."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gmrfkit.model.model import FIXED
from gmrfkit.model.plugins import Panels
from gmrfkit.posterior.sampled.simulation import Simulation

_MOST_TRACES = 24


def panels(simulation: Simulation) -> Panels:
    model, traced = simulation.model, {name: column.to_numpy() for name, column in simulation.hyperparameters().items()}
    traced |= {name: column.to_numpy() for name, column in list(simulation.parameters.items())[:_MOST_TRACES]}
    for term in model.terms:
        if term.name == FIXED:
            traced = dict(zip(term.labels, simulation.term(term, slice(_MOST_TRACES)).T, strict=False)) | traced
    return {
        f"trace:{name}": partial(_trace, name, values.reshape(simulation.chains, -1)) for name, values in traced.items()
    }


def _trace(name: str, chains: np.ndarray, ax: Any) -> None:
    ax.plot(chains.T, linewidth=0.4, alpha=0.8)
    ax.set(xlabel="draw", ylabel=name, yscale="log" if 0 < 30 * chains.min() < chains.max() else "linear")
