"""What can make a Laplace fit untrustworthy, each said with its remedy."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import some
from gmrfkit.laplace.conflicts import Conflict
from gmrfkit.laplace.integration.design import Integration, normalised
from gmrfkit.laplace.search.bfgs import Peak
from gmrfkit.laplace.search.conditional import Conditional
from gmrfkit.latent.component import innermost
from gmrfkit.latent.fixed import DEFAULT_PRECISION, Coefficients
from gmrfkit.latent.matern import mesh_field
from gmrfkit.latent.splines import Spline
from gmrfkit.model.model import FIXED, Model
from gmrfkit.priors.hyperparameters import POSITIVE

_NOTABLE_MASS = 0.01


def about_hyperparameters(model: Model, peaks: list[Peak], integration: Integration, covered: bool) -> Iterator[str]:
    """`covered` says that the integration set out from every mode."""
    names, best = [model.hyper_names[slot] for slot in model.free], peaks[0]
    if not best.converged:
        widest = names[int(best.covariance.diagonal().argmax())]
        yield (
            f"the search for the hyperparameters' mode did not converge, most of all in {widest}. "
            "Give it a more informative prior, fix it, or simplify the model."
        )
    if integration.warning:
        remedy = (
            'Use int_strategy="grid"'
            if integration.strategy != "grid" and len(names) <= 4
            else "Use more informative priors"
        )
        yield f"the integration over the hyperparameters may have left mass out: {integration.warning}. {remedy}."
    for peak, share in zip(peaks[1:], normalised(np.array([peak.log_mass for peak in peaks]))[1:], strict=True):
        reached = (
            integration.strategy in ("grid", "sliced", "sampled")
            and min(peak.distance(node.theta) for node in integration.nodes) < 1.5
        )
        if share > _NOTABLE_MASS and not covered and not reached:
            cover = "grid" if len(names) <= 4 else "ccd"
            j = int(np.abs(peak.point.theta - best.point.theta).argmax())
            there, here = (model.hypers[model.free[j]].scale(mode.point.theta[j]) for mode in (peak, best))
            yield (
                f"the hyperparameters have another mode, with about {share:.0%} of the mass, at {names[j]} = "
                f'{there:.3g} (this fit has {here:.3g}). It is left out. Use int_strategy="{cover}" to take it in, or '
                "a pc.prec prior."
            )


def about_priors(
    model: Model, scaled_start: Array, theta: Array, spreads: Array, means: Array, sds: Array, conflicts: list[Conflict]
) -> Iterator[str]:
    """Where a prior, and not the data, decides. It serves both engines.

    `scaled_start` is the model's `data_scale_start`. `theta` is the posterior's centre, `spreads` are the sds of its
    free part, `means` and `sds` are of x and then eta, and `conflicts` are those that a search has shown.
    """
    yield from _about_coefficients(model, means, sds)
    yield from about_meshes(model, theta)
    for name, component in model.components.items():
        if isinstance(spline := innermost(component), Spline):
            own = theta[model.slots[name]][: len(spline.hypers)]
            yield from (f"{name}: {warning}" for warning in spline.warnings(own, means[model.nodes[name]]))
    yield from (_about_conflict(model, conflict) for conflict in conflicts)
    names = [model.hyper_names[slot] for slot in model.free]
    for j, slot in enumerate(model.free):
        hyper = model.hypers[slot]
        if any(slot in conflict.prior.slots for conflict in conflicts):
            continue
        if hyper.edge and spreads[j] > 0.6 and _fits_at_its_edge(model, theta, slot, means[model.predictor]):
            yield (
                f"{names[j]} is at its edge: the data fit as well with it at {'infinity' if hyper.edge > 0 else 0}, so "
                "its prior decides its value. Use the likelihood without it."
            )
        if hyper.is_precision and hyper.prior.name == "loggamma" and not hyper.given & {"prior", "param"}:
            # The prior's own mode is far from any precision that matters on the data's scale, and yet it won.
            prior_mode, found = math.log(hyper.prior.param[0] / hyper.prior.param[1]), theta[slot]
            too_large = scaled_start[j] < prior_mode - 14 and found > prior_mode - 2
            if too_large or (scaled_start[j] > prior_mode + 2 and found > prior_mode + 1):
                bound = float(f"{3 * math.exp(-scaled_start[j] / 2):.1g}")
                yield (
                    f"at the scale of these data, the default prior {hyper.prior} decides {names[j]}. Rescale the "
                    f'response, or use list(prior="pc.prec", param=c({bound:g}, 0.01)) in its hyper=.'
                )


def about_meshes(model: Model, theta: Array) -> Iterator[str]:
    for name, component in model.components.items():
        if (field := mesh_field(component)) is not None:
            used = np.concatenate([term.design[model.observed].indices for term in model.terms if term.field == name])
            own, seen = theta[model.slots[name]][: len(field.hypers)], np.bincount(used % field.size, None, field.size)
            yield from (f"f({name}): {warning}" for warning in field.warnings(own, seen))


def _about_conflict(model: Model, conflict: Conflict) -> str:
    prior, hyper, name = conflict.prior, model.hypers[conflict.slot], model.hyper_names[conflict.slot]
    held, free = hyper.scale(conflict.held), hyper.scale(conflict.free)
    values = f"near {held:.3g}, and they alone put it near {free:.3g}"
    if hyper.is_precision or (hyper.has_joint_prior and hyper.scale == POSITIVE):
        values = f"at an sd near {held**-0.5:.3g}, and they alone give {free**-0.5:.3g}"
    if hyper.has_joint_prior:
        remedy = 'Leave the prior out and use priors="scaled", which gives the effects a pc.lkj prior at their scale'
    elif hyper.is_precision:
        bound = float(f"{3 * free**-0.5:.1g}")
        remedy = f'Use list(prior="pc.prec", param=c({bound:g}, 0.01)) in its hyper='
    else:
        param = f"c({conflict.held:.2g}, {max(3.0, abs(conflict.free - conflict.held)) ** -2:.1g})"
        remedy = f'Use a wider one in its hyper=, such as list(prior="normal", param={param})'
    whose = "prior" if prior.first.given & {"prior", "param"} else "default prior"
    return f"the {whose} {prior.first.prior} decides {name} against the data: it holds it {values}. {remedy}."


def coefficients_in_conflict(model: Model, means: Array, sds: Array) -> Array:
    """Which coefficients' priors are far from what the data alone say, and have moved them by an sd or more."""
    fixed = model.components[FIXED]
    assert isinstance(fixed, Coefficients)
    precisions, gaps = fixed.precisions, means - fixed.means
    rest = (1 - precisions * sds**2).clip(min=1e-3)  # the data's share of the posterior precision
    far = special.ndtri(1 - 0.002 / max(int(np.count_nonzero(precisions)), 1))
    return (precisions * gaps**2 / rest > far**2) & (precisions * sds * np.abs(gaps) / rest > 1)


