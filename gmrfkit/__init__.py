"""Bayesian latent Gaussian models, written as R-INLA formulas."""

from gmrfkit import datasets
from gmrfkit.api import inla
from gmrfkit.errors import ConvergenceWarning, ModelError
from gmrfkit.graphs import Graph, read_graph
from gmrfkit.mapping.choropleth import choropleth
from gmrfkit.mapping.expected import expected_counts
from gmrfkit.posterior.fit import Fit
from gmrfkit.posterior.marginal import Marginal

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Fit",
    "Graph",
    "Marginal",
    "ModelError",
    "__version__",
    "choropleth",
    "datasets",
    "expected_counts",
    "inla",
    "read_graph",
]
