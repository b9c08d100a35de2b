"""The corrected log p(theta, y) at one theta, from sites that match the likelihoods' moments, and its gradient."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.propagation.clusters import layout, prior_diagonal, variations
from gmrfkit.laplace.propagation.matching import Gaussian, Mismatch, mismatch
from gmrfkit.laplace.search.conditional import Conditional, Point, Sites, component_gradient, copy_gradient
from gmrfkit.laplace.search.newton import LOOSE, Mode, NoMode, State
from gmrfkit.latent.component import innermost
from gmrfkit.linalg.factor import NotPositiveDefinite
from gmrfkit.linalg.kriging import ConstrainedFactor
from gmrfkit.model.model import Model
from gmrfkit.model.system import Setting, System
from gmrfkit.priors.densities import LOG_2PI

# Limits on the last update: the sum over the rows of its squared length, in standard deviations.
_ROUGH, _FINE = 1e-2, 1e-4
_MOST_ROUNDS = 40
_PATIENCE = 12  # rounds, after which sites that still move far are going round in circles
_STEP, _LONG_STEP = 1e-6, 1e-4  # in a likelihood's hyperparameter, and in a term's


@dataclass(frozen=True)
class _Field:
    """The Gaussian that some sites make. `log_mass` is their integral, without the hyperparameters' constants."""

    x: Array
    factor: ConstrainedFactor
    covariance: Array
    rows: Gaussian
    log_mass: float


def propagate(
    system: System,
    free: Array,
    near: Point,
    tolerance: float,
    rounds: int | None = None,
    like: Conditional | None = None,
) -> Conditional:
    """From the sites of `near`. Raises an `ArithmeticError` unless they settle, or a number of `rounds` is given.

    `like` has the factor for those sites' curvatures, if it is given.
    """
    assert near.sites is not None
    with np.errstate(all="ignore"):  # the result is checked instead
        setting = Setting(system, free)
        model, plan, diagonal = system.model, layout(system, near.sites.terms), prior_diagonal(setting)
        sites = _with_exact_gaussians(setting, near.sites)
        try:
            field = _field(setting, sites, near.mode, diagonal, like)
        except NotPositiveDefinite:
            field = _field(setting, replace(sites, curvature=np.abs(sites.curvature)), near.mode, diagonal)
        share, previous = 1.0, np.inf
        for turn in range(rounds or _MOST_ROUNDS):
            before, found = field, mismatch(model, plan, field.rows, setting.theta, system.threads)
            field, taken = _updated(setting, field, found, share, diagonal, sites.terms)
            change = _distance(before.rows, field.rows) / taken**2
            if not np.isfinite(change) or (turn > _PATIENCE and change > 1):
                raise NoMode
            if change < (_FINE if tolerance < LOOSE else _ROUGH * max(1.0, tolerance / 0.003)) or turn + 1 == rounds:
                break
            share, previous = max(0.7 * share, 0.2) if change > 0.7 * previous else share, change
        else:
            raise NoMode
        value = model.log_prior(setting.theta) + model.log_normaliser(setting.theta) + before.log_mass + found.value
        rows = field.rows
        state = State(field.x, rows.eta, setting.stretch(field.x), np.nan, (rows.slope, -rows.curvature, found.third))
        gradient = _gradient(setting, field, state, sites.terms)
        held = Sites(rows.eta, rows.slope, rows.curvature, sites.terms)
        if len(own := _of_slopes(model, sites.terms)) and rounds is None:
            moved = [free + _LONG_STEP * (np.arange(len(free)) == j) for j in own]
            values = np.array([_value(Setting(system, theta), held, field.x) for theta in (free, *moved)])
            gradient[own] = (values[1:] - values[0]) / _LONG_STEP
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise NoMode
    point = Point(free, float(value), gradient, field.x, sites=held)
    variances = np.maximum(field.covariance[system.pattern.diagonal], 0)
    return Conditional(
        setting, Mode(state, field.factor, rows.curvature), point, variances, rows.variance, field.covariance
    )


def _of_slopes(model: Model, terms: tuple[str, ...]) -> Array:
    """The free hyperparameters of clusters with slopes. Rows' sites match those only along a line, so Fisher's
    identity does not hold for them, and they take differences.
    """
    owners = [name for name in terms if innermost(model.components[name]).has_slopes]
    return np.flatnonzero(np.isin(np.array(model.hyper_owners, str)[model.free], owners))


def _value(setting: Setting, sites: Sites, start: Array) -> float:
    """The log density under these very sites."""
    system, model, field = setting.system, setting.model, _field(setting, sites, start, prior_diagonal(setting))
    found = mismatch(model, layout(system, sites.terms), field.rows, setting.theta, system.threads)
    return model.log_prior(setting.theta) + model.log_normaliser(setting.theta) + field.log_mass + found.value


