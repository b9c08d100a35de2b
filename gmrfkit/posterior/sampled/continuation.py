"""Carrying draws over to a model with more nodes, which come from their prior given those that the fit had."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.latent.component import Component
from gmrfkit.latent.precision import identity
from gmrfkit.likelihoods.continuous import Gaussian
from gmrfkit.likelihoods.likelihood import Observations
from gmrfkit.model.blocks import Random
from gmrfkit.model.identification import identify
from gmrfkit.model.model import Model, Response, Term
from gmrfkit.model.plugins import Plugin
from gmrfkit.model.system import System
from gmrfkit.posterior.sampled.simulation import Simulation
from gmrfkit.runtime.memory import require_memory

_FIRMNESS = 1e8  # how much harder than by their prior the known values are held


def continued_fields(old: Simulation, model: Model, rng: Random) -> Array:
    """x for the larger `model`, in each draw."""
    require_memory(8.0 * len(old) * model.size, f"{len(old):,} draws of {model.size:,} nodes", "Take fewer new rows")
    fields = np.empty((len(old), model.size))
    for name, component in model.components.items():
        known, thetas = old.fields[:, old.model.nodes[name]], old.thetas[:, model.slots[name]]
        was, now = (one.term(name).labels for one in (old.model, model))
        if component.size == known.shape[1] and was.equals(now):
            fields[:, model.nodes[name]] = known
        elif isinstance(component, Plugin):
            each = zip(old.each, thetas, known, strict=True)
            fields[:, model.nodes[name]] = [component.continued(name, *draw, rng) for draw in each]
        else:
            if (places := now.get_indexer(was)).min() < 0:
                raise ModelError(f"f({name}) loses some of its nodes with the new rows. Fit all the rows anew.")
            draw = _conditional(name, component, _readout(component)[places])
            values = (_readout(old.model.components[name]) @ known.T).T
            for own in _alike(thetas):
                fields[own, model.nodes[name]] = draw(thetas[own[0]], values[own], rng)
    return fields


def _alike(thetas: Array) -> list[list[int]]:
    """The draws that share their theta, and so a factor."""
    found: dict[bytes, list[int]] = {}
    for number, theta in enumerate(thetas):
        found.setdefault(theta.tobytes(), []).append(number)
    return list(found.values())


def _readout(component: Component) -> Sparse:
    return identity(component.size) if component.readout is None else component.readout


def _conditional(name: str, component: Component, seen: Sparse) -> Callable[[Array, Array, Random], Array]:
    """Draws of the field given `seen` times it. That is taken as an observation with next to no noise, which works in
    whatever basis the component keeps its nodes.
    """
    count = seen.shape[0]
    labels, zeros, likelihood = pd.RangeIndex(count), np.zeros(count), Gaussian()
    response = Response("known", likelihood, np.arange(count), Observations(zeros, zeros + 1, labels))
    model = Model({name: component}, [Term(name, name, seen, labels)], [response], zeros, labels, zeros.astype(int))
    system = System(model, identify(model, quiet=True))
    is_known = (np.arange(model.height) < count) * 1.0

    def draw(theta: Array, values: Array, rng: Random) -> Array:
        coefficients, design = model.coefficients(theta), system.design(theta)
        firmness = _FIRMNESS * system.scatter.transposed_times(coefficients).max()
        factor = system.factor(coefficients, design, firmness * is_known)
        pull, found = model.precision.linear_term(coefficients), []
        for row in values:
            sides = design.transposed_times(firmness * np.pad(row, (0, model.height - count))) + pull
            found.append(factor.solve(sides, system.subspace.target) + factor.draw(rng.standard_normal(model.size)))
        return np.array(found)

    return draw
