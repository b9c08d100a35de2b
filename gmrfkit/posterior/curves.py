"""Draws of the unknown functions of a Gaussian-process state-space model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, unknown
from gmrfkit.latent.nodes import Line
from gmrfkit.model import Model
from gmrfkit.options import as_numbers
from gmrfkit.posterior.simulation import Simulation
from gmrfkit.processes.observation import GPObservation
from gmrfkit.processes.state import GPState


def functions(model: Model) -> dict[str, GPState | GPObservation]:
    return {name: owner for name, owner in model.owners.items() if isinstance(owner, GPState | GPObservation)}


def curve(simulation: Simulation, name: str, x: Any, t: Any, composite: bool) -> tuple[Array, pd.Index]:
    """Draws at each `x`, with their labels. A composite starts from x at time 0, and applies g up to time t."""
    model, known, rng = simulation.model, functions(simulation.model), np.random.default_rng(0)
    if name not in known:
        raise unknown("Gaussian process", name, known) if known else ModelError("this fit has no Gaussian process.")
    owner, dimension = known[name], len(known[name].process.origin) - known[name].process.time_varying
    points = as_numbers(x, "x")
    if not len(points) or not np.isfinite(points).all() or (dimension > 1 and np.shape(x)[-1:] != (dimension,)):
        raise ModelError("x must be finite numbers" + f", in {dimension} columns" * (dimension > 1) + ".")
    states, step = points.reshape(-1, dimension).T, _step(model, t)
    starts = [states] * len(simulation)
    if composite:
        key, dynamics = next(((key, one) for key, one in known.items() if isinstance(one, GPState)), ("", None))
        if dynamics is None or step < 1 or step != round(step):
            raise ModelError("a composite function needs a gp_state term, and one of its times as t.")
        times = np.arange(1.0, step + 1)
        starts = [
            dynamics.iterated(draw["theta"][model.slots[key]], draw[f"{key}.weights"], states, times, 0.0, rng)[-1]
            for draw in simulation.each
        ]
    if composite and isinstance(owner, GPState):
        values = np.array(starts)
    else:
        inputs = (owner.process.inputs(np.array(step), start) for start in starts)
        values = np.array(
            [owner.function(model, name, *pair, rng).T for pair in zip(simulation.each, inputs, strict=True)]
        )
    labels = pd.Index(points, name="x") if dimension == 1 else pd.RangeIndex(states.shape[1], name="point")
    parts = (
        pd.Index(owner.parts, name="part")
        if isinstance(owner, GPState)
        else pd.Index(simulation.columns, name="response")
    )
    return values.reshape(len(simulation), -1), pd.MultiIndex.from_product([parts, labels]) if len(parts) else labels


def _step(model: Model, t: Any) -> float:
    """A time in the user's own labels as the step, from 1, that the processes see. By default the last."""
    components = sorted(model.components.values(), key=lambda one: not isinstance(one, GPState))
    nodes = next((one.nodes for one in components if isinstance(one.nodes, Line) or isinstance(one, GPState)), None)
    if nodes is None:
        return 0.0
    if not isinstance(nodes, Line):
        return len(nodes) if t is None else 1.0 + nodes.locate(pd.Index([t]))[0]
    return 1.0 + float(nodes.positions[-1] if t is None else nodes.position_of(pd.Index([t]))[0])
