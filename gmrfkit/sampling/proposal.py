"""A mixture of Student's distributions, which stands in for the posterior of some hyperparameters."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Random
from gmrfkit.runtime.jit import kernel

_DOF = 6.0
_ROUNDS = 12


class Proposal(NamedTuple):
    """Each part's share, centre, and the Cholesky factor of its scale matrix with that factor's inverse."""

    shares: Array
    centres: Array
    roots: Array
    whiteners: Array

    @classmethod
    def of(cls, shares: Array, centres: Array, covariances: Array) -> Proposal:
        roots = np.linalg.cholesky(covariances)
        return cls(shares / shares.sum(), centres, roots, np.linalg.inv(roots))

    @classmethod
    def fitted(cls, points: Array, guess: Array) -> Proposal:
        """To a chain's `points`, by EM. The covariance `guess` counts as a few points, and keeps it regular."""
        count, size = points.shape
        moves = 1 + int(np.diff(points, axis=0).any(axis=1).sum())
        centred = points - points.mean(axis=0)
        pooled = (moves * centred.T @ centred / count + 2 * size * guess) / (moves + 2 * size)
        parts = int(np.clip(moves // (25 * size), 1, 4))
        lopsided = np.abs((centred**3).mean(axis=0)) / pooled.diagonal() ** 1.5
        belongs = np.eye(parts)[np.argsort(np.argsort(points[:, lopsided.argmax()], kind="stable")) * parts // count]
        prior = 0.0 if parts == 1 else (size + 2) * count / moves
        for _ in range(_ROUNDS if parts > 1 else 1):
            totals = belongs.sum(axis=0) + 1e-9
            centres = belongs.T @ points / totals[:, None]
            gaps = points[:, None] - centres
            scatter = np.einsum("nk,nki,nkj->kij", belongs, gaps, gaps) if parts > 1 else count * pooled[None]
            found = cls.of(totals + 5, centres, (scatter + prior * pooled) / (totals + prior)[:, None, None])
            each = found._log_parts(points)
            belongs = np.exp(each - np.logaddexp.reduce(each, axis=-1, keepdims=True))
        return found

    def joined(self, other: Proposal, share: float) -> Proposal:
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        return Proposal(shares, *(np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True)))

    @property
    def within(self) -> Array:
        """The average of the parts' scale matrices."""
        return np.einsum("k,kij,klj->il", self.shares, self.roots, self.roots)

    def draw(self, rng: Random) -> Array:
        part = min(int(self.shares.cumsum().searchsorted(rng.random())), len(self.shares) - 1)
        noise = rng.standard_normal(self.centres.shape[1]) * math.sqrt(_DOF / rng.chisquare(_DOF))
        return self.centres[part] + self.roots[part] @ noise

    def log_density(self, points: Array) -> Array:
        return np.logaddexp.reduce(self._log_parts(points), axis=-1)

    def _log_parts(self, points: Array) -> Array:
        flat = np.ascontiguousarray(points).reshape(-1, self.centres.shape[1])
        parts = (np.ascontiguousarray(one) for one in (self.shares, self.centres, self.whiteners))
        return _log_students(flat, *parts).reshape(*points.shape[:-1], -1)


@kernel
def _log_students(points: Array, shares: Array, centres: Array, whiteners: Array) -> Array:
    """The log of each part's share times its density, at each point."""
    found, size = np.empty((len(points), len(shares))), centres.shape[1]
    constant = math.lgamma((_DOF + size) / 2) - math.lgamma(_DOF / 2) - size / 2 * math.log(_DOF * math.pi)
    for part in range(len(shares)):
        height = constant + math.log(shares[part])
        for i in range(size):
            height += math.log(whiteners[part, i, i])
        for number in range(len(points)):
            square = 0.0
            for i in range(size):
                white = 0.0
                for j in range(size):
                    white += whiteners[part, i, j] * (points[number, j] - centres[part, j])
                square += white * white
            found[number, part] = height - (_DOF + size) / 2 * math.log1p(square / _DOF)
    return found
