"""Latent components: what `f(index, model=...)` can be. A new one is a class and a line here."""

from gmrfkit.latent.areal import BYM, Besag
from gmrfkit.latent.autoregressive import Autoregressive1
from gmrfkit.latent.component import Component
from gmrfkit.latent.generic import Generic0, Generic1
from gmrfkit.latent.independent import Independent
from gmrfkit.latent.walks import RandomWalk1, RandomWalk2, Seasonal

COMPONENTS: dict[str, type[Component]] = {
    "iid": Independent,
    "rw1": RandomWalk1,
    "rw2": RandomWalk2,
    "seasonal": Seasonal,
    "ar1": Autoregressive1,
    "besag": Besag,
    "bym": BYM,
    "generic0": Generic0,
    "generic1": Generic1,
}
