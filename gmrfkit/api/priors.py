"""`prior_draws`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gmrfkit.api import controls
from gmrfkit.api.arguments import calling_scopes, specified
from gmrfkit.errors import ModelError
from gmrfkit.formula.recipe import Recipe
from gmrfkit.inputs.options import as_integer
from gmrfkit.model.plugins import plugins
from gmrfkit.posterior.draws import Draws
from gmrfkit.posterior.prior_draws import draw_from_priors
from gmrfkit.runtime.memory import require_memory, within_limits
from gmrfkit.runtime.threads import single_threaded_blas


def prior_draws(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    n: int = 1000,
    seed: Any = None,
    E: Any = None,
    Ntrials: Any = None,
    offset: Any = None,
    weights: Any = None,
    scale: Any = None,
    control_family: Any = None,
    control_fixed: Any = None,
    priors: str = "default",
    context: Mapping[str, Any] | None = None,
    **control: Any,
) -> Draws:
    """Draws from the priors alone, shaped like those of `Fit.sample`. The other arguments are those of `inla`.

    A flat prior, such as the intercept's default, has no draws. That part is held where it fits the data best, with
    a warning.

    Parameters
    ----------
    n : int
        The number of draws.
    seed : int, optional

    Returns
    -------
    Draws

    Examples
    --------
    >>> import gmrfkit as gk
    >>> data, fixed = gk.datasets.load("vandrivers"), {"mean.intercept": 2, "prec.intercept": 1, "prec": 4}
    >>> draws = gk.prior_draws("y ~ belt", data, "poisson", n=2000, seed=1, control_fixed=fixed)
    >>> print(f"{draws.fixed['belt'].std():.1f}")
    0.5
    """
    namespaces, count = calling_scopes(context), as_integer(n, "n", 1)
    chosen = controls.merged({"control_family": control_family, "control_fixed": control_fixed}, {}, control)
    by_row = {"E": E, "Ntrials": Ntrials, "offset": offset, "weights": weights, "scale": scale}
    with single_threaded_blas(), within_limits():
        recipe = Recipe(specified(formula, family, by_row, chosen, priors), data, namespaces)
        model = recipe.model
        for name in plugins(model):
            raise ModelError(f"prior_draws is not implemented for {name}, which is a mixture or a Gaussian process.")
        require_memory(32.0 * count * (model.size + model.height), f"{count:,} draws", "Take fewer")
        return draw_from_priors(recipe, count, np.random.default_rng(seed))
