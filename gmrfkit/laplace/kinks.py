"""A prior with a kink, at which the mode often lies and has no curvature to measure.

The search and the integration get it rounded off, and their weights are then put right.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.integration.design import Integration, normalised
from gmrfkit.model.model import Model


def rounded(model: Model) -> Model:
    """The model, in which each log density that has a `rounded()` is replaced by that."""
    slots = [slot for slot in model.free if hasattr(model.hypers[slot].prior.log_density, "rounded")]
    if not slots:
        return model
    smooth = copy.copy(model)
    smooth.hypers, smooth.owners = list(model.hypers), dict(model.owners)
    for slot in slots:
        prior, name = model.hypers[slot].prior, model.hyper_owners[slot]
        density = prior.log_density.rounded()
        smooth.hypers[slot] = replace(model.hypers[slot], prior=replace(prior, log_density=density))
        smooth.owners[name] = copy.copy(model.owners[name])
        smooth.owners[name].adopt(smooth.hypers[model.slots[name]])
    return smooth


def sharpened(model: Model, integration: Integration) -> Integration:
    """Weighted by what the `rounded` model's priors lack of the true ones."""
    priors = [model.hypers[slot].prior.log_density for slot in model.free]
    if not (lacking := {j: prior.lack for j, prior in enumerate(priors) if hasattr(prior, "lack")}):
        return integration

    def gains(thetas: Array) -> Array:
        return np.sum([lack(thetas[:, j]) for j, lack in lacking.items()], axis=0)

    weights = integration.weights * normalised(gains(np.array([node.theta for node in integration.nodes])))
    log_weights = integration.log_weights + gains(integration.cloud)
    return replace(integration, weights=weights / weights.sum(), log_weights=log_weights)
