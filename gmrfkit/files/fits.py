"""What a saved fit holds: the formula with all that it read, and the approximation or the draws."""

from __future__ import annotations

import os
from dataclasses import fields
from typing import Any

from gmrfkit.errors import ModelError, held_warnings
from gmrfkit.files import archive
from gmrfkit.formula.recipe import Recipe, Specification
from gmrfkit.formula.scope import Record
from gmrfkit.laplace.engine import Approximation
from gmrfkit.runtime.threads import single_threaded_blas
from gmrfkit.sampling.chains import Sample

Refits = dict[tuple[str, int], tuple[float, float]]


def save(
    path: str | os.PathLike[str],
    recipe: Recipe,
    result: Approximation | Sample,
    warnings: tuple[str, ...],
    refits: Refits,
) -> None:
    parts: dict[str, Any] = {"specification": recipe.specification, "record": recipe.record}
    parts["sample" if isinstance(result, Sample) else "approximation"] = result
    content = {name: {field.name: getattr(part, field.name) for field in fields(part)} for name, part in parts.items()}
    content["record"]["borrowed"] = recipe.record.without_functions()
    archive.write(path, {**content, "warnings": warnings, "refits": refits})


def load(path: str | os.PathLike[str]) -> tuple[Recipe, Approximation | Sample, tuple[str, ...], Refits]:
    content = archive.read(path)
    if isinstance(content, dict) and "checkpoint" in content:
        raise ModelError(f"{os.fspath(path)!r} is a checkpoint. Repeat its call of gk.mcmc, with it as checkpoint=.")
    try:
        with held_warnings(), single_threaded_blas():
            recipe = Recipe.replayed(Specification(**content["specification"]), Record(**content["record"]))
        model, result = recipe.model, None
        if "sample" in content:
            result = Sample(**content["sample"])
            count, values, thetas = result.draws["x"].shape[:2], result.draws["x"], result.draws["theta"]
            width = model.size
        else:
            fitted = Approximation(**content["approximation"])
            count, values, thetas, width = fitted.weights.shape, fitted.means, fitted.thetas, model.size + model.height
        if (values.shape, thetas.shape) != ((*count, width), (*count, len(model.hypers))):
            raise ValueError("its posterior does not fit its model")
        return recipe, result or fitted, content["warnings"], content["refits"]
    except ModelError as error:
        raise ModelError(
            f"the model in {os.fspath(path)!r} cannot be built: {error} If it has components or likelihoods of your "
            "own, register them first. Otherwise the file is damaged."
        ) from error
    except archive.DAMAGE as error:
        raise archive.damaged(path, error) from error
