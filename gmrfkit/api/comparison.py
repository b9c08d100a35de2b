"""Comparing fits of the same observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.criteria.pointwise import waic_doubt, warning_about
from gmrfkit.errors import ModelError, some, warn
from gmrfkit.fits.base import Fit
from gmrfkit.latent.precision import identity
from gmrfkit.likelihoods.censoring import Times
from gmrfkit.linalg.subspaces import log_gram_determinant, unseen
from gmrfkit.model.identification import flat_directions
from gmrfkit.model.model import Model


def compare(fits: Mapping[str, Fit | Exception] | Sequence[Fit | Exception]) -> pd.DataFrame:
    """A row for each model, in the order given.

    Parameters
    ----------
    fits : dict or list of Fit
        Of the same observations. A failure that `inla_many` returned is left out, with a warning.

    Returns
    -------
    DataFrame
        `mlik`; `probability`, the posterior probability of the model if all were equally likely, or NaN if
        their `mlik`s are not comparable; `dic` and `waic`,
        where lower is better; and `loo`, the sum of log CPO, where higher is. Each of the last three has its
        difference from the best model (`_diff`), and that difference's standard error (`_se`).

    Examples
    --------
    >>> import gmrfkit as gk
    >>> data = gk.datasets.load("vandrivers")
    >>> fits = gk.inla_many({"law": "y ~ belt", "none": "y ~ 1"}, data, family="poisson")
    >>> gk.compare(fits)["probability"].round(3).to_dict()
    {'law': 1.0, 'none': 0.0}
    """
    named = dict(fits if isinstance(fits, Mapping) else enumerate(fits) if isinstance(fits, Sequence) else {})
    if failed := [name for name, fit in named.items() if isinstance(fit, Exception)]:
        warn(f"the fits {some(failed)} failed, and are left out of the comparison.")
    good = {name: fit for name, fit in named.items() if isinstance(fit, Fit)}
    if not good or len(good) + len(failed) < len(named):
        raise ModelError('compare takes a dict or a list of fits, as in compare({"a": first, "b": second}).')
    models = {name: fit._model for name, fit in good.items()}
    rows = _matching_rows(models)
    mliks = np.array([_mlik(name, fit) for name, fit in good.items()])
    table = pd.DataFrame({"mlik": mliks, "probability": special.softmax(mliks)}, pd.Index(list(good), name="model"))
    for key, sign in (("dic", 1), ("waic", 1), ("loo", -1)):
        each = np.array([fit._pointwise("log_cpo" if key == "loo" else key)[rows[name]] for name, fit in good.items()])
        gaps = each - each[np.argmin(np.nan_to_num(sign * each.sum(axis=1), nan=np.inf))]
        errors = np.sqrt(gaps.shape[1] * gaps.var(axis=1, ddof=min(1, gaps.shape[1] - 1)))
        table[[key, f"{key}_diff", f"{key}_se"]] = np.column_stack([each.sum(axis=1), gaps.sum(axis=1), errors])
    if (
        len(models) > 1
        and np.isfinite(mliks).all()
        and (reason := _why_incomparable(models, rows) or _why_inexact(good, mliks))
    ):
        warn(f"mlik and probability are not comparable, so the probability is left out: {reason}")
        table["probability"] = np.nan
    for name, fit in good.items():
        for warning in filter(None, [warning_about(fit._scores, "dic"), waic_doubt(fit._scores)]):
            warn(f"model {name!r}: {warning}")
    if len({response.likelihood.is_discrete for model in models.values() for response in model.real_responses[:1]}) > 1:
        table["probability"] = np.nan
        warn("some of these models give the observations probabilities and others densities, which are not alike.")
    if flagged := {name: count for name, fit in good.items() if (count := int(fit.cpo["flagged"].sum()))}:
        warn(
            f"loo rests on flagged leave-one-out values ({flagged}). For a fit by gk.inla, refit_cpo() recomputes them."
        )
    return table


def _mlik(name: Any, fit: Fit) -> float:
    try:
        return fit.mlik
    except ModelError as error:
        warn(f"model {name!r}: {error}")
        return np.nan


def _why_inexact(fits: Mapping[Any, Fit], mliks: Array) -> str | None:
    """With much data, Laplace's approximation can be right in the estimates, and yet off in `mlik`."""
    lacking = np.array([float(fit.diagnostics.method.get("mlik lacks", 0)) for fit in fits.values()])
    if np.abs(special.softmax(mliks + lacking) - special.softmax(mliks)).max() < 0.2:
        return None
    amounts = dict(zip(fits, lacking.tolist(), strict=True))
    return f'Laplace\'s approximation is too low by unequal amounts ({amounts}). Fit with strategy="corrected".'


