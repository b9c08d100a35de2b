"""The posterior of a regression with one random intercept, without the engine.

Each cluster is integrated on a fine grid, and the coefficients and the log precision by importance sampling.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

GRID = np.linspace(-7, 7, 113)
LOG_MASS = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
LOG_DENSITY = {
    "binomial": lambda y, eta: y * eta - np.logaddexp(0, eta),
    "poisson": lambda y, eta: y * eta - np.exp(eta) - special.gammaln(y + 1),
}


@dataclass
class Exact:
    means: np.ndarray
    sds: np.ndarray
    effect_sd: np.ndarray  # its 2.5%, 50% and 97.5% points
    mlik: float
    log_cpo: np.ndarray


def exact(y, design, cluster, family, u, draws=1200):
    """With a flat first coefficient, the default prior on the others, and P(sd > u) = 0.01."""
    members = np.equal.outer(np.unique(cluster), cluster).astype(float)
    own, rate = members.argmax(axis=0), -np.log(0.01) / u

    def rows(point):
        return LOG_DENSITY[family](y[:, None], (design @ point[:-1])[:, None] + np.exp(-point[-1] / 2) * GRID)

    def log_posterior(point, each=None):
        prior = stats.norm.logpdf(point[1:-1], 0, 1000**0.5).sum()
        prior += np.log(rate / 2) - rate * np.exp(-point[-1] / 2) - point[-1] / 2
        return prior + special.logsumexp(members @ (rows(point) if each is None else each) + LOG_MASS, axis=1).sum()

    top = optimize.minimize(lambda point: -log_posterior(point), np.zeros(design.shape[1] + 1)).x
    steps = 0.02 * np.eye(len(top))
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(s * t * log_posterior(top + s * a + t * b) for s, t in signs) for a in steps] for b in steps]
    proposal = stats.multivariate_t(top, 1.2 * np.linalg.inv(-np.array(hessian) / (4 * 0.02**2)), df=5)
    even = stats.qmc.Halton(len(top) + 1, seed=1).random(draws)
    normal = special.ndtri(even[:, 1:]) / np.sqrt(stats.chi2.ppf(even[:, :1], 5) / 5)
    points, log_weights, inverse_cpo = top + normal @ np.linalg.cholesky(proposal.shape).T, [], []
    for point in points:
        each = rows(point).clip(min=-1e6)
        totals = members @ each + LOG_MASS
        log_weights.append(log_posterior(point, each) - proposal.logpdf(point))
        inverse_cpo.append(special.logsumexp(totals[own] - each, axis=1) - special.logsumexp(totals, axis=1)[own])
    weights, order = special.softmax(log_weights), np.argsort(-points[:, -1])
    means = weights @ points
    below = np.cumsum(weights[order]) - weights[order] / 2
    return Exact(
        means[:-1],
        np.sqrt(weights @ (points - means) ** 2)[:-1],
        np.interp([0.025, 0.5, 0.975], below, np.exp(-points[order, -1] / 2)),
        special.logsumexp(log_weights) - np.log(draws),
        -special.logsumexp(inverse_cpo, b=weights[:, None], axis=0),
    )
