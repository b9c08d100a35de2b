"""The functions that users call. They wire the layers together."""

from gmrfkit import mixtures, processes  # noqa: F401  (they register their own names)
from gmrfkit.api.approximating import inla, inla_many
from gmrfkit.api.loading import load
from gmrfkit.api.priors import prior_draws
from gmrfkit.api.sampling import mcmc

__all__ = ["inla", "inla_many", "load", "mcmc", "prior_draws"]
