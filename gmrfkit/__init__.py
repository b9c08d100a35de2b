"""Bayesian latent Gaussian models, written as R-INLA formulas."""

from gmrfkit import datasets
from gmrfkit.api import inla, inla_many, load
from gmrfkit.comparison import compare
from gmrfkit.errors import ConvergenceWarning, ModelError
from gmrfkit.fit import Fit
from gmrfkit.graphs import Graph, read_graph
from gmrfkit.mapping.choropleth import choropleth
from gmrfkit.mapping.expected import expected_counts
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
    "compare",
    "datasets",
    "expected_counts",
    "inla",
    "inla_many",
    "load",
    "read_graph",
]
