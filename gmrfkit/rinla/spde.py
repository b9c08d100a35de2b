"""R-INLA's SPDE models, for `f(index, model=spde)`, with their matrices, indices and results."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, unknown
from gmrfkit.fits.base import Fit
from gmrfkit.formula import components
from gmrfkit.inputs.matrices import as_matrix
from gmrfkit.inputs.options import as_flag, as_integer, as_numbers, as_options
from gmrfkit.latent.component import Component
from gmrfkit.latent.grouped import in_blocks
from gmrfkit.latent.matern import mesh_field
from gmrfkit.latent.nodes import Index
from gmrfkit.meshes import elements
from gmrfkit.meshes.mesh import Mesh
from gmrfkit.posterior.marginal import COLUMNS
from gmrfkit.rinla.meshes import flat_points, refuse, require_mesh


@dataclass(frozen=True, repr=False, eq=False)
class Spde:
    """A model on a mesh. `spde_options` are the options of `f()` that it stands for."""

    spde_options: dict[str, Any]

    def __post_init__(self) -> None:
        self._component()  # so that a fault shows here

    @property
    def mesh(self) -> Mesh:
        return require_mesh(self.spde_options["mesh"])

    @property
    def n_spde(self) -> int:
        return len(self.mesh.vertices)

    def _component(self) -> Component:
        kind: Any = components.component_class(self.spde_options["model"])
        return kind(Index(pd.Index([1])), **components.read_options(kind, self.spde_options, ("model", "extraconstr")))

    def __repr__(self) -> str:
        priors = ", ".join(
            f"{hyper.name}: {'fixed' if hyper.fixed else hyper.prior}" for hyper in self._component().hypers
        )
        return f"<{self.spde_options['model']} model on {self.n_spde:,} vertices; {priors}>"


def _model(
    name: str, mesh: Mesh, options: dict[str, Any], constr: Any = False, integrals: Any = None, extra: Any = None
) -> Spde:
    """`constr` and `integrals` are about the field's integrals, and `extra` about its values at the vertices."""
    rows = [(sp.csr_array(require_mesh(mesh).areas[None]), np.zeros(1))] * as_flag(constr, "constr")
    for given, what in ((integrals, "extraconstr_int"), (extra, "extraconstr")):
        if parts := as_options(given, what, ("A", "e")):
            matrix = as_matrix(parts.get("A"), f"A of {what}")
            if matrix.shape[1] != len(mesh.vertices):
                raise ModelError(
                    f"A of {what} has {matrix.shape[1]} columns, but there are {len(mesh.vertices)} vertices."
                )
            matrix = matrix @ elements.mass(mesh.triangles, mesh._sizes) if given is integrals else matrix
            rows.append((matrix, np.resize(as_numbers(parts.get("e", 0), f"e of {what}"), matrix.shape[0])))
    if rows:
        options["extraconstr"] = {
            "A": sp.vstack([row[0] for row in rows]),
            "e": np.concatenate([row[1] for row in rows]),
        }
    return Spde(as_options({"model": name, "mesh": mesh, **options}, name))


def spde2_pcmatern(
    mesh: Mesh,
    alpha: float = 2,
    *,
    prior_range: Any = None,
    prior_sigma: Any = None,
    constr: bool = False,
    extraconstr_int: Any = None,
    extraconstr: Any = None,
    **others: Any,
) -> Spde:
    """`inla.spde2.pcmatern`. Its hyperparameters are `range` and `sd`; a probability of NaN fixes one."""
    refuse("spde2_pcmatern", others)
    if prior_range is None or prior_sigma is None:
        raise ModelError("spde2_pcmatern needs prior_range and prior_sigma, each a value and a probability.")
    options = {"alpha": alpha, "prior_range": prior_range, "prior_sigma": prior_sigma}
    return _model("matern", mesh, options, constr, extraconstr_int, extraconstr)


def spde2_matern(
    mesh: Mesh,
    alpha: float = 2,
    *,
    constr: bool = False,
    extraconstr_int: Any = None,
    extraconstr: Any = None,
    **options: Any,
) -> Spde:
    """`inla.spde2.matern`. Its hyperparameters `theta1` and `theta2` are log tau and log kappa, with normal priors.

    The `options` are R's, with its defaults: `prior_variance_nominal`, `prior_range_nominal`, `prior_tau`,
    `prior_kappa`, `theta_prior_mean`, `theta_prior_prec`, and `B_tau` and `B_kappa` of one row each.
    """
    return _model("spde2", mesh, {"alpha": alpha, **options}, constr, extraconstr_int, extraconstr)


def barrier_pcmatern(
    mesh: Mesh,
    barrier_triangles: Any,
    prior_range: Any = None,
    prior_sigma: Any = (1, 0.5),
    range_fraction: float = 0.2,
) -> Spde:
    """`inla.barrier.pcmatern`. The triangles count from 0.

    Its hyperparameters are `range` and `sd`, where R-INLA reports the log sd and then the log range.
    """
    if prior_range is None:
        prior_range = np.ptp(require_mesh(mesh).vertices[:, 0]) / 5, 0.5
    options = {"prior_range": prior_range, "prior_sigma": prior_sigma, "range_fraction": range_fraction}
    return _model("barrier", mesh, {"barrier": as_numbers(barrier_triangles, "barrier_triangles"), **options})


