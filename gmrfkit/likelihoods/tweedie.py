"""Tweedie's compound Poisson distribution, by the series of Dunn and Smyth (2005)."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.continuous import Scaled
from gmrfkit.likelihoods.intervals import gamma_below
from gmrfkit.likelihoods.likelihood import Observations
from gmrfkit.likelihoods.links import Derivatives, exp
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import POSITIVE, Hyper, Scale
from gmrfkit.runtime.jit import kernel

_TABLED = 48  # terms of the series whose gamma functions all rows share
_DEPTH = 32.0  # in the log, below its greatest term


class Tweedie(Scaled):
    """`tweedie`: the mean m = exp(eta), and the variance phi m^p / scale, with 1 < p < 2.

    It is the sum of a Poisson number of gamma variables, and so may be exactly 0.
    """

    hypers = (
        Hyper("p", Scale(1, 2), make_prior("normal", (0, 100)), 0.0),
        Hyper("phi", POSITIVE, make_prior("loggamma", (100, 100)), -4.0, aliases=("dispersion",)),
    )
    links = ("log",)
    support = (0, np.inf)
    has_costly_cdf = True

    def check(self, data: Observations) -> None:
        super().check(data)
        data.require(data.y >= 0, "the response is negative", "Correct it.")

    def rough_predictor(self, data: Observations) -> Array:
        return np.log(data.y + (data.y.mean() or 1.0) / 5)

    def start(self, variance: float) -> list[float]:
        return [0.0, 0.0]

    def has_mass(self, data: Observations) -> Array:
        return data.y == 0

    def constant(self, data: Observations, theta: Array) -> Array:
        return self._series(data, theta)[0]

    def _series(self, data: Observations, theta: Array) -> Array:
        """The constant, and its derivatives in theta. The last is kept, since a gradient asks for it thrice."""
        key, known = theta.tobytes(), data.derived(_last_series)
        if (found := known.get(key)) is not None:
            return found
        rows, log_y, log_scale = data.derived(_positive)
        (rise, fall), shape = special.expit([theta[0], -theta[0]]), math.exp(-theta[0])
        log_phi, sums = theta[1] - log_scale, np.empty((3, len(rows)))
        unit = log_y - math.log(rise) - log_phi
        counts = np.exp((fall * log_y - log_phi).clip(max=35)) / fall
        _sum_series(shape * unit - log_phi - math.log(fall), counts, shape, sums)
        found = np.zeros((3, len(data.y)))
        found[:, rows] = (
            sums[0] - log_y,
            sums[1] * (rise - shape * (unit + fall)) + shape * sums[2],
            -(1 + shape) * sums[1],
        )
        known.clear()
        known[key] = found
        return found

    @staticmethod
    def _exponents(data: Observations, eta: Array, theta: Array) -> tuple[float, float, Array, Array]:
        """p - 1 and 2 - p; y over the scale of a gamma variable; and the mean number of those."""
        rise, fall = 1 / (1 + math.exp(-theta[0])), 1 / (1 + math.exp(theta[0]))
        weight = data.size * math.exp(-theta[1])
        return rise, fall, weight * data.y / rise * exp(-rise * eta), weight / fall * exp(fall * eta)

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        rise, fall, amount, count = self._exponents(data, eta, theta)
        up, down = rise * amount, fall * count
        return -amount - count, up - down, -rise * up - fall * down, rise * rise * up - fall * fall * down

    def expected_slope(self, data: Observations, mean: Array, variance: Array, theta: Array) -> Array:
        rise, fall, amount, count = self._exponents(data, mean, theta)
        return rise * amount * exp(rise * rise / 2 * variance) - fall * count * exp(fall * fall / 2 * variance)

    def sensitivity(self, data: Observations, eta: Array, theta: Array, which: int) -> tuple[Array, Array, Array]:
        rise, fall, amount, count = self._exponents(data, eta, theta)
        own, up, down = self._series(data, theta)[1 + which], rise * amount, fall * count
        if which == 1:
            return own + amount + count, down - up, rise * up + fall * down
        rate, tilt = rise * fall, rise * fall * eta
        value = own + amount * (tilt + fall) + count * (tilt - rise)
        return value, tilt * (down - up), up * (rise * tilt - rate) + down * (fall * tilt + rate)

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        return exp(eta), exp(theta[1] + (1 + special.expit(theta[0])) * eta) / size

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        amounts, counts = (np.array(one) for one in np.broadcast_arrays(*self._exponents(data, eta, theta)[2:]))
        _sum_below(amounts.reshape(-1), counts.reshape(-1), math.exp(-theta[0]))
        return amounts

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        (rise, fall), phi = special.expit([theta[0], -theta[0]]), math.exp(theta[1]) / size
        counts = rng.poisson(np.minimum(exp(fall * eta) / (phi * fall), 1e18))
        return rng.gamma(counts * fall / rise, phi * rise * exp(rise * eta))


def _positive(data: Observations) -> tuple[Array, Array, Array]:
    rows = np.flatnonzero(data.y > 0)
    return rows, np.log(data.y[rows]), np.log(data.size[rows])


def _last_series(data: Observations) -> dict[bytes, Array]:
    return {}


@kernel
def _gammas(j: float, shape: float) -> tuple[float, float]:
    """log(j! gamma(j shape)), and j digamma(j shape)."""
    x, digamma = j * shape, 0.0
    while x < 10:
        digamma, x = digamma - 1 / x, x + 1
    s = 1 / (x * x)
    digamma += math.log(x) - 0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))
    return math.lgamma(j + 1) + math.lgamma(j * shape), j * digamma


@kernel
def _sum_series(slopes: Array, peaks: Array, shape: float, sums: Array) -> None:
    """The log of the sum over j of exp(j slope) / (j! gamma(j shape)); and the means of j and of j digamma(j shape).

    The terms are a bell round their `peaks`. A wide one is summed in strides, which loses nothing.
    """
    table = np.empty((_TABLED, 2))
    for k in range(1, _TABLED):
        table[k, 0], table[k, 1] = _gammas(float(k), shape)
    for i in range(len(slopes)):
        middle = max(1.0, np.floor(peaks[i] + 0.5))
        stride = max(1.0, np.floor(math.sqrt(middle / (1 + shape)) / 3))
        top, total, counts, digammas = 0.0, 0.0, 0.0, 0.0
        for step in (stride, -stride):
            j = middle if step > 0 else middle + step
            for _ in range(2000):
                if j < 1:
                    break
                below, digamma = (table[int(j), 0], table[int(j), 1]) if j < _TABLED else _gammas(j, shape)
                term = j * slopes[i] - below
                if total == 0:
                    top = term
                if not term > top - _DEPTH:
                    break
                weight = math.exp(term - top)
                total, counts, digammas, j = total + weight, counts + weight * j, digammas + weight * digamma, j + step
        sums[0, i], sums[1, i], sums[2, i] = top + np.log(total * stride), counts / total, digammas / total


@kernel
def _sum_below(amounts: Array, counts: Array, shape: float) -> None:
    """The distribution function, in the place of `amounts`. The sum strides where both of its factors are smooth."""
    for i in range(len(amounts)):
        count, sd = counts[i], math.sqrt(counts[i])
        stride = max(1.0, np.floor(sd * min(1.0, shape**-0.5) / 2))
        j, total = max(1.0, np.floor(count - 7 * sd)), math.exp(-count)
        for _ in range(5000 if amounts[i] > 0 else 0):
            term = stride * math.exp(j * math.log(count) - count - math.lgamma(j + 1))
            below = gamma_below(j * shape, amounts[i])
            total, j = total + term * below, j + stride
            if not (term if j > count + 1 else 1.0) * below > 1e-12:
                break
        amounts[i] = min(total, 1.0)
