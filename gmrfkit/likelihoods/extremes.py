"""The generalised extreme value distribution."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.continuous import Scaled
from gmrfkit.likelihoods.likelihood import Observations
from gmrfkit.likelihoods.links import LINKS, Derivatives, exp
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import IDENTITY, Hyper, precision

_NEAREST = 1e-3  # of 1 + tail z, to its end at 0
_LOWEST = -12.0  # of the Gumbel variable


def _from_gumbel(w: Array | float, tail: float) -> Array:
    return w * special.exprel(tail * w)


def _to_gumbel(z: Array, tail: float) -> Array:
    return np.log1p(tail * z) / tail if abs(tail) > 1e-12 else z


class GeneralisedExtremeValue(Scaled):
    """`gev`: P(Y <= y) = exp(-(1 + tail z)^(-1 / tail)), where z = (y - eta) sqrt(scale prec).

    Its support moves with eta. From just inside its ends the log density goes on as a steep parabola, so that a search
    that steps outside is led back.
    """

    hypers = (
        precision(),
        Hyper(
            "tail", IDENTITY, make_prior("gaussian", (0, 25)), 0.0, aliases=("tail parameter", "gev parameter", "gev")
        ),
    )
    links = ("identity",)
    options = ("gev.scale.xi",)  # it steers R-INLA's search, and no prior or result
    link_gives_mean = False
    mean_depends_on_size = True
    mean_link = LINKS["identity"]
    fitted_is = "median"  # it has no mean unless tail < 1

    def constant(self, data: Observations, theta: Array) -> Array:
        return (theta[0] + np.log(data.size)) / 2

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        root, tail = np.sqrt(math.exp(theta[0]) * data.size), float(theta[1])
        z, low = root * (data.y - eta), max(_LOWEST, math.log(_NEAREST) / tail) if tail > 0 else _LOWEST
        inside = np.clip(z, _from_gumbel(low, tail), (_NEAREST - 1) / tail if tail < 0 else np.inf)
        w, rate, gap = _to_gumbel(inside, tail), 1 / (1 + tail * inside), z - inside
        t = exp(-w)
        first = (t - 1 - tail) * rate
        second = (1 + tail) * (tail - t) * rate * rate
        third = (1 + tail) * ((1 + 2 * tail) * t - 2 * tail * tail) * rate**3
        second = np.where(gap == 0, second, -np.abs(second))
        value = -(1 + tail) * w - t + gap * (first + gap * second / 2)
        return value, -root * (first + gap * second), root**2 * second, -(root**3) * third * (gap == 0)

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance), 0.0]

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        spread, tail = 1 / np.sqrt(math.exp(theta[0]) * size), float(theta[1])
        mean, variance = np.euler_gamma + 0.989 * tail, np.pi**2 / 6 + 4.303 * tail
        if abs(tail) > 1e-4:  # nearer to 0 the differences cancel
            first, second = (special.gamma(1 - k * tail) if k * tail < 1 else np.inf for k in (1, 2))
            mean, variance = (first - 1) / tail, (second - first**2) / tail**2 if tail < 0.5 else np.inf
        return eta + spread * mean, np.full(eta.shape, variance) * spread**2

    def unit_mean(self, size: Array, eta: Array, theta: Array) -> Array:
        return eta + _from_gumbel(-math.log(math.log(2)), theta[1]) / np.sqrt(math.exp(theta[0]) * size)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        z, tail = np.sqrt(math.exp(theta[0]) * data.size) * (data.y - eta), float(theta[1])
        is_inside = tail * z > -1
        return np.where(is_inside, np.exp(-exp(-_to_gumbel(z * is_inside, tail))), float(tail < 0))

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return eta + _from_gumbel(rng.gumbel(size=eta.shape), theta[1]) / np.sqrt(math.exp(theta[0]) * size)
