"""Likelihoods: what `family=` can be. A new one is a class and a line here."""

from gmrfkit.likelihoods.continuous import Beta, Exponential, Gamma, Gaussian, Logistic, LogNormal, StudentT
from gmrfkit.likelihoods.counts import NegativeBinomial, Poisson
from gmrfkit.likelihoods.extremes import GeneralisedExtremeValue
from gmrfkit.likelihoods.hazards import ProportionalHazards
from gmrfkit.likelihoods.lifetimes import (
    ExponentialSurvival,
    GammaSurvival,
    LogLogistic,
    LogLogisticSurvival,
    LogNormalSurvival,
    Weibull,
    WeibullSurvival,
)
from gmrfkit.likelihoods.likelihood import Likelihood
from gmrfkit.likelihoods.ordinal import ProportionalOdds
from gmrfkit.likelihoods.trials import Bernoulli, BetaBinomial, Binomial, FractionalBinomial
from gmrfkit.likelihoods.tweedie import Tweedie
from gmrfkit.likelihoods.volatility import GaussianVolatility, StudentVolatility
from gmrfkit.likelihoods.zeroinflated import (
    HurdleBinomial,
    HurdleNegativeBinomial,
    HurdlePoisson,
    ZeroInflatedBinomial,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)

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
    "zeroinflatednbinomial0": HurdleNegativeBinomial,
    "zeroinflatedbinomial0": HurdleBinomial,
    "zeroinflatedbinomial1": ZeroInflatedBinomial,
    "bernoulli": Bernoulli,
    "xbinomial": FractionalBinomial,
    "pom": ProportionalOdds,
    "logistic": Logistic,
    "gev": GeneralisedExtremeValue,
    "tweedie": Tweedie,
    "stochvol": GaussianVolatility,
    "stochvol_t": StudentVolatility,
    "weibull": Weibull,
    "loglogistic": LogLogistic,
    "weibullsurv": WeibullSurvival,
    "exponentialsurv": ExponentialSurvival,
    "lognormalsurv": LogNormalSurvival,
    "loglogisticsurv": LogLogisticSurvival,
    "gammasurv": GammaSurvival,
    "coxph": ProportionalHazards,
}
# Version 0.1 left these names free, so a program that registers a class under one of them keeps it.
YIELDING = tuple(LIKELIHOODS)[tuple(LIKELIHOODS).index("beta") + 1 :]
