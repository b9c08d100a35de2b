"""From the options of an `f()` term to its latent component."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError, some, unknown, warn
from gmrfkit.formula.sequences import colon
from gmrfkit.inputs.labels import as_labels
from gmrfkit.inputs.matrices import as_matrix
from gmrfkit.inputs.options import as_choice, as_flag, as_integer, as_number, as_numbers, as_options, spelled
from gmrfkit.latent import COMPONENTS
from gmrfkit.latent.component import Component
from gmrfkit.latent.precision import selection
from gmrfkit.latent.restricted import Constrained, independent, with_rank_deficiency
from gmrfkit.latent.spacetime import CorrelatedInnovations
from gmrfkit.priors.hyperparameters import SETTINGS

HYPER_OPTIONS = ("hyper", *SETTINGS)
OUTPUT_OPTIONS = ("compute", "quantiles", "cdf")  # in R-INLA these only choose what is written out
COMMON_OPTIONS = (
    "model",
    "values",
    "n",
    "constr",
    "extraconstr",
    "diagonal",
    "rankdef",
    *HYPER_OPTIONS,
    *OUTPUT_OPTIONS,
)


def _one_matrix(value: Any, what: str) -> Any:
    if isinstance(value, list):
        raise ModelError(f'{what} must be one matrix. A list of them is for model="generic3".')
    return value


# A component's keyword arguments are its options, and their annotations say how to read them.
_READERS: dict[str, Callable[[Any, str], Any]] = {
    "bool": as_flag,
    "int": as_integer,
    "float": as_number,
    "Sparse": _one_matrix,
}
# R-INLA lets these be given to any model, and at these values they ask for nothing.
_IDLE = {"scale.model": False, "cyclic": False, "adjust.for.con.comp": True}
_IGNORED = ("graph", "scale.model", "adjust.for.con.comp")  # whatever their values


def component_class(model: Any, others: tuple[str, ...] = ("linear",)) -> type[Component]:
    """`others` are further names, which the caller deals with itself, for the error to list."""
    if isinstance(model, type) and issubclass(model, Component):
        return model
    return COMPONENTS[as_choice(model, "model", [*COMPONENTS, *others])]


def own_options(kind: type[Component]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(kind).parameters.values()
    return {spelled(parameter.name): parameter for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY}


def read_options(
    kind: type[Component], options: Mapping[str, Any], others: tuple[str, ...], term: str = ""
) -> dict[str, Any]:
    """The keyword arguments for `kind`. Any further option must be among `others`, or one that a `term` ignores."""
    own, arguments = own_options(kind), {}
    for key, value in options.items():
        if key in own:
            annotation = getattr(own[key].annotation, "__name__", own[key].annotation)
            read = _READERS.get(str(annotation).removesuffix(" | None"), lambda value, _: value)
            arguments[own[key].name] = read(value, key)
        elif key not in others and not (key in _IDLE and as_flag(value, key) == _IDLE[key]):
            if not (takers := [name for name, other in COMPONENTS.items() if key in own_options(other)]):
                raise unknown("option", key, [*own, *others])
            whose = f"That is an option of {some(takers, 20, quoted=False)}."
            if key not in _IGNORED or not term:
                raise ModelError(f"this model takes no {key}. {whose}")
            warn(f"{term}: {key} is ignored, as in R-INLA, since this model takes none. {whose}")
    if lacking := [
        key for key, parameter in own.items() if parameter.default is parameter.empty and key not in options
    ]:
        raise ModelError(f"this model needs {lacking[0]}=.")
    return arguments


def declared_labels(options: Mapping[str, Any]) -> pd.Index | None:
    """The nodes that `values=` or `n=` lists."""
    count = as_integer(options["n"], "n", 1) if "n" in options else None
    if "values" not in options:
        return None if count is None else as_labels(colon(1, count))
    values = options["values"]
    labels = as_labels(pd.Series(values if np.ndim(values) == 1 else np.ravel(values)).dropna().unique())
    if count not in (None, len(labels)):
        raise ModelError(f"n={count}, but values has {len(labels)} distinct entries. Leave n out.")
    return labels


def restricted(component: Component, options: Mapping[str, Any], term: str) -> Component:
    """With its constraints and its rank. A prediction, which has no use for the rank, gives no `term`."""
    rows: list[tuple[Sparse, Array]] = []
    if "extraconstr" in options:
        rows.append(_extra_constraints(options["extraconstr"], component))
    if as_flag(options["constr"], "constr"):
        if not rows and (summed := component.summed_to_zero()):
            component = summed
        else:
            sums = component.sum_to_zero()
            rows.insert(0, (sums, np.zeros(sums.shape[0])))
    if rows:
        constraints = independent(
            sp.csr_array(sp.vstack([row[0] for row in rows])), np.concatenate([row[1] for row in rows])
        )
        component = Constrained(component, constraints) if len(constraints) else component
    if "rankdef" in options and term:
        component = with_rank_deficiency(component, as_integer(options["rankdef"], "rankdef"), term)
    return component


def _extra_constraints(given: Any, component: Component) -> tuple[Sparse, Array]:
    """A has a column for each row of the term's table in `fit.random`, as the fit has it."""
    options = as_options(given, "extraconstr", ("A", "e"))
    if "A" not in options:
        raise ModelError("extraconstr needs a matrix A, as in list(A=matrix(1, 1, n), e=0).")
    matrix = as_matrix(options["A"], "A of extraconstr")
    target = as_numbers(options.get("e", 0), "e of extraconstr")
    if component.indices > 1 or isinstance(component, CorrelatedInnovations):
        raise ModelError("extraconstr is not implemented for this model. Build it with generic0.")
    copies, nodes = len(component.parts) or 1, component.nodes
    reported = (np.arange(copies)[:, None] * len(nodes) + nodes.fitted).ravel()
    if matrix.shape[1] != len(reported):
        raise ModelError(f"A of extraconstr has {matrix.shape[1]} columns, but the term has {len(reported)} nodes.")
    if len(target) not in (1, matrix.shape[0]) or not np.isfinite(target).all():
        raise ModelError(f"e of extraconstr must be {matrix.shape[0]} finite numbers, one for each row of A.")
    factors = component.report_factors(np.ones((1, len(component.hypers))))
    if factors is not None:
        scaled, plain = (abs(matrix) @ (kind * 1.0) > 0 for kind in (factors[0] != 1, factors[0] == 1))
        if (scaled & (plain | (target != 0))).any():
            raise ModelError("a constraint on its standardised part must have e=0, and leave out the total effect.")
    matrix = matrix @ selection(reported, copies * len(nodes))
    return matrix if component.readout is None else matrix @ component.readout, target * np.ones(matrix.shape[0])
