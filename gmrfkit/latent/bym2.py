"""The scaled convolution model of Riebler, Sørbye, Simpson and Rue (2016), and its PC prior."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.graphs import Graph
from gmrfkit.latent.areal import Besag, Convolution
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.linalg.builtin.supernodal import factoriser
from gmrfkit.priors.densities import Family, make_prior, require
from gmrfkit.priors.hyperparameters import PROPORTION, Hyper, precision

_LOWEST, _HIGHEST = -9, 12  # logit(phi): below, the distance is lost in rounding; above, R-INLA's prior ends


class MixingDistance:
    """The distance sqrt(2 KLD) of the mixture at phi from independent effects, as a function of logit(phi).

    With g the eigenvalues of the generalised inverse of the structure R, its square is the sum of
    phi (g - 1) - log(1 + phi (g - 1)). That takes only the determinant of (1 - phi) R + phi I.
    """

    def __init__(self, spatial: Besag) -> None:
        self._spatial = spatial

    @cached_property
    def _log_distance(self) -> Any:
        from scipy.interpolate import make_interp_spline

        spatial, thetas = self._spatial, np.arange(_LOWEST, _HIGHEST + 1.0)
        pattern, scatter = Precision.joined(
            [spatial.precision, Precision.of(identity(spatial.size))], same_field=True
        ).scatter()
        factorise, squares = factoriser(pattern, len(thetas)), []
        for theta, phi in zip(thetas, special.expit(thetas), strict=True):
            mixed = factorise(scatter.transposed_times(np.array([1 - phi, phi]))).log_determinant
            log_ratio = mixed - spatial.log_determinant(np.zeros(1)) - spatial.null_space.shape[1] * theta
            squares.append(phi * (spatial.total_variance - spatial.size) - log_ratio)
        return make_interp_spline(thetas, np.log(squares) / 2, k=5)

    def __call__(self, theta: float) -> tuple[float, float]:
        """The log of the distance, and its slope, which tends to 1 as phi tends to 0."""
        inside, below = min(max(theta, _LOWEST), _HIGHEST), min(theta - _LOWEST, 0)
        value, bend = float(self._log_distance(inside)), float(self._log_distance(inside, 1)) - 1
        return value + below + bend * math.expm1(below), 1 + bend * math.exp(below)


@dataclass(frozen=True)
class PCMixing:
    """The distance is exponential, at the rate that makes P(phi < u) = alpha.

    The distance grows without bound only within rounding of phi = 1. As in R-INLA that part is cut off, at
    logit(phi) = 12, and the rest is scaled up. The density falls smoothly beyond the cut.
    """

    distance: MixingDistance
    u: float
    alpha: float

    def __post_init__(self) -> None:
        require(0 < self.u < 1 and 0 < self.alpha < 1, "c(u, alpha), both between 0 and 1")

    @cached_property
    def _rate_and_log_mass(self) -> tuple[float, float]:
        rate = -math.log1p(-self.alpha) / math.exp(self.distance(float(special.logit(self.u)))[0])
        return rate, math.log(-math.expm1(-rate * math.exp(self.distance(_HIGHEST)[0])))

    def __call__(self, theta: float) -> float:
        (rate, log_mass), (log_distance, slope) = self._rate_and_log_mass, self.distance(theta)
        beyond = max(theta - _HIGHEST, 0)
        return math.log(rate * slope) + log_distance - rate * math.exp(log_distance) - log_mass - beyond**2 / 2


class BYM2(Convolution):
    """`bym2`: total = (sqrt(1 - phi) v + sqrt(phi) u) / sqrt(prec), for standard normal v and a scaled Besag u.

    The field holds sqrt(phi / prec) u, so that its null space does not move with theta, and reports u.
    """

    def __init__(
        self, index: Index, *, graph: Graph, scale_model: bool = True, adjust_for_con_comp: bool = True
    ) -> None:
        if not (scale_model and adjust_for_con_comp):
            raise ModelError(
                "bym2 is always scaled, component by component. Leave out scale.model and adjust.for.con.comp."
            )
        spatial = Besag(index, graph=graph, scale_model=True)
        self._define(spatial)
        families = {"pc": Family(partial(PCMixing, MixingDistance(spatial)), (0.5, 0.5))}
        phi = Hyper(
            "phi", PROPORTION, make_prior("pc", None, families), -3.0, aliases=("logit phi",), families=families
        )
        self.hypers = [precision(prior="pc.prec", param=(1, 0.01)), phi]

    def coefficients(self, theta: Array) -> Array:
        return np.exp(theta[0]) * (1 + np.exp([theta[1], -theta[1]]))

    def start(self, variance: float) -> list[float]:
        return [-math.log(variance), 0.0]

    def report_factors(self, thetas: Array) -> Array:
        return np.repeat([np.ones(len(thetas)), np.sqrt(self.coefficients(thetas.T)[1])], len(self.nodes), axis=0).T
