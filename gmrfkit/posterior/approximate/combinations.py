"""Linear combinations of a fit's quantities, with their exact variances at each integration point."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.laplace.corrections import combinations, moments
from gmrfkit.laplace.extension import revisit
from gmrfkit.posterior.approximate.mixtures import Mixtures
from gmrfkit.posterior.approximate.posterior import Posterior
from gmrfkit.posterior.combinations import read_combinations


def combine(posterior: Posterior, wanted: Mapping[Any, Mapping[str, Any]]) -> Mixtures:
    model, fitted, found = posterior.model, posterior.approximation, []
    rows, quantities, weights = read_combinations(model, fitted.thetas, wanted)
    for point, values in enumerate(weights):
        mix = sp.csr_array((values, (rows, quantities)), shape=(len(wanted), model.size + model.height))
        setting, factor = revisit(posterior.system, fitted, point)
        third = setting.likelihood(fitted.means[point, model.size :])[1][2] * fitted.skews.any()
        variances, skews = moments(setting, factor, third, mix @ combinations(setting, slice(None)))
        found.append([mix @ fitted.means[point], np.sqrt(variances.clip(min=0)), skews])
    return Mixtures(fitted.weights, *np.stack(found, axis=1))
