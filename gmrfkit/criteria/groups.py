"""Leave-group-out cross-validation without refits (Liu and Rue, 2022)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.criteria.clusters import cluster_gains
from gmrfkit.criteria.episodes import Subjects
from gmrfkit.criteria.sites import Sites, log_mean_exp, without
from gmrfkit.errors import ModelError
from gmrfkit.inputs.columns import as_column, distinct_labels
from gmrfkit.laplace.engine import Approximation
from gmrfkit.laplace.extension import revisit
from gmrfkit.model.model import Model, Response
from gmrfkit.model.system import System
from gmrfkit.runtime.threads import spread

_BATCH = 200  # rows whose covariances are found together
_LARGEST_GROUP = 3000
_LARGEST_LEVEL_SETS = 200

Groups = list[tuple[Array, Array]]  # the rows left out together, and those of them that are predicted


def given_groups(groups: Any, rows: int, observed: Array) -> Groups:
    """From a label for each row, or from a list of rows' places for each row."""
    if (
        pd.api.types.is_list_like(groups)
        and len(groups) == rows
        and all(isinstance(own, list | range | set | np.ndarray) for own in groups)
    ):
        lists = [np.fromiter(own, float) for own in groups]
        if not all(np.isin(own, np.arange(rows)).all() for own in lists):
            raise ModelError(f"groups must list the places of rows, from 0 to {rows - 1}.")
        return [(np.intersect1d(np.append(lists[row], row).astype(int), observed), np.array([row])) for row in observed]
    codes = distinct_labels(as_column(groups, "groups", rows))[0][observed]
    codes = np.where(codes < 0, rows + np.arange(len(codes)), codes)  # a row without a label is a group of its own
    return [(observed[places], observed[places]) for places in pd.Series(codes).groupby(codes).indices.values()]


def correlated_groups(system: System, fitted: Approximation, observed: Array, levels: int) -> Groups:
    """For each row, those whose linear predictors have the `levels` highest posterior correlations with its own."""
    point, found = int(fitted.weights.argmax()), []
    setting, factor = revisit(system, fitted, point)
    design, sds = setting.design.sparse()[observed], fitted.sds[point, system.model.size + observed].clip(min=1e-150)
    for begin in range(0, len(observed), _BATCH):
        batch = slice(begin, begin + _BATCH)
        correlations = np.abs(design @ factor.solve(design[batch].T.toarray())).T / sds / sds[batch, None]
        for row, own in zip(observed[batch], correlations, strict=True):
            highest = -np.sort(-own)[:_LARGEST_LEVEL_SETS]
            ends = np.flatnonzero(np.diff(highest, append=-1 if len(highest) == len(own) else highest[-1]) < -1e-6)
            least = highest[ends[min(levels, len(ends)) - 1]] if len(ends) else highest[-1] - 1e-6
            found.append((np.union1d(observed[own >= least], row), np.array([row])))
    return found


