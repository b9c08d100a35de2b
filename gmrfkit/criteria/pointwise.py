"""Each observation's share of DIC and WAIC, its CPO and its PIT, from one quadrature over its linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.criteria.episodes import subject_scores
from gmrfkit.criteria.sites import LEAST_REMAINDER, Sites, log_mean_exp, without
from gmrfkit.errors import warn
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.propagation.tilting import rule_for
from gmrfkit.linalg.quadrature import gauss_hermite
from gmrfkit.model.model import Model, Response
from gmrfkit.model.system import System
from gmrfkit.runtime.threads import spread

SCORES = ["dic", "dic_p_eff", "waic", "waic_p_eff", "log_cpo", "pit", "flagged"]
_CHUNK = 100_000  # numbers at a time
_PIT_POINTS = 5
_WAIC_GAP = 4.0  # on the scale of the deviance


@dataclass(frozen=True)
class Criterion:
    """An information criterion, on the scale of the deviance: lower is better.

    Attributes
    ----------
    value : float
    p_eff : float
        The effective number of parameters.
    by_likelihood : DataFrame
        `value` and `p_eff` for each likelihood.
    pointwise : Series
        Each row's share of `value`; NaN in a row without an observation.
    """

    value: float
    p_eff: float
    by_likelihood: pd.DataFrame
    pointwise: pd.Series

    def __repr__(self) -> str:
        return f"{self.pointwise.name}(value={self.value:.2f}, p_eff={self.p_eff:.2f})"


def pointwise(
    model: Model, fitted: Approximation, threads: int, gains: Array | None, system: Callable[[], System]
) -> pd.DataFrame:
    """A row for each real observation, indexed by its likelihood and its place in the data.

    `gains` are a corrected fit's `cluster_gains`. The model's `system` is asked for only if it has episodes.
    """
    width, parts = max(1, _CHUNK // (9 * len(fitted.weights))), {}
    for response in model.real_responses:
        if response.episodes is not None:
            parts[response.name] = pd.DataFrame(subject_scores(system(), fitted, response), response.whole.rows, SCORES)
            continue

        def chunk(begin: int, response: Response = response) -> Array:
            with np.errstate(all="ignore"):  # what is not finite is flagged
                sites = Sites.of(model, fitted, response, slice(begin, begin + width))
                skews = fitted.skews[fitted.weights.argmax() % len(fitted.skews), model.size :][sites.response.at]
                own = np.zeros_like(sites.mean) if gains is None else gains[:, sites.response.at]
                scores = _scores(sites, fitted.weights, fitted.mode[model.slots[response.name]], skews, own)
            if fitted.lacks_correction and not response.likelihood.is_quadratic:
                scores[:, -1] = 1
            return scores

        begins = range(0, len(response.rows), width)
        parts[response.name] = pd.DataFrame(
            np.vstack(spread(chunk, begins, threads if len(begins) > 8 else 1)), response.rows, SCORES
        )
    return pd.concat(parts)


def by_row(model: Model, values: pd.Series) -> pd.Series:
    """Sums over the observations in each row of the data."""
    rows = values.index.get_level_values(1).to_numpy()
    totals = np.bincount(rows, values.to_numpy(), model.rows)
    return pd.Series(
        np.where(np.bincount(rows, minlength=model.rows) > 0, totals, np.nan), model.row_labels, name=values.name
    )


def criterion(model: Model, scores: pd.DataFrame, name: str) -> Criterion:
    sums = scores[[name, f"{name}_p_eff"]].set_axis(["value", "p_eff"], axis=1).groupby(level=0, sort=False).sum()
    if warning := warning_about(scores, name):
        warn(warning)
    return Criterion(float(sums["value"].sum()), float(sums["p_eff"].sum()), sums, by_row(model, scores[name]))


def waic_doubt(scores: pd.DataFrame) -> str | None:
    """WAIC's series is poor for a row whose log likelihood has a variance above 0.4 (Vehtari et al., 2017).

    Nearly all data have a few such rows, so it is doubted where they also take it away from leave-one-out.
    """
    count, gap = int((scores["waic_p_eff"] > 0.4).sum()), float((scores["waic"] + 2 * scores["log_cpo"]).sum())
    if count and abs(gap) > _WAIC_GAP:
        return (
            f"waic is unreliable: in {count} of {len(scores)} rows the log likelihood has a posterior variance above "
            "0.4, as when an effect has few rows. Compare by loo."
        )
    return None


def warning_about(scores: pd.DataFrame, name: str) -> str | None:
    if (least := scores[f"{name}_p_eff"].groupby(level=0).sum().min()) < -0.5:
        return (
            f"{name} has a negative effective number of parameters ({least:.1f}), and means nothing here, as when the "
            "noise's precision has a long tail. Compare by mlik or loo."
        )
    return None


def leave_one_out(model: Model, scores: pd.DataFrame) -> pd.DataFrame:
    shared = by_row(model, scores["pit"] * 0 + 1) > 1  # a row with two observations has no one PIT
    for response in model.responses:
        shared.iloc[response.whole.rows] |= not response.likelihood.has_pit
    columns = {"cpo": np.exp(by_row(model, scores["log_cpo"])), "pit": by_row(model, scores["pit"]).mask(shared)}
    return pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, model.row_labels).assign(
        flagged=by_row(model, scores["flagged"]).to_numpy() > 0
    )


def _expectations(sites: Sites) -> tuple[Array, Array, Array, Array]:
    """Under each point's Gaussian: the log likelihood's mean and variance; the log of the likelihood's mean; and
    the log of the mean of the likelihood over its site.
    """
    leverage = sites.variance * sites.curvature
    if sites.response.likelihood.is_quadratic:
        middle, pull = sites.log_likelihood(sites.mean), sites.slope**2 * sites.variance
        log_mean = middle + (pull / (1 + leverage) - np.log1p(leverage)) / 2
        return middle - leverage / 2, pull + leverage**2 / 2, log_mean, middle
    if sites.is_matched:
        return _tilted_expectations(sites)
    nodes, masses = gauss_hermite(5 if np.abs(leverage).max() < 0.2 else 9)
    etas = sites.mean[:, None] + np.sqrt(sites.variance)[:, None] * nodes[:, None]
    values = sites.log_likelihood(etas)
    mean = masses @ values
    return (
        mean,
        masses @ (values - mean[:, None]) ** 2,
        log_mean_exp(values, masses[:, None], 1),
        log_mean_exp(values - sites.log_site(etas), masses[:, None], 1),
    )


def _tilted_expectations(sites: Sites) -> tuple[Array, Array, Array, Array]:
    """The same, but under the cavity times the likelihood. Far from quadratic, a Gaussian's tails are not its own."""
    nodes, log_masses = rule_for(sites.response.likelihood.link, float(sites.variance.max()))
    etas = sites.mean[:, None] + np.sqrt(sites.variance)[:, None] * nodes[:, None]
    values = sites.log_likelihood(etas)
    tilted = values - sites.log_site(etas) + log_masses[:, None]
    log_misfit = log_mean_exp(tilted, np.ones(1), 1)
    tilted -= log_misfit[:, None]
    masses = np.exp(tilted)
    mean = np.sum(masses * values, axis=1)
    variance = np.sum(masses * (values - mean[:, None]) ** 2, axis=1)
    return mean, variance, log_mean_exp(values + tilted, np.ones(1), 1), log_misfit


