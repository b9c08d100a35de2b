"""The likelihood of a point pattern, as a Poisson model (Simpson et al., 2016)."""

from __future__ import annotations

import numpy as np
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.likelihoods.counts import Poisson, check_counts
from gmrfkit.likelihoods.likelihood import Observations


class Events(Poisson):
    """An event has E = 0 and adds its eta. A row with E > 0 and no count is a point of the intensity's integral."""

    has_pit = False

    def check(self, data: Observations) -> None:
        check_counts(data)
        data.require(data.size >= 0, "E is negative", "E is an area, not its logarithm.", data.size)
        data.require(np.full(len(data.y), data.size.any()), "E is 0 in every row", "Add rows that carry the area.")

    def constant(self, data: Observations, theta: Array) -> Array:
        return np.where(data.size > 0, special.xlogy(data.y, data.size) - special.gammaln(data.y + 1), 0.0)

    def rough_predictor(self, data: Observations) -> Array:
        """No row says much alone, so each gets the mean intensity."""
        return np.full(len(data.y), np.log((data.y.sum() + 0.5) / (data.size.sum() or 1.0)))
