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
from gmrfkit.latent.fixed import Coefficients
from gmrfkit.latent.matern import mesh_field
from gmrfkit.latent.nodes import Line
from gmrfkit.meshes.mesh import Mesh
from gmrfkit.model.model import FIXED, Model
from gmrfkit.model.plugins import Panels
from gmrfkit.posterior.marginal import Marginal
from gmrfkit.priors.groups import prior_groups
from gmrfkit.priors.hyperparameters import Hyper
from gmrfkit.reports.labels import as_typed, legend
from gmrfkit.reports.surfaces import surface

_MOST_LINES, _MOST_NAMED, _MOST_COEFFICIENTS = 8, 30, 6


def plot(fit: Any, what: str | None, part: str | None, ax: Any, more: Panels, shown: Sequence[str]) -> Any:
    """`more` are further panels, of which the overview has `shown`. A name up to its colon stands for all such."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ModelError('plots need Matplotlib. Install the extra "plot" of gmrfkit.') from None
    coefficients: Panels = {name: partial(_coefficient, fit, name) for name in fit.fixed.index}
    hypers: Panels = {name: partial(_hyperparameter, fit, name) for name in fit.hyper.index}
    effects: Panels = {name: partial(_effect, fit, name, part) for name in fit.random}
    checks: Panels = {"pit": partial(_pit, fit), "residuals": partial(_residuals, fit)}
    checks = {} if any(one.columns or not one.likelihood.has_pit for one in fit._model.responses) else checks
    together: Panels = {"fixed": lambda ax: _intervals(ax, fit.fixed, "fixed effects")}
    # A name may stand for several things, as in x + f(x). The overview has them all.
    overview = [
        *(together if len(coefficients) > _MOST_COEFFICIENTS else coefficients).items(),
        *(hypers | effects | {name: more[name] for name in shown}).items(),
        *checks.items(),
    ]
    further: Panels = {name: partial(_parameter, fit, name) for name in fit.parameters.index}
    panels = checks | together | further | coefficients | hypers | effects | more
    panels |= {what: effects[what[2:-1]]} if what is not None and what in [f"f({name})" for name in effects] else {}
    names = [what] if what in panels else [name for name in more if name.startswith(f"{what}:")]
    chosen = overview if what is None else [(name, panels[name]) for name in names]
    if not (names := [name for name, _ in chosen]):
        raise unknown("plot", what, panels)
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
        draw(one)
        as_typed(one)
    return axes[0] if what in panels else axes


def _coefficient(fit: Any, name: str, ax: Any) -> None:
    _density(fit._model, name, fit._marginal(fit._terms[FIXED], fit.fixed.index.get_loc(name)), None, ax)


def _hyperparameter(fit: Any, name: str, ax: Any) -> None:
    _density(fit._model, name, fit.marginal(name), fit._model.hypers[fit._model.hyper_names.index(name)], ax)


def _parameter(fit: Any, name: str, ax: Any) -> None:
    _density(fit._model, name, fit.marginal(name), None, ax)


def _density(model: Model, name: str, marginal: Marginal, hyper: Hyper | None, ax: Any) -> None:
    """A precision that spans decades is shown as the density of its logarithm."""
    low, high = marginal.ppf([0.001, 0.999])
    logarithmic = hyper is not None and hyper.scale.low >= 0 and hyper.scale.high == math.inf and high > 30 * low
    x = np.geomspace(low, high, 300) if logarithmic else np.linspace(low, high, 300)
    stretch = x if logarithmic else 1.0
    posterior, prior = marginal.pdf(x) * stretch, None
    if hyper is not None and not hyper.has_joint_prior and hyper.prior.name != "flat":
        thetas = hyper.scale.internal(x)
        prior = np.exp([hyper.prior(theta) for theta in thetas]) * np.gradient(thetas, x)
    elif hyper is not None and (draws := _joint_prior_draws(model, name)) is not None:
        thetas, width = hyper.scale.internal(x), 0.1 * np.subtract(*np.quantile(draws, [0.75, 0.25]))
        prior = np.array([np.exp(-(((theta - draws) / width) ** 2) / 2).mean() for theta in thetas])
        prior *= np.gradient(thetas, x) / (width * math.sqrt(2 * math.pi))
    elif (
        hyper is None and isinstance(fixed := model.components.get(FIXED), Coefficients) and name in fixed.nodes.labels
    ):
        at = fixed.nodes.labels.get_loc(name)
        if precision := fixed.precisions[at]:
            prior = np.sqrt(precision / (2 * np.pi)) * np.exp(-precision * (x - fixed.means[at]) ** 2 / 2)
    ax.plot(x, posterior, label="posterior")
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


def _joint_prior_draws(model: Model, name: str) -> Array | None:
    """Of a hyperparameter whose prior is a margin of a joint one, such as a Wishart."""
    slot = model.hyper_names.index(name)
    for group in prior_groups(model.hyper_names, model.hypers):
        if (
            slot in group.slots
            and 1 < len(group.slots) == group.count
            and hasattr(group.first.prior.log_density, "draw")
        ):
            return group.draw(20_000, np.random.default_rng(0))[:, group.slots.index(slot)]
    return None


def _effect(fit: Any, name: str, part: str | None, ax: Any) -> None:
    table = fit.random[name]
    title = f"f({name})"
    component = fit._model.components[fit._terms[name].field]
    if parts := list(component.parts):
        level = next(k for k in range(table.index.nlevels) if list(table.index.unique(k)) == parts)
        if part is not None and part not in parts:
            raise unknown(f"part of {name}", part, parts)
        table, title = table.xs(part or parts[0], level=level), f"{title}, {part or parts[0]}"
    elif part is not None:
        raise ModelError(f"{title} has no parts. Leave part= out.")
    if (field := mesh_field(component)) is not None:
        return _field(field.mesh, table, title, ax)
    along = table.index.nlevels - 1
    if not isinstance(component.nodes, Line):
        # A field over areas, grouped in time, is drawn along its time.
        if along == 0 or table.index.levels[along - 1].dtype.kind not in "ifM" or table.index.levshape[along - 1] < 3:
            return _intervals(ax, table, title)
        along -= 1
    others = [k for k in range(table.index.nlevels) if k != along]
    lines = (
        list(table.groupby(level=others if len(others) > 1 else others[0], sort=False)) if others else [(None, table)]
    )
    for _, line in lines[:300]:
        x = line.index.get_level_values(along)
        x = x.to_timestamp() if isinstance(x, pd.PeriodIndex) else x
        if len(lines) > _MOST_LINES:
            ax.plot(x, line["mean"], color="C0", alpha=0.3, linewidth=0.7)
        else:
            colour = ax.plot(x, line["mean"])[0].get_color()
            ax.fill_between(x, line["q0.025"], line["q0.975"], color=colour, alpha=0.25, linewidth=0)
    if 1 < len(lines) <= _MOST_LINES:
        legend(ax, ax.get_lines()[-len(lines) :], [str(label) for label, _ in lines])
    if x.dtype.kind == "i":
        ax.xaxis.get_major_locator().set_params(integer=True, nbins=6)
    ax.set(
        xlabel=table.index.names[along],
        ylabel=title + f"\n{min(len(lines), 300)} of {len(lines)} means" * (len(lines) > _MOST_LINES),
    )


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
            fontsize="small" if len(table) < 15 else "xx-small",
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
    ax.set(xlabel="fitted value", ylabel="leave-one-out normal residual")
