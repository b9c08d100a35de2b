"""Bayesian latent Gaussian models, written as R-INLA formulas.

A name is imported when it is first used, since pandas, SciPy and Numba take over a second to load.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gmrfkit import datasets, extend, rinla
    from gmrfkit.api import inla, inla_many, load, mcmc, prior_draws
    from gmrfkit.api.comparison import compare
    from gmrfkit.api.expected_counts import expected_counts
    from gmrfkit.errors import ConvergenceWarning, ModelError
    from gmrfkit.fits.base import Fit
    from gmrfkit.formula.patterns import PointProcess
    from gmrfkit.graphs import Graph, read_graph
    from gmrfkit.inputs.survival import Surv
    from gmrfkit.meshes.building import mesh
    from gmrfkit.meshes.mesh import Mesh
    from gmrfkit.mixtures import GaussianMixture
    from gmrfkit.posterior.marginal import Marginal
    from gmrfkit.processes import GPObservation
    from gmrfkit.reports.maps import choropleth
    from gmrfkit.reports.surfaces import surface

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Fit",
    "GPObservation",
    "GaussianMixture",
    "Graph",
    "Marginal",
    "Mesh",
    "ModelError",
    "PointProcess",
    "Surv",
    "__version__",
    "choropleth",
    "compare",
    "datasets",
    "expected_counts",
    "extend",
    "inla",
    "inla_many",
    "load",
    "mcmc",
    "mesh",
    "prior_draws",
    "read_graph",
    "rinla",
    "surface",
]
_HOMES = {
    "api": ("inla", "inla_many", "load", "mcmc", "prior_draws"),
    "api.comparison": ("compare",),
    "errors": ("ConvergenceWarning", "ModelError"),
    "fits.base": ("Fit",),
    "formula.patterns": ("PointProcess",),
    "graphs": ("Graph", "read_graph"),
    "inputs.survival": ("Surv",),
    "reports.maps": ("choropleth",),
    "reports.surfaces": ("surface",),
    "api.expected_counts": ("expected_counts",),
    "meshes.building": ("mesh",),
    "meshes.mesh": ("Mesh",),
    "mixtures": ("GaussianMixture",),
    "posterior.marginal": ("Marginal",),
    "processes": ("GPObservation",),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gmrfkit' has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f"gmrfkit.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
