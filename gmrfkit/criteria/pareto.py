"""Pareto-smoothed importance weights (Vehtari et al., 2024), for many sets of weights at once."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gmrfkit.arrays import Array


def smoothed(log_ratios: Array) -> tuple[Array, Array]:
    """Log weights that sum to 1 along each row, and the shape of each row's tail. Above 0.7 they cannot be trusted."""
    count = log_ratios.shape[1]
    logs, length = log_ratios - log_ratios.max(axis=1, keepdims=True), math.ceil(min(count / 5, 3 * math.sqrt(count)))
    shapes = np.full(len(logs), np.inf)
    if length >= 5:
        order = np.argsort(logs, axis=1)[:, -length - 1 :]
        top = np.exp(np.take_along_axis(logs, order, axis=1))
        excess = top[:, 1:] - top[:, :1]
        shapes[top[:, 0] > 0.5] = 0.0  # the largest weights are nearly equal
        usable = (excess[:, (length + 2) // 4 - 1] > 0) & (shapes > 0)
        shapes[usable], scales = _pareto(excess[usable])
        chances = (np.arange(length) + 0.5) / length
        quantiles = scales[:, None] * np.expm1(-shapes[usable, None] * np.log1p(-chances)) / shapes[usable, None]
        logs[np.flatnonzero(usable)[:, None], order[usable, 1:]] = np.log(top[usable, :1] + quantiles).clip(max=0)
    return logs - special.logsumexp(logs, axis=1, keepdims=True), shapes


def _pareto(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens's (2009) estimate from sorted rows, with the shape drawn a little towards 0.5."""
    length = excess.shape[1]
    count = 30 + math.isqrt(length)
    spacing = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    rates = 1 / excess[:, -1:] + spacing / (3 * excess[:, (length + 2) // 4 - 1, None])
    shapes = np.log1p(-rates[:, :, None] * excess[:, None]).mean(axis=2)
    rate = (special.softmax(length * (np.log(-rates / shapes) - shapes - 1), axis=1) * rates).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    return (length * shape + 5) / (length + 10), -shape / rate
