"""From a user's options to a process, with priors and a grid that follow the scale of the data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_integer, as_number, as_numbers
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import POSITIVE, Hyper
from gmrfkit.processes.covariance import Covariance
from gmrfkit.processes.process import Process

_LARGEST_TABLE = 2000
_RATE_SD = 1.5  # of a log rate under its default prior
_POINTS_A_CYCLE = 3.2
MOST_DIMENSIONS = 9

Memory = dict[str, Any]


class Extent(NamedTuple):
    """Where some variables lie: a centre, a spread and bounds for each."""

    centre: Array
    spread: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array, least: float = 0.0) -> Extent:
        """From a row of values for each variable, with room for new ones."""
        centre, spread = np.nanmean(values, axis=1), np.maximum(np.nanstd(values, axis=1), least)
        if not (spread > 0).all():
            raise ModelError("the response is constant, so there is no function to learn. Check the column.")
        low, high = np.nanmin(values, axis=1) - spread / 2, np.nanmax(values, axis=1) + spread / 2
        return cls(centre, spread, np.minimum(low, centre - 2.5 * spread), np.maximum(high, centre + 2.5 * spread))


def remembered(memory: Memory, key: str, values: Iterable[Array]) -> list[Array]:
    """What a fit first settled on, whatever today's defaults or further rows would say."""
    return [np.array(one, float) for one in memory.setdefault(key, list(values))]


def define(
    options: Mapping[str, Any], memory: Memory, times: Array, states: Extent, outputs: Extent, slope: float
) -> Process:
    """From the user's `options`. `slope` is the standardised prior mean of each output's slope on its own state."""
    timed, size, dimension = bool(options["time_varying"]), len(outputs.centre), len(states.centre)
    first, last, lags = float(times.min()) - 1, float(times.max()), options.get("lags", 1)
    clock = np.array([[(first + last) / 2], [(last - first) / 2], [first], [last + (last - first) / 10]])
    inputs = Extent(*np.hstack([clock[:, : int(timed)], np.tile(states, lags)]))
    names = ["r.time"] * timed + [f"r.{name}" for name in state_names(dimension, lags)]
    centres, sds = -np.log(2 * dimension * lags * inputs.spread**2), np.full(len(names), _RATE_SD)
    if timed and memory.get("forced"):  # from a trend over all the times to a change at every step
        centres[0], sds[0] = (centres[0] + math.log(0.5)) / 2, 2 * _RATE_SD
    rates = [
        Hyper(name, POSITIVE, make_prior("normal", (centre, sd**-2)), centre)
        for name, centre, sd in zip(names, centres.tolist(), sds.tolist(), strict=True)
    ]
    origin, unit, mean = inputs.centre, inputs.spread, np.zeros((len(names) + 1, size))
    variance = np.full(len(mean), 4.0) if size > 1 else (outputs.spread * [1, *[0.5] * len(names)]) ** 2
    if options["beta_mean"] is None and options["beta_variance"] is None:
        mean[0], mean[1 + timed + np.arange(size) % dimension, np.arange(size)] = outputs.centre, slope * outputs.spread
    else:
        origin, unit = np.zeros(len(names)), np.ones(len(names))
        mean = _per_coefficient(options["beta_mean"], 0.0, mean.shape, "beta.mean")
        variance = _per_coefficient(options["beta_variance"], 1.0, (len(mean), 1), "beta.variance")[:, 0]
        if (variance < 0).any():
            raise ModelError("beta.variance must not be negative. A 0 fixes that coefficient at its mean.")
    if options["psi"] is not None:
        variance = variance * as_number(options["psi"], "psi", 0)
    points = max(30 if len(names) == 1 else 60, memory.get("points", 0))
    grid = _grid(points if options["grid"] is None else options["grid"], inputs)
    noise, signal = remembered(memory, "sds", (0.2 * outputs.spread, 0.5 * outputs.spread))
    origin, unit, mean, variance = remembered(memory, "mean", (origin, unit, mean, variance))
    return Process(
        timed,
        Covariance.of(noise, "", options["wishart"], "wishart"),
        Covariance.of(signal, "process.", options["process_wishart"], "process.wishart"),
        rates,
        origin,
        unit,
        mean,
        variance,
        None if grid is None else remembered(memory, "grid", [grid])[0],
    )


def started_at_their_priors(hypers: Sequence[Hyper]) -> list[Hyper]:
    """The default start of a rate is its default prior's centre. Far from the user's own, a chain can be trapped."""

    def moved(hyper: Hyper) -> Hyper:
        is_moved = hyper.name.startswith("r.") and hyper.given & {"param", "initial", "fixed"} == {"param"}
        return (
            replace(hyper, initial=hyper.prior.param[0])
            if is_moved and hyper.prior.name in ("normal", "gaussian")
            else hyper
        )

    return [moved(hyper) for hyper in hypers]


def as_noise(hyper: Hyper, memory: Memory, spread: float) -> Hyper:
    """With the default prior of a noise beside values of this `spread`, unless it has been given another.

    The data often fix only the sum of two noises. Under these priors the share of each is then uniform, whatever
    that sum is. Log-normal ones would hand nearly all of it to one or the other.
    """
    if hyper.given & {"prior", "param"} or hyper.has_joint_prior or not memory.setdefault("even shares", True):
        return hyper
    return replace(hyper, prior=make_prior("exp.variance", (spread**2 / 2,)))


