"""What blocks learn during the warm-up. After it nothing changes, so the draws that are kept are a Markov chain."""

from __future__ import annotations

import math
from functools import cache
from itertools import pairwise

from gmrfkit.model.blocks import State


@cache
def _windows(warmup: int) -> list[tuple[int, int]]:
    ends = [round(share * warmup) for share in (0.02, 0.1, 0.22, 0.45, 0.9)]
    return [(begin, end) for begin, end in pairwise(ends) if end - begin >= 20]


def window(state: State) -> tuple[int, int] | None:
    """This sweep's place in the stretch of the warm-up that is being learnt from, and that stretch's length."""
    if state.is_tuning:
        for begin, end in _windows(state.warmup):
            if begin <= state.sweep < end:
                return state.sweep - begin, end - begin
    return None


def gain(state: State) -> float:
    """How far one acceptance moves the log of a step size (Robbins and Monro)."""
    return 2 / (state.sweep + 10) ** 0.6


def chance(log_ratio: float) -> float:
    """Of accepting a proposal; 0 for one that could not be computed."""
    return math.exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0
