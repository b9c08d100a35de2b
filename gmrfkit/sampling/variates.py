"""Exact draws of the auxiliary variables of binomial trials: Polya-Gamma variables, and truncated normals."""

from __future__ import annotations

import math

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Random
from gmrfkit.runtime.jit import kernel

_SPLIT = 0.64
_LEVY_MASS = 2 * math.erfc(1 / math.sqrt(2 * _SPLIT))


def polya_gamma(trials: Array, tilt: Array, rng: Random) -> Array:
    """PG(trials, tilt), which is 0 without trials.

    It is a sum over the trials. The polyagamma package (2.0) is no substitute: its exact method is wrong for a tilt
    in the hundreds, and its "alternate" one is biased for many trials.
    """
    draws = np.zeros(len(tilt))
    _sum_single_trials(trials, tilt, rng.bit_generator.random_raw(1), draws)
    return draws


def signed_normal_sums(successes: Array, trials: Array, means: Array, rng: Random) -> Array:
    """For each row, the sum over its trials of a normal of variance 1, which is above 0 just for a success."""
    sums = np.zeros(len(means))
    _sum_signed_normals(successes, trials, means, rng.bit_generator.random_raw(1), sums)
    return sums


@kernel
def _sum_signed_normals(successes: Array, trials: Array, means: Array, counter: Array, sums: Array) -> None:
    """By rejection, from Marsaglia's polar normals or, in the tail, from Robert's (1995) exponentials."""
    spare = math.nan
    for row in range(len(means)):
        done = 0.0 if abs(means[row]) < 1e150 else trials[row]
        while done < trials[row]:
            sign = 1.0 if done < successes[row] else -1.0
            mean = sign * means[row]
            if mean < 0.2:
                rate = (math.sqrt(mean * mean + 4) - mean) / 2
                value = -math.log(uniform(counter)) / rate
                value = value if uniform(counter) < math.exp(-((value - 1 / rate) ** 2) / 2) else -1.0
            elif spare == spare:
                value, spare = mean + spare, math.nan
            else:
                a, b = 2 * uniform(counter) - 1, 2 * uniform(counter) - 1
                factor = math.sqrt(-2 * math.log(a * a + b * b) / (a * a + b * b))  # NaN outside the circle
                value, spare = mean + a * factor, b * factor
            if value > 0:
                sums[row], done = sums[row] + sign * value, done + 1


@kernel
def uniform(counter: Array) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014): handing a NumPy generator to a kernel costs more than all the draws."""
    counter[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (counter[0] ^ (counter[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@kernel
def _sum_single_trials(trials: Array, tilt: Array, counter: Array, draws: Array) -> None:
    """Devroye's method as Polson, Scott and Windle give it, with envelopes whose masses need no normal integral."""
    for row in range(len(tilt)):
        z = abs(tilt[row]) / 2
        needed = trials[row] if z < 1e150 else 0.0
        rate, is_mild = math.pi**2 / 8 + z * z / 2, z < 1 / _SPLIT
        odds = math.pi / 2 / rate * math.exp(-rate * _SPLIT + (0.0 if is_mild else z)) / (_LEVY_MASS if is_mild else 2)
        while needed > 0:
            level = uniform(counter)
            if uniform(counter) * (1 + odds) < odds:
                x = _SPLIT - math.log(uniform(counter)) / rate
            elif is_mild:
                first = -math.log(uniform(counter))
                while uniform(counter) > math.exp(-first * first * _SPLIT / 2):
                    first = -math.log(uniform(counter))
                x = _SPLIT / (1 + _SPLIT * first) ** 2
                level *= math.exp(z * z * x / 2)
            else:  # an inverse Gaussian
                half = -math.log(uniform(counter)) * math.cos(math.pi * uniform(counter)) ** 2 / z
                x = 1 / (1 + half + math.sqrt(half * (half + 2)))
                x = (x if uniform(counter) * (1 + x) < 1 else 1 / x) / z
                level += x > _SPLIT
            if 0.994 < level < 1:  # the alternating series is within 0.006 of its first term
                decay = math.pi**2 * x / 2 if x > _SPLIT else 2 / x
                level += 3 * math.exp(-2 * decay) - 5 * math.exp(-6 * decay) + 7 * math.exp(-12 * decay)
            if level < 1:
                draws[row], needed = draws[row] + x / 4, needed - 1
