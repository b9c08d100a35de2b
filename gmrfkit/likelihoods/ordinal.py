"""The proportional odds model (McCullagh, 1980)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some
from gmrfkit.inputs.options import as_choice, as_options
from gmrfkit.likelihoods.intervals import LOGISTIC, NORMAL, log_interval
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import LINKS, Between, Derivatives, exp
from gmrfkit.priors.densities import Family, make_prior, require
from gmrfkit.priors.hyperparameters import IDENTITY, POSITIVE, Hyper

_NOISES = {"logit": LOGISTIC, "probit": NORMAL}
_MOST_CLASSES = 30


def _cutpoints(theta: Array) -> list[float]:
    first, *rest = theta.tolist()
    return list(accumulate(map(math.exp, rest), initial=first))


def _classes(theta: Array) -> Array:
    """The interval of each class, as `log_interval` takes it."""
    cuts = _cutpoints(theta)
    return np.array([[-math.inf, *cuts], [*cuts, math.inf], [-math.inf] * (len(cuts) + 1)])


@dataclass(frozen=True)
class Dirichlet:
    """The prior under which the classes' probabilities, at eta = 0, have a symmetric Dirichlet distribution."""

    classes: int
    cdf: str
    weight: float

    def __post_init__(self) -> None:
        require(self.weight > 0, "one positive number")

    def __call__(self, theta: Any) -> float:
        cuts, count = _cutpoints(theta), self.classes
        ends = np.array([[-math.inf, *cuts, *cuts], [*cuts, math.inf, *cuts], [-math.inf] * (2 * count - 1)])
        logs = log_interval(_NOISES[self.cdf], 1, ends, np.zeros(2 * count - 1), 1, 1, 0)[0].tolist()
        jacobian = sum(logs[count:]) + sum(theta[1:].tolist())
        constant = math.lgamma(count * self.weight) - count * math.lgamma(self.weight)
        return constant + (self.weight - 1) * sum(logs[:count]) + jacobian

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        below = np.cumsum(rng.dirichlet(np.full(self.classes, self.weight), count), axis=1)[:, :-1]
        cuts = LINKS[self.cdf].forward(below.clip(1e-15, 1 - 1e-15))
        return np.column_stack([cuts[:, 0], np.log(np.diff(cuts).clip(min=1e-15))])


class ProportionalOdds(Likelihood):
    """`pom`: y is one of 1 to K, and logit P(y <= k) = cutpoint k - eta.

    theta1 is the first cutpoint, and each further hyperparameter the gap to the next.
    """

    links = ("identity",)
    options = ("control.pom",)
    is_discrete = True
    link_gives_mean = False
    _cdf = "logit"

    def configure(self, options: Mapping[str, Any]) -> None:
        """Its hyperparameters wait for the data, which say how many they are."""
        self._options, own = options, as_options(options.get("control.pom"), "control.pom", ("cdf", "fast"))
        self._cdf = as_choice(own.get("cdf", "logit"), "cdf", _NOISES)

    def read(self, data: Observations) -> Observations:
        is_class = (data.y >= 1) & (data.y == np.round(data.y))
        data.require(is_class, "the classes must be numbered 1, 2, ...", "For an ordered factor, write as.numeric(y).")
        if not 2 <= (classes := int(data.y.max(initial=0))) <= _MOST_CLASSES:
            raise ModelError(
                f"it takes 2 to {_MOST_CLASSES} classes, not {classes}. Join some, or choose another family."
            )
        counts = np.bincount(data.y.astype(int))[1:]
        if not counts.all():
            raise ModelError(f"no row is in class {some(np.flatnonzero(counts == 0) + 1)}. Number the classes anew.")
        cuts = LINKS[self._cdf].forward(np.cumsum(counts)[:-1] / counts.sum())
        families = {"dirichlet": Family(partial(Dirichlet, classes, self._cdf), (3,))}
        prior, starts = make_prior("dirichlet", None, families), [cuts[0], *np.log(np.diff(cuts))]
        self.hypers = [
            Hyper(
                f"theta{k}",
                POSITIVE if k > 1 else IDENTITY,
                prior,
                float(start),
                families=families,
                has_joint_prior=True,
            )
            for k, start in enumerate(starts, 1)
        ]
        super().configure(self._options)
        if any(hyper.given & {"prior", "param"} for hyper in self.hypers[1:]):
            raise ModelError("the cutpoints have one prior between them. Give its param to theta1.")
        self.support, self.mean_link = (1, classes), Between(1, classes)  # type: ignore[misc]
        self._middles = LINKS[self._cdf].forward((np.cumsum(counts) - counts / 2) / counts.sum())
        return data

    def log_prior(self, theta: Array) -> float:
        return 0.0 if all(hyper.fixed for hyper in self.hypers) else self.hypers[0].prior(theta)  # type: ignore[arg-type]

    def rough_predictor(self, data: Observations) -> Array:
        return self._middles[data.y.astype(int) - 1]

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        ends = _classes(theta).take(data.derived(_places), axis=1, mode="clip")
        return log_interval(_NOISES[self._cdf], 1, ends, eta, 1, -1, 0)

    def sensitivity(self, data: Observations, eta: Array, theta: Array, which: int) -> tuple[Array, Array, Array]:
        """A hyperparameter moves its own cutpoint and all the later ones alike."""
        if self._cdf != "logit":
            return super().sensitivity(data, eta, theta, which)
        places, classes, rate = data.derived(_places), _classes(theta), math.exp(theta[which]) if which else 1.0
        # The probability is a product: of being below the upper cutpoint, above the lower, and a factor for their gap.
        below, above = (1 / (1 + exp(eta - classes[k].clip(-1e3, 1e3)[places])) for k in (1, 0))
        upper, lower = rate * (places >= which) * (1 - below), rate * (places > which) * above
        gap = rate / math.expm1(min(rate, 700.0)) * (places == which) if which else 0.0
        pushes = upper * below, lower * (1 - above)
        return upper - lower + gap, pushes[0] + pushes[1], pushes[0] * (2 * below - 1) + pushes[1] * (2 * above - 1)

    def _above(self, eta: Array, theta: Array) -> Array:
        """P(y > k), with k on a new first axis."""
        return LINKS[self._cdf].inverse(np.add.outer(-np.array(_cutpoints(theta)), eta))

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        above = self._above(eta, theta)
        mean = above.sum(axis=0)
        return 1 + mean, np.tensordot(2 * np.arange(len(theta)) + 1, above, 1) - mean**2

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        return (data.y >= 1) * LINKS[self._cdf].inverse(
            _classes(theta)[1].take(data.derived(_places), mode="clip") - eta
        )

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        return 1 + (rng.random(eta.shape) < self._above(eta, theta)).sum(axis=0)


def _places(data: Observations) -> Array:
    return data.y.astype(int) - 1
