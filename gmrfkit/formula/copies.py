"""`copy=` and `same.as=`: which field each term uses, and which coefficients multiply it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmrfkit.errors import ModelError, about, some, unknown
from gmrfkit.formula import components
from gmrfkit.formula.fields import Field
from gmrfkit.formula.terms import LatentTerm
from gmrfkit.inputs.options import as_flag, as_number, as_options
from gmrfkit.priors.densities import make_prior
from gmrfkit.priors.hyperparameters import Hyper, Parametrised, bounded

# A copy is the field itself. R-INLA ties it to the field with a `precision`, which from here on is as good as that.
_TIED = 1e4
_COPY_OPTIONS = ("copy", "same.as", "range", "precision", "model", "values", "n", "ngroup", "nrep", "constr")


class Beta(Parametrised):
    """The coefficient of a copy, which `range` may bound."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        scale = bounded(options.get("range"))
        self.hypers = [Hyper("beta", scale, make_prior("normal", (1, 10)), 1.0, fixed=True, aliases=("b",))]
        self.configure(options)


def link_copies(
    terms: Sequence[LatentTerm], memory: dict[str, Any]
) -> tuple[dict[str, Field], dict[str, Beta], dict[str, tuple[str, ...]]]:
    """The fields, the coefficients of the copies, and the coefficients that multiply each term."""
    by_name = {term.name: term for term in terms}
    fields = {term.name: Field(term, memory.setdefault(term.name, {})) for term in terms if "copy" not in term.options}
    betas: dict[str, Beta] = {}
    products: dict[str, tuple[str, ...]] = dict.fromkeys(fields, ())
    for term in terms:
        if term.name not in fields:
            with about(f"f({term.name})"):
                _check_copy(term.options)
                *copies, source = _follow(term, "copy", by_name)
                if "time" in term.nodes and "time" not in source.nodes:
                    raise ModelError(f"it has two indices, but {source.name!r}, which it copies, has one.")
                fields[source.name].add_copy(term)
                owners = [_follow(copy, "same.as", by_name)[-1] for copy in copies]
                if "copy" not in owners[0].options:
                    raise ModelError(f"same.as must name another copy, and {owners[0].name!r} is not one.")
                products[term.name] = tuple(sorted(owner.name for owner in owners))
                if owners[0] is term:
                    betas[term.name] = Beta(term.options)
                elif term.options.get("range") is not None and not np.array_equal(
                    term.options["range"], owners[0].options.get("range", [])
                ):
                    raise ModelError(f"it shares the coefficient of {owners[0].name!r}. Give range there.")
    return fields, betas, products


def _check_copy(options: Mapping[str, Any]) -> None:
    as_options(
        options,
        "a copy",
        (*_COPY_OPTIONS, "F", "slopes", "A.local", *components.HYPER_OPTIONS, *components.OUTPUT_OPTIONS),
    )
    if options.get("model", "copy") != "copy" or as_flag(options.get("constr", False), "constr"):
        raise ModelError("a copy has the model and the constraints of the term that it copies. Give them there.")
    if (precision := as_number(options.get("precision", _TIED), "precision", 0)) < _TIED:
        raise ModelError(
            f"a copy is the field itself, so a precision below {_TIED:g} is not implemented. Leave it out, and add its "
            'noise as a term on a copy of the index column: f(index2, weights, model="iid", '
            f"initial=log({precision:g}), fixed=TRUE)."
        )


def _follow(term: LatentTerm, key: str, terms: Mapping[str, LatentTerm]) -> list[LatentTerm]:
    """The chain of terms that `copy` or `same.as` leads along, from this one to one without it."""
    chain = [term]
    while key in chain[-1].options:
        target = chain[-1].options[key]
        if not isinstance(target, str):
            raise ModelError(f'{key} takes the name of a term in quotes, as in {key}="i".')
        if target not in terms:
            raise unknown(f"term in {key}=", target, [name for name in terms if name != term.name])
        if terms[target] in chain:
            raise ModelError(f"{key} goes round in a circle: {some([link.name for link in chain] + [target])}.")
        chain.append(terms[target])
    return chain
