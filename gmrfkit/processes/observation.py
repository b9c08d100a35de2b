"""The likelihood y = f(t, eta) + noise, with f unknown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, rows_named
from gmrfkit.inputs.options import as_flag
from gmrfkit.latent.autoregressive import Autoregressive1
from gmrfkit.latent.nodes import Line
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.model.blocks import Block, Evidence, Random
from gmrfkit.model.model import Model, Response
from gmrfkit.model.plugins import Plugin, Results, Sampled
from gmrfkit.priors.densities import LOG_2PI, make_prior
from gmrfkit.processes.covariance import root
from gmrfkit.processes.defaults import (
    MOST_DIMENSIONS,
    Extent,
    as_noise,
    define,
    remembered,
    started_at_their_priors,
    with_range,
)
from gmrfkit.processes.observation_blocks import Sensed
from gmrfkit.processes.regression import ExactRegression, function_draw
from gmrfkit.processes.results import FunctionResults

_MOST_EXACT = 3000  # rows
_FIRM = 3.0  # sds from 0, at which a prior fixes a sign


class GPObservation(Plugin, Likelihood):
    """`observation`: y = f(t, eta) + N(0, 1 / prec), where f is a linear mean plus a Gaussian process.

    The time t is the step, from 1, of the formula's first term that runs along a line. The response may have several
    columns. The default priors take the predictor to be of about unit size, with y rising in it.

    Parameters
    ----------
    time_varying : bool
        Whether f depends on t. Without a term along a line it does not.
    grid : int, array or "exact", optional
        The size of a look-up table, or its points.
        "exact" is the likelihood of Ghosh et al. (2014), which mixes more slowly.
    range : pair of float, optional
        Of the predictor, for that table. By default that of a `gp_state`, and otherwise -4 to 4.
    beta_mean, beta_variance : float or array, optional
        The normal prior of the coefficients of (1, t, eta).
    psi : float, optional
        A factor of their variances, which for several columns multiply the covariance of the process.
    wishart, process_wishart : pair of float, optional
        The degrees of freedom and the scale of inverse Wishart priors for the noise and the process.
    hyper : dict, optional
        Settings for `prec`, `process.prec`, `r.time` and `r.state`, as in `f()`.
    """

    name = "observation"
    is_multivariate, link_gives_mean, identifies_predictor = True, False, False
    width = None
    intercept_precision = 1.0
    without_mlik = "a Gaussian-process observation has a posterior of many modes, which no one proposal covers"

    def __init__(
        self,
        *,
        time_varying: bool = True,
        grid: Any = None,
        range: Any = None,
        beta_mean: Any = None,
        beta_variance: Any = None,
        psi: float | None = None,
        wishart: Any = None,
        process_wishart: Any = None,
        hyper: Mapping[str, Any] | None = None,
    ) -> None:
        self.arguments: dict[str, Any] = {
            key: value for key, value in locals().items() if key not in ("self", "__class__")
        }
        super().__init__()
        as_flag(time_varying, "time_varying")
        self.configure({"hyper": hyper})

    def check(self, data: Observations) -> None:
        y = np.atleast_2d(data.y)
        if len(y) > MOST_DIMENSIONS or (~np.isnan(y)).sum(axis=1).min() < 3:
            raise ModelError(f"it needs at most {MOST_DIMENSIONS} columns, with at least 3 observations in each.")

    def extents(self, model: Model, name: str, rows: int) -> tuple[Extent, Extent]:
        """Of the predictors, by default, and of the response."""
        response = model.response(name)
        states = Extent(*np.outer([0, 1, -4, 4], np.ones(model.width)))
        return states, Extent.of(np.atleast_2d(response.data.y)[:, response.rows < rows])

    def prepare(self, model: Model, name: str, rows: int) -> None:
        response, options = model.response(name), dict(self.arguments)
        if response.weights is not None:
            raise ModelError("weights= is not implemented for a GPObservation. Leave it out.")
        states, outputs = self.extents(model, name, rows)
        states = next((one.extent for one in model.components.values() if hasattr(one, "extent")), states)
        states = with_range(states, options["range"], options["grid"], outputs)
        states, times = Extent(*remembered(self.memory, "extent", states)), self.times(model)
        options["time_varying"] &= bool(times.any())
        self.process = define(options, self.memory, times[:rows], states, outputs, 1.0)
        if self.process.grid is None and len(response.rows) > _MOST_EXACT:
            raise ModelError(f'grid="exact" is for up to {_MOST_EXACT:,} rows. Leave it out.')
        self.hypers = self.process.hypers()
        self.apply_settings()
        self.hypers = [
            as_noise(self.hypers[0], self.memory, outputs.spread[0]),
            *started_at_their_priors(self.hypers[1:]),
        ]
        self.identifies_predictor = self._is_anchored(model)
        component: Any
        for component in model.components.values():
            # Only a prior can say how large the predictor is, and the usual one would take it towards 0.
            if issubclass(type(component), Autoregressive1) and not (hyper := component.hypers[0]).given:
                prior = make_prior("loggamma", (50, 50 * states.spread[0] ** 2))
                component.hypers = [replace(hyper, prior=prior), *component.hypers[1:]]

    def _is_anchored(self, model: Model) -> bool:
        """Whether, in each dimension, the prior of a slope of f or of the initial state fixes the sign and scale."""
        process, first = self.process, 1 + self.process.time_varying
        sds = np.sqrt(process.prior_variance[first:, None]) * (process.signal.sds if process.size > 1 else 1.0)
        anchored = (np.abs(process.prior_mean[first:]) > _FIRM * sds).any(axis=1)
        for component in model.components.values():
            # The default mean of f is about the states' own centre, so the initial state then fixes only a level.
            if hasattr(component, "initial") and not process.origin.any():
                anchored |= np.abs(component.initial[0]) > _FIRM * np.sqrt(component.initial[1])
        return bool(anchored.all())

    def times(self, model: Model) -> Array:
        """Of each row; all 0 if f has no time."""
        term = next((term for term in model.terms if isinstance(model.components[term.field].nodes, Line)), None)
        if term is None or not self.arguments["time_varying"]:
            return np.zeros(model.rows)
        if (lost := np.concatenate([codes for codes, _ in term.index]) < 0).any():
            raise ModelError(f"{term.name} is missing in {rows_named(model.row_labels, lost)}, and f needs its time.")
        nodes: Any = model.components[term.field].nodes
        return 1 + np.concatenate([nodes.position_of(labels)[codes] for codes, labels in term.index])

    def log_prior(self, theta: Array) -> float:
        return super().log_prior(theta) + self.process.log_joint_prior(theta)

    def definition(self) -> list[Array | str]:
        return self.process.definition()

    def rough_predictor(self, data: Observations) -> Array:
        y = np.atleast_2d(data.y)[0]
        return np.nan_to_num((y - np.nanmean(y)) / np.nanstd(y))

    def evidence(self, model: Model, response: Response) -> Evidence:
        return Sensed(model, response, self.process, self.times(model))

    def blocks(self, model: Model, name: str, evidence: Sequence[Evidence]) -> Sequence[Block]:
        return [one.block for one in evidence if isinstance(one, Sensed) and one.response.name == name]

    def results(self, name: str, sampled: Sampled) -> Results:
        return FunctionResults(name, sampled)

    def function(self, model: Model, name: str, draw: Mapping[str, Array], inputs: Array, rng: Random) -> Array:
        """A draw of f at each input, given one draw of the chain for the fit's `model`."""
        known = self._regression(model, name, draw) if self.process.grid is None else draw[f"{name}.weights"]
        return function_draw(self.process, draw["theta"][model.slots[name]], known, inputs, rng)

    def mean_coefficients(self, sampled: Sampled, name: str) -> Array:
        """Their draws. Those of an exact f that a saved fit lacks are drawn now."""
        if self.process.grid is not None:
            return sampled.draws[f"{name}.weights"][:, : len(self.process.prior_mean)]
        if (kept := sampled.draws.get(f"{name}.coefficients")) is not None:
            return kept
        rng = np.random.default_rng(0)
        return np.array([self._regression(sampled.model, name, draw).coefficients(rng) for draw in sampled.each])

    def _regression(self, model: Model, name: str, draw: Mapping[str, Array]) -> ExactRegression:
        outputs = draw.get(f"{name}.completed", np.atleast_2d(model.response(name).data.y).T)
        return ExactRegression(self.process, draw["theta"][model.slots[name]], draw[f"{name}.inputs"], outputs)

    def signals(
        self, model: Model, name: str, draws: Sequence[Mapping[str, Array]], etas: Array, rows: Array, rng: Random
    ) -> Array:
        if rows.max() < draws[0][f"{name}.values"].shape[1]:
            values = np.array([draw[f"{name}.values"][:, rows] for draw in draws])
        else:
            times = self.times(model)[rows]
            inputs = (self.process.inputs(times, np.atleast_2d(eta)) for eta in etas)
            values = np.array([self.function(model, name, *pair, rng).T for pair in zip(draws, inputs, strict=True)])
        return values if self.process.size > 1 else values[:, 0]

    # From here on, `eta` is the value of f, with a row for each column of the response if there are several.

    def _noise_root(self, theta: Array) -> Array:
        return root(theta[self.process.sections[0]], self.process.size)

    def log_density(self, data: Observations, eta: Array, theta: Array) -> Array:
        residuals, noise = np.atleast_2d(data.y - eta), self._noise_root(theta)
        total = np.zeros(residuals.shape[1])
        patterns = (1 << np.arange(len(residuals))) @ np.isnan(residuals)
        for pattern in np.unique(patterns):
            rows = patterns == pattern
            seen = ~np.isnan(residuals[:, rows.argmax()])
            factor = np.linalg.cholesky(noise[seen] @ noise[seen].T)
            white = np.linalg.solve(factor, residuals[seen][:, rows])
            total[rows] = -(white**2 + LOG_2PI).sum(axis=0) / 2 - np.log(factor.diagonal()).sum()
        return total

    def unit_mean(self, size: Array, eta: Array, theta: Array) -> Array:
        return eta

    def cdf(self, data: Observations, eta: Array, theta: Array) -> Array:
        if self.process.size > 1:
            return np.full(len(data.size), np.nan)
        return special.ndtr((data.y - eta) * np.exp(theta[0] / 2))

    def sample(self, size: Array, eta: Array, theta: Array, rng: Random) -> Array:
        return eta + (self._noise_root(theta) @ rng.standard_normal(np.atleast_2d(eta).shape)).reshape(eta.shape)
