"""Evaluating the hyperparameters' posterior at the points that the search and the integration ask for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.conditional import Conditional, Point, approximate
from gmrfkit.laplace.corrections import corrected_mean
from gmrfkit.laplace.mode import LOOSE
from gmrfkit.progress import Progress
from gmrfkit.system import System
from gmrfkit.workers import spread

_FARTHEST = 300.0  # for a hyperparameter on a log or logit scale: beyond this, squares of it overflow


@dataclass(frozen=True)
class Node:
    """An integration point: the means and standard deviations there of x and then of the rows of A."""

    theta: Array
    log_density: float
    gradient: Array
    mean: Array
    sd: Array
    curvature: Array  # of each row, as the factor had it; empty if the likelihoods are Gaussian


def summarise(conditional: Conditional) -> Node:
    point, mean = conditional.point, corrected_mean(conditional)
    means = np.concatenate([mean, conditional.setting.predictor(mean)])
    sds = np.sqrt(np.concatenate([conditional.node_variances, conditional.row_variances]))
    curvature = np.empty(0) if conditional.setting.system.is_quadratic else conditional.mode.curvature
    return Node(point.theta, point.log_density, point.gradient, means, sds, curvature)


class Explorer:
    """Where the approximation cannot be computed, the result is None.

    Each point starts from one that the caller names, so that the order of the work cannot change a number.
    """

    def __init__(self, system: System, progress: Progress) -> None:
        self.system, self.progress = system, progress
        self.evaluations: list[Array] = []  # a list, since threads can append to it safely
        model = system.model
        self._bounded = np.array([model.hypers[slot].scale.low > -np.inf for slot in model.free], dtype=bool)

    def conditional(self, theta: Array, near: Point | None, tolerance: float = LOOSE) -> Conditional | None:
        self.evaluations.append(theta)
        self.progress.step()
        if np.abs(theta[self._bounded]).max(initial=0) > _FARTHEST:
            return None
        for start in [near, None] if near is not None and not self.system.is_quadratic else [near]:
            try:
                return approximate(self.system, theta, start, tolerance)
            except ArithmeticError:
                continue
        return None

    def point(self, theta: Array, near: Point | None, tolerance: float = LOOSE) -> Point | None:
        found = self.conditional(theta, near, tolerance)
        return None if found is None else found.point

    def points(self, thetas: Array, near: Point, tolerance: float = LOOSE) -> list[Point | None]:
        return spread(lambda theta: self.point(theta, near, tolerance), thetas, self.system.threads)

    def nodes(self, thetas: Array, near: Point) -> list[Node | None]:
        def visit(theta: Array) -> Node | None:
            found = self.conditional(theta, near)
            return None if found is None else summarise(found)

        return spread(visit, thetas, self.system.threads)

    def stepping_stones(self, requests: Sequence[tuple[Array, Point]]) -> list[tuple[Node, Point] | None]:
        """Nodes, each with the point from which its neighbours can start."""

        def visit(request: tuple[Array, Point]) -> tuple[Node, Point] | None:
            found = self.conditional(*request)
            return None if found is None else (summarise(found), found.point)

        return spread(visit, requests, self.system.threads)
