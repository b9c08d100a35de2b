"""The marginal likelihood from draws, by bridge sampling (Meng and Wong, 1996).

The proposal is a mixture fitted to half of the draws of theta, times the Gaussian that stands in for the field.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.model.blocks import Evidence, State
from gmrfkit.model.model import Model
from gmrfkit.model.plugins import plugins
from gmrfkit.sampling.diagnostics import effective_size
from gmrfkit.sampling.proposal import Proposal
from gmrfkit.sampling.reparametrisation import Frame, Transport, gaussian_system

_MOST_DRAWS, _LEAST_DRAWS = 2000, 100
_LARGEST_ERROR, _LEAST_OVERLAP = 0.3, 15


def log_evidence(model: Model, draws: Mapping[str, Array]) -> tuple[float, float]:
    """With its standard error. `draws` have the axes chain and draw first."""
    for plugin in plugins(model).values():
        if plugin.without_mlik:
            raise ModelError(f"mlik is not estimated: {plugin.without_mlik}. Compare by waic or loo.")
    chains, count = draws["theta"].shape[:2]
    if chains * count < 2 * _LEAST_DRAWS or count < 16:
        raise ModelError(f"mlik is not estimated from fewer than {2 * _LEAST_DRAWS} draws. Raise draws=.")
    used = slice(count // 2, None, math.ceil(chains * count / 2 / _MOST_DRAWS))
    (early, early_fields), (thetas, fields) = (
        [np.concatenate(draws[name][:, part]) for name in ("theta", "x")] for part in (slice(count // 2), used)
    )
    every, rng = slice(None, None, 1 + len(early) // 1000), np.random.default_rng(0)
    etas = model.predictors(early[every], early_fields[every], np.arange(model.height))
    evidence, (mean, variance) = [Evidence(model, one) for one in model.responses], (etas.mean(0), etas.var(0))
    frame = Frame(model, gaussian_system(model, "builtin", quiet=True), evidence, early_fields.mean(axis=0))
    state, free = State(early[0], frame.reference, mean, 0), early[:, model.free]
    proposal = Proposal.fitted(free, np.diag(free.var(axis=0) + 1e-12)) if len(model.free) else None

    def log_ratio(theta: Array, x: Array | None) -> float:
        try:
            sites = [one.sites(state, theta, mean[one.at], variance[one.at]) for one in evidence]
            transport = Transport(frame, theta, sites, model.offset, model.log_prior)
        except ArithmeticError:
            return -math.inf
        total = transport.log_density - (float(proposal.log_density(theta[model.free])) if proposal else 0.0)
        if frame.inexact:
            x = transport.field(rng.standard_normal(model.size))[0] if x is None else x
            total += transport.constant(state) + transport.remainder(state, transport.design @ x + model.offset)[0]
        return total if total == total else -math.inf

    with np.errstate(all="ignore"):
        ours = np.array([log_ratio(*pair) for pair in zip(thetas, fields, strict=True)])
        theirs = np.array([log_ratio(model.expand(proposal.draw(rng) if proposal else free[0]), None) for _ in ours])
        return _bridged(ours.reshape(chains, -1), theirs)


def _bridged(ours: Array, theirs: Array) -> tuple[float, float]:
    """From the log ratios of the posterior to the proposal, at equally many draws of each."""
    from scipy.optimize import brentq  # it is slow to import

    def overlaps(value: float) -> tuple[Array, Array]:
        return special.expit(value - ours), special.expit(theirs - value)

    def balance(value: float) -> float:
        return float(np.subtract(*map(np.sum, overlaps(value))))

    middle, error, overlap = float(np.median(ours)), math.inf, 0.0
    if np.isfinite(ours).all() and balance(middle - 200) < 0 < balance(middle + 200):
        value = brentq(balance, middle - 200, middle + 200)
        first, second = overlaps(value)
        size, overlap = effective_size(first[None])[0], second.sum()
        error = math.sqrt(first.var() / first.mean() ** 2 / size + second.var() / second.mean() ** 2 / len(second))
    if not (error <= _LARGEST_ERROR and overlap >= _LEAST_OVERLAP):
        raise ModelError(
            "mlik is not estimated: the field's posterior is too far from a Gaussian for bridge sampling with these "
            "draws. Compare by waic or loo, or raise draws=."
        )
    return float(value), error
