"""R-INLA's helpers, under its names without `inla.`, and with _ for its dots."""

from gmrfkit.rinla.meshes import mesh_1d, mesh_2d, mesh_project, mesh_projector, nonconvex_hull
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
    "mesh_1d",
    "mesh_2d",
    "mesh_project",
    "mesh_projector",
    "nonconvex_hull",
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
]