def _scores(sites: Sites, weights: Array, mode: Array, skews: Array, gains: Array) -> Array:
    response, likelihood = sites.response, sites.response.likelihood
    means, variances, log_means, log_misfits = _expectations(sites)
    average = weights @ means
    dic_penalty = 2 * (response.weighted(likelihood.log_density(response.data, weights @ sites.mean, mode)) - average)
    waic_penalty = weights @ (variances + (means - average) ** 2)
    waic = 2 * (waic_penalty - log_mean_exp(log_means, weights[:, None], 0))

    cavity_variance, each = sites.cavity_variance, log_misfits + sites.log_site_mean + np.nan_to_num(gains)
    raised, flagged = without(weights, each)
    if not likelihood.is_quadratic:
        # The other sites were made for eta near its mean, and do not hold if leaving this one out moves it far.
        shift = np.sum(raised * np.abs(sites.slope) * cavity_variance, axis=0)
        z = shift / np.sqrt(np.sum(raised * cavity_variance, axis=0))
        skews = np.where(sites.is_matched & (gains != 0).any(axis=0) & np.isfinite(gains).all(axis=0), 0, skews)
        flagged |= (z > 3) | (np.abs(_cavity_skewness(sites, int(weights.argmax()), skews)) * z**3 / 6 > 0.1)
        flagged |= weights @ sites.variance > likelihood.link.widest * (1 + sites.is_matched)
    is_lost = np.sum(raised * (sites.remainder <= LEAST_REMAINDER), axis=0) > 0.01
    log_cpo = np.where(is_lost, np.nan, log_mean_exp(each, raised, 0))
    pit = np.where(is_lost, np.nan, _pit(sites, raised, weights))
    flagged |= ~np.isfinite(log_cpo + pit)
    return np.column_stack([dic_penalty - 2 * average, dic_penalty, waic, waic_penalty, log_cpo, pit, flagged])


