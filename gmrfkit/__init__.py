"""Bayesian latent Gaussian models, written as R-INLA formulas."""

from gmrfkit import datasets
from gmrfkit.api import inla, inla_many, load, mcmc
from gmrfkit.comparison import compare
from gmrfkit.errors import ConvergenceWarning, ModelError
from gmrfkit.fits.base import Fit
from gmrfkit.graphs import Graph, read_graph
from gmrfkit.mapping.choropleth import choropleth
from gmrfkit.mapping.expected import expected_counts
from gmrfkit.mixtures.likelihood import GaussianMixture
from gmrfkit.posterior.marginal import Marginal
from gmrfkit.processes.observation import GPObservation

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Fit",
    "GPObservation",
    "GaussianMixture",
    "Graph",
    "Marginal",
    "ModelError",
    "__version__",
    "choropleth",
    "compare",
    "datasets",
    "expected_counts",
    "inla",
    "inla_many",
    "load",
    "mcmc",
    "read_graph",
]
