"""The pictures that only a sampled fit has."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gmrfkit.errors import unknown
from gmrfkit.mixtures.likelihood import GaussianMixture
from gmrfkit.model import FIXED
from gmrfkit.posterior.classes import mixture_of
from gmrfkit.posterior.curves import functions
from gmrfkit.posterior.plots import Panels
from gmrfkit.posterior.simulation import Simulation
from gmrfkit.processes.state import GPState

_MOST_TRACES = 24


def panels(fit: Any, simulation: Simulation, part: str | None) -> Panels:
    model, traced = simulation.model, {name: column.to_numpy() for name, column in simulation.hyperparameters().items()}
    for term in model.terms:
        if term.name == FIXED:
            traced = dict(zip(term.labels, simulation.term(term, slice(_MOST_TRACES)).T, strict=False)) | traced
    found: Panels = {
        f"trace:{name}": partial(_trace, name, values.reshape(simulation.chains, -1)) for name, values in traced.items()
    }
    if any(isinstance(one.likelihood, GaussianMixture) for one in model.responses):
        found["classes"] = partial(_classes, fit)
    known = functions(model)
    for kind in ("curve", "composite")[: 1 + any(isinstance(one, GPState) for one in known.values())]:
        found |= {f"{kind}:{name}": partial(_function, fit, simulation, kind, name, part) for name in known}
    return found


def _trace(name: str, chains: np.ndarray, ax: Any) -> None:
    ax.plot(chains.T, linewidth=0.4, alpha=0.8)
    ax.set(xlabel="draw", ylabel=name, yscale="log" if 0 < 30 * chains.min() < chains.max() else "linear")


def _classes(fit: Any, ax: Any) -> None:
    """The observations in the colour of their likeliest class, over the components' means."""
    response, mixture = mixture_of(fit._model)
    likeliest = fit.classes().to_numpy()[response.rows].argmax(axis=1)
    for j in range(mixture.k):
        ax.plot(response.rows[likeliest == j], response.data.y[likeliest == j], ".", color=f"C{j}", markersize=4)
        mean = np.median(fit._simulation.own_thetas(response)[:, 2 * j])
        ax.axhline(mean, color=f"C{j}", linewidth=0.8, label=f"component {j + 1}")
    ax.legend(frameon=False, fontsize="small", ncols=min(mixture.k, 3), loc="lower center", bbox_to_anchor=(0.5, 1))
    ax.set(xlabel="row", ylabel="response")


def _function(fit: Any, simulation: Simulation, kind: str, name: str, part: str | None, ax: Any) -> None:
    """Over the range of one state, with any others at their means. `part` chooses the output, and so that state."""
    model, owner = simulation.model, functions(simulation.model)[name]
    parts = list(owner.parts if isinstance(owner, GPState) else simulation.columns)
    if parts and part is not None and part not in parts:
        raise unknown(f"part of {name}", part, parts)
    number = parts.index(part) if part in parts else 0
    few = simulation.thinned()
    states = few.term(model.term(name)) if isinstance(owner, GPState) else few.predictors(np.arange(model.rows))
    states = states.reshape(len(few), model.width, -1)
    along, points = number % model.width, np.tile(states.mean(axis=(0, 2)), (60, 1))
    low, high = np.quantile(states[:, along], [0.002, 0.998])
    points[:, along] = np.linspace(low, high, 60)
    table = getattr(fit, kind)(name, points if model.width > 1 else points[:, 0]).iloc[60 * number : 60 * (number + 1)]
    ax.fill_between(points[:, along], table["q0.025"], table["q0.975"], alpha=0.25, linewidth=0)
    ax.plot(points[:, along], table["mean"])
    letter = ("g" if isinstance(owner, GPState) else "f") + "*" * (kind == "composite")
    timed = ", at the last time" * (owner.process.time_varying or kind == "composite")
    state = "initial state" if kind == "composite" else "state"
    ax.set(
        xlabel=f"{state} {along + 1}" if model.width > 1 else state,
        ylabel=letter + (f", {parts[number]}" if parts else "") + timed,
    )
