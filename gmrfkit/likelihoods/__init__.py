"""Likelihoods: what `family=` can be. A new one is a class and a line here."""

from gmrfkit.likelihoods.continuous import Beta, Exponential, Gamma, Gaussian, LogNormal, StudentT
from gmrfkit.likelihoods.counts import NegativeBinomial, Poisson
from gmrfkit.likelihoods.likelihood import Likelihood
from gmrfkit.likelihoods.trials import BetaBinomial, Binomial
from gmrfkit.likelihoods.zeroinflated import HurdlePoisson, ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "normal": Gaussian,
    "poisson": Poisson,
    "nbinomial": NegativeBinomial,
    "zeroinflatedpoisson0": HurdlePoisson,
    "zeroinflatedpoisson1": ZeroInflatedPoisson,
    "zeroinflatednbinomial1": ZeroInflatedNegativeBinomial,
    "binomial": Binomial,
    "betabinomial": BetaBinomial,
    "T": StudentT,
    "lognormal": LogNormal,
    "gamma": Gamma,
    "exponential": Exponential,
    "beta": Beta,
}
