"""Pictures of a fit. Each function draws on the axes that it is given."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, unknown
from gmrfkit.latent.component import innermost
from gmrfkit.latent.fixed import Coefficients
from gmrfkit.latent.matern import mesh_field
from gmrfkit.latent.nodes import Line
from gmrfkit.meshes.mesh import Mesh
from gmrfkit.model.model import FIXED, Model
from gmrfkit.model.plugins import Panels
from gmrfkit.posterior.marginal import Marginal
from gmrfkit.priors.groups import prior_groups
from gmrfkit.reports.axes import MOST_LINES, band, drawable, side_by_side, tidy_ticks
from gmrfkit.reports.labels import as_typed, legend
from gmrfkit.reports.surfaces import surface

_MOST_NAMED, _MOST_COEFFICIENTS, _MOST_SLOPES = 30, 6, 6
_TAIL = 0.0015  # of a marginal, on each side of its plot
_FINE = 120  # points, from which a curve looks smooth
_MOST_MASS_MOVED = 0.025  # by smoothing a density; more would hide a second mode


def names(fit: Any, more: Panels) -> set[str]:
    """Those of the fit's own that `plot` takes, which come before any others."""
    return {*fit.fixed.index, *fit.hyper.index, *fit.scales.index, *fit.parameters.index, *fit.random, *more}