def _fits_at_its_edge(model: Model, theta: Array, slot: int, eta: Array) -> bool:
    response = model.response(model.hyper_owners[slot])
    there = theta + 8 * model.hypers[slot].edge * (np.arange(len(theta)) == slot)
    fits = [
        response.likelihood.log_density(response.data, eta[response.at], one[model.slots[response.name]])
        for one in (there, theta)
    ]
    return bool(response.weighted(fits[0] - fits[1]).sum() > -0.5)


def _about_coefficients(model: Model, means: Array, sds: Array) -> Iterator[str]:
    if not isinstance(fixed := model.components.get(FIXED), Coefficients):
        return
    means, sds = means[model.nodes[FIXED]], sds[model.nodes[FIXED]]
    is_default = (fixed.precisions == DEFAULT_PRECISION) & (fixed.means == 0)
    # The prior's share of the posterior precision, and how many sds it has pulled the mean by.
    decided = is_default & ((DEFAULT_PRECISION * sds**2 > 0.2) | (DEFAULT_PRECISION * sds * np.abs(means) > 0.5))
    for k in np.flatnonzero(coefficients_in_conflict(model, means, sds) & ~decided)[:3]:
        alone = fixed.means[k] + (means[k] - fixed.means[k]) / max(1 - fixed.precisions[k] * sds[k] ** 2, 1e-3)
        yield (
            f"the prior {fixed.described(k)} decides {fixed.nodes.labels[k]} against the data: it holds it near "
            f"{means[k]:.3g}, and they alone put it near {alone:.3g}. Give it a prec of "
            f"{(alone - fixed.means[k]) ** -2:.1g} or less in control_fixed."
        )
    if decided.any():
        yield (
            f"the default prior, of sd 32, decides {some(fixed.nodes.labels[decided], quoted=False)}. "
            "If the response is large or a covariate small, rescale it, or lower prec in control_fixed. Otherwise the "
            "data bound it on one side only or not at all, as when it separates the outcomes: give it a prior that you "
            "believe."
        )


def about_field(centre: Conditional, skews: Array, strategy: str) -> Iterator[str]:
    model = centre.setting.model
    if FIXED in model.components and (lopsided := np.abs(skews[model.nodes[FIXED]]) > 1.5).any():
        yield (
            f"the data bound {some(model.components[FIXED].nodes.labels[lopsided], quoted=False)} on one side only, as "
            "when a group has only zeros or a covariate separates the outcomes, so the prior decides. Set it in "
            "control_fixed."
        )
    for response in model.responses:
        vague = centre.row_variances[response.at] > 2 * response.likelihood.link.widest
        if vague.any() and strategy == "corrected":
            yield (
                f"the data say little about the linear predictor in {vague.sum()} rows "
                f"({some(response.data.labels[vague], 4)}), as when an effect's variance is huge or a covariate "
                "separates the outcomes. The correction of Laplace's approximation is then too large to trust. Use "
                "gk.mcmc, or more informative priors."
            )
        elif vague.any() and strategy != "laplace":
            yield (
                f"the data say little about the linear predictor in {vague.sum()} rows "
                f"({some(response.data.labels[vague], 4)}), as when a covariate separates the outcomes. Their "
                'posteriors are far from Gaussian. Use strategy="laplace", or more informative priors.'
            )


def about_correction(centre: Conditional, shift: float, failed: bool, strategy: str) -> Iterator[str]:
    """`shift` is how far the correction would move the hyperparameters, in sds, if it was left out or has `failed`."""
    if failed:
        yield (
            "Laplace's approximation may be poor for these data, and its correction cannot be computed. Check the fit "
            "against gk.mcmc."
        )
    elif shift:
        yield (
            f'strategy="{strategy}" leaves out the correction of Laplace\'s approximation, as R-INLA does. It would '
            f"move the hyperparameters by {shift:.1f} sd or so. Leave strategy= out."
        )
