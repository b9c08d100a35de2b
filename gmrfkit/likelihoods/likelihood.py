"""The contract of a likelihood."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_choice
from gmrfkit.likelihoods.links import LINKS, Derivatives, Link
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.priors.hyperparameters import Parametrised

Derived = TypeVar("Derived")
_STEP = 1e-4  # differences of a single row's log density at this step are good to about 1e-9


@dataclass(frozen=True)
class Observations:
    """The rows that one likelihood has. `size` is the `E`, `Ntrials` or `scale` that it takes, and otherwise 1.

    `extra` is whatever else is known of them, a column for each: how a time was censored, or a second argument.
    """

    y: Array
    size: Array
    labels: pd.Index  # of the rows, for messages
    extra: Array | None = None

    def subset(self, chosen: Array | slice) -> Observations:
        extra = None if self.extra is None else self.extra[:, chosen]
        return Observations(self.y[..., chosen], self.size[chosen], self.labels[chosen], extra)

    def derived(self, function: Callable[[Observations], Derived]) -> Derived:
        """What the `function` makes of them, which is computed once."""
        if function not in self._derived:
            self._derived[function] = function(self)
        return self._derived[function]

    @cached_property
    def _derived(self) -> dict[Any, Any]:
        return {}

    def require(self, holds: Array, problem: str, remedy: str, values: Array | None = None) -> None:
        """Raise an error that names the first row in which `holds` is false."""
        if not holds.all():
            bad = np.flatnonzero(~holds)
            value = (self.y if values is None else values)[bad[0]]
            more = f" (and in {len(bad) - 1} more)" if len(bad) > 1 else ""
            raise ModelError(f"{problem}: {value:g} in row {self.labels[bad[0]]}{more}. {remedy}")


class Likelihood(Parametrised):
    """The distribution of each observation given its linear predictor eta and the hyperparameters theta.

    Every method is vectorised over the rows, which are the last axis of `eta`.

    Attributes
    ----------
    links
        The names of the links that it takes, the default first.
    size_argument
        The argument of `gk.inla` that fills `Observations.size`, if any.
    is_quadratic
        Whether the log density is quadratic in eta, so that the Laplace approximation is exact.
    link_gives_mean
        Whether the inverse link of eta is the mean per unit of `size`. If not, `mean_link` makes that mean all but
        linear in eta.
    fitted_is
        What `unit_mean` and the table `fitted` give, if the mean may not exist or says nothing.
    further_argument
        A second argument of `gk.inla` that it takes. `further_of` gives its values.
    variants, options
        The values that `control_family`'s `variant` may have, and its further keys, which `configure` gets.
    is_survival
        Whether its response is an `inla.surv`, whose observations `censoring.Times` reads.
    has_baseline
        Whether the model gets the term `baseline.hazard`, and a row of A for each episode of a subject.
    """

    links: ClassVar[Sequence[str]] = ("identity",)
    name: ClassVar[str] = ""  # for its hyperparameters, if an instance is given as the family; by default the class's
    is_multivariate: ClassVar[bool] = False  # whether it takes all the columns of the response, as rows of y
    size_argument: ClassVar[str | None] = None
    is_quadratic: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    has_pit: ClassVar[bool] = True  # whether a row is an observation with a distribution of its own
    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    link_gives_mean: ClassVar[bool] = True
    mean_link: ClassVar[Link] = LINKS["log"]
    fitted_is: ClassVar[str] = "mean"
    variants: ClassVar[Sequence[int]] = (0,)
    options: ClassVar[Sequence[str]] = ()
    has_costly_cdf: ClassVar[bool] = False
    takes_fractions: ClassVar[bool] = False  # of trials
    is_survival: ClassVar[bool] = False
    has_baseline: ClassVar[bool] = False
    mean_depends_on_size: ClassVar[bool] = False  # even per unit of it

    arguments: Mapping[str, Any] | None = None  # of the constructor, if a saved fit is to make an instance again
    variant = 0
    further_argument: str | None = None
    _further: Array | float = 1.0

    def __init__(self, link: str = "default") -> None:
        self.set_link(link)

    def set_link(self, name: str) -> None:
        self.link: Link = LINKS[self.links[0] if name == "default" else as_choice(name, "link", self.links)]

    def read(self, data: Observations) -> Observations:
        """The fit's observations as it wants them. It is called once, before `check`, and may learn from them."""
        return data

    def given(self, further: Array | None) -> Likelihood:
        """A copy for new observations in rows that have these values of its `further_argument`."""
        if further is None:
            return self
        bound = copy.copy(self)
        bound._further = further
        return bound

    def further_of(self, data: Observations | None = None) -> Array | float:
        return self._further if data is None or data.extra is None else data.extra[0]

    def has_mass(self, data: Observations) -> Array:
        """Which observations have a probability, and not a density."""
        return np.full(len(data.size), self.is_discrete)

    def check(self, data: Observations) -> None:
        """Raise a `ModelError` for data that are impossible under it."""

    def constant(self, data: Observations, theta: Array) -> Array | float:
        """The part of each row's log density that does not depend on eta."""
        return 0.0

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        """The rest of the log density, and its first three derivatives in eta."""
        raise NotImplementedError

    def log_density(self, data: Observations, eta: Array, theta: Array) -> Array:
        """The whole of it. The criteria need it at many points, so it may pay to override."""
        return self.derivatives(data, eta, theta)[0] + self.constant(data, theta)

    def slope(self, data: Observations, eta: Array, theta: Array) -> Array:
        """The first derivative alone. `expected_slope` needs it at many points, so it may pay to override."""
        return self.derivatives(data, eta, theta)[1]

    def expected_slope(self, data: Observations, mean: Array, variance: Array, theta: Array) -> Array:
        """The mean of the first derivative over a Gaussian eta."""
        widest = 1.0 if self.link.name == "identity" else variance.max()  # only a bent link fixes the scale of eta
        nodes, weights = gauss_hermite(3 if widest < 0.1 else 7 if widest < 2 else 21)
        return weights @ self.slope(data, mean + nodes[:, None] * np.sqrt(variance), theta)

    def sensitivity(self, data: Observations, eta: Array, theta: Array, which: int) -> tuple[Array, Array, Array]:
        """The derivatives in theta[which] of the whole log density and of its first two derivatives in eta."""
        step = _STEP * (np.arange(len(theta)) == which)
        above, below = self.derivatives(data, eta, theta + step), self.derivatives(data, eta, theta - step)
        value, first, second = ((up - down) / (2 * _STEP) for up, down in zip(above[:3], below[:3], strict=True))
        return (
            value + (self.constant(data, theta + step) - self.constant(data, theta - step)) / (2 * _STEP),
            first,
            second,
        )

    def rough_predictor(self, data: Observations) -> Array:
        """A finite guess of eta from each row alone, which gives the search its start and its scale."""
        return self.link.forward(data.y)

    def moments(self, size: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        """The mean and the variance of an observation."""
        raise NotImplementedError

    def unit_mean(self, size: Array, eta: Array, theta: Array) -> Array:
        """The mean per unit of `E` or `Ntrials`."""
        if self.link_gives_mean:
            return self.link.inverse(eta)
        size = np.where(size > 0, size, 1.0)
        return self.moments(size, eta, theta)[0] / (1.0 if self.size_argument == "scale" else size)

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        """The probability of an observation up to and including y."""
        raise NotImplementedError

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        raise NotImplementedError
