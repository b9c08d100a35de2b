"""Known multiples of one hyperparameter, whose own marginal is smooth where a mixture over the points is not."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.posterior.marginal import PROBABILITIES, Marginal


@dataclass(frozen=True)
class Multiples:
    """It answers as `Mixtures` does."""

    of: Marginal
    factors: Array

    def table(self, threads: int = 1) -> Array:
        own, factors = self.of, self.factors
        return np.column_stack(
            [factors * own.mean, abs(factors) * own.sd, self.quantiles(PROBABILITIES), factors * own.mode]
        )

    def quantiles(self, probabilities: Array) -> Array:
        factors = self.factors[:, None]
        return factors * np.where(factors < 0, self.of.ppf(1 - probabilities), self.of.ppf(probabilities))

    def marginal(self, column: int) -> Marginal:
        if not self.factors[column]:
            raise ModelError("the covariate is 0 there, and so is its effect, which has no density.")
        return self.of.transform(partial(np.multiply, self.factors[column]))

    def exceedance(self, threshold: float) -> Array:
        below = self.of.cdf(threshold / np.where(self.factors, self.factors, 1.0))
        return np.select([self.factors > 0, self.factors < 0], [1 - below, below], float(threshold < 0))
