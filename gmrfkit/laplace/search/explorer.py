"""Evaluating the hyperparameters' posterior at the points that the search and the integration ask for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.corrections import corrected_mean
from gmrfkit.laplace.propagation.fixed_point import propagate
from gmrfkit.laplace.search.conditional import Conditional, Point, approximate
from gmrfkit.laplace.search.newton import LOOSE, TIGHT
from gmrfkit.model.system import System
from gmrfkit.runtime.executors import Remote
from gmrfkit.runtime.progress import Progress
from gmrfkit.runtime.threads import heed_interrupt, spread


@dataclass(frozen=True)
class Node:
    """An integration point: the means and standard deviations there of x and then of the rows of A."""

    theta: Array
    log_density: float
    gradient: Array
    mean: Array
    sd: Array
    curvature: Array  # of each row, as the factor had it; empty if the likelihoods are Gaussian
    slope: Array  # of each row's site at its mean; empty unless the approximation is corrected


def summarise(conditional: Conditional) -> Node:
    point = conditional.point
    mean, slope = (point.mode, point.sites.slope) if point.sites else (corrected_mean(conditional), np.empty(0))
    means = np.concatenate([mean, conditional.setting.predictor(mean)])
    variances = np.concatenate([conditional.node_variances, conditional.row_variances])
    curvature = np.empty(0) if conditional.setting.system.is_quadratic else conditional.mode.curvature
    sds = np.sqrt(variances, out=variances)
    return Node(point.theta, point.log_density, point.gradient, means, sds, curvature, slope)


def conditional_at(system: System, theta: Array, near: Point | None, tolerance: float = TIGHT) -> Conditional:
    """Corrected, if `near` is. Raises an `ArithmeticError` where it cannot be computed."""
    return (
        propagate(system, theta, near, tolerance)
        if near and near.sites
        else approximate(system, theta, near, tolerance)
    )


def _evaluate(system: System, theta: Array, near: Point | None, tolerance: float) -> Conditional | None:
    model = system.model
    if any(
        abs(value) > model.hypers[slot].scale.farthest for slot, value in zip(model.free, theta.tolist(), strict=True)
    ):
        return None
    for start in [near, None] if near and not near.sites and not system.is_quadratic else [near]:
        try:
            return conditional_at(system, theta, start, tolerance)
        except ArithmeticError:
            continue
    return None


def _point(system: System, theta: Array, near: Point | None, tolerance: float) -> Point | None:
    found = _evaluate(system, theta, near, tolerance)
    return None if found is None else found.point


def _node(system: System, theta: Array, near: Point) -> Node | None:
    found = _evaluate(system, theta, near, LOOSE)
    return None if found is None else summarise(found)


def _stepping_stone(system: System, theta: Array, near: Point) -> tuple[Node, Point] | None:
    found = _evaluate(system, theta, near, LOOSE)
    return None if found is None else (summarise(found), found.point)


class Explorer:
    """Where the approximation cannot be computed, the result is None.

    Each point starts from one that the caller names, so that neither the order of the work nor its place can change
    a number. `remote` holds the system, and takes all batches of points if it is given.
    """

    def __init__(self, system: System, progress: Progress, remote: Remote | None = None) -> None:
        self.system, self.progress, self._remote = system, progress, remote
        self.evaluations: list[Array] = []  # a list, since threads can append to it safely

    def conditional(self, theta: Array, near: Point | None, tolerance: float = LOOSE) -> Conditional | None:
        return self._here(_evaluate, (theta, near, tolerance))

    def point(self, theta: Array, near: Point | None, tolerance: float = LOOSE) -> Point | None:
        return self._here(_point, (theta, near, tolerance))

    def points(self, thetas: Array, near: Point, tolerance: float) -> list[Point | None]:
        return self._each(_point, [(theta, near, tolerance) for theta in thetas])

    def nodes(self, thetas: Array, near: Point) -> list[Node | None]:
        return self._each(_node, [(theta, near) for theta in thetas])

    def stepping_stones(self, requests: Sequence[tuple[Array, Point]]) -> list[tuple[Node, Point] | None]:
        """Nodes, each with the point from which its neighbours can start."""
        return self._each(_stepping_stone, requests)

    def _here(self, visit: Callable[..., Any], call: Sequence[Any]) -> Any:
        self.evaluations.append(call[0])
        heed_interrupt()
        found = visit(self.system, *call)
        self.progress.step()
        return found

    def _each(self, visit: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> list[Any]:
        if self._remote is None:
            size = self.system.at_once if self.system.at_once < self.system.threads else max(len(calls), 1)
            batches = [calls[first : first + size] for first in range(0, len(calls), size)]
            return [one for batch in batches for one in spread(partial(self._here, visit), batch, self.system.threads)]
        self.evaluations += [call[0] for call in calls]
        found = self._remote.map(visit, calls)
        self.progress.step(len(calls))
        return found