def points_for_forcing(steps: Array, values: Array) -> int:
    """How large a table must be to follow, in time, the quickest cycle that stands out in a row of `values`.

    That is judged by the periodogram of what is left by a trend and a quartic in the value before, which takes up
    the cycles that g makes by itself.
    """
    count, quickest = int(steps.max()) + 1, 0.0
    for row in values:
        known = ~np.isnan(row)
        seen = np.bincount(steps[known], minlength=count)
        if (seen > 0).sum() < 20:
            continue
        sums = np.bincount(steps[known], row[known], count)
        series = np.interp(np.arange(count), np.flatnonzero(seen), sums[seen > 0] / seen[seen > 0])
        series = (series - series.mean()) / max(series.std(), 1e-300)
        design = np.column_stack([np.arange(1, count) / count, np.vander(series[:-1], 5)])
        rest = (series[1:] - design @ np.linalg.lstsq(design, series[1:], rcond=None)[0]) * (seen[1:] > 0)
        power = np.abs(np.fft.rfft(rest * np.hanning(count + 1)[1:-1], 4 * count)) ** 2
        # Noise has exponential ordinates about a smooth spectrum, and even the largest of them seldom passes this.
        near = np.pad(power, reach := max(60, len(power) // 8), mode="reflect")
        typical = np.median(
            np.lib.stride_tricks.sliding_window_view(near, 2 * reach + 1)[:, :: 1 + reach // 100], axis=1
        )
        is_high = power > (math.log(count) + 10) * np.maximum(typical, np.median(power)) / math.log(2)
        is_peak = (power >= np.append(0, power[:-1])) & (power >= np.append(power[1:], 0)) & (power > power.max() / 200)
        quickest = max(quickest, np.flatnonzero(is_high & is_peak).max(initial=0) / 4)
    return math.ceil(_POINTS_A_CYCLE * 1.1 * quickest)


def state_names(dimension: int, lags: int) -> list[str]:
    """Of a function's inputs after the time."""
    states = [f"state{j + 1 if dimension > 1 else ''}" for j in range(dimension)]
    return states if lags == 1 else [f"{state}.lag{lag + 1}" for lag in range(lags) for state in states]


def with_range(states: Extent, given: Any, grid: Any, guess: Extent | None) -> Extent:
    """With the bounds that the user gave, or that the user's grid has.

    `guess` is where the response lies, if only priors say where the states do. They are put there if it is in range.
    """
    count = len(states.centre)
    if given is None and np.ndim(grid) == 0:
        return states
    if given is None:
        points = as_numbers(grid, "grid").reshape(len(grid), -1)[:, -count:]
        bounds = np.column_stack([points.min(axis=0), points.max(axis=0)])
    else:
        bounds = as_numbers(given, "range")
    if bounds.size not in (2, 2 * count) or not (np.diff(bounds.reshape(-1, 2)) > 0).all() or np.isinf(bounds).any():
        raise ModelError("range must be c(low, high) with low below high, and a grid must span each state.")
    low, high = bounds.reshape(-1, 2).T * np.ones(count)
    if guess is None or ((low <= states.low) & (states.high <= high)).all():
        return states._replace(low=low, high=high)
    centre, spread = np.resize(guess.centre, count), np.resize(guess.spread, count)
    fits = (low < centre) & (centre < high)
    return Extent(np.where(fits, centre, (low + high) / 2), np.where(fits, spread, (high - low) / 8), low, high)


def _per_coefficient(given: Any, default: float, shape: tuple[int, ...], what: str) -> Array:
    numbers = as_numbers(default if given is None else given, what)
    if len(numbers) not in (1, shape[0], math.prod(shape)) or not np.isfinite(numbers).all():
        raise ModelError(f"{what} must be one number, or one for each of the {shape[0]} coefficients of (1, t, x).")
    return numbers.reshape(min(len(numbers), shape[0]), -1) * np.ones(shape)


def _grid(given: Any, inputs: Extent) -> Array | None:
    """A Latin hypercube of that many points, the same each time; or the user's own points."""
    width = len(inputs.centre)
    if isinstance(given, str) and given == "exact":
        return None
    count = as_integer(given, "grid", 2) if np.ndim(given) == 0 else len(given)
    if count > _LARGEST_TABLE:
        raise ModelError(f"a grid of {count:,} points is too large: the limit is {_LARGEST_TABLE:,}.")
    if np.ndim(given) == 0:
        # Sorting multiples of unrelated irrational numbers spreads the points more evenly than chance would.
        turns = np.outer(np.arange(count), np.sqrt([5, 8, 12, 28, 44, 52, 68, 76, 92, 116][: width - 1]) / 2) % 1
        places = np.column_stack([np.arange(count), turns.argsort(axis=0).argsort(axis=0)])
        return inputs.low + (places + 0.5) / count * (inputs.high - inputs.low)
    points = as_numbers(given, "grid").reshape(count, -1)
    if points.shape[1] != width or not np.isfinite(points).all():
        raise ModelError(f"grid must be a number of points, or finite points with {width} columns: any time, then x.")
    return points
