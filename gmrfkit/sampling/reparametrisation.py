"""The field as a function of standard normal noise: x = reference + M (lean + z), where M M' = inv(Q + A'DA).

D and the lean come from Gaussian sites that stand in for the likelihoods. The posterior of (theta, z) is

    N(z; 0, I) exp(marginal(theta) + remainder(theta, z)),

where `marginal` integrates the field out under the sites, and `remainder` is what they miss of the likelihood.
With exact sites there is no remainder. Otherwise it is small, so theta and z are nearly independent, and there is
no funnel between a field and its precision.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.linalg.product import Operator
from gmrfkit.model.blocks import Evidence, Sites, State
from gmrfkit.model.identification import identify
from gmrfkit.model.model import Model
from gmrfkit.model.plugins import plugins
from gmrfkit.model.system import System
from gmrfkit.priors.densities import LOG_2PI


def gaussian_system(model: Model, backend: str, quiet: bool = False) -> System:
    """Of the Gaussian terms. The nodes of the others stay, cut off from the data, so that the layout is the same."""
    foreign = plugins(model)
    if any(term.field in foreign for term in model.terms):
        terms = [replace(t, design=sp.csr_array(t.design.shape)) if t.field in foreign else t for t in model.terms]
        model = model.replaced(terms=terms)
    return System(model, identify(model, quiet), backend)


class Frame:
    """What all transports of a run share. `reference` keeps the constraints; near the posterior, it spares digits."""

    def __init__(self, model: Model, system: System, evidence: Sequence[Evidence], reference: Array) -> None:
        self.system, self.model, self.evidence, self.reference = system, system.model, evidence, reference
        self.inexact = [number for number, one in enumerate(evidence) if not one.is_exact]
        self.is_foreign = np.zeros(model.size, bool)
        for name in plugins(model).keys() & model.components.keys():
            self.is_foreign[model.nodes[name]] = True
        start = model.expand(np.zeros(len(model.free)))
        self.foreign = Operator.of(model.design(start) * self.is_foreign) if self.is_foreign.any() else None
        self.at_reference = None if model.design_varies else system.design(start) @ reference

        precision = model.precision
        residual = precision.residual(reference)
        self.squares = precision.quadratics(residual)
        self.pulls = Operator.of(precision.pulls(residual))
        self.constant = system.subspace.dimension * LOG_2PI / 2

    def offset(self, state: State) -> Array:
        """The model's own, and the terms that are not Gaussian."""
        return self.model.offset if self.foreign is None else self.model.offset + self.foreign @ state.x


class Transport:
    """The map at one theta. `log_density` is the marginal, with the log prior that the caller gives.

    `tension` is the reference's x'Qx, nearly all of which cancels in that density if it is large.
    """

    def __init__(
        self, frame: Frame, theta: Array, sites: Sequence[Sites], offset: Array, log_prior: Callable[[Array], float]
    ) -> None:
        system, model = frame.system, frame.model
        self.frame, self.theta, self.sites, self.offset = frame, theta, sites, offset
        self.design, self.coefficients = system.design(theta), model.coefficients(theta)
        eta = offset + (self.design @ frame.reference if frame.at_reference is None else frame.at_reference)
        self.curvature, slopes, value = np.zeros(len(eta)), np.zeros(len(eta)), 0.0
        for evidence, own in zip(frame.evidence, sites, strict=True):
            height, tilt = own.at(eta[evidence.at])
            self.curvature[evidence.at] += own.precision
            slopes[evidence.at] += tilt
            value += height
        self.factor = system.factor(self.coefficients, self.design, self.curvature)
        gradient = self.design.transposed_times(slopes) - frame.pulls.transposed_times(self.coefficients)
        self.lean = self.factor.draw_transposed(gradient)
        self.tension = float(self.coefficients @ frame.squares)
        value += float(self.lean @ self.lean - self.tension - self.factor.log_determinant) / 2
        self.log_density = value + frame.constant + model.log_normaliser(theta) + log_prior(theta)

    def field(self, z: Array) -> tuple[Array, Array]:
        """x, and the rows of A."""
        x = self.frame.reference + self.factor.draw(self.lean + z)
        return x, self.design @ x + self.offset

    def noise(self, x: Array, fresh: Array) -> Array:
        """A z that gives `x`. Under constraints many do, and the standard normals `fresh` choose among them."""
        start, precision = fresh if self.frame.system.subspace.count else np.zeros(len(x)), self.frame.model.precision
        gap = x - self.frame.reference - self.factor.draw(self.lean + start)
        pull = precision.times(self.coefficients, gap) + self.design.transposed_times(
            self.curvature * (self.design @ gap)
        )
        return start + self.factor.draw_transposed(pull)

    def constant(self, state: State) -> float:
        """The part of the remainder that depends on theta alone."""
        return sum(self.frame.evidence[number].constant(state, self.theta) for number in self.frame.inexact)

    def remainder(self, state: State, eta: Array) -> tuple[float, Array]:
        """The rest of it, and its slopes in eta."""
        total, slopes = 0.0, np.zeros(len(eta))
        for number in self.frame.inexact:
            evidence = self.frame.evidence[number]
            own = eta[evidence.at]
            value, tilt = evidence.value_and_slopes(state, self.theta, own)
            stand_in, its_tilt = self.sites[number].at(own)
            total += value - stand_in
            slopes[evidence.at] += tilt - its_tilt
        return total, slopes