def group_scores(system: System, fitted: Approximation, groups: Groups) -> pd.DataFrame:
    """A row for each row of the data: its predictive density without its group, and whether to doubt that."""
    model, weights, given = system.model, fitted.weights, groups
    if cut := [response for response in model.responses if response.episodes is not None]:
        rows_of = _rows_of_a(model)
        groups = [(np.sort(rows_of[members].indices), rows_of[predicted].indices) for members, predicted in given]
    if (largest := max(len(members) for members, _ in groups)) > _LARGEST_GROUP:
        raise ModelError(
            f"a group has {largest:,} rows, and the limit is {_LARGEST_GROUP:,}. Fit without it, and predict it."
        )
    if np.bincount(np.concatenate([response.whole.rows for response in model.responses])).max() > 1:
        raise ModelError("leave-group-out is not implemented for rows that have more than one observation.")
    sites = [Sites.of(model, fitted, response) for response in model.real_responses]
    slope, curvature, log_misfit = np.zeros((3, len(weights), model.height))
    with np.errstate(all="ignore"):
        for one in sites:
            rows = one.response.rows
            slope[:, rows], curvature[:, rows] = one.slope, one.curvature
            # How much more likely the observation is than its site makes it, which is the same in any group.
            log_misfit[:, rows] = one.log_predictive(one.cavity_mean, one.cavity_variance) - one.log_site_mean

    subjects = [list(_subjects(cut, *group)) for group in groups] if cut else []

    def cavities(point: int) -> Array:
        """For each row, the shift and the variance of its cavity, and the log predictive density of its group.

        A subject that has episodes gets that, and its own log predictive density in the place of the shift.
        """
        setting, factor = revisit(system, fitted, point)
        design, result = setting.design.sparse(), np.ones((3, model.height))
        of_groups, alike = iter(subjects), defaultdict[int, list[Any]](list)
        for batch, union in _batches(groups):
            covariances = design[union] @ factor.solve(design[union].T.toarray())
            for members, predicted in batch:
                places, g = np.searchsorted(union, members), slope[point, members]
                covariance = covariances[np.ix_(places, places)]
                rest = np.eye(len(members)) - covariance * curvature[point, members]
                sign, log_determinant = np.linalg.slogdet(rest)
                cavity = np.linalg.solve(rest, covariance) if sign > 0 else np.full(rest.shape, np.nan)
                shift, own = cavity @ g, np.searchsorted(members, predicted)
                is_proper = (cavity.diagonal() >= 0).all() and (cavity.diagonal() <= 1e8 * covariance.diagonal()).all()
                total = log_misfit[point, members].sum() + (log_determinant - g @ shift) / 2 if is_proper else np.nan
                result[:, predicted] = shift[own], cavity.diagonal()[own], np.full(len(own), total)
                for row, at, subject in next(of_groups, ()):
                    result[2, row], means = total, fitted.means[point, model.size + members[at]] - shift[at]
                    alike[len(means)].append((row, subject.events, subject.lengths, means, cavity[at, at]))
        for some in alike.values():
            rows, events, lengths, means, covariances = map(np.array, zip(*some, strict=True))
            result[0, rows] = Subjects(events, lengths).log_mean(means, covariances)
        return result

    shift, variance, log_group = np.stack(spread(cavities, range(len(weights)), system.threads), axis=1)
    gains = cluster_gains(system, fitted, _left_out(groups, model.height)) if fitted.clusters else np.zeros_like(shift)
    scores, flagged, sizes = np.full(model.rows, np.nan), np.zeros(model.rows, bool), np.zeros(model.rows, int)
    with np.errstate(all="ignore"):
        for one in sites:
            rows = one.response.whole.rows
            raised, doubtful = without(weights, log_group[:, rows])
            each = shift[:, rows]
            if one.response.episodes is None:
                each = one.log_predictive(one.mean - each, variance[:, rows]) + np.nan_to_num(gains[:, rows])
            scores[rows] = np.exp(log_mean_exp(each, raised, 0))
            flagged[rows] = doubtful | np.isnan(scores[rows]) | (weights @ np.isnan(gains[:, rows]) > 0.5)
            flagged[rows] |= fitted.lacks_correction and not one.response.likelihood.is_quadratic
    for members, predicted in given:
        sizes[predicted] = len(members)
    return pd.DataFrame({"cpo": scores, "size": sizes, "flagged": flagged}, model.row_labels)


def _rows_of_a(model: Model) -> Sparse:
    """For each row of the data, a mark at those of A that hold its observation or its episodes."""
    pairs = np.hstack([[response.data_rows, response.rows] for response in model.responses])
    return sp.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (model.rows, model.height))


def _subjects(cut: Sequence[Response], members: Array, rows: Array) -> Iterator[tuple[int, slice, Subjects]]:
    """Each subject with episodes among these `rows` of A: its row of the data, their places in `members`, itself."""
    for response in cut:
        places = rows[(rows >= response.rows[0]) & (rows <= response.rows[-1])] - response.rows[0]
        owners = response.subset(places).data_rows
        for row in np.unique(owners):
            own = places[owners == row]
            begin = int(np.searchsorted(members, response.rows[own[0]]))
            yield row, slice(begin, begin + len(own)), Subjects.of(response, own)


def _left_out(groups: Groups, height: int) -> Sparse:
    """A row for each row, which marks its group."""
    rows = np.concatenate([np.repeat(predicted, len(members)) for members, predicted in groups])
    columns = np.concatenate([np.tile(members, len(predicted)) for members, predicted in groups])
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (height, height))


def _batches(groups: Groups) -> Iterator[tuple[Sequence[tuple[Array, Array]], Array]]:
    """Runs of groups, with the rows that they have between them."""
    begin, union = 0, set()
    for end, (members, _) in enumerate(groups, 1):
        union.update(members.tolist())
        if len(union) >= _BATCH or end == len(groups):
            yield groups[begin:end], np.array(sorted(union))
            begin, union = end, set()
