"""Survival curves from the data alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.censoring import Times


class Steps(NamedTuple):
    """A curve that is 1 until the first of its `times`, and has the `values` from each on."""

    times: Array
    values: Array

    def __call__(self, times: Array) -> Array:
        return np.append(1, self.values)[np.searchsorted(self.times, times, "right")]


def observed_survival(times: Times, weights: Array) -> Steps:
    """Kaplan and Meier's estimate; or, with left- or interval-censored times, Turnbull's (1976)."""
    if not (times.is_exact | times.is_open).all():
        return _turnbull(times, weights)
    at, place = np.unique(times.lower[times.is_exact], return_inverse=True)
    entered, left = np.searchsorted(at, times.entry, "right"), np.searchsorted(at, times.lower, "right")
    at_risk = _covering(np.minimum(entered, left - times.is_exact), left, weights, len(at))
    return Steps(at, np.cumprod(1 - np.bincount(place, weights[times.is_exact], len(at)) / at_risk).clip(min=0))


def _covering(begins: Array, ends: Array, values: Array, count: int) -> Array:
    """For each of `count` places, the sum of the values whose range of places holds it."""
    return np.cumsum(np.bincount(begins, values, count + 1) - np.bincount(ends, values, count + 1))[:count]


def _turnbull(times: Times, weights: Array) -> Steps:
    """By expectation and maximisation. An interval's mass is put at its end."""
    at = np.unique(np.append(times.upper, np.inf))
    ends = np.searchsorted(at, times.upper) + 1
    begins = np.minimum(np.searchsorted(at, times.lower, "right"), ends - 1)
    entered = np.minimum(np.searchsorted(at, times.entry, "right"), begins)
    masses = np.full(len(at), 1 / len(at))
    for _ in range(5000):
        later = np.append(np.cumsum(masses[::-1])[::-1], 0)
        seen = _covering(begins, ends, weights / np.maximum(later[begins] - later[ends], 1e-300), len(at))
        unseen = _covering(0 * entered, entered, weights / np.maximum(later[entered], 1e-300), len(at))
        new = masses * (seen + unseen).clip(min=0)
        masses, change = new / new.sum(), np.abs(np.cumsum(new / new.sum() - masses)).max()
        if change < 1e-7:
            break
    return Steps(at[:-1], (1 - np.cumsum(masses[:-1])).clip(min=0))
