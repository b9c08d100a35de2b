"""Times to an event whose logarithm, shifted and stretched, has a standard distribution.

Each family serves for plain positive responses and, as its subclass with `is_survival`, for censored ones.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.censoring import Times
from gmrfkit.likelihoods.intervals import log_interval
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import Derivatives, exp
from gmrfkit.likelihoods.logtimes import LogGamma, LogTime, SmallestExtreme, StandardLogistic, StandardNormal
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import POSITIVE, Hyper, Scale, precision
from gmrfkit.priors.shapes import WEIBULL_PRIORS, WEIBULL_RATE


class Form(NamedTuple):
    """w = power log(time) + pull eta + shift has the distribution `standard`."""

    standard: LogTime
    power: Any
    pull: Any
    shift: Any = 0.0

    def w(self, log_time: Array, eta: Array) -> Array:
        return self.pull * eta + (self.power * log_time + self.shift)

    def log_time(self, w: Any, eta: Array) -> Array:
        return (w - self.shift - self.pull * eta) / self.power


def _log_ends(data: Observations) -> Array:
    """As `log_interval` takes them."""
    times = Times.of(data)
    with np.errstate(divide="ignore"):
        ends = np.log(times)
    ends[:2, times.is_exact] = _log(times.lower[times.is_exact])
    return ends


def _log(times: Array) -> Array:
    return np.log(np.maximum(times, 1e-300))


class Lifetime(Likelihood):
    """A censored time counts by the probability of its interval, and every time given survival to its entry."""

    links = ("log",)
    support = (0, np.inf)
    link_gives_mean = False
    _spread = 1.0  # of the log times

    def form(self, theta: Array) -> Form:
        """Each entry of `theta` may be an array, of one value for each draw."""
        raise NotImplementedError

    def read(self, data: Observations) -> Observations:
        self._spread = float(np.clip(np.std(_rough_logs(data)), 0.02, 5)) if len(data.y) > 4 else 1.0
        return data

    def check(self, data: Observations) -> None:
        remedy = "Code it as left-censored at a small time" if self.is_survival else "Model the zeros apart"
        data.require(~Times.of(data).is_exact | (data.y > 0), "a time must be above 0", f"{remedy}, or correct it.")

    def constant(self, data: Observations, theta: Array) -> Array:
        is_exact, log_times = data.derived(_exact_logs)
        return is_exact * np.log(self.form(theta).power) - log_times

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        standard, *line = self.form(theta)
        return log_interval(standard.kind, standard.shape, data.derived(_log_ends), eta, *line)

    def rough_predictor(self, data: Observations) -> Array:
        pairs = zip(self.hypers, self.start(1.0), strict=True)
        form = self.form(np.array([hyper.initial if hyper.fixed else start for hyper, start in pairs]))
        return -form.power * _rough_logs(data) / form.pull

    def log_survival(self, times: Array, eta: Array, theta: Array) -> Array:
        form = self.form(theta)
        return np.where(times > 0, form.standard.log_survival(form.w(_log(times), eta)), 0.0)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        """Of a censored time, at the end of its interval."""
        times = Times.of(data)
        left = self.log_survival(np.where(times.is_open, 1.0, times.upper), eta, theta)
        if times.entry.any():
            left = left - self.log_survival(times.entry, eta, theta)
        return np.where(times.is_open, 1.0, -np.expm1(left))

    def has_mass(self, data: Observations) -> Array:
        return ~Times.of(data).is_exact

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        form = self.form(theta)
        first, second = (form.standard.log_moment(k / form.power) for k in (1, 2))
        if np.isinf(first):
            return np.full(eta.shape, np.inf), np.full(eta.shape, np.inf)
        mean = exp(form.log_time(0.0, eta) + first)
        return mean, mean**2 * np.expm1(second - 2 * first)

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        form = self.form(theta)
        return exp(form.log_time(form.standard.draw(eta.shape, rng), eta))


def _rough_logs(data: Observations) -> Array:
    times = Times.of(data)
    middle = np.where(times.is_open, 2 * times.lower - times.entry, (times.lower + times.upper) / 2)
    return np.log(middle + (middle.mean() or 1.0) / 1000)


def _exact_logs(data: Observations) -> tuple[Array, Array]:
    is_exact = Times.of(data).is_exact
    return is_exact * 1.0, is_exact * _log(data.y)


class Weibull(Lifetime):
    """`weibull`: the cumulative hazard is exp(eta) t^alpha; in variant 1, (exp(eta) t)^alpha."""

    hypers = (
        Hyper(
            "alpha",
            Scale(0, rate=WEIBULL_RATE),
            make_prior("pc.alphaw", (5,), WEIBULL_PRIORS),
            -2.0,
            aliases=("log alpha",),
            families=WEIBULL_PRIORS,
        ),
    )
    variants = (0, 1)

    def form(self, theta: Array) -> Form:
        alpha = np.exp(WEIBULL_RATE * theta[0])
        return Form(SmallestExtreme(), alpha, alpha if self.variant else 1.0)

    def start(self, variance: float) -> list[float]:
        return [math.log(1.28 / self._spread) / WEIBULL_RATE]  # a standard log time has that sd


class WeibullSurvival(Weibull):
    """`weibullsurv`."""

    is_survival = True


class ExponentialSurvival(Lifetime):
    """`exponentialsurv`: the hazard is exp(eta)."""

    is_survival = True

    def form(self, theta: Array) -> Form:
        return Form(SmallestExtreme(), 1.0, 1.0)

    def check(self, data: Observations) -> None:
        """An event may come at time 0."""


class LogNormalSurvival(Lifetime):
    """`lognormalsurv`: log t ~ N(eta, 1 / prec)."""

    hypers = (precision(initial=0.0),)
    links = ("identity",)
    is_survival = True

    def form(self, theta: Array) -> Form:
        root = np.exp(theta[0] / 2)
        return Form(StandardNormal(), root, -root)


class LogLogistic(Lifetime):
    """`loglogistic`: the odds of surviving t are exp(eta) t^-alpha; in variant 1, (exp(eta) t)^-alpha."""

    hypers = (Hyper("alpha", POSITIVE, make_prior("loggamma", (25, 25)), 1.0, aliases=("log alpha",)),)
    variants = (0, 1)
    fitted_is = "median"  # it has no mean unless alpha > 1

    def form(self, theta: Array) -> Form:
        alpha = np.exp(theta[0])
        return Form(StandardLogistic(), alpha, alpha if self.variant else -1.0)

    def start(self, variance: float) -> list[float]:
        return [math.log(1.81 / self._spread)]  # a standard log time has that sd

    def unit_mean(self, size: Array, eta: Array, theta: Array) -> Array:
        return exp(self.form(theta).log_time(0.0, eta))


class LogLogisticSurvival(LogLogistic):
    """`loglogisticsurv`."""

    is_survival = True


class GammaSurvival(Lifetime):
    """`gammasurv`: the mean exp(eta), and the shape prec."""

    hypers = (Hyper("prec", POSITIVE, make_prior("loggamma", (1, 0.01)), 0.0, aliases=("precision parameter",)),)
    is_survival = True
    link_gives_mean = True

    def form(self, theta: Array) -> Form:
        return Form(LogGamma(np.exp(theta[0])), 1.0, -1.0, theta[0])

    def start(self, variance: float) -> list[float]:
        return [max(-math.log(variance), 0.0)]
