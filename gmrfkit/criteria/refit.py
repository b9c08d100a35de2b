"""Leave-one-out values by fitting again without the observation."""

from __future__ import annotations

import copy

import numpy as np

from gmrfkit.criteria.episodes import left_out_subject
from gmrfkit.criteria.sites import without
from gmrfkit.errors import ModelError
from gmrfkit.laplace import engine
from gmrfkit.laplace.kinks import rounded
from gmrfkit.model.identification import identify
from gmrfkit.model.model import Model, Response
from gmrfkit.model.system import System
from gmrfkit.posterior.approximate.mixtures import Mixtures
from gmrfkit.runtime.progress import Progress


def refitted(
    model: Model, whole: engine.Approximation, response: Response, row: int, threads: int
) -> tuple[float, float]:
    """The log CPO and the PIT of one observation; NaN if the model is not identified without it."""
    reduced = copy.copy(model)
    reduced.responses = [
        other.subset(other.data_rows != row) if other is response else other for other in model.responses
    ]
    reduced.__dict__.pop("observed", None)
    try:
        if not all(len(other.rows) for other in reduced.responses):
            return np.nan, np.nan
        system = System(rounded(reduced), identify(reduced, quiet=True), "builtin", threads)
        fitted = engine.fit(
            system,
            "corrected" if whole.is_corrected else "uncorrected",
            str(whole.method["asked"]),
            Progress(),
        )
    except ModelError:
        return np.nan, np.nan
    if response.episodes is not None:
        return left_out_subject(system, fitted, response, np.flatnonzero(response.data_rows == row))
    left_out, predictor = response.subset(response.rows == row), Mixtures.of(fitted)[np.array([model.size + row])]
    likelihood, density, cumulative = response.likelihood, [], 0.0
    # Fine enough for a likelihood that is a thousand times narrower than the prediction, and for a far outlier.
    z = np.linspace(-12, 12, 24_001)[:, None]
    log_masses = -(z[:, 0] ** 2) / 2 - np.log(np.exp(-(z**2) / 2).sum())
    with np.errstate(all="ignore"):
        for point, theta in enumerate(fitted.thetas[:, model.slots[response.name]]):
            etas = predictor.quantiles_at(z, np.array([point]))
            density.append(
                np.logaddexp.reduce(
                    left_out.weighted(likelihood.log_density(left_out.data, etas, theta))[:, 0] + log_masses
                )
            )
            cumulative += (
                fitted.weights[point]
                * 10
                * np.exp(log_masses[::10])
                @ likelihood.cdf(left_out.data, etas[::10], theta)[:, 0]
            )
    if without(fitted.weights, -np.array(density)[:, None])[1][0]:
        # An outlier is explained by values of theta beyond the refit's points, but not beyond the whole fit's.
        return whole.log_evidence - fitted.log_evidence, float(cumulative)
    return float(np.logaddexp.reduce(density + np.log(fitted.weights))), float(cumulative)
