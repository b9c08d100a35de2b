"""Regions as rows to predict: the points of their integrals, with their covariates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Sparse, offsets
from gmrfkit.errors import ModelError, about
from gmrfkit.formula.coordinates import with_coordinates
from gmrfkit.formula.recipe import Recipe
from gmrfkit.formula.syntax import text
from gmrfkit.latent.matern import mesh_field
from gmrfkit.meshes.covariates import covariates_at, read_covariates
from gmrfkit.meshes.geometry import System, is_geometry, read_polygons
from gmrfkit.meshes.quadrature import quadrature

_TRIANGLES, _LEAST_TRIANGLES = 2000, 30  # in all, and in each region


class Regions(NamedTuple):
    """`areas` has a row for each of the `labels`, and in it the area that each of the `rows` stands for."""

    rows: pd.DataFrame
    areas: Sparse
    labels: pd.Index


def read_regions(recipe: Recipe, regions: Any, covariates: Any) -> Regions:
    places, model = recipe.assembly.places, recipe.model
    terms = [term for term in recipe.structure.latent if term.places]
    if not terms and not places:
        raise ModelError('regions are for a point process, or a fit with a term like f(x, y, model="matern").')
    nodes = places.nodes if places else terms[0].places
    if any(term.places != nodes for term in terms):
        raise ModelError("regions are not implemented for terms with different coordinates. Use sample(newdata=...).")
    fields = [mesh_field(model.components[model.term(term.name).field]) for term in terms]
    meshes = [one.mesh for one in (*fields, places) if one and one.mesh]
    mesh = max(meshes, key=lambda one: len(one.vertices))
    shapes, system = read_polygons(regions, "regions")
    system.joined(places.system if places else terms[0].system or System(), "the regions", "the fit")
    system = system.joined(mesh._system, "the regions", "the mesh")
    labels = regions.index if is_geometry(regions) and hasattr(regions, "index") else pd.RangeIndex(len(shapes))
    rules = []
    for label, shape in zip(labels, shapes, strict=True):
        with about(f"region {label}"):
            rules.append(quadrature(mesh, shape, max(_TRIANGLES // len(shapes), _LEAST_TRIANGLES)))
    points, counts = np.vstack([rule[0] for rule in rules]), np.array([len(rule[1]) for rule in rules])
    weights = np.concatenate([rule[1] for rule in rules])
    wanted = {*recipe.memory.columns, *(one for one in recipe.by_row.values() if isinstance(one, str))}
    axes = [text(node) for node in nodes]
    own = [
        name
        for name in getattr(regions, "columns", ())
        if name in wanted - {*axes, *(places.covariates if places else ())}
    ]
    rows = pd.DataFrame(regions[own] if own else None, labels).iloc[np.repeat(np.arange(len(counts)), counts)]
    if isinstance(covariates, Mapping) and not hasattr(covariates, "data_vars"):
        constants = {name: one for name, one in covariates.items() if pd.api.types.is_scalar(one)}
        rows, covariates = rows.assign(**constants), {k: one for k, one in covariates.items() if k not in constants}
    rows = rows.assign(**covariates_at(read_covariates(covariates, axes, system, wanted), points))
    rows = with_coordinates(rows, nodes, points)
    rows.attrs = {}
    return Regions(rows, sp.csr_array((weights, np.arange(len(weights)), offsets(counts))), labels)
