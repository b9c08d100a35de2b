"""Langevin moves of the components together with the weights' broad shape, with the classes summed out.

Components that overlap trade their means and widths against their weights along a narrow ridge. The proposal is a
step of Fisher scoring plus noise, with the outer product of the observations' scores as the metric: the simplified
manifold Langevin algorithm of Girolami and Calderhead (2011). It follows the ridge, and needs no tuning.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gmrfkit.arrays import Array
from gmrfkit.mixtures.collapsed import Collapsed, chances, link_slope, multiplied, separation
from gmrfkit.model.blocks import Block, Random, State, free_slots
from gmrfkit.model.model import FIXED
from gmrfkit.model.system import Setting, System
from gmrfkit.runtime.jit import kernel
from gmrfkit.sampling.adaptation import chance

_PROPOSALS = 3
_APART = 3.3  # sds. Beyond it the classes are nearly known, and `Allocation` does as well for far less
_MOST_COEFFICIENTS, _WAVES = 12, 3
_STEPS = 0.4, 1.3  # the range of their sizes, in the metric's sds


class Point(NamedTuple):
    """`place` holds the free parameters of the components, and then the way gone in each direction of the field."""

    place: Array
    log_density: float
    root: Array  # R, of the metric R'R
    drift: Array  # the gradient, times inv(R')

    def log_proposal(self, to: Point, step: float) -> float:
        noise = self.root @ (to.place - self.place) / step - step / 2 * self.drift
        return float(np.log(self.root.diagonal()).sum() - noise @ noise / 2)


class Langevin(Block):
    def __init__(self, collapsed: Collapsed, system: System) -> None:
        model, self._collapsed, self._likelihood = collapsed.model, collapsed, collapsed.response.likelihood
        self.slots = free_slots(model, collapsed.response.name)
        self._directions = directions = _directions(collapsed, system)
        self._effects = np.array([collapsed.effect(one) for one in directions])
        pulls = [model.precision.pulls(model.precision.operator @ one) @ directions.T for one in directions]
        self._stiffness = np.stack(pulls, axis=-1)  # D'QD for each of the precision's coefficients
        own, hypers = np.array(self.slots, int) - collapsed.own.start, [model.hypers[slot] for slot in self.slots]
        self._used = np.concatenate([own, len(self._likelihood.hypers) + np.arange(len(directions))])
        self._limits = np.array([hyper.scale.farthest for hyper in hypers])
        self._priors = [hyper.prior for hyper in hypers]
        # No step is far longer than these, where neither the data nor the prior bend the density.
        self._units = np.where(own % 2, 2.0, collapsed.response.data.y.std()).tolist()
        self._ridge = np.diag([*(unit**-2 for unit in self._units), *(1e-3 * (self._effects**2).mean(axis=(1, 2)))])

    def update(self, state: State, rng: Random) -> None:
        collapsed, model, count, theta = self._collapsed, self._collapsed.model, len(self.slots), state.theta.copy()
        if separation(theta[collapsed.own]) >= _APART:
            return
        coefficients, predictors = model.coefficients(theta), collapsed.predictors(state)
        force = self._directions @ model.precision.stretch(coefficients, state.x).force
        stiffness, least = self._stiffness.T @ coefficients, self._ridge.copy()
        least[count:, count:] += stiffness

        def point(place: Array) -> Point | None:
            theta[self.slots], ways = place[:count], place[count:]
            own, pull = theta[collapsed.own], force - stiffness @ ways
            if not (np.abs(place[:count]) <= self._limits).all() or not 0 < separation(own) < _APART:
                return None
            (densities, total), scores = (
                collapsed.densities(theta),
                np.empty((len(own) + len(ways), predictors.shape[1])),
            )
            y = collapsed.response.data.y
            total += _fill_scores(collapsed.link, y, own, densities, predictors, self._effects, ways, scores)
            scores = scores[self._used]
            gradient, metric = scores.sum(axis=1), scores @ scores.T + least
            gradient[count:] += pull
            for j, (prior, value, unit) in enumerate(zip(self._priors, place.tolist(), self._units, strict=False)):
                gap = 1e-3 * unit  # a prior may be the user's own function, so it gets differences
                below, height, above = prior(value - gap), prior(value), prior(value + gap)
                total += height
                if math.isfinite(below + above):
                    gradient[j] += (above - below) / (2 * gap)
                    metric[j, j] += max(2 * height - above - below, 0.0) / gap**2
            root, failed = lapack.dpotrf(metric)
            if failed or not math.isfinite(total):
                return None
            return Point(
                place, total + float(ways @ (force + pull)) / 2, root, lapack.dtrtrs(root, gradient, trans=1)[0]
            )

        if (here := point(np.concatenate([theta[self.slots], np.zeros(len(force))]))) is None:
            return
        for _ in range(_PROPOSALS):
            step = rng.uniform(*_STEPS)
            white = step * (step / 2 * here.drift + rng.standard_normal(len(here.place)))
            if (there := point(here.place + lapack.dtrtrs(here.root, white)[0])) is not None:
                back, forth = there.log_proposal(here, step), here.log_proposal(there, step)
                if rng.random() < chance(there.log_density - here.log_density + back - forth):
                    here = there
        theta[self.slots] = here.place[:count]
        state.theta = theta
        collapsed.place(state, state.x + here.place[count:] @ self._directions)


def _directions(collapsed: Collapsed, system: System) -> Array:
    """The first coefficients; and for each predictor the smoothest fields that add a level, a tilt and a bend to it."""
    model, rows = collapsed.model, len(collapsed.response.rows)
    nodes = np.arange(model.size)[model.nodes.get(FIXED, slice(0))]
    found = [(np.arange(model.size) == node) * 1.0 for node in nodes[:_MOST_COEFFICIENTS]]
    if len(nodes) < model.size:
        weights = np.bincount(model.observed, minlength=model.height) * 1e3
        factor = Setting(system, np.zeros(len(model.free))).factor(weights)
        waves = np.cos(np.pi * np.outer(np.arange(_WAVES), np.arange(rows) + 0.5) / rows)
        found += [
            factor.solve(1e3 * collapsed.design.transposed_times(one)) for one in np.kron(np.eye(model.width), waves)
        ]
    # Those that do next to nothing beyond what earlier ones do, such as a level beside an intercept, are left out.
    effects = np.array([collapsed.design @ one for one in found]).T
    news = np.abs(np.diagonal(np.linalg.qr(effects, "r")))
    return np.array(found)[
        np.union1d([0], np.flatnonzero(news > 0.01 * np.linalg.norm(effects[:, : len(news)], axis=0)))
    ]


@kernel
def _fill_scores(
    link: int, y: Array, theta: Array, densities: Array, predictors: Array, effects: Array, ways: Array, scores: Array
) -> float:
    """The log likelihood as `Collapsed` gives it. `scores` get each observation's gradient, in theta and in `ways`."""
    width, precisions, total, product = len(predictors), np.exp(theta[1::2]), 0.0, 1.0
    aboves, withins, slopes = np.empty(width), np.ones(width + 1), np.empty(width)
    for i in range(len(y)):
        density = densities[width, i]
        for j in range(width - 1, -1, -1):
            eta = predictors[j, i]
            for d in range(len(ways)):
                eta += ways[d] * effects[d, j, i]
            above, within = chances(link, eta)
            aboves[j], withins[j] = above, within
            slopes[j] = link_slope(link, eta, above, within) * (density - densities[j, i])
            density = within * densities[j, i] + above * density
        total, product = multiplied(total, product, density)
        for d in range(len(ways)):
            scores[len(theta) + d, i] = 0.0
        reached = 1 / (density + 1e-300)
        for j in range(width + 1):
            share, gap = reached * withins[j] * densities[j, i], y[i] - theta[2 * j]
            scores[2 * j, i] = share * precisions[j] * gap
            scores[2 * j + 1, i] = (share - scores[2 * j, i] * gap) / 2
            if j < width:
                for d in range(len(ways)):
                    scores[len(theta) + d, i] += reached * slopes[j] * effects[d, j, i]
                reached *= aboves[j]
    return total + math.log(product)