def plot(fit: Any, what: str | None, part: str | None, ax: Any, more: Panels, shown: Sequence[str]) -> Any:
    """`more` are further panels, of which the overview has `shown`. A name up to its colon stands for all such."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ModelError('plots need Matplotlib. Install the extra "plot" of gmrfkit.') from None
    coefficients: Panels = {name: partial(_coefficient, fit, name) for name in fit.fixed.index}
    hypers: Panels = {name: partial(_hyperparameter, fit, name) for name in fit.hyper.index}
    scales: Panels = {name: partial(_hyperparameter, fit, name) for name in fit.scales.index}
    effects: Panels = {name: partial(_effect, fit, name, part) for name in fit.random}
    checks: Panels = {"pit": partial(_pit, fit), "residuals": partial(_residuals, fit)}
    checks = {} if any(one.columns or not one.likelihood.has_pit for one in fit._model.responses) else checks
    together: Panels = {"fixed": lambda ax: _intervals(ax, fit.fixed, "fixed effects")}
    # A name may stand for several things, as in x + f(x). The overview has them all.
    overview = [
        *(together if len(coefficients) > _MOST_COEFFICIENTS else coefficients).items(),
        *(scales | effects | {name: more[name] for name in shown}).items(),
        *checks.items(),
    ]
    further: Panels = {name: partial(_parameter, fit, name) for name in fit.parameters.index}
    panels = checks | together | further | coefficients | hypers | scales | effects | more
    panels |= {what: effects[what[2:-1]]} if what is not None and what in [f"f({name})" for name in effects] else {}
    names = [what] if what in panels else [name for name in more if name.startswith(f"{what}:")]
    chosen = overview if what is None else [(name, panels[name]) for name in names]
    if not (names := [name for name, _ in chosen]):
        raise unknown("plot", what, [*panels, "fit", "forecast", "effect:<column>"])
    if ax is None:
        across = min(len(names), 3)
        down = math.ceil(len(names) / across)
        size = (4 * across, 2.8 * down) if what not in panels else (7, 4)
        grid = plt.subplots(down, across, figsize=size, squeeze=False, layout="constrained")[1].ravel()
        for spare in grid[len(names) :]:
            spare.remove()
        ax = grid[: len(names)]
    axes = np.ravel(ax)
    if len(axes) < len(names):
        raise ModelError(
            f"there are {len(names)} panels, but ax has {len(axes)}. Name one to plot, such as {names[0]!r}."
        )
    for (_, draw), one in zip(chosen, axes, strict=False):
        before = set(one.figure.axes)
        draw(one)
        for own in (one, *(new for new in one.figure.axes if new not in before)):
            as_typed(own)
            tidy_ticks(own)
    return axes[0] if what in panels else axes


def _coefficient(fit: Any, name: str, ax: Any) -> None:
    fixed, at = fit._model.components[FIXED], fit.fixed.index.get_loc(name)
    marginal = fit._marginal(fit._terms[FIXED], at)
    x, prior = _bulk(marginal), None
    if isinstance(fixed, Coefficients) and (precision := fixed.precisions[at]):
        prior = np.sqrt(precision / (2 * np.pi)) * np.exp(-precision * (x - fixed.means[at]) ** 2 / 2)
    _density(fit, name, marginal, x, prior, ax)


def _hyperparameter(fit: Any, name: str, ax: Any) -> None:
    """A row of `hyper` or of `scales`."""
    model, marginal = fit._model, fit.marginal(name)
    as_sds = {
        f"{owner}.{hyper.name.replace('prec', 'sd', 1)}": slot
        for slot, (owner, hyper) in enumerate(zip(model.hyper_owners, model.hypers, strict=True))
    }
    is_sd, is_precision = name not in model.hyper_names, False
    slot = as_sds.get(name) if is_sd else model.hyper_names.index(name)
    low, high = marginal.ppf([_TAIL, 1 - _TAIL])
    if slot is not None and not is_sd:
        is_precision = model.hypers[slot].scale.low >= 0 and model.hypers[slot].scale.high == math.inf
    logarithmic = is_precision and high > 30 * low  # one that spans decades is shown as the density of its logarithm
    x = np.geomspace(low, high, 300) if logarithmic else np.linspace(low, high, 300)
    prior = None
    if slot is not None:
        thetas = -2 * np.log(x) if is_sd else model.hypers[slot].scale.internal(x)
        slopes = 2 / x if is_sd else np.gradient(thetas, x)
        prior = None if (density := _prior_density(model, slot, thetas)) is None else density * slopes
    _density(fit, name, marginal, x, prior, ax, logarithmic)


def _parameter(fit: Any, name: str, ax: Any) -> None:
    marginal = fit.marginal(name)
    _density(fit, name, marginal, _bulk(marginal), None, ax)


def _density(
    fit: Any, name: str, marginal: Marginal, x: Array, prior: Array | None, ax: Any, logarithmic: bool = False
) -> None:
    stretch = x if logarithmic else 1.0
    posterior = _smooth(marginal, x, "sampler" in fit.diagnostics.method) * stretch
    ax.plot(x, posterior, label="posterior")
    low, high = marginal.ppf([0.025, 0.975])
    ax.fill_between(x, posterior, where=(x >= low) & (x <= high), alpha=0.15, linewidth=0)
    if prior is not None:
        ax.plot(x, prior * stretch, "--", color="0.4", label="prior")
        ax.legend(frameon=False, fontsize="small")
    top = posterior[(x >= marginal.ppf(0.03)) & (x <= marginal.ppf(0.97))].max(initial=posterior.mean())
    ax.set(
        xlabel=name,
        ylabel="density of the log" if logarithmic else "density",
        xscale="log" if logarithmic else "linear",
        ylim=(0, 1.35 * top),
    )


def _bulk(marginal: Marginal) -> Array:
    return np.linspace(marginal.ppf(_TAIL), marginal.ppf(1 - _TAIL), 300)


def _smooth(marginal: Marginal, x: Array, is_drawn: bool) -> Array:
    """The density at `x`, without the ripple of draws or of an integration's points.

    What is smoothed is the log of the quantiles' spacing at even normal scores. That is constant for a normal and
    straight for a lognormal, so a peak keeps its height and a bound its edge.
    """
    from scipy.interpolate import PchipInterpolator

    z = np.linspace(-3.1, 3.1, 32)
    scores = z[1:] - 0.1
    ends, middles = (marginal.ppf(special.ndtr(one)) for one in (z, scores))
    if (np.diff(ends) <= 0).any() or (np.diff(middles) <= 0).any():
        return marginal.pdf(x)
    # Local quadratics. The outer spacings of draws rest on few of them, and count for less.
    rough, trust = np.log(np.diff(ends) / 0.2), -(scores**2) * is_drawn
    for width in (1.0, 0.5) if is_drawn else (0.25,):
        weights = np.exp((trust - ((scores - scores[:, None]) / width) ** 2) / 4)
        spacing = np.array([np.polyfit(scores - at, rough, 2, w=w)[-1] for at, w in zip(scores, weights, strict=True)])
        if np.ptp(np.cumsum(np.diff(special.ndtr(z)) * np.expm1(rough - spacing))) < _MOST_MASS_MOVED:
            logs = PchipInterpolator(middles, -(scores**2) / 2 - spacing)(x.clip(middles[0], middles[-1]))
            return np.exp(logs) / math.sqrt(2 * math.pi)
    return marginal.pdf(x)


def _prior_density(model: Model, slot: int, thetas: Array) -> Array | None:
    """On the internal scale. That of a margin of a joint prior, such as a Wishart, comes from draws."""
    hyper = model.hypers[slot]
    if not hyper.has_joint_prior:
        return None if hyper.prior.name == "flat" else np.exp([hyper.prior(theta) for theta in thetas])
    for group in prior_groups(model.hyper_names, model.hypers):
        if (
            slot in group.slots
            and 1 < len(group.slots) == group.count
            and hasattr(group.first.prior.log_density, "draw")
        ):
            draws = group.draw(20_000, np.random.default_rng(0))[:, group.slots.index(slot)]
            width = 0.1 * np.subtract(*np.quantile(draws, [0.75, 0.25]))
            kernels = np.array([np.exp(-(((theta - draws) / width) ** 2) / 2).mean() for theta in thetas])
            return kernels / (width * math.sqrt(2 * math.pi))
    return None


def _effect(fit: Any, name: str, part: str | None, ax: Any) -> None:
    table = fit.random[name]
    is_short = any(term.name == name and term.written for term in fit._recipe.assembly.terms)
    title = name if is_short else f"f({name})"
    component = fit._model.components[fit._terms[name].field]
    if parts := list(component.parts):
        level = next(k for k in range(table.index.nlevels) if list(table.index.unique(k)) == parts)
        if part is not None and part not in parts:
            raise unknown(f"part of {name}", part, parts)
        if part is None and innermost(component).has_slopes:
            return _slopes([table.xs(one, level=level) for one in parts], parts, title, ax)
        table, title = table.xs(part or parts[0], level=level), f"{title}, {part or parts[0]}"
    elif part is not None:
        raise ModelError(f"{title} has no parts. Leave part= out.")
    if (field := mesh_field(component)) is not None:
        return _field(field.mesh, table, title, ax)
    along = table.index.nlevels - 1
    if innermost(component).is_curve and len(component.nodes) < _FINE and component.nodes.labels.dtype.kind in "if":
        table = _between_the_nodes(fit, name, table.index)
    if not (isinstance(component.nodes, Line) or innermost(component).is_curve):
        # A field over areas, grouped in time, is drawn along its time.
        if along == 0 or table.index.levels[along - 1].dtype.kind not in "ifM" or table.index.levshape[along - 1] < 3:
            return _intervals(ax, table, title)
        along -= 1
    others = [k for k in range(table.index.nlevels) if k != along]
    lines = (
        list(table.groupby(level=others if len(others) > 1 else others[0], sort=False)) if others else [(None, table)]
    )
    for _, line in lines[:300]:
        x = drawable(line.index.get_level_values(along))
        if len(lines) > MOST_LINES:
            ax.plot(x, line["mean"], color="C0", alpha=0.3, linewidth=0.7)
        else:
            band(ax, x, line, ax.plot(x, line["mean"])[0].get_color())
    if 1 < len(lines) <= MOST_LINES:
        legend(ax, ax.get_lines()[-len(lines) :], [str(label) for label, _ in lines])
    if x.dtype.kind == "i":
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(
        xlabel=table.index.names[along],
        ylabel=title + f"\n{min(len(lines), 300)} of {len(lines)} means" * (len(lines) > MOST_LINES),
    )


def _between_the_nodes(fit: Any, name: str, labels: pd.Index) -> pd.DataFrame:
    """A smooth's table on a fine grid, from draws."""
    model, term, draws = fit._model, fit._terms[name], fit._simulation
    spline = innermost(model.components[term.field])
    grid = pd.Index(np.linspace(spline.nodes.labels[0], spline.nodes.labels[-1], _FINE), name=labels.names[-1])
    curves = (spline.design(grid) @ draws.fields[:, model.nodes[term.field]].reshape(-1, spline.size).T).T
    values = model.beta(term.betas, draws.thetas)[:, None] * curves.reshape(len(draws), -1)
    outer = [labels.unique(level) for level in range(labels.nlevels - 1)]
    table = pd.DataFrame(np.quantile(values, [0.025, 0.975], axis=0).T, columns=["q0.025", "q0.975"])
    return table.assign(mean=values.mean(axis=0)).set_axis(pd.MultiIndex.from_product([*outer, grid]))


