"""The directions of a model's field that neither its priors nor its data hold."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, some, warn
from gmrfkit.latent.component import Component
from gmrfkit.latent.independent import Independent
from gmrfkit.latent.precision import block_diagonal, identity
from gmrfkit.linalg.constraints import Subspace
from gmrfkit.linalg.subspaces import unseen
from gmrfkit.model.model import FIXED, Model


def identify(model: Model, quiet: bool = False) -> Subspace:
    """The constraints, and what only they hold. Raises if the posterior is improper; warns if only a prior saves it."""
    start = np.array([model.hypers[slot].initial for slot in model.free])
    # A coefficient of a copy is looked at where it starts, and at a value that no coincidence can favour.
    thetas = [start, start + np.sqrt(np.arange(len(start)) + 2) / 7][: 1 + model.design_varies]
    designs = [model.design(model.expand(theta))[model.observed] for theta in thetas]
    # Fixed effects count as flat here: their priors are too vague to keep the factorisation accurate.
    vague = _basis(model, lambda name, component: identity(component.size) if name == FIXED else component.null_space)
    loose = [unseen(vague, design) for design in designs]
    constraints = model.constraints
    unheld = unseen(loose[-1], constraints.matrix)
    if unheld.shape[1]:
        flat = unseen(flat_directions(model), designs[-1])
        if flat.shape[1]:
            raise ModelError(_improper(model.describe(_first(flat))))
        if not quiet:
            warn(_collinear(model.describe(_first(unheld)), unheld.shape[1]))
    for warning in () if quiet else _uninformed(model):
        warn(warning)
    return Subspace(constraints.matrix, constraints.target, loose)


def flat_directions(model: Model) -> Sparse:
    """A basis of the directions that keep the constraints, and in which the prior is flat."""
    return unseen(_basis(model, lambda _, component: component.null_space), model.constraints.matrix)


def _uninformed(model: Model) -> Iterator[str]:
    """The precisions of which the data can say nothing, whatever they are."""
    response, *others = model.real_responses
    likelihood, data = response.likelihood, response.data
    has_noise = likelihood.is_quadratic and not likelihood.hypers[0].fixed
    if has_noise and not others and len(data.y) > 1 and np.ptp(data.y - model.offset[response.rows]) == 0:
        yield f"the response is constant, so the default prior or yours decides {response.name}.prec. Check it."
    is_binary = likelihood.size_argument == "Ntrials" and data.size.max() == 1
    for term in model.terms if len(model.responses) == 1 else ():
        component = model.components[term.field]
        is_alone = sum(other.field == term.field for other in model.terms) == 1
        if type(component) is not Independent or not is_alone or component.hypers[0].fixed:
            continue
        if (seen := term.design[response.rows]).nnz != len(data.y):
            continue
        counts, start = np.bincount(seen.indices), f"the data cannot inform {term.name}.prec, so its prior decides: "
        if np.ptp(seen.data) == 0 and counts.max() == len(data.y):
            yield f"{start}f({term.name}) has one level. Drop it."
        elif np.ptp(seen.data) == 0 and counts.max() == 1 and (is_binary or (has_noise and np.ptp(data.size) == 0)):
            remedy = "Drop the term" if is_binary else "Drop the term, or fix the noise in control_family"
            yield f"{start}each of its levels has one observation, whose own noise it cannot be told from. {remedy}."


def _basis(model: Model, of: Callable[[str, Component], Sparse]) -> Sparse:
    return sp.csc_array(block_diagonal([of(name, component) for name, component in model.components.items()]))


def _first(basis: Sparse) -> Array:
    return basis[:, [0]].toarray().ravel()


def _improper(names: list[str]) -> str:
    if len(names) == 1:
        return (
            f"the data cannot identify {names[0]}: part of it has a flat prior and no observation. Give it data, a "
            "constraint (constr=TRUE, extraconstr) or a proper prior (scale.model=TRUE for islands, control_fixed)."
        )
    return (
        f"the data cannot identify the model: {some(names, quoted=False)} can offset each other, and their priors are "
        "flat in that direction. Drop one of them (- 1 drops the intercept), or constrain one (constr=TRUE, "
        "extraconstr)."
    )


def _collinear(names: list[str], count: int) -> str:
    problem = f"say nothing about {names[0]}" if len(names) == 1 else f"cannot tell {some(names, quoted=False)} apart"
    more = f" (and {count - 1} more such)" if count > 1 else ""
    return f"the data {problem}{more}, so the prior of the fixed effects decides. Drop a column, or centre it."
