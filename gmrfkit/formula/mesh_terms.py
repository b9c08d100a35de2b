"""What the terms on a mesh leave to the data: the mesh, the barrier's triangles, and the scales of the priors."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, rows_named, warn
from gmrfkit.formula.assembly import Assembly
from gmrfkit.formula.structure import Reading
from gmrfkit.formula.syntax import text
from gmrfkit.formula.terms import LatentTerm, Rows
from gmrfkit.inputs.options import as_flag
from gmrfkit.meshes import sphere
from gmrfkit.meshes.building import Plan, build
from gmrfkit.meshes.geometry import Points, System, diameter, inside, lonlat_order, read_region
from gmrfkit.meshes.mesh import Mesh
from gmrfkit.model.model import Response
from gmrfkit.model.plugins import Plugin
from gmrfkit.priors.hyperparameters import Settings

_NOISE_BOUND, _NOISE_TAIL = 3.0, 0.01
_MOST_SQUEEZE = 0.8  # of a degree of longitude against one of latitude, on a flat mesh


def settle_meshes(assembly: Assembly, made: Mapping[str, Mesh]) -> None:
    """Before the model is first laid out. `made` has the default meshes that exist already, by term."""
    reading = assembly.reading
    for name, field in assembly.copies[0].items():
        if (term := field.terms[0]).places:
            rows = [reading.terms[user.name] for user in field.terms]
            with about(f"f({name})"):
                points = np.vstack([np.column_stack(own.loadings)[own.present] for own in rows])
                if not len(points):
                    raise ModelError("its coordinates are missing in every row. Check the columns.")
                system = term.system or System()
                for user in field.terms[1:]:
                    system = system.joined(user.system or System(), "the term", f"its copy {user.name}")
                mesh = made.get(name) or mesh_for(term, Points(points, system), None, _copies(rows))
                memory = assembly.decisions.fields[name]["index"]
                memory |= {} if "mesh" in term.options else {"mesh": mesh}
                memory |= {"extent": _extent(points, mesh), "spread": _term_spread(assembly, rows)}
                memory["note"] = _flat_degrees(term, mesh, points)
                if _has_outline(term):
                    memory["barrier"] = term.options["barrier"] = _barrier_triangles(term, mesh)
            if "prior.sigma" not in term.options:
                _scale_noise(assembly)


def refuse_lost_points(assembly: Assembly, reading: Reading, excluded: Container[str] = ()) -> None:
    """With several likelihoods, or a copy, NaN marks the rows that a term is not in."""
    for field in assembly.copies[0].values() if assembly.projection is None else ():
        if (term := field.terms[0]).places and term.name not in excluded:
            lost = ~np.any([reading.terms[user.name].present for user in field.terms], axis=0)
            if len(assembly.responses) > 1:
                own = [
                    one.rows for one in assembly.responses if reading is assembly.reading and not lost[one.rows].all()
                ]
                lost &= np.isin(np.arange(len(lost)), np.concatenate([[], *own]))
            if lost.any():
                raise ModelError(
                    f"f({term.name}): its coordinates are missing in {rows_named(reading.labels, lost)}. Fill them in, "
                    "or drop those rows."
                )


def mesh_for(term: LatentTerm, points: Points, region: Any, copies: int) -> Mesh:
    """The term's own, if that suits the points; or else one over them, or over a `region` in their place."""
    names = tuple(text(node) for node in term.places)
    system, stated, mesh = points.system, term.options.get("lonlat"), term.options.get("mesh")
    if stated is not None:
        lonlat = as_flag(stated, "lonlat")
        if lonlat and system.lonlat is False:
            raise ModelError(f"lonlat=TRUE, but the coordinates are projected, in {system}. Leave it out.")
        system = System(system.crs if lonlat == system.lonlat else None, lonlat)
    elif lonlat_order(names) and (mesh is None or getattr(mesh, "_crs", None)):
        system = system.joined(System(lonlat=True), "the domain", " and ".join(names))
    if mesh is None:
        walls = None
        if _has_outline(term):
            walls, its = read_region(term.options["barrier"], "barrier")
            system = system.joined(its, "the data", "the barrier")
        elif "barrier" in term.options:
            raise ModelError("a barrier of triangles needs their mesh=. Give that, or the barrier as a polygon.")
        coordinates = points.coordinates if region is None else points.coordinates[:0]
        own = names if len(names) == coordinates.shape[1] else None
        return build(Points(coordinates, system, own), region, Plan(copies=copies, walls=walls))
    if not isinstance(mesh, Mesh):
        raise ModelError(f"mesh must come from gk.mesh or gk.Mesh, and not be a {type(mesh).__name__}.")
    system.joined(replace(mesh._system, lonlat=mesh.is_spherical), "the data", "the mesh")
    if len(names) == 2 and names[::-1] == mesh._names != names:
        raise ModelError(f"the mesh was made from {names[1]} and {names[0]}, in that order. Write them so.")
    return mesh