def _slopes(tables: list[pd.DataFrame], parts: list[str], title: str, ax: Any) -> None:
    """Side by side, with the levels in the order of their first effect, so that a correlation shows."""
    order, axes = np.argsort(tables[0]["mean"].to_numpy()), side_by_side(ax, min(len(parts), _MOST_SLOPES))
    for panel, table, part in zip(axes, tables, parts, strict=False):
        table, ranks = table.iloc[order], np.arange(len(order))
        if len(table) <= _MOST_NAMED:
            _intervals(panel, table, part)
        else:
            panel.hlines(
                ranks, table["q0.025"], table["q0.975"], alpha=0.3, linewidth=0.5, rasterized=len(ranks) > 2000
            )
            panel.plot(table["mean"], ranks, ".", markersize=1.5)
            panel.axvline(0, color="0.6", linewidth=0.8)
            panel.set(xlabel=part, yticks=[], ylim=(len(table), -1))
        panel.tick_params(labelleft=panel is ax)
    ax.set_ylabel(f"{title}, by rank" if len(order) > _MOST_NAMED else title)


def _field(mesh: Mesh, table: pd.DataFrame, title: str, ax: Any) -> None:
    """Its last group or replicate, without the outer band."""
    last = table.iloc[-len(mesh.vertices) :]
    title += "".join(f", {name} {last.index.get_level_values(name)[0]}" for name in table.index.names[:-1])
    if mesh.dimension == 2:
        surface(mesh, last.reset_index(drop=True), label=title, ax=ax)
        return
    own = np.unique(mesh.triangles[slice(None) if mesh._inner is None else mesh._inner])
    x, last = mesh.vertices[own, 0], last.iloc[own]
    ax.plot(x, last["mean"])
    ax.fill_between(x, last["q0.025"], last["q0.975"], alpha=0.25, linewidth=0)
    ax.set(xlabel=mesh._names[0] if mesh._names else "", ylabel=title)


