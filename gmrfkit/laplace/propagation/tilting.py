"""A Gaussian tilted by a likelihood over its site: the mass, the mean, the variance and the third cumulant."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.links import Link
from gmrfkit.linalg.elementary import exponential, logarithm
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.runtime.jit import kernel


class Rule(NamedTuple):
    """Points and log weights for integrals against a standard normal."""

    nodes: Array
    log_weights: Array


class Moments(NamedTuple):
    """In units of the Gaussian's standard deviation, and from its mean."""

    log_mass: Array
    mean: Array
    variance: Array
    third: Array

    @property
    def added_precision(self) -> Array:
        return 1 / self.variance - 1


def rule_for(link: Link, widest: float) -> Rule:
    """For predictors whose variance is at most `widest`. Only a bent link fixes their scale."""
    if link.name == "identity":
        return _stretched(25)
    return _hermite(7) if widest < 0.1 else _hermite(11) if widest < 0.7 else _stretched(17 if widest < 5 else 31)


@cache
def _hermite(count: int) -> Rule:
    nodes, weights = gauss_hermite(count)
    return Rule(nodes, np.log(weights))


@cache
def _stretched(count: int) -> Rule:
    """The trapezoidal rule under a sinh: fine where a likelihood has its edge, and far-reaching for its long tail."""
    even = np.linspace(-1.7, 1.7, count)
    nodes = 3 * np.sinh(even)
    weights = np.cosh(even) * np.exp(-(nodes**2) / 2)
    weights /= weights.sum()
    return Rule(nodes / np.sqrt(weights @ nodes**2), np.log(weights))


def over_site(values: Array, rule: Rule, slope: Array, curvature: Array) -> Array:
    """Log likelihoods, a row for each of the rule's points, less those of sites. `values` may be used up."""
    values = np.ascontiguousarray(values)
    _divide(values, rule.nodes, slope, curvature)
    return values


def tilt(log_ratios: Array, rule: Rule) -> Moments:
    """The `log_ratios` become the tilted distributions' weights, up to a factor for each column."""
    found = np.zeros((4, log_ratios.shape[1]))
    _tilt(log_ratios, rule.nodes, rule.log_weights, found)
    return Moments(*found)


@kernel
def _divide(values: Array, nodes: Array, slope: Array, curvature: Array) -> None:
    for k in range(len(nodes)):
        row, z = values[k], nodes[k]
        for i in range(len(slope)):
            row[i] -= z * (slope[i] - curvature[i] * z / 2)


@kernel
def _tilt(values: Array, nodes: Array, log_weights: Array, found: Array) -> None:
    count = values.shape[1]
    top, mass, first, second, third = np.full(count, -np.inf), found[0], found[1], found[2], found[3]
    for k in range(len(nodes)):
        row, log_weight = values[k], log_weights[k]
        for i in range(count):
            row[i] += log_weight
            top[i] = row[i] if row[i] > top[i] else top[i]
    for k in range(len(nodes)):
        row, z = values[k], nodes[k]
        for i in range(count):
            row[i] = exponential(row[i] - top[i])
        for i in range(count):
            mass[i] += row[i]
            first[i] += row[i] * z
        for i in range(count):
            second[i] += row[i] * z * z
            third[i] += row[i] * z * z * z
    for i in range(count):
        mean, square = first[i] / mass[i], second[i] / mass[i]
        third[i] = third[i] / mass[i] - mean * (3 * square - 2 * mean * mean)
        first[i], second[i] = mean, max(square - mean * mean, 0.05)  # the rule resolves nothing narrower
    for i in range(count):
        mass[i] = top[i] + logarithm(mass[i])
