"""What a saved fit holds: the assembled model, what its formula learnt, and the approximation or the draws."""

from __future__ import annotations

import os
from dataclasses import fields, replace
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, held_warnings
from gmrfkit.files import archive, format1
from gmrfkit.formula.assembly import Assembly
from gmrfkit.formula.recipe import Recipe
from gmrfkit.laplace.engine import Approximation
from gmrfkit.model.model import Model
from gmrfkit.runtime.threads import single_threaded_blas
from gmrfkit.sampling.chains import Sample

Refits = dict[tuple[str, int], tuple[float, float]]
_PROBE = 0.3  # the theta at which the signature is taken


def save(
    path: str | os.PathLike[str],
    recipe: Recipe,
    result: Approximation | Sample,
    warnings: tuple[str, ...],
    refits: Refits,
) -> None:
    content = {
        "formula": recipe.formula,
        "by_row": recipe.by_row,
        "assembly": _without_code(recipe, result),
        "structure": replace(recipe.structure, latent=[]),  # the assembly has those terms
        "memory": recipe.memory.sealed(),
        "signature": _signature(recipe.model),
        "sample" if isinstance(result, Sample) else "approximation": {
            field.name: getattr(result, field.name) for field in fields(result)
        },
    }
    archive.write(path, content | {"warnings": warnings, "refits": refits})


def _without_code(recipe: Recipe, result: Approximation | Sample) -> Assembly:
    """An option that holds the user's functions is replaced by their values wherever the fit goes back to."""
    model, terms = recipe.model, []
    own = [*result.draws["theta"]] if isinstance(result, Sample) else [result.thetas, result.mode]
    thetas = np.vstack([*own, *(model.expand(np.full(len(model.free), value)) for value in (0.0, _PROBE))])
    for term in recipe.assembly.terms:
        coded = {key: one for key, one in term.options.items() if hasattr(one, "without_code")}
        plain = {key: one.without_code(thetas[:, model.slots[term.name]]) for key, one in coded.items()}
        terms.append(replace(term, options=term.options | plain))
    return replace(recipe.assembly, terms=terms)


def load(path: str | os.PathLike[str]) -> tuple[Recipe, Approximation | Sample, tuple[str, ...], Refits]:
    version, content = archive.read(path)
    if isinstance(content, dict) and "checkpoint" in content:
        raise ModelError(f"{os.fspath(path)!r} is a checkpoint. Repeat its call of gk.mcmc, with it as checkpoint=.")
    try:
        with held_warnings(), single_threaded_blas():
            recipe, content = format1.migrated(content) if version == 1 else (_recipe(content), content)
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


def _recipe(content: dict[str, Any]) -> Recipe:
    assembly = content["assembly"]
    structure = replace(content["structure"], latent=assembly.terms)
    recipe = Recipe.of(content["formula"], content["by_row"], structure, content["memory"].sealed(), assembly)
    if not np.allclose(_signature(recipe.model), content["signature"], rtol=1e-5, atol=0):
        raise ModelError("its components are not the ones that were fitted.")
    return recipe


def _signature(model: Model) -> Array:
    """A few numbers that change with the design, with the field's prior, and with the order of the nodes."""
    theta, probe = model.expand(np.full(len(model.free), _PROBE)), 2 + np.cos(np.arange(model.size))
    precision = model.precision.matrix(model.coefficients(theta))
    return np.array([np.linalg.norm(one @ probe) for one in (model.design(theta), precision, model.constraints.matrix)])
