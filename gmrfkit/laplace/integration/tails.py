"""Long tails of log precisions: finding those that a design has missed, and going on where a term has vanished."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.laplace.integration.design import Integration, log_total, normalised
from gmrfkit.laplace.search.bfgs import Peak
from gmrfkit.laplace.search.conditional import Point
from gmrfkit.laplace.search.explorer import Explorer
from gmrfkit.model.model import Model

_LEAST_SD = 0.45  # a log precision that is known better than this is too far from a variance of 0
_REACH = 3.5  # sds
_NOTABLE = 0.005  # of the mass
_FLAT = 0.1  # the likelihood's slope in a log precision, below which its term has vanished


def missed_tails(explorer: Explorer, peak: Peak, integration: Integration) -> list[int]:
    """The free hyperparameters that have much more mass towards a variance of 0 than the `integration` gives them.

    The others may make up for it there, so that no straight probe from the mode finds it. A gamma prior ends such a
    tail, and makes a second mode of it instead.
    """
    model, covariance = explorer.system.model, peak.covariance
    hypers, sds = [model.hypers[slot] for slot in model.free], np.sqrt(covariance.diagonal())
    chosen = [j for j, one in enumerate(hypers) if one.is_precision and one.prior.name != "loggamma"]
    weights, missed = normalised(integration.log_weights), []
    for j in (j for j in chosen if sds[j] > _LEAST_SD):
        regression = covariance[j] / covariance[j, j]
        theta = peak.point.theta + regression * min(_REACH * sds[j], 1.5)
        theta[j] = peak.point.theta[j] + _REACH * sds[j]
        covered = float(weights[integration.cloud[:, j] > theta[j]].sum())
        if covered > 0.05 or (point := explorer.point(theta, peak.point)) is None:
            continue
        step = (covariance - np.outer(regression, covariance[j])) @ point.gradient
        if point.log_density + step @ point.gradient / 2 < peak.point.log_density - 7:
            continue
        point = explorer.point(theta + step / max(1.0, float(np.abs(step).max())), point) or point
        height = math.exp(min(point.log_density - peak.point.log_density, 0)) / (sds[j] * math.sqrt(2 * math.pi))
        if height / max(-point.gradient[j], 0.5) > max(_NOTABLE, 1.5 * covered):
            missed.append(j)
    return missed


def blended(parts: dict[int, Integration], peak: Peak) -> Integration:
    """Walks along several hyperparameters as one. Each counts where its own is furthest out in its tail."""
    along, sds = list(parts), np.sqrt(peak.covariance.diagonal())

    def log_shares(thetas: Array) -> Array:
        reach = ((thetas - peak.point.theta) / sds)[:, along]
        return special.log_softmax(2 * np.maximum(reach, 1), axis=1)

    log_weights = [part.log_weights + log_shares(part.cloud)[:, k] for k, part in enumerate(parts.values())]
    weights = [
        part.weights * np.exp(log_shares(np.array([node.theta for node in part.nodes]))[:, k])
        for k, part in enumerate(parts.values())
    ]
    masses = normalised(np.array([log_total(own) for own in log_weights]))
    return Integration(
        "sliced",
        [node for part in parts.values() for node in part.nodes],
        np.concatenate([mass * own / own.sum() for mass, own in zip(masses, weights, strict=True)]).clip(min=1e-12),
        np.vstack([part.cloud for part in parts.values()]),
        np.concatenate(log_weights),
        max(part.warning for part in parts.values()),
    )


def beyond_rounding(model: Model, peak: Peak, last: Point, theta: Array) -> Point | None:
    """The density at a `theta` that cannot be computed, if that is for a precision whose term had vanished at `last`.

    The likelihood no longer depends on such a precision, so its prior alone continues the tail.
    """
    here, there = model.expand(last.theta), model.expand(theta)
    slopes = np.array([model.log_prior_derivative(here, slot) for slot in model.free])
    gone = np.array([model.hypers[slot].is_precision for slot in model.free])
    gone &= (np.abs(last.gradient - slopes) < _FLAT) & (last.theta > peak.point.theta + 1)
    if not gone.any():
        return None
    move, moved = np.where(gone, 0, theta - last.theta), model.expand(np.where(gone, theta, last.theta))
    gradient = np.array([model.log_prior_derivative(there, slot) for slot in model.free])
    gradient[~gone] = (last.gradient - np.linalg.solve(peak.covariance, move))[~gone]
    change = model.log_prior(moved) - model.log_prior(here) + move @ (last.gradient + gradient) / 2
    return replace(last, theta=theta, log_density=last.log_density + float(change), gradient=gradient)
