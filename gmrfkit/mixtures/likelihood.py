"""The mixture's density and its priors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_integer
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.likelihoods.links import Derivatives, ProbabilityLink
from gmrfkit.mixtures.allocation import Allocation, Classes
from gmrfkit.mixtures.collapsed import LINKS, Collapsed
from gmrfkit.mixtures.elliptical_slice import EllipticalSlice
from gmrfkit.mixtures.interweaving import Interweaving
from gmrfkit.mixtures.label_switching import LabelSwitch
from gmrfkit.mixtures.langevin import Langevin
from gmrfkit.mixtures.results import MixtureResults
from gmrfkit.mixtures.trend_priors import set_trend_priors
from gmrfkit.model.blocks import Block, Evidence, free_slots
from gmrfkit.model.model import Model, Response
from gmrfkit.model.plugins import Plugin, Results, Sampled, plugins
from gmrfkit.model.system import System
from gmrfkit.priors.densities import LOG_2PI, make_prior
from gmrfkit.priors.hyperparameters import IDENTITY, Hyper, precision
from gmrfkit.sampling.conditional import GivenField
from gmrfkit.sampling.partial_collapsing import HiddenStates

_MOST_COMPONENTS = 20


class GaussianMixture(Plugin, Likelihood):
    """`mixture`: y is N(mean_j, 1 / prec_j) with the probability w_j, and the means are in rising order.

    With two components, the link maps the linear predictor to the weight of the upper one (Montoril, Correia and
    Migon). With k there are k - 1 predictors, each with its own copy of every term: the j-th gives the chance of
    being above component j, for an observation that is not below it.

    Parameters
    ----------
    k : int
        The number of components.
    link : {"logit", "probit", "cloglog"}
    hyper : dict, optional
        Settings for `mean1`, `prec1`, `mean2`, ..., as in `f()`. By default mean_j is normal, about the quantile
        (j - 1/2) / k of y and with 10 times the variance of y, and prec_j is Gamma(0.01, 0.01).

    Notes
    -----
    Under this likelihood the precisions of a `polynomial`, `rw1` or `rw2` term have `pc.prec` priors, unless they are
    given a `prior` or a `param`.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> import numpy as np
    >>> t = np.arange(120)
    >>> y = np.random.default_rng(0).normal(3.0 * (t >= 80), 0.5)
    >>> fit = gk.mcmc("y ~ 1", {"y": y}, gk.GaussianMixture(k=2), seed=1)
    >>> fit.runs()[["first", "last"]]
       first  last
    0     80   119
    """

    name = "mixture"
    links = LINKS
    link: ProbabilityLink
    link_gives_mean = False
    # However far the predictor goes, the likelihood stays above 0, so that a flat prior cannot be normalised.
    term_defaults: ClassVar[Mapping[str, Mapping[str, Any]]] = {"polynomial": {"initial.variance": 1.0}}
    intercept_precision = 0.1

    def __init__(self, k: int = 2, link: str = "logit", hyper: Mapping[str, Any] | None = None) -> None:
        super().__init__(link)
        self.k = as_integer(k, "k", 2)
        if self.k > _MOST_COMPONENTS:
            raise ModelError(f"k={k} is too many components: the limit is {_MOST_COMPONENTS}.")
        self.width, self.arguments = self.k - 1, {"k": k, "link": link, "hyper": hyper}
        self.configure({"hyper": hyper})
        if self.k > 2:
            self.without_mlik = "a mixture of more than two components has several predictors in each row"

    def check(self, data: Observations) -> None:
        if len(data.y) < self.k:
            raise ModelError(f"it has {len(data.y)} observations, fewer than the {self.k} components. Lower k.")
        if np.ptp(data.y) == 0:
            raise ModelError(f"it is constant ({data.y[0]:g}), so there are no components to tell apart.")

    def prepare(self, model: Model, name: str, rows: int) -> None:
        response = model.response(name)
        if response.weights is not None:
            raise ModelError("weights= is not implemented for a mixture. Leave it out.")
        y = response.data.y[response.rows < rows]
        self.hypers = [
            hyper
            for j, centre in enumerate(np.quantile(y, (np.arange(self.k) + 0.5) / self.k).tolist(), 1)
            for hyper in (
                Hyper(f"mean{j}", IDENTITY, make_prior("normal", (centre, 0.1 / y.var(ddof=1))), centre),
                precision(f"prec{j}", param=(0.01, 0.01), initial=-math.log(y.var())),
            )
        ]
        self.apply_settings()
        if self.memory.setdefault("trend priors", True):
            for component in model.components.values():
                set_trend_priors(component)
        if (np.diff([hyper.initial for hyper in self.hypers[::2] if hyper.fixed]) <= 0).any():
            raise ModelError("its fixed means must be in rising order.")
        if not all(hyper.fixed or hyper.prior.name in ("normal", "gaussian") for hyper in self.hypers[::2]):
            self.without_mlik = "the prior of a mixture's ordered means has a known constant only if they are normal"

    def log_prior(self, theta: Array) -> float:
        """Where `mlik` needs it, with the constant that the order of the means takes from their normal priors."""
        if (np.diff(theta[::2]) <= 0).any():
            return -math.inf
        if self.without_mlik:
            return super().log_prior(theta)
        (low, p), (high, q) = ((h.initial, math.inf) if h.fixed else h.prior.param for h in self.hypers[::2])
        ordered = special.log_ndtr((high - low) / math.sqrt(1 / p + 1 / q or 1e-300)) if p and q else 0.0
        return super().log_prior(theta) - float(ordered)

    def log_weights(self, eta: Array) -> Array:
        """With the components as a new first axis, which takes the place of the predictors' if there are several."""
        eta = eta[None] if self.k == 2 else eta
        up, stay = (self.link.bernoulli(eta, *sides)[0] for sides in np.eye(2))
        zero = np.zeros((1, *eta.shape[1:]))
        return np.concatenate([zero, up.cumsum(axis=0)]) + np.concatenate([stay, zero])

    def log_joint(self, y: Array, eta: Array, theta: Array) -> Array:
        """Of each observation and each class."""
        weights = self.log_weights(eta)
        means, log_precisions = theta.reshape(-1, 2).T.reshape(2, -1, *[1] * (weights.ndim - 1))
        return weights + (log_precisions - LOG_2PI - np.exp(log_precisions) * (y - means) ** 2) / 2

    def log_density(self, data: Observations, eta: Array, theta: Array) -> Array:
        return np.logaddexp.reduce(self.log_joint(data.y, eta, theta))

    def derivatives(self, data: Observations, eta: Array, theta: Array) -> Derivatives:
        """Of a mixture of two, from the moments over the class of each class's derivatives."""
        joint = self.log_joint(data.y, eta, theta)
        value = np.logaddexp(*joint)
        shares = np.exp(joint - value)
        _, first, second, third = np.stack([self.link.bernoulli(eta, *sides) for sides in np.eye(2)[::-1]], axis=1)
        slope = (shares * first).sum(axis=0)
        gap = first - slope
        return (
            value,
            slope,
            (shares * (second + gap**2)).sum(axis=0),
            (shares * (third + 3 * gap * second + gap**3)).sum(0),
        )

    def rough_predictor(self, data: Observations) -> Array:
        return np.where(data.y > data.y.mean(), 1.0, -1.0)

    def unit_mean(self, size: Array, eta: Array, theta: Array) -> Array:
        return self.link.inverse(eta) if self.k == 2 else theta[::2] @ np.exp(self.log_weights(eta))

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        each = special.ndtr((data.y - theta[::2, None]) * np.exp(theta[1::2, None] / 2))
        return (np.exp(self.log_weights(eta)) * each).sum(axis=0)

    def sample(self, size: Array, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        below = np.exp(self.log_weights(eta)).cumsum(axis=0)[:-1]
        classes = (rng.random(below.shape[1:]) > below).sum(axis=0)
        return rng.normal(theta[::2][classes], np.exp(np.minimum(-theta[1::2] / 2, 150))[classes])

    def evidence(self, model: Model, response: Response) -> Evidence:
        return Classes(model, response)

    def blocks(self, model: Model, name: str, evidence: Sequence[Evidence]) -> Sequence[Block]:
        return [Allocation(model, model.response(name))]

    def field_blocks(self, model: Model, name: str, system: System) -> Sequence[Block]:
        """Those that sum the classes out, where the field is all Gaussian and this likelihood alone sees it."""
        if len(model.responses) > 1 or len(plugins(model)) > 1 or model.design_varies:
            return ()
        collapsed = Collapsed(model, model.response(name))
        rescalings = [block for term in model.components if (block := Interweaving.of(collapsed, term))]
        moved = {slot for block in rescalings for slot in block.slots}
        rest = [slot for term in model.components for slot in free_slots(model, term) if slot not in moved]
        blocks = [
            *rescalings,
            HiddenStates.of(system),
            GivenField(system, [], rest) if rest else None,
            EllipticalSlice.of(collapsed, system),
            Langevin(collapsed, system),
            LabelSwitch.of(collapsed),
        ]
        return [block for block in blocks if block is not None]

    def results(self, name: str, sampled: Sampled) -> Results:
        return MixtureResults(name, sampled)

    def warnings(self, model: Model, name: str, draws: Mapping[str, Array]) -> Iterator[str]:
        counts, thetas = draws[f"{name}.counts"].reshape(-1, self.k), draws["theta"][..., model.slots[name]]
        for j, (count, hyper) in enumerate(zip(counts.T, self.hypers[1::2], strict=True), 1):
            if (empty := float((count == 0).mean())) > 0.05:
                yield (
                    f"component {j} of the mixture is empty in {empty:.0%} of the draws, where its mean and precision "
                    "come from their priors. The data may have fewer components: lower k."
                )
            if hyper.given or empty > 0.9:
                continue
            log_precision = np.median(thetas[..., 2 * j - 1].ravel()[count > 0])
            if 0.02 * math.exp(log_precision) > 0.2 * np.median(count[count > 0]):
                yield (
                    f"at the scale of this response the default prior of {name}.prec{j}, Gamma(0.01, 0.01), widens "
                    "the component. Multiply the response by a large number, or give the prior a smaller rate."
                )
