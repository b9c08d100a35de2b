"""Rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021), for many quantities at once.

Draws have the axes quantity, chain and draw.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from gmrfkit.arrays import Array

DIAGNOSTICS = ["ess_bulk", "ess_tail", "r_hat"]
LEAST_DRAWS = 8


def diagnose(draws: Array) -> Array:
    """A row of `DIAGNOSTICS` for each quantity. One that never changes has nothing to diagnose, and counts as exact."""
    half = draws.shape[2] // 2
    if 2 * half < LEAST_DRAWS:
        return np.full((len(draws), 3), np.nan)
    halves = np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(1, 2))[:, :, None, None]
    normal = _normal_scores(halves)
    tail = np.minimum(effective_size(halves <= low), effective_size(halves <= high))
    r_hat = np.maximum(_r_hat(normal), _r_hat(_normal_scores(np.abs(halves - middle))))
    return np.column_stack([effective_size(normal), tail, r_hat])


def _normal_scores(draws: Array) -> Array:
    flat = draws.reshape(len(draws), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    ordered, places = np.take_along_axis(flat, order, axis=1), np.arange(count)
    is_first = np.ones(flat.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(is_first * places, axis=1)
    last = np.minimum.accumulate(np.where(np.roll(is_first, -1, axis=1), places, count)[:, ::-1], axis=1)[:, ::-1]
    by_twice_rank = special.ndtri(
        (np.arange(2 * count) / 2 + 1 - 3 / 8) / (count + 1 / 4)
    )  # ties share their mean rank
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_twice_rank[first + last], axis=1)
    return scores.reshape(draws.shape)


def _r_hat(draws: Array) -> Array:
    within, between = draws.var(axis=2, ddof=1).mean(axis=1), draws.mean(axis=2).var(axis=1, ddof=1)
    ratio = np.sqrt(1 - 1 / draws.shape[2] + between / np.maximum(within, 1e-300))
    return np.where(within + between > 1e-20, ratio, 1.0)


def effective_size(draws: Array) -> Array:
    """By Geyer's initial monotone sequence, over all the chains."""
    import scipy.fft  # it is slow to import

    _, chains, count = draws.shape
    means = draws.mean(axis=2, keepdims=True)
    length = scipy.fft.next_fast_len(2 * count, real=True)
    spectrum = scipy.fft.rfft((draws - means).astype(np.float32), length)
    covariances = scipy.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :count] / count
    total = covariances[:, :1] + (means.var(axis=1, ddof=1) if chains > 1 else 0)
    correlations = 1 - (covariances[:, :1] * count / (count - 1) - covariances) / np.maximum(total, 1e-30)
    correlations[:, 0] = 1
    pairs = correlations[:, 0 : count - 3 : 2] + correlations[:, 1 : count - 2 : 2]
    falling = np.minimum.accumulate(pairs, axis=1).clip(min=0)
    beyond = np.take_along_axis(correlations, 2 * (falling > 0).sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = np.maximum(2 * falling.sum(axis=1) - 1 + beyond.clip(min=0), 1 / np.log10(chains * count))
    return chains * count / np.where(total[:, 0] > 1e-20, time, 1.0)