def spde_precision(spde: Spde, theta: Any) -> Sparse:
    """`inla.spde.precision`: Q at the internal `theta`, which for a PC prior is the log range and the log sd."""
    component, values = spde._component(), as_numbers(theta, "theta")
    if len(values) != len(component.hypers) or not np.isfinite(values).all():
        raise ModelError(f"theta must be {len(component.hypers)} finite numbers, on the internal scale.")
    return component.precision.matrix(component.coefficients(values))


def spde_make_index(name: str, n_spde: int, n_group: int = 1, n_repl: int = 1) -> dict[str, Array]:
    """`inla.spde.make.index`: the columns `name`, `name.group` and `name.repl`, which count from 1."""
    counts = as_integer(n_repl, "n_repl", 1), as_integer(n_group, "n_group", 1), as_integer(n_spde, "n_spde", 1)
    replicate, group, node = np.indices(counts).reshape(3, -1) + 1
    return {name: node, f"{name}.group": group, f"{name}.repl": replicate}


def spde_make_A(
    mesh: Mesh,
    loc: Any = None,
    index: Any = None,
    group: Any = None,
    repl: Any = None,
    *,
    n_group: int | None = None,
    n_repl: int | None = None,
    group_mesh: Mesh | None = None,
    weights: Any = None,
    block: Any = None,
    n_block: int | None = None,
    block_rescale: str = "none",
    **others: Any,
) -> Sparse:
    """`inla.spde.make.A`: a row for each point, and a column for each vertex in each group and replicate.

    `group` and `repl` count from 1, as in a formula. `index`, which picks rows of `loc`, and `block`, which sums rows,
    count from 0. A point outside the mesh is an error, where R gives a row of zeros.
    """
    refuse("spde_make_A", others)
    size = len(require_mesh(mesh).vertices)
    found = None if loc is None else flat_points(loc, "loc")
    if found and mesh._crs:
        found.system.joined(mesh._system, "loc", "the mesh")
    matrix = sp.csr_array(sp.identity(size)) if found is None else mesh.projector(found.coordinates)
    if index is not None:
        matrix = matrix[_numbered(index, "index", np.size(index), matrix.shape[0], 0)[0]]
    rows = matrix.shape[0]
    if group_mesh is not None:
        times = require_mesh(group_mesh).projector(_by_row(group, "group", rows))
        matrix = sp.hstack([sp.diags_array(column) @ matrix for column in times.toarray().T], format="csr")
    else:
        matrix = in_blocks(matrix, *_numbered(1 if group is None else group, "group", rows, n_group, 1))
    matrix = in_blocks(matrix, *_numbered(1 if repl is None else repl, "repl", rows, n_repl, 1))
    factors = _by_row(1 if weights is None else weights, "weights", rows)
    owners, count = (np.arange(rows), rows) if block is None else _numbered(block, "block", rows, n_block, 0)
    if block_rescale not in (ways := ("none", "count", "weights", "sum")):
        raise unknown("block_rescale", block_rescale, ways)
    if block_rescale != "none":
        factors = factors / np.bincount(owners, None if block_rescale == "count" else factors)[owners]
    return sp.csr_array(sp.csr_array((factors, (owners, np.arange(rows))), shape=(count, rows)) @ matrix)


def _by_row(value: Any, what: str, rows: int) -> Array:
    numbers = as_numbers(value, what)
    if len(numbers) not in (1, rows) or not np.isfinite(numbers).all():
        raise ModelError(f"{what} must be one finite number, or one for each of the {rows} points.")
    return np.resize(numbers, rows)


def _numbered(value: Any, what: str, rows: int, count: int | None, first: int) -> tuple[Array, int]:
    places = _by_row(value, what, rows) - first
    count = int(places.max()) + 1 if count is None else as_integer(count, f"n_{what}", 1)
    if not ((places >= 0) & (places < count) & (places == places.round())).all():
        raise ModelError(f"{what} must be whole numbers from {first} to {count - 1 + first}.")
    return places.astype(np.int64), count


def spde2_result(fit: Fit, name: str, spde: Spde | None = None, do_transform: bool = True) -> dict[str, Any]:
    """`inla.spde2.result`, under R's names with _ for its dots.

    It has `summary_values` and `summary_hyperpar`. For each of tau, kappa, variance_nominal and range_nominal that is
    not fixed, it has `summary_log_*`, and the lists `marginals_log_*` and `marginals_*` of one `Marginal`.
    """
    if name not in (known := [key for key, one in fit._model.components.items() if mesh_field(one)]):
        raise unknown("term on a mesh", name, known)
    own = fit.hyper[[label.startswith(f"{name}.") and ".group." not in label for label in fit.hyper.index]]
    result: dict[str, Any] = {"summary_values": fit.random[name], "summary_hyperpar": own}
    sources = {"tau": "tau", "kappa": "kappa", "variance_nominal": "sd", "range_nominal": "range"}
    for key, source in sources.items():
        if (marginal := fit._named_marginals.get(f"{name}.{source}")) is not None:
            marginal = marginal.transform(np.square) if source == "sd" else marginal
            logged = marginal.transform(np.log)
            result[f"summary_log_{key}"] = pd.DataFrame([logged._row()], [f"{key}.1"], COLUMNS)
            result[f"marginals_log_{key}"] = [logged]
            result |= {f"marginals_{key}": [marginal]} if do_transform else {}
    return result
