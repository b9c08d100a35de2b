"""Latent components: what `f(index, model=...)` can be. A new one is a class and a line here."""

from gmrfkit.latent.areal import BYM, Besag, BesagProper, Leroux
from gmrfkit.latent.autoregressive import Autoregressive, Autoregressive1, OrnsteinUhlenbeck
from gmrfkit.latent.bym2 import BYM2
from gmrfkit.latent.component import Component
from gmrfkit.latent.correlated import Correlated2, Correlated3, Correlated4, Correlated5, CorrelatedK
from gmrfkit.latent.covariates import Berkson, BoundedLinear, Classical
from gmrfkit.latent.defined import Defined
from gmrfkit.latent.effects import Effects
from gmrfkit.latent.generic import Generic0, Generic1, Generic3, Loaded
from gmrfkit.latent.independent import Independent
from gmrfkit.latent.lattice import RandomWalk2D
from gmrfkit.latent.matern import Barrier, Matern, Spde2
from gmrfkit.latent.spacetime import Interaction
from gmrfkit.latent.splines import Spline
from gmrfkit.latent.statespace import Harmonic, Polynomial, StateSpace
from gmrfkit.latent.walks import RandomWalk1, RandomWalk2, Seasonal

COMPONENTS: dict[str, type[Component]] = {
    "iid": Independent,
    "rw1": RandomWalk1,
    "rw2": RandomWalk2,
    "seasonal": Seasonal,
    "ar1": Autoregressive1,
    "ar": Autoregressive,
    "ou": OrnsteinUhlenbeck,
    "polynomial": Polynomial,
    "harmonic": Harmonic,
    "statespace": StateSpace,
    "besag": Besag,
    "bym": BYM,
    "bym2": BYM2,
    "besagproper": BesagProper,
    "besagproper2": Leroux,
    "leroux": Leroux,
    "rw2d": RandomWalk2D,
    "matern": Matern,
    "barrier": Barrier,
    "spde2": Spde2,
    "interaction": Interaction,
    "iid2d": Correlated2,
    "iid3d": Correlated3,
    "iid4d": Correlated4,
    "iid5d": Correlated5,
    "iidkd": CorrelatedK,
    "generic0": Generic0,
    "generic1": Generic1,
    "generic3": Generic3,
    "rgeneric": Defined,
    "z": Loaded,
    "clinear": BoundedLinear,
    "mec": Classical,
    "meb": Berkson,
    "effects": Effects,
    "spline": Spline,
}
# Version 0.1 left these names free, so a program that registers a class under one of them keeps it.
YIELDING = (
    *("matern", "barrier", "spde2", "iid3d", "iid4d", "iid5d", "generic3", "rgeneric"),
    *("z", "clinear", "mec", "meb", "effects", "spline"),
)
