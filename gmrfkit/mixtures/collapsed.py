"""The mixture's likelihood with the classes summed out, in the form that blocks can evaluate thousands of times.

Given the classes, the predictor can hardly move where a weight is near 0 or 1, and the components can hardly move
where they overlap. The blocks that use this likelihood have neither fault. They leave the classes out of date, so
`Allocation`, which draws them afresh, must come before any block that reads them.
"""

from __future__ import annotations

import math

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.linalg.elementary import exponential, mills_ratio
from gmrfkit.linalg.product import Operator
from gmrfkit.model.blocks import State
from gmrfkit.model.model import Model, Response
from gmrfkit.runtime.jit import inlined, kernel, pointer

LINKS = ("logit", "probit", "cloglog")  # kernels know a link by its place here
_LOGIT, _PROBIT = 0, 1
_LEAST = 1e-150  # of a row's likelihood, so that a product of two cannot underflow


class Collapsed:
    """For a model that has no other response, and whose design does not depend on theta.

    Its methods take `predictors`: those of the observed rows, with a row for each predictor.
    """

    def __init__(self, model: Model, response: Response) -> None:
        self.model, self.response, self.own = model, response, model.slots[response.name]
        self.link = LINKS.index(response.likelihood.link.name)
        self._at = model.widened(response.rows).reshape(model.width, -1)
        self._design = Operator.of(model.design(model.expand(np.zeros(len(model.free)))))
        self.design = Operator.of(self._design.sparse()[self._at.ravel()])

    def predictors(self, state: State) -> Array:
        return state.eta[self._at]

    def effect(self, change: Array) -> Array:
        """What a change of the field adds to the predictors."""
        return (self.design @ change).reshape(self._at.shape)

    def place(self, state: State, x: Array) -> None:
        state.x, state.eta = x, self._design @ x + self.model.offset

    def densities(self, theta: Array) -> tuple[Array, float]:
        """Each observation's under each component, as shares of its largest; and the log of the largests' product."""
        densities = np.empty((len(self._at) + 1, self._at.shape[1]))
        return densities, _fill_densities(self.response.data.y, theta[self.own], densities)

    def log_likelihood(self, densities: Array, predictors: Array) -> float:
        """Without the second part of `densities`, which the field does not change."""
        rows = predictors.shape[1]
        return log_likelihood(self.link, densities, predictors[None], np.ones(1), rows, np.empty((2, rows)))


def separation(theta: Array) -> float:
    """The least gap between neighbouring components, in their average sd. It is negative if they are out of order."""
    means, sds = theta[::2].tolist(), np.exp(theta[1::2] / -2).tolist()
    return min(2 * (means[j + 1] - means[j]) / (sds[j] + sds[j + 1] + 1e-300) for j in range(len(means) - 1))


@inlined
def chances(link: int, eta: float) -> tuple[float, float]:
    """Of being above a component, and of being in it. The smaller keeps its digits."""
    if link == _LOGIT:
        small = exponential(-abs(eta))
        small /= 1 + small
    elif link == _PROBIT:
        small = exponential(-eta * eta / 2) * mills_ratio(abs(eta))
    else:
        rate = exponential(min(eta, 7.0))
        return -math.expm1(-rate), exponential(-rate)
    return (1 - small, small) if eta > 0 else (small, 1 - small)


@inlined
def link_slope(link: int, eta: float, above: float, within: float) -> float:
    """The derivative of the first of the `chances`."""
    if link == _LOGIT:
        return above * within
    if link == _PROBIT:
        return exponential(-eta * eta / 2) / math.sqrt(2 * math.pi)
    return exponential(min(eta, 7.0)) * within


@inlined
def multiplied(total: float, product: float, factor: float) -> tuple[float, float]:
    """exp(total) * product * factor, in the same two parts. That saves a logarithm in nearly every row."""
    product *= factor + _LEAST
    return (total + math.log(product), 1.0) if product < _LEAST else (total, product)


@kernel
def _fill_densities(y: Array, theta: Array, densities: Array) -> float:
    top = np.full(len(y), -math.inf)
    for j in range(len(densities)):
        mean, log_precision, precision, own = theta[2 * j], theta[2 * j + 1], math.exp(theta[2 * j + 1]), densities[j]
        for i in range(len(y)):
            own[i] = (log_precision - precision * (y[i] - mean) ** 2) / 2
            top[i] = own[i] if own[i] > top[i] else top[i]
    for own in densities:
        for i in range(len(y)):
            own[i] = exponential(own[i] - top[i])
    return top.sum()


@kernel
def log_likelihood(link: int, densities: Array, parts: Array, factors: Array, rows: int, work: Array) -> float:
    """Of the first `rows` rows, whose predictors are the sum of `parts` times `factors`. `work` has two spare rows."""
    (_, width, stride), density, part = parts.shape, pointer(densities), pointer(parts)
    eta, each = pointer(work[0]), pointer(work[1])
    for i in range(rows):
        each[i] = density[width * stride + i]
    for j in range(width - 1, -1, -1):
        for i in range(rows):
            eta[i] = 0.0
        for number in range(len(factors)):
            factor, first = factors[number], (number * width + j) * stride
            for i in range(rows):
                eta[i] += factor * part[first + i]
        # A loop for each link, so that the first two are vectorised.
        if link == _LOGIT:
            for i in range(rows):
                each[i] = _blend(_LOGIT, eta[i], density[j * stride + i], each[i])
        elif link == _PROBIT:
            for i in range(rows):
                each[i] = _blend(_PROBIT, eta[i], density[j * stride + i], each[i])
        else:
            for i in range(rows):
                each[i] = _blend(link, eta[i], density[j * stride + i], each[i])
    total, product = 0.0, 1.0
    for i in range(rows):
        total, product = multiplied(total, product, each[i])
    return total + math.log(product)


@inlined
def _blend(link: int, eta: float, own: float, higher: float) -> float:
    above, within = chances(link, eta)
    return within * own + above * higher
