"""Tables and densities from draws. Values have a row for each draw, chain after chain, and a column a quantity."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.posterior.marginal import COLUMNS, PROBABILITIES, Marginal
from gmrfkit.priors.hyperparameters import IDENTITY, Scale
from gmrfkit.runtime.threads import spread
from gmrfkit.sampling.diagnostics import DIAGNOSTICS, diagnose

SAMPLED_COLUMNS = COLUMNS + DIAGNOSTICS
_CHUNK = 1_000_000  # numbers at a time
_BINS = 160


def chunks(count: int, draws: int) -> list[Array]:
    """The places of `count` quantities, in runs whose draws take little memory."""
    return np.array_split(np.arange(count), max(1, min(count, count * draws // _CHUNK)))


def tabulate(values: Array, chains: int, is_count: bool = False) -> Array:
    by_quantity = np.ascontiguousarray(values.T)
    with np.errstate(over="ignore", invalid="ignore"):  # a draw from a vague prior may have no finite square
        quantiles = np.quantile(by_quantity, PROBABILITIES, axis=1, method="inverted_cdf" if is_count else "hazen")
        moments = by_quantity.mean(axis=1), by_quantity.std(axis=1, ddof=min(1, len(values) - 1))
        modes = [_commonest(row) for row in by_quantity] if is_count else _modes(by_quantity, quantiles)
        checks = diagnose(by_quantity.reshape(len(by_quantity), chains, len(values) // chains))
    return np.column_stack([*moments, *quantiles, modes, checks])


def quantiles_of(values: Array, probabilities: Array, is_count: bool = False) -> Array:
    if not len(probabilities):
        return np.empty((values.shape[1], 0))
    return np.quantile(values, probabilities, axis=0, method="inverted_cdf" if is_count else "hazen").T


def tabulate_in_chunks(values_of: Callable[[Array], Array], count: int, draws: int, chains: int, threads: int) -> Array:
    if not count:
        return np.empty((0, len(SAMPLED_COLUMNS)))
    return np.vstack(spread(lambda places: tabulate(values_of(places), chains), chunks(count, draws), threads))


def _smoothed(counts: Array, sd: float) -> Array:
    from scipy.ndimage import gaussian_filter1d  # it is slow to import

    return gaussian_filter1d(counts, sd)


def _commonest(values: Array) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _modes(values: Array, quantiles: Array) -> Array:
    """The top of a smoothed histogram of each row's central 95%."""
    low, width = quantiles[0], np.maximum(quantiles[2] - quantiles[0], 1e-300) / _BINS
    bins = np.nan_to_num((values - low[:, None]) / width[:, None]).clip(-1, _BINS) + 1
    places = bins.astype(int) + (_BINS + 2) * np.arange(len(values))[:, None]
    counts = np.bincount(places.ravel(), minlength=len(values) * (_BINS + 2)).reshape(len(values), -1)[:, 1:-1]
    smooth = _smoothed(counts.astype(float), _BINS / 4 * values.shape[1] ** (-1 / 7))
    return low + (smooth.argmax(axis=1) + 0.5) * width


def marginal_of(values: Array, scale: Scale = IDENTITY) -> Marginal:
    """Of scale(values). Its moments, quantiles and intervals are those of the draws; only its density is smoothed."""
    x, counts = np.unique(values, return_counts=True)
    if len(x) == 1:
        x, counts = x + np.spacing(abs(x[0]) + 1e-290) * np.array([-1.0, 0, 1]), np.array([0, len(values), 0])
    mass = counts / len(values)
    sd = min(values.std(), float(np.ptp(np.quantile(values, [0.25, 0.75]))) / 1.35 or np.inf) or np.ptp(x)
    band = 1.2 * sd * len(values) ** -0.2
    edges = np.linspace(x[0] - 4 * band, x[-1] + 4 * band, int(min(np.ptp(x) / band + 8, 20_000) * 6))
    step = edges[1] - edges[0]
    smooth = _smoothed(np.histogram(x, edges, weights=mass)[0] / step, band / step)
    slopes = (scale(x + 1e-4) - scale(x - 1e-4)) / 2e-4 if scale != IDENTITY else 1.0
    density = np.interp(x, edges[1:] - step / 2, smooth) / np.maximum(slopes, 1e-300)
    return Marginal(scale(x), density, np.cumsum(mass) - mass / 2, mass)
