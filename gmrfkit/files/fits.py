"""What a saved fit holds: the formula with all that it read, and the approximation."""

from __future__ import annotations

import os
from dataclasses import fields

from gmrfkit.errors import held_warnings
from gmrfkit.files import archive
from gmrfkit.formula.recipe import Recipe, Specification
from gmrfkit.formula.scope import Record
from gmrfkit.laplace.engine import Approximation
from gmrfkit.posterior.posterior import Posterior
from gmrfkit.workers import available_cores, single_threaded_blas

Refits = dict[tuple[str, int], tuple[float, float]]


def save(path: str | os.PathLike[str], posterior: Posterior, warnings: tuple[str, ...], refits: Refits) -> None:
    parts = {
        "specification": posterior.recipe.specification,
        "record": posterior.recipe.record,
        "approximation": posterior.approximation,
    }
    content = {name: {field.name: getattr(part, field.name) for field in fields(part)} for name, part in parts.items()}  # type: ignore[arg-type]
    content["record"]["borrowed"] = posterior.recipe.record.without_functions()
    archive.write(path, {**content, "warnings": warnings, "refits": refits})


def load(path: str | os.PathLike[str]) -> tuple[Posterior, tuple[str, ...], Refits]:
    content = archive.read(path)
    try:
        with held_warnings(), single_threaded_blas():
            recipe = Recipe.replayed(Specification(**content["specification"]), Record(**content["record"]))
        fitted, model = Approximation(**content["approximation"]), recipe.model
        points = len(fitted.weights)
        if (fitted.means.shape, fitted.thetas.shape) != (
            (points, model.size + model.height),
            (points, len(model.hypers)),
        ):
            raise ValueError("its posterior does not fit its model")
        return Posterior(recipe, fitted, available_cores()), content["warnings"], content["refits"]
    except archive.DAMAGE as error:
        raise archive.damaged(path, error) from error
