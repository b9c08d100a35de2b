"""All that a latent component or a likelihood of your own needs. The manual's "Your own models" shows its use."""

from __future__ import annotations

from gmrfkit import latent, likelihoods, mixtures, processes  # noqa: F401  (they register their own names)
from gmrfkit.errors import ModelError
from gmrfkit.latent import COMPONENTS
from gmrfkit.latent.component import Component
from gmrfkit.latent.precision import Precision
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.likelihoods.likelihood import Likelihood
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import CORRELATION, IDENTITY, POSITIVE, PROPORTION, Hyper, precision

__all__ = [
    "CORRELATION",
    "IDENTITY",
    "POSITIVE",
    "PROPORTION",
    "Component",
    "Hyper",
    "Likelihood",
    "Precision",
    "make_prior",
    "precision",
    "register",
]


def register(name: str, kind: type) -> None:
    """Make a class known as `model=name` or `family=name`. A saved fit that uses it opens once it is registered."""
    if not (isinstance(kind, type) and issubclass(kind, Component | Likelihood) and isinstance(name, str)):
        raise ModelError("register takes a name, and a subclass of Component or of Likelihood.")
    known: dict[str, type] = COMPONENTS if issubclass(kind, Component) else LIKELIHOODS
    is_ours = any(
        key.lower() == name.lower() and taken.__module__.startswith("gmrfkit.") for key, taken in known.items()
    )
    if is_ours and name not in (likelihoods.YIELDING if known is LIKELIHOODS else latent.YIELDING):
        raise ModelError(f"{name!r} is the name of one of gmrfkit's own. Choose another.")
    known[name] = kind
