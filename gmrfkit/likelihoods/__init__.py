"""Likelihoods: what `family=` can be. A new one is a class and a line here."""

from gmrfkit.likelihoods.continuous import Gaussian
from gmrfkit.likelihoods.counts import Poisson
from gmrfkit.likelihoods.likelihood import Likelihood
from gmrfkit.likelihoods.trials import Binomial

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "normal": Gaussian,
    "poisson": Poisson,
    "binomial": Binomial,
}