def _copies(rows: Sequence[Rows]) -> int:
    """Replicates are independent, so they cost less than groups."""
    counts = {role: max(len(own.indices[role].distinct) for own in rows) for role in rows[0].indices}
    return round(counts.get("group", 1) * math.sqrt(counts.get("replicate", 1)))


def _extent(points: Array, mesh: Mesh) -> float:
    if mesh.is_spherical and points.shape[1] == 2:
        points = sphere.directions(points) * np.linalg.norm(mesh.vertices[0])
    return diameter(points) or diameter(mesh.vertices)


def _spread(assembly: Assembly, response: Response) -> float:
    """The sd of the rows' own guesses of their predictor. A bent link has a unit of its own, which is the least."""
    if isinstance(response.likelihood, Plugin):
        return 1.0
    spread = float(np.std(response.likelihood.rough_predictor(response.data) - assembly.offset[response.at]))
    return max(spread, 1.0) if response.likelihood.link.name != "identity" else spread or 1.0


def _term_spread(assembly: Assembly, rows: Sequence[Rows]) -> float:
    """Of the responses that the field enters unscaled, per unit of its weights."""
    own = next(own for own in rows if own.present.any())
    present = assembly.projected(own.present * 1.0) != 0
    entered = [response for response in assembly.responses if present[response.rows].any()] or assembly.responses
    size = math.sqrt(np.mean(np.nan_to_num(own.weights[own.present]) ** 2)) or 1.0
    return max(_spread(assembly, response) for response in entered) / size


def _scale_noise(assembly: Assembly) -> None:
    """R-INLA's prior of a Gaussian's precision favours a mode at which the field goes through every point."""
    for response in assembly.responses:
        hypers = response.likelihood.hypers
        if response.likelihood.is_quadratic and not isinstance(response.likelihood, Plugin) and not hypers[0].given:
            bound = _NOISE_BOUND * _spread(assembly, response) * math.exp(np.log(response.data.size).mean() / 2)
            first = replace(Settings.of(hypers[0]), prior="pc.prec", param=(bound, _NOISE_TAIL))
            assembly.decisions.hypers[response.name] = [first, *map(Settings.of, hypers[1:])]


def _flat_degrees(term: LatentTerm, mesh: Mesh, points: Array) -> str:
    """What the summary says if a flat mesh is given for longitude and latitude."""
    if mesh.is_spherical or not lonlat_order([text(node) for node in term.places]):
        return ""
    squeeze = math.cos(math.radians(np.abs(points[:, 1]).mean()))
    if np.abs(points[:, 1]).max() > 90:
        return ""
    if squeeze < _MOST_SQUEEZE and "lonlat" not in term.options:
        warn(
            f"f({term.name}): its mesh is flat, but here a degree of longitude is only {squeeze:.2f} of one of "
            "latitude. Make the mesh with lonlat=True; or, if flat is meant, write lonlat=FALSE in f()."
        )
    return "longitude and latitude are taken as flat"


def _has_outline(term: LatentTerm) -> bool:
    """Whether its barrier is a polygon, and not a list of triangles."""
    barrier = term.options.get("barrier")
    return barrier is not None and not (np.ndim(barrier) == 1 and np.asarray(barrier).dtype.kind in "if")


def _barrier_triangles(term: LatentTerm, mesh: Mesh) -> Array:
    region, system = read_region(term.options["barrier"], "barrier")
    system.joined(mesh._system, "the barrier", "the mesh").joined(term.system or System(), "the barrier", "the data")
    if mesh.dimension == 1:
        raise ModelError("a barrier needs two coordinates.")
    centres = mesh._corners.mean(axis=1)
    found = np.flatnonzero(inside(region, sphere.degrees(centres) if mesh.is_spherical else centres, mesh.is_spherical))
    if not 0 < len(found) < len(centres):
        raise ModelError(
            f"{'every' if len(found) else 'no'} triangle of the mesh is in the barrier. Check its coordinates, or make "
            "a mesh that is finer than the barrier is wide."
        )
    return found
