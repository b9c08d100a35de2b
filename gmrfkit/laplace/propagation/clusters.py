"""Which rows share a node that few others inform, and how the rows are cut into pieces that fit the cache."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from gmrfkit.arrays import Array, even_slices
from gmrfkit.laplace.propagation.slopes import Slopes
from gmrfkit.model.model import FIXED, Model, Response
from gmrfkit.model.system import Setting, System

_PIECE = 3000  # rows
_LEAST_SHARE = 0.15  # of the strongest term's interactions, for a crossed one to be taken too
_NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class Members:
    """Some rows of clusters: each one's cluster, and the place of its node's weight among the values of A."""

    response: Response
    cluster: Array
    entry: Array


@dataclass(frozen=True)
class Clusters:
    """The `nodes` of one term that have two rows or more."""

    nodes: Array
    pieces: list[Members]


@dataclass(frozen=True)
class Layout:
    """The observations whose likelihood is not Gaussian, in `pieces`; and for some terms, their clusters."""

    pieces: list[Response]
    clusters: list[Clusters]


_LAYOUTS: WeakKeyDictionary[System, dict[tuple[str, ...], Layout]] = WeakKeyDictionary()
_SLOPES: WeakKeyDictionary[Model, list[tuple[Slopes, Array]]] = WeakKeyDictionary()


def layout(system: System, terms: tuple[str, ...]) -> Layout:
    known = _LAYOUTS.setdefault(system, {})
    if terms not in known:
        pieces = [one.subset(part) for one in _bent(system.model) for part in _parts(len(one.rows))]
        known[terms] = Layout(pieces, [_clusters(system.model, name) for name in terms])
    return known[terms]


def clustering_terms(setting: Setting, curvature: Array) -> tuple[str, ...]:
    """The term whose nodes tie rows together most strongly, and those that are crossed with it and do so too.

    A term in which the first is nested is left out, since the two would count the same pairs of rows.
    """
    model, design = setting.model, setting.design
    rows = np.concatenate([response.rows for response in _bent(model)])
    (variances, values), strengths, nodes = variations(setting, prior_diagonal(setting), curvature), {}, {}
    columns = _heads(model)[design.columns]
    for name in model.components.keys() - {FIXED}:
        entry = _first_entries(model, name)[rows]
        nodes[name], inside = np.where(entry < 0, -1 - np.arange(len(rows)), columns[entry]), entry >= 0
        node = nodes[name][inside]
        shares = np.abs(curvature[rows[inside]]) * values[entry[inside]] ** 2 * variances[node]
        # Two rows interact by their third derivatives, which are like their second, times their covariance cubed.
        pairs = np.bincount(node, shares, model.size) ** 2 - np.bincount(node, shares**2, model.size)
        reach: Array = np.bincount(node, shares * values[entry[inside]] ** 2, model.size)
        reach = reach / np.maximum(np.bincount(node, shares, model.size), 1e-300)
        own = variances * reach if _has_bent_link(model) else 1 / np.maximum(np.bincount(node, None, model.size), 1)
        strengths[name] = float(pairs @ own) / 12
    chosen: list[str] = []
    for name in sorted(strengths, key=lambda name: (-strengths[name], name)):
        is_strong = strengths[name] > max(_NEGLIGIBLE, _LEAST_SHARE * max(strengths.values()))
        if is_strong and all(_are_crossed(nodes[name], nodes[other]) for other in chosen):
            chosen.append(name)
    return tuple(chosen)


def prior_diagonal(setting: Setting) -> Array:
    return setting.system.scatter.transposed_times(setting.coefficients)[setting.system.pattern.diagonal]


def variations(setting: Setting, diagonal: Array, curvature: Array) -> tuple[Array, Array]:
    """The variance of each node given all the others, from the prior's `diagonal` and the rows' `curvature`; and the
    values of A. The first node of a level with slopes stands for that level's line.
    """
    design, model = setting.design, setting.model
    precisions = diagonal + design.with_values(design.values**2).transposed_times(curvature)
    variances, values = 1 / np.where(precisions > 0, precisions, np.inf), design.values
    for slopes, entries in _slopes(model):
        values = values.copy()
        variances[model.nodes[slopes.name]], values[entries] = 1.0, slopes.scales(setting, curvature)
    return variances, values


def _slopes(model: Model) -> list[tuple[Slopes, Array]]:
    """With the place of each one's first entry in its rows."""
    if model not in _SLOPES:
        found = filter(None, (Slopes.of(model, name) for name in model.components))
        _SLOPES[model] = [(one, _first_entries(model, one.name)[one.rows]) for one in found]
    return _SLOPES[model]


def _heads(model: Model) -> Array:
    """For each node, the one that names its cluster."""
    heads = np.arange(model.size)
    for slopes, _ in _slopes(model):
        own = model.nodes[slopes.name]
        heads[own] = own.start + np.arange(own.stop - own.start) % slopes.levels
    return heads


def _bent(model: Model) -> list[Response]:
    return [response for response in model.responses if not response.likelihood.is_quadratic]


def _has_bent_link(model: Model) -> bool:
    return all(response.likelihood.link.name != "identity" for response in _bent(model))


def _parts(count: int) -> list[slice]:
    return list(even_slices(count, count / _PIECE)) if count else []


def _are_crossed(first: Array, second: Array) -> bool:
    """Whether most pairs of rows that share a node of one term have different nodes of the other."""

    def pairs(codes: Array) -> float:
        counts = np.unique(codes, return_counts=True)[1]
        return float(counts @ (counts - 1.0))

    both = (first - first.min()).astype(np.int64) * (np.ptp(second) + 1) + second - second.min()
    return pairs(both) < 0.3 * min(pairs(first), pairs(second))


def _first_entries(model: Model, name: str) -> Array:
    """For each row of A, the place of its first entry in a component's columns, or -1."""
    pattern, own = model.design_pattern, model.nodes[name]
    entries = np.flatnonzero((pattern.indices >= own.start) & (pattern.indices < own.stop))[::-1]
    first = np.full(model.height, -1)
    first[np.repeat(np.arange(model.height), np.diff(pattern.indptr))[entries]] = entries
    return first


def _clusters(model: Model, name: str) -> Clusters:
    first, columns = _first_entries(model, name), _heads(model)[model.design_pattern.indices]
    entries = np.concatenate([first[response.rows] for response in _bent(model)])
    is_shared = np.bincount(columns[entries[entries >= 0]], minlength=model.size) > 1
    number, pieces = np.cumsum(is_shared) - 1, []
    for response in _bent(model):
        entry = first[response.rows]
        members = np.flatnonzero((entry >= 0) & is_shared[columns[entry]])
        for own in (members[part] for part in _parts(len(members))):
            pieces.append(Members(response.subset(own), number[columns[entry[own]]], entry[own]))
    return Clusters(np.flatnonzero(is_shared), pieces)