def _intervals(ax: Any, table: pd.DataFrame, title: str) -> None:
    """Means and 95% intervals: by name if they are few, and otherwise in order of size."""
    if len(table) <= _MOST_NAMED:
        ax.hlines(range(len(table)), table["q0.025"], table["q0.975"])
        ax.plot(table["mean"], range(len(table)), "o", markersize=3)
        ax.axvline(0, color="0.6", linewidth=0.8)
        ax.set_yticks(
            range(len(table)),
            [str(label) for label in table.index],
            fontsize="small" if len(table) < 15 else "x-small" if len(table) < 22 else "xx-small",
        )
        ax.set(xlabel=title, ylim=(len(table) - 0.5, -0.5))
        return
    table, ranks = table.sort_values("mean"), np.arange(1, len(table) + 1)
    ax.fill_between(ranks, table["q0.025"], table["q0.975"], alpha=0.25, linewidth=0, step="mid")
    ax.plot(ranks, table["mean"])
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel=f"{table.index.names[-1] or 'coefficient'}, by rank", ylabel=title)


def _uniform_scores(fit: Any) -> Array:
    """The PIT, which for a count or a censored time is spread at random over its probability."""
    model, table = fit._model, fit.cpo
    jumps = np.zeros(model.rows)
    for response in (one.whole for one in model.real_responses):
        masses = table["cpo"].to_numpy()[response.rows] ** (1 / response.weighted(1.0))
        jumps[response.rows] = response.likelihood.has_mass(response.data) * masses
    return (table["pit"].to_numpy() - jumps * np.random.default_rng(0).random(model.rows)).clip(1e-9, 1 - 1e-9)


def _pit(fit: Any, ax: Any) -> None:
    scores = _uniform_scores(fit)
    scores = scores[~np.isnan(scores)]
    bins = int(np.clip(math.sqrt(len(scores)) / 1.5, 4, 20))
    error = 1.96 * math.sqrt((bins - 1) / max(len(scores), 1))
    ax.axhspan(max(1 - error, 0), 1 + error, color="0.88", label="95% if calibrated")
    ax.hist(scores, bins, range=(0, 1), density=True, histtype="step", linewidth=1.5)
    ax.legend(frameon=False, fontsize="small", loc="lower center")
    ax.set(xlabel="leave-one-out PIT", ylabel="density", xlim=(0, 1))


def _residuals(fit: Any, ax: Any) -> None:
    residuals, means = special.ndtri(_uniform_scores(fit)), fit.fitted["mean"].to_numpy()
    ax.plot(means, residuals, ".", markersize=3, alpha=min(1, 30 / math.sqrt(len(means))), rasterized=len(means) > 5000)
    for level in (-1.96, 0, 1.96):
        ax.axhline(level, color="0.6", linewidth=0.8, linestyle="--" if level else "-")
    ax.set(xlabel="fitted " + fit._model.responses[0].likelihood.fitted_is, ylabel="leave-one-out normal residual")