def _observations(model: Model) -> pd.DataFrame:
    """The real observations, indexed by their places in the data, with the numbers of trials if there are any."""
    parts = []
    for response in (one.whole for one in model.real_responses):
        trials = response.data.size if response.likelihood.size_argument == "Ntrials" else np.nan
        weights = response.weighted(1.0)
        columns = dict(enumerate(np.atleast_2d(response.data.y)))
        if response.likelihood.is_survival:
            times = Times.of(response.data)
            columns = {0: times.lower, -1: np.where(times.is_open, -1, times.upper), -2: times.entry}
        parts.append(pd.DataFrame(columns | {"Ntrials": trials, "weights": weights}, response.rows))
    return pd.concat(parts).groupby(level=0).sum(min_count=1)


def _matching_rows(models: Mapping[Any, Model]) -> dict[Any, Array]:
    """Each model's observed rows, in the order of the first's. Rows with the same distinct labels may be shuffled."""
    (first_name, first), *_ = models.items()
    expected, rows = _observations(first), {}
    labels = first.row_labels[expected.index]
    for name, model in models.items():
        found = _observations(model)
        own = model.row_labels[found.index]
        orders = [np.arange(len(found))] + (
            [own.get_indexer(labels)] if own.is_unique and labels.isin(own).all() else []
        )
        for order in reversed(orders if found.shape == expected.shape else []):
            if not (np.abs(found.to_numpy()[order] - expected.to_numpy()) > 1e-9 * np.abs(expected.to_numpy())).any():
                rows[name] = found.index.to_numpy()[order]
                break
        else:
            how = (
                f"{len(expected)} and {len(found)} observations"
                if len(found) != len(expected)
                else "different responses, trials or weights"
            )
            raise ModelError(
                f"{first_name!r} and {name!r} are fits of different observations ({how}), so they cannot be compared. "
                'Fit the same rows and the same response; for a log scale use family="lognormal" rather than log(y).'
            )
    return rows


def _why_incomparable(models: Mapping[Any, Model], rows: Mapping[Any, Array]) -> str | None:
    """A flat prior has no scale, so its constant cancels only between models that put the same one on eta."""
    flat = {name: flat_directions(model) for name, model in models.items()}
    images = {
        name: model.design(model.expand(np.ones(len(model.free))))[rows[name]] @ flat[name]
        for name, model in models.items()
    }
    volumes = {
        name: log_gram_determinant(images[name])
        - log_gram_determinant(flat[name])
        + sum(c.log_flat_volume for c in model.components.values())
        for name, model in models.items()
        if len(model.real_responses) == len(model.responses)
    }
    (first, image), *others = images.items()
    if len(volumes) < len(models):
        faked = some(name for name in models if name not in volumes)
        return f"in {faked}, mlik counts faked observations. Use loo, or state-space terms."
    for name, other in others:
        count = image.shape[1]
        shared = unseen(identity(count + other.shape[1]), sp.hstack([image, other])).shape[1]
        if not count == other.shape[1] == shared or abs(volumes[name] - volumes[first]) > 1e-3:
            where = [
                some(dict.fromkeys(models[key].describe(abs(flat[key]) @ np.ones(flat[key].shape[1]))), quoted=False)
                if flat[key].shape[1]
                else "nothing"
                for key in (first, name)
            ]
            return (
                f"{first!r} is flat in {count} directions ({where[0]}), and {name!r} in {other.shape[1]} ({where[1]}) "
                "that differ from them. Compare by loo, or make those priors proper: prec.intercept in control_fixed, "
                "initial.variance= for a state, extraconstr= or diagonal= for a walk."
            )
    for name, model in models.items():
        if improper := [model.hyper_names[slot] for slot in model.free if model.hypers[slot].prior.name == "flat"]:
            return f"in {name!r}, {improper[0]} has a flat prior. Give it a proper one."
    return None