def _with_exact_gaussians(setting: Setting, sites: Sites) -> Sites:
    slope, curvature = sites.slope.copy(), sites.curvature.copy()
    for response, theta in setting.responses:
        if response.likelihood.is_quadratic:
            _, first, second, _ = response.likelihood.derivatives(response.data, sites.centre[response.at], theta)
            slope[response.at], curvature[response.at] = response.weighted(first), -response.weighted(second)
    return replace(sites, slope=slope, curvature=curvature)


def _field(setting: Setting, sites: Sites, start: Array, diagonal: Array, like: Conditional | None = None) -> _Field:
    system, design = setting.system, setting.design
    factor = like.mode.factor if like else setting.factor(sites.curvature)

    def slopes(eta: Array) -> Array:
        return sites.slope - sites.curvature * (eta - sites.centre)

    pull = design.transposed_times(slopes(setting.predictor(start))) + setting.stretch(start).force
    x = start + factor.solve(pull, system.subspace.shortfall(start))
    eta, covariance = setting.predictor(x), like.covariance if like else factor.selected_inverse()
    log_mass = setting.stretch(x).exponent + (system.subspace.dimension * LOG_2PI - factor.log_determinant) / 2
    for response, theta in setting.responses:
        if response.likelihood.is_quadratic:
            log_mass += response.weighted(response.likelihood.log_density(response.data, eta[response.at], theta)).sum()
    variance = np.maximum(system.gram.row_variances(design.values, covariance), 0)
    own, values = variations(setting, diagonal, sites.curvature) if sites.terms else (np.empty(0), design.values)
    rows = Gaussian(eta, variance, slopes(eta), sites.curvature, own, values)
    return _Field(x, factor, covariance, rows, log_mass)


def _updated(
    setting: Setting, field: _Field, found: Mismatch, share: float, diagonal: Array, terms: tuple[str, ...]
) -> tuple[_Field, float]:
    """After a `share` of the update, or less if the Gaussian would not survive it; and the share that was taken."""
    rows = field.rows
    for _ in range(6):
        slope = rows.slope + share * (found.force + found.curvature * found.shift)
        sites = Sites(rows.eta, slope, rows.curvature + share * found.curvature, terms)
        try:
            new = _field(setting, sites, field.x, diagonal)
        except NotPositiveDefinite:
            pass
        else:
            if (new.rows.variance <= 9 * rows.variance + 1e-9 * rows.variance.max()).all():
                return new, share
        share /= 2
    raise NoMode


def _distance(old: Gaussian, new: Gaussian) -> float:
    """About twice the KL divergence between the two Gaussians."""
    moved = np.abs(old.curvature) @ (new.eta - old.eta) ** 2 + np.abs((new.slope - old.slope) @ (new.eta - old.eta))
    return float(moved + np.abs((new.curvature - old.curvature) @ (new.variance - old.variance)) / 2)


def _gradient(setting: Setting, field: _Field, state: State, terms: tuple[str, ...]) -> Array:
    """By Fisher's identity, the posterior mean of the explicit derivative. How the sites move does not count."""
    system, model, rows = setting.system, setting.model, field.rows
    squares = system.scatter @ (field.covariance * system.pattern.multiplicity)
    squares += model.precision.quadratics(state.stretch.residual)
    gradient, here = np.zeros(len(model.free)), None

    def misfit(theta: Array) -> float:
        return mismatch(model, layout(system, terms), rows, theta, system.threads).value

    for j, slot in enumerate(model.free):
        owner = model.hyper_owners[slot]
        response, own = next((pair for pair in setting.responses if pair[0].name == owner), (None, np.empty(0)))
        if owner in model.components and slot not in model.beta_slots:
            direct = component_gradient(setting, state, slot, squares)[0]
        elif response is None:
            level = replace(state, derivatives=(*state.derivatives[:2], np.zeros(model.height)))
            direct = copy_gradient(setting, level, slot, field.covariance, rows.variance)[0]
        elif response.likelihood.is_quadratic:
            which = slot - model.slots[owner].start
            value, _, second = response.likelihood.sensitivity(response.data, rows.eta[response.at], own, which)
            direct = response.weighted(value + rows.variance[response.at] * second / 2).sum()
        else:
            here = misfit(setting.theta) if here is None else here
            direct = (misfit(setting.theta + _STEP * (np.arange(len(setting.theta)) == slot)) - here) / _STEP
        gradient[j] = direct + model.log_prior_derivative(setting.theta, slot)
    return gradient
