"""Joint draws in R-INLA's layout. `Fit.sample` has the same draws as tables."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, unknown
from gmrfkit.fits.base import Fit
from gmrfkit.inputs.options import as_numbers

Sample = dict[str, pd.Series]


def posterior_sample(n: int, result: Fit, selection: Mapping[str, Any] | None = None, seed: Any = None) -> list[Sample]:
    """`n` draws, each with the Series "hyperpar" and "latent".

    The latent values have R-INLA's labels, which count from 1: "Predictor:1", ..., then the terms' as "region:1", ...,
    and the coefficients' as "(Intercept):1". `selection` keeps some of them: for each name, those numbers; or 0 for
    all; or negative numbers for all but those.
    """
    draws = _checked(result).sample(n, seed)
    parts = {"Predictor": draws.linear_predictor, **draws.random}
    for name in draws.fixed:
        parts["(Intercept)" if name == "Intercept" else name] = draws.fixed[[name]]
    wanted = {"(Intercept)" if name == "Intercept" else name: one for name, one in (selection or {}).items()}
    for name in wanted.keys() - parts.keys():
        raise unknown("name in selection", name, parts)
    places = {
        name: _places(wanted.get(name, 0), part.shape[1], name)
        for name, part in parts.items()
        if name in wanted or not wanted
    }
    labels = pd.Index([f"{name}:{place + 1}" for name, own in places.items() for place in own.tolist()])
    latent = np.hstack([parts[name].to_numpy()[:, own] for name, own in places.items()])
    return [
        {"hyperpar": pd.Series(theta, draws.hyper.columns), "latent": pd.Series(x, labels)}
        for theta, x in zip(draws.hyper.to_numpy(float), latent, strict=True)
    ]


def _checked(result: Any) -> Fit:
    if not isinstance(result, Fit):
        raise ModelError(f"the second argument must be a fit, not a {type(result).__name__}.")
    return result


def _places(given: Any, count: int, name: str) -> Array:
    numbers = as_numbers(given, f"the selection of {name}")
    if not np.isin(np.abs(numbers), np.arange(count + 1)).all() or len(set(np.sign(numbers))) != 1:
        raise ModelError(
            f"the selection of {name} must be numbers from 1 to {count}, or their negatives, or 0 for all."
        )
    places = np.abs(numbers).astype(int) - 1
    return np.unique(places) if numbers[0] > 0 else np.setdiff1d(np.arange(count), places)


def posterior_sample_eval(fun: Callable[..., Any] | str | Sequence[str], samples: Sequence[Sample]) -> Array:
    """A column for each sample: the values of some names, or of a function whose parameters are such names.

    A name is a term, a coefficient, `Intercept`, `Predictor`, or `theta` for the hyperparameters. A function with
    `**values` gets them all.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> import numpy as np
    >>> from gmrfkit import rinla
    >>> fit = gk.inla("y ~ belt", gk.datasets.load("vandrivers"), family="poisson")
    >>> samples = rinla.posterior_sample(1000, fit, seed=1)
    >>> after = rinla.posterior_sample_eval(lambda Intercept, belt: np.exp(Intercept + belt), samples)
    >>> after.shape, round(float(after.mean()))
    ((1, 1000), 5)
    """
    owners = np.array([label.rpartition(":")[0] for label in samples[0]["latent"].index])
    places = {
        "Intercept" if name == "(Intercept)" else name: np.flatnonzero(owners == name)
        for name in pd.unique(owners).tolist()
    }
    known = [*places, "theta"]
    if callable(fun):
        parameters = inspect.signature(fun).parameters.values()
        names = [
            one.name
            for one in parameters
            if one.name in known or (one.default is one.empty and one.kind is not one.VAR_KEYWORD)
        ]
        names += known if any(one.kind is one.VAR_KEYWORD for one in parameters) else []
    else:
        names = ["Intercept" if name == "(Intercept)" else name for name in ([fun] if isinstance(fun, str) else fun)]
    for name in set(names) - set(known):
        raise unknown("name in the samples", name, known)

    def evaluated(sample: Sample) -> Array:
        latent = sample["latent"].to_numpy()
        values = {name: latent[places[name]] if name in places else sample["hyperpar"].to_numpy() for name in names}
        if not callable(fun):
            return np.concatenate(list(values.values()))
        return np.ravel(
            fun(**{name: one[0] if len(one) == 1 and name in places else one for name, one in values.items()})
        )

    return np.column_stack([evaluated(sample) for sample in samples])


def hyperpar_sample(n: int, result: Fit, seed: Any = None) -> pd.DataFrame:
    """`n` joint draws of the hyperparameters, one a row."""
    return _checked(result).sample(n, seed).hyper
