"""Joint draws from a Laplace fit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.laplace.extension import revisit, third_derivatives
from gmrfkit.latent.precision import selection
from gmrfkit.linalg.kriging import ConstrainedFactor
from gmrfkit.model.model import FIXED
from gmrfkit.model.system import Setting
from gmrfkit.posterior.approximate.posterior import Posterior
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.outcome_draws import tabled
from gmrfkit.runtime.memory import require_memory
from gmrfkit.runtime.progress import Progress

_MOST_NUMBERS = 40_000_000


def draw(posterior: Posterior, count: int, seed: Any) -> Draws:
    model, fitted, rng = posterior.model, posterior.approximation, np.random.default_rng(seed)
    points = rng.choice(len(fitted.weights), count, p=fitted.weights)

    def field(point: int, count: int) -> Array:
        return _field(posterior, point, rng.standard_normal((model.size, count))).T

    draws = tabled(posterior.recipe, fitted.thetas, points, field, rng)
    return replace(draws, hyper=_hyperparameters(posterior, points, rng))


def draw_fields(posterior: Posterior, count: int, rng: np.random.Generator) -> tuple[Array, Array, pd.DataFrame]:
    """The theta and the x of each draw, and the table of its hyperparameters."""
    model, fitted = posterior.model, posterior.approximation
    points, fields = rng.choice(len(fitted.weights), count, p=fitted.weights), np.empty((count, model.size))
    for point in np.unique(points):
        own = np.flatnonzero(points == point)
        fields[own] = _field(posterior, point, rng.standard_normal((model.size, len(own))), with_rows=False).T
    return fitted.thetas[points], fields, _hyperparameters(posterior, points, rng)


def plain_draws(posterior: Posterior) -> dict[str, Array]:
    """Draws of theta and x alone, the same each time. They come in opposite pairs, and are fewer for a large field."""
    model, fitted, rng = posterior.model, posterior.approximation, np.random.default_rng(0)
    half = int(np.clip(_MOST_NUMBERS // (2 * model.size), 250, 2000))
    points = np.searchsorted(np.cumsum(fitted.weights)[:-1], (np.arange(half) + 0.5) / half)
    require_memory(32.0 * half * model.size, f"{2 * half:,} draws of {model.size:,} nodes", "Fit a smaller model")
    fields = np.empty((2, half, model.size))
    for point in np.unique(points):
        noise = rng.standard_normal((model.size, np.count_nonzero(points == point)))
        noise = np.hstack([noise, -noise])
        if 2 * half * model.height < _MOST_NUMBERS:
            own = _field(posterior, point, noise)[: model.size]
        else:  # the skewness would need every row in every draw
            own = fitted.means[point, : model.size, None] + revisit(posterior.system, fitted, point)[1].draw(noise)
        fields[:, points == point] = own.T.reshape(2, -1, model.size)
    return {"theta": fitted.thetas[np.tile(points, 2)], "x": np.concatenate(fields)}


def in_batches(posterior: Posterior, count: int, seed: Any, size: int) -> Iterator[tuple[Array, Array]]:
    """Draws of theta and x, a row each, up to `size` at a time."""
    model, fitted, rng = posterior.model, posterior.approximation, np.random.default_rng(seed)
    counts = np.diff(np.floor(np.append(0, np.cumsum(fitted.weights)) * count + rng.random())).astype(int)
    with closing(Progress("auto")) as progress:
        progress.stage("drawing", count)
        for point in np.flatnonzero(counts).tolist():
            known = revisit(posterior.system, fitted, point)
            for begin in range(0, counts[point], size):
                noise = rng.standard_normal((model.size, min(size, counts[point] - begin)))
                fields = _field(posterior, point, noise, known)[: model.size].T
                yield np.tile(fitted.thetas[point], (len(fields), 1)), fields
                progress.step(len(fields))
            del known


def _field(
    posterior: Posterior,
    point: int,
    noise: Array,
    known: tuple[Setting, ConstrainedFactor] | None = None,
    with_rows: bool = True,
) -> Array:
    """Draws of x and of the rows of A at one point, one a column. `known` is what `revisit` gives there."""
    model, fitted = posterior.model, posterior.approximation
    setting, factor = known or revisit(posterior.system, fitted, point)
    moves = factor.draw(noise)
    plain = moves[(exact := _exact_coefficients(posterior))]
    if fitted.skews.any():
        # This quadratic map gives every combination the third cumulant of the simplified Laplace approximation.
        variances, third = fitted.sds[point, model.size :] ** 2, third_derivatives(setting, fitted, point)
        third = third / np.maximum(1, np.abs(third) * variances**1.5)
        bends = third[:, None] * ((setting.design @ moves) ** 2 - variances[:, None])
        moves += factor.solve(setting.design.sparse().T @ bends) / 6
    if exact:
        # These take the same quantiles of their own marginals, and the rest of the field follows by regression.
        wanted = [_same_quantile(posterior, k, fitted.means[point, k] + z) for k, z in zip(exact, plain, strict=True)]
        columns = factor.solve(selection(np.array(exact), model.size).T.toarray())
        gaps = np.array(wanted) - fitted.means[point, exact, None] - moves[exact]
        moves += columns @ np.linalg.solve(columns[exact], gaps)
    if not with_rows:
        return fitted.means[point, : model.size, None] + moves
    return fitted.means[point, :, None] + np.vstack([moves, setting.design @ moves])


def _exact_coefficients(posterior: Posterior) -> list[int]:
    """Those that have a full Laplace marginal."""
    own = posterior.model.nodes.get(FIXED, slice(0, 0))
    return [k for k in posterior.approximation.densities if own.start <= k < own.stop]


def _same_quantile(posterior: Posterior, node: int, values: Array) -> Array:
    """From draws of a node's mixture of Gaussians to draws of its marginal."""
    fitted = posterior.approximation
    below = special.ndtr((values[:, None] - fitted.means[:, node]) / fitted.sds[:, node]) @ fitted.weights
    return posterior.mixtures.exact[node].ppf(below.clip(1e-9, 1 - 1e-9))


def _hyperparameters(posterior: Posterior, points: Array, rng: np.random.Generator) -> pd.DataFrame:
    """Each point stands for its own stretch of each hyperparameter's marginal, and a draw falls evenly within it."""
    fitted, columns = posterior.approximation, {}
    for slot, (name, marginal) in zip(sorted(fitted.hyper_densities), posterior.hyper_marginals.items(), strict=True):
        rank = np.unique(fitted.thetas[:, slot].round(9), return_inverse=True)[1]
        shares = np.bincount(rank, fitted.weights)
        columns[name] = marginal.ppf(
            (np.cumsum(shares)[rank[points]] - shares[rank[points]] * rng.random(len(points))).clip(0, 1)
        )
    return pd.DataFrame(columns, range(len(points)))