def _cavity_skewness(sites: Sites, point: int, skews: Array) -> Array:
    """What the other observations give to each eta's `skews`, where that is known, and not lost beside its own."""
    response, variance, curvature = sites.response, sites.variance[point], sites.curvature[point]
    second, third = response.likelihood.derivatives(response.data, sites.mean[point], sites.thetas[point])[2:4]
    own, remainder = -third / second * curvature * variance**1.5, sites.remainder[point]
    return np.where((skews != 0) & (remainder > 0.2), (skews - own) / remainder**1.5, 0)


def _pit(sites: Sites, raised: Array, weights: Array) -> Array:
    """The distribution function is costly, so points that are alike in the likelihood's theta are merged first."""
    likelihood, data = sites.response.likelihood, sites.response.data
    cavity_mean, cavity_variance = sites.cavity_mean, sites.cavity_variance
    if likelihood.is_quadratic:  # the site is the likelihood, and peaks at the observation
        gaps = sites.slope / sites.curvature + sites.mean - cavity_mean
        weight = sites.response.weighted(1.0)
        return np.sum(raised * special.ndtr(gaps / np.sqrt(cavity_variance + weight / sites.curvature)), axis=0)
    order = np.argsort(sites.thetas[:, 0] if sites.thetas.shape[1] else cavity_variance.sum(axis=1), kind="stable")
    bins = np.minimum((np.cumsum(weights[order]) - weights[order] / 2) * _PIT_POINTS, _PIT_POINTS - 1).astype(int)
    total = np.zeros(len(data.y))
    for number in np.unique(bins):
        own = order[bins == number]
        share = raised[own].sum(axis=0)
        within, theta = (
            raised[own] / np.maximum(share, 1e-300),
            np.average(sites.thetas[own], 0, weights[own]) if sites.thetas.shape[1] else sites.thetas[0],
        )
        mean = np.sum(within * cavity_mean[own], axis=0)
        variance = np.sum(within * (cavity_variance[own] + (cavity_mean[own] - mean) ** 2), axis=0)
        curvature = np.average(sites.curvature[own], 0, weights[own]).clip(min=1e-12)
        peak = np.average(sites.mean[own], 0, weights[own]) + np.average(sites.slope[own], 0, weights[own]) / curvature

        # A cavity far wider than the likelihood sees its distribution function as a step. A normal step like it
        # has a closed form, and the difference is integrated near the step.
        is_wide = variance * curvature > 1
        narrow = np.where(is_wide, 1.5 * variance / (1 + variance * curvature), variance)
        centre = np.where(is_wide, (mean + variance * curvature * peak) / (1 + variance * curvature), mean)
        nodes, masses = gauss_hermite(11 if is_wide.any() else 7 if (variance * curvature).max() > 0.2 else 3)
        etas = centre + np.sqrt(narrow) * nodes[:, None]
        cumulative = likelihood.cdf(data, etas, theta)
        if is_wide.any():
            sign = np.sign(cumulative[0] - cumulative[-1])
            ratios = np.exp((nodes[:, None] ** 2 - (etas - mean) ** 2 / variance) / 2) * np.sqrt(narrow / variance)
            step = special.ndtr(sign * (peak - etas) * np.sqrt(curvature))
            whole = special.ndtr(sign * (peak - mean) / np.sqrt(variance + 1 / curvature))
            cumulative = np.where(is_wide, whole + (cumulative - step) * ratios, cumulative)
        total += share * (masses @ cumulative)
    return total.clip(0, 1)
