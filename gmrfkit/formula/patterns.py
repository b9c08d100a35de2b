"""`PointProcess`: a pattern of points, as rows of events and rows that integrate the intensity over the domain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.errors import ModelError, about, rows_named, some
from gmrfkit.formula.coordinates import in_order, read_coordinates, with_coordinates
from gmrfkit.formula.evaluation import ColumnReader, Memory
from gmrfkit.formula.mesh_terms import mesh_for
from gmrfkit.formula.places import Places
from gmrfkit.formula.structure import Structure, sides
from gmrfkit.formula.syntax import Name, Node, names_in, text
from gmrfkit.formula.terms import LatentTerm
from gmrfkit.inputs.options import as_integer
from gmrfkit.inputs.tables import Table
from gmrfkit.meshes.covariates import axes_among, covariates_at, read_covariates
from gmrfkit.meshes.geometry import Points, System, inside, read_region
from gmrfkit.meshes.mesh import Mesh
from gmrfkit.meshes.quadrature import quadrature

_COUNT, _AREA = ".events", ".area"
_TRIANGLES = 2000


@dataclass(frozen=True, eq=False)
class PointProcess:
    """The family of a pattern of points, whose log intensity is the formula's right-hand side.

    The data have a row for each point, and the formula has no response. With a `matern` term this is a log-Gaussian
    Cox process. The fit's rows are the points, and then the places at which the intensity is integrated.

    Parameters
    ----------
    domain : polygon, GeoDataFrame or array of corners
        Where points were looked for.
    covariates : DataFrame, xarray Dataset or dict, optional
        Known throughout the domain. A table has the coordinates as columns: a grid is interpolated, and otherwise the
        nearest row counts. A dict has a table, a raster or a function of the arrays x and y for each name.
    resolution : int, optional
        The mesh's triangles are quartered until the domain has so many, and the intensity is integrated at seven
        points of each. With 0 it is integrated at the mesh's vertices alone, as R-INLA scripts do.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> plot = [[0, 0], [1000, 0], [1000, 500], [0, 500]]
    >>> trees = gk.PointProcess(plot, covariates=gk.datasets.load("bei_terrain"))
    >>> fit = gk.inla("~ slope", gk.datasets.load("bei"), trees)
    >>> print(f"{fit.total(plot, seed=1).loc[0, 'mean']:.1e}")
    3.6e+03
    """

    domain: Any
    covariates: Any = None
    resolution: int | None = None


@dataclass(frozen=True)
class Pattern:
    """The Poisson model that stands for a point process, and the `meshes` that were made for its terms."""

    formula: str
    data: pd.DataFrame
    by_row: dict[str, Any]
    meshes: dict[str, Mesh]
    places: Places


def as_poisson(
    process: PointProcess, formula: str, by_row: Mapping[str, Any], data: Any, outer: Sequence[Mapping[str, Any]]
) -> Pattern:
    if not isinstance(formula, str) or not formula.lstrip().startswith("~"):
        raise ModelError("a point process has no response, since each row is a point. Start the formula with ~.")
    for name in by_row:
        raise ModelError(f"a point process takes no {name}=. For an effort, write offset(log(effort)), a covariate.")
    formula, table = _COUNT + formula, Table(data)
    left, right = sides(formula)
    reader = ColumnReader(table, outer, Memory(len(labels := table.count_rows())), "fit")
    if not len(labels):
        raise ModelError("the data have no points.")
    terms = Structure.of(left, right, reader, {}).latent
    located = [term for term in terms if term.places]
    nodes = _coordinates(located, table)
    points, system = read_coordinates(nodes, table, reader.column)
    if points.shape[1] != 2:
        raise ModelError("a point process needs two coordinates.")
    if (lost := np.isnan(points[:, 0])).any():
        raise ModelError(
            f"the coordinates are missing in {rows_named(labels, lost)}. Fill them in, or drop those rows."
        )
    region, its = read_region(process.domain, "domain")
    system = system.joined(its, "the points", "the domain")
    slack = region.buffer(1e-7 * region.length)
    if (lost := ~inside(slack, points, bool(system.lonlat))).any():
        raise ModelError(
            f"the domain does not hold {rows_named(labels, lost)}, such as the point ({some(points[lost][0])}). Drop "
            "those, or widen it."
        )
    strata = sorted(
        {
            name
            for term in terms
            for role in ("group", "replicate")
            if role in term.nodes
            for name in names_in(term.nodes[role])
        }
        & set(table)
    )
    levels = table.frame()[strata].drop_duplicates().sort_values(strata) if strata else pd.DataFrame(index=[0])
    meshes, found = dict[str, Mesh](), Points(points, system)
    for term in located:
        with about(f"f({term.name})"):
            meshes |= {} if "copy" in term.options else {term.name: mesh_for(term, found, region, len(levels))}
    plain = LatentTerm("", "", dict(zip("xy", nodes, strict=False)), {})
    mesh = max(meshes.values(), key=lambda one: len(one.vertices)) if meshes else mesh_for(plain, found, region, 1)
    least = (
        1 + _TRIANGLES // len(levels) if process.resolution is None else as_integer(process.resolution, "resolution")
    )
    with about("domain"):
        spots, areas = quadrature(mesh, region, least)
    axes, used = [text(node) for node in nodes], names_in(right, with_keywords=True)
    sources = read_covariates(
        process.covariates, axes, replace(system, lonlat=system.lonlat or mesh.is_spherical or None), used
    )
    if lacking := sorted((used & set(table)) - {*sources, *strata, *axes}):
        raise ModelError(
            f"{lacking[0]} is known only at the points, and the intensity needs it throughout the domain. Give it in "
            "covariates=, as a table, a raster or a function."
        )
    events = table.frame()[strata].assign(**{_COUNT: 1.0, _AREA: 0.0})
    rest = levels.iloc[np.repeat(np.arange(len(levels)), len(spots))].assign(
        **{_COUNT: 0.0, _AREA: np.tile(areas, len(levels))}
    )
    every = np.vstack([points, np.tile(spots, (len(levels), 1))])
    rows = with_coordinates(pd.concat([events, rest], ignore_index=True), nodes, every)
    rows = rows.assign(**covariates_at(sources, every))
    rows.attrs = {"system": System(system.crs, system.lonlat if system.crs else None)}
    return Pattern(formula, rows, {"E": _AREA}, meshes, Places(list(nodes), system, sources, None if meshes else mesh))


def _coordinates(located: Sequence[LatentTerm], table: Table) -> list[Node]:
    if not located:
        if "geometry" in table:
            return [Name("geometry")]
        with about("the table of points"):
            return list(in_order([Name(name) for name in axes_among(list(table), ())]).values())
    nodes = located[0].places
    if any(term.places != nodes for term in located) or not all(isinstance(node, Name) for node in nodes):
        raise ModelError("in a point process, all terms must have the same plain columns as their coordinates.")
    return nodes
