"""Gaussian mixtures whose weights follow the linear predictor: a likelihood that plugs into `gk.mcmc`."""

from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.mixtures.likelihood import GaussianMixture

LIKELIHOODS["mixture"] = GaussianMixture
