"""R-INLA's helpers, under its names without `inla.`, and with _ for its dots."""

from gmrfkit.graphs import read_graph
from gmrfkit.rinla.combinations import make_lincomb, make_lincombs
from gmrfkit.rinla.generic import rgeneric
from gmrfkit.rinla.marginals import (
    dmarginal,
    emarginal,
    hpdmarginal,
    mmarginal,
    pmarginal,
    qmarginal,
    rmarginal,
    smarginal,
    tmarginal,
    zmarginal,
)
from gmrfkit.rinla.matrices import graph2matrix, qinv, qsample, qsolve, scale_model
from gmrfkit.rinla.meshes import mesh_1d, mesh_2d, mesh_project, mesh_projector, nonconvex_hull
from gmrfkit.rinla.samples import hyperpar_sample, posterior_sample, posterior_sample_eval
from gmrfkit.rinla.spde import (
    barrier_pcmatern,
    spde2_matern,
    spde2_pcmatern,
    spde2_result,
    spde_make_A,
    spde_make_index,
    spde_precision,
)
from gmrfkit.rinla.stacks import stack, stack_A, stack_data, stack_index

__all__ = [
    "barrier_pcmatern",
    "dmarginal",
    "emarginal",
    "graph2matrix",
    "hpdmarginal",
    "hyperpar_sample",
    "make_lincomb",
    "make_lincombs",
    "mesh_1d",
    "mesh_2d",
    "mesh_project",
    "mesh_projector",
    "mmarginal",
    "nonconvex_hull",
    "pmarginal",
    "posterior_sample",
    "posterior_sample_eval",
    "qinv",
    "qmarginal",
    "qsample",
    "qsolve",
    "read_graph",
    "rgeneric",
    "rmarginal",
    "scale_model",
    "smarginal",
    "spde2_matern",
    "spde2_pcmatern",
    "spde2_result",
    "spde_make_A",
    "spde_make_index",
    "spde_precision",
    "stack",
    "stack_A",
    "stack_data",
    "stack_index",
    "tmarginal",
    "zmarginal",
]
