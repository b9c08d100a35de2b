"""Values as JSON and numeric arrays, and back. Only the kinds named here can be written, or come out of a file."""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.files.records import RECORDS
from gmrfkit.files.zones import zone, zone_name
from gmrfkit.formula.places import Places
from gmrfkit.graphs import Graph
from gmrfkit.inputs.matrices import MOST_ROWS
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.likelihoods.likelihood import Likelihood
from gmrfkit.meshes.mesh import Mesh, restored
from gmrfkit.priors.hyperparameters import Scale

_THETAS = np.linspace(-40, 40, 4001)
_ENTRIES = (datetime.datetime, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period, pd.Interval)
_RECORD_NAMES = {kind: name for name, kind in RECORDS.items()}


@dataclass(frozen=True)
class TabulatedPrior:
    """Stands in for a prior that was a Python function."""

    name: str
    log_densities: Array

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, theta: float) -> float:
        return float(np.interp(theta, _THETAS, self.log_densities)) - max(abs(theta) - _THETAS[-1], 0) ** 2


class Writer:
    """`encode` gives JSON, in which each array is its number in `arrays`. Every JSON list starts with its kind."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._numbers: dict[int, int] = {}  # by identity, so that an array that stands twice is written once

    def encode(self, value: Any, key: object = None) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if key == "prior" and callable(value):
            value = _tabulated(value)
        kind, *parts = self._parts(value)
        return [kind, *(parts if kind in ("array", "dict") else (self.encode(part, key) for part in parts))]

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in _RECORD_NAMES:
            value = value.sealed() if isinstance(value, Places) else value
            return ["record", _RECORD_NAMES[type(value)], {one.name: getattr(value, one.name) for one in fields(value)}]
        if isinstance(value, Mapping):
            return ["dict", *([self.encode(key), self.encode(entry, key)] for key, entry in value.items())]
        if isinstance(value, list | tuple | range):
            return ["tuple" if isinstance(value, tuple) else "list", *value]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufMm":
            if self._numbers.setdefault(id(array := np.asarray(value)), len(self.arrays)) == len(self.arrays):
                self.arrays.append(array)
            return ["array", self._numbers[id(array)]]
        if isinstance(value, np.ndarray):
            codes, distinct = pd.factorize(value.astype(object).ravel())
            return ["objects", codes.reshape(value.shape), list(distinct)]
        if sp.issparse(value):
            entries = sp.coo_array(value)
            return ["sparse", entries.data, entries.row, entries.col, entries.shape]
        if isinstance(value, Graph):
            return ["graph", value.adjacency, value._links.labels, value._columns]
        if isinstance(value, Mesh):
            return ["mesh", *value._state()]
        if isinstance(value, TabulatedPrior):
            return ["prior", value.name, value.log_densities]
        if isinstance(value, Scale):
            return ["scale", value.low, value.high, value.centre, *[value.rate] * (value.rate != 1)]
        if isinstance(value, Likelihood) and value.arguments is not None and LIKELIHOODS.get(value.name) is type(value):
            return ["family", value.name, value.arguments]
        if isinstance(value, np.ufunc) and vars(np).get(name := value.__name__) is value:
            return ["ufunc", name]
        if isinstance(value, os.PathLike):
            return ["path", os.fspath(value)]
        return _pandas_parts(value)


def _pandas_parts(value: Any) -> list[Any]:
    if isinstance(value, pd.DataFrame):
        return ["frame", value.columns, value.index, [column.array for _, column in value.items()]]
    if isinstance(value, pd.Series):
        return ["series", value.array, value.index]
    if isinstance(value, pd.MultiIndex):
        return [
            "multiindex",
            [value.get_level_values(level).array for level in range(value.nlevels)],
            list(value.names),
        ]
    if isinstance(value, pd.RangeIndex):
        return ["rangeindex", value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.Index):
        return ["index", value.array, value.name]
    if isinstance(value, pd.Categorical):
        return ["categorical", value.codes, value.categories, bool(value.ordered)]
    if isinstance(value, pd.arrays.PeriodArray):
        return ["periods", value.asi8, value.freqstr]
    if isinstance(value, pd.arrays.DatetimeArray):
        if value.tz is None:
            return ["dates", np.asarray(value), None]
        return ["dates", np.asarray(value.tz_convert(None)), zone_name(pd.DatetimeIndex(value))]
    if isinstance(value, pd.arrays.BooleanArray):
        return ["logicals", value.to_numpy(float, na_value=np.nan)]
    if isinstance(value, pd.arrays.IntervalArray):
        return ["intervals", value.left, value.right, value.closed]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return ["column", np.asarray(value)]
    if isinstance(value, _ENTRIES):
        return ["entry", pd.Index([value])]
    if isinstance(value, datetime.date | datetime.time):
        return ["date" if isinstance(value, datetime.date) else "time", value.isoformat()]
    raise ModelError(f"a {type(value).__name__} cannot be saved. Give it as plain numbers or text, or pickle the fit.")


def _tabulated(function: Callable[[float], float]) -> TabulatedPrior:
    def at(theta: float) -> float:
        try:
            return float(function(theta))
        except (ArithmeticError, ValueError):
            return -np.inf

    with np.errstate(all="ignore"):
        values = np.nan_to_num([at(theta) for theta in _THETAS.tolist()], nan=-1e100, neginf=-1e100)
    return TabulatedPrior(getattr(function, "__name__", type(function).__name__), values)


def _size(claimed: int) -> int:
    if claimed > MOST_ROWS:
        raise ValueError(f"it claims {claimed:,} rows")
    return claimed


def _objects(codes: Array, distinct: list[Any]) -> Array:
    return np.fromiter([*distinct, None], object)[codes]


def _graph(adjacency: Any, labels: pd.Index | None, columns: dict[str, Any]) -> Graph:
    graph = Graph(sp.csr_array(adjacency), labels)
    graph._columns = columns
    return graph


def _ufunc(name: str) -> np.ufunc:
    if not isinstance(function := vars(np)[name], np.ufunc):
        raise TypeError(f"{name} is not a ufunc")
    return function


def _dates(values: Array, name: str | None) -> Any:
    dates = pd.DatetimeIndex(values)
    return (dates if name is None else dates.tz_localize("UTC").tz_convert(zone(name))).array


_READERS: dict[str, Callable[..., Any]] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "record": lambda name, values: RECORDS[name](**values),
    "objects": _objects,
    "sparse": lambda data, rows, columns, shape: sp.csr_array((data, (rows, columns)), shape=tuple(map(_size, shape))),
    "graph": _graph,
    "mesh": restored,
    "prior": TabulatedPrior,
    "scale": Scale,
    "family": lambda name, arguments: LIKELIHOODS[name](**arguments),
    "ufunc": _ufunc,
    "path": str,
    "frame": lambda names, index, columns: pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1),
    "series": pd.Series,
    "multiindex": lambda levels, names: pd.MultiIndex.from_arrays(levels, names=names),
    "rangeindex": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name)[
        : _size(len(range(start, stop, step)))
    ],
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "periods": lambda ordinals, frequency: pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).array,
    "dates": _dates,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "column": lambda values: values,
    "logicals": lambda values: pd.arrays.BooleanArray(values == 1, np.isnan(values)),
    "entry": lambda index: index[0],
    "timestamp": pd.Timestamp,
    "time": datetime.time.fromisoformat,
    "date": datetime.date.fromisoformat,
}


def decode(value: Any, array: Callable[[int], Array]) -> Any:
    if not isinstance(value, list):
        return value
    kind, *parts = value
    if kind == "array":
        return array(*parts)
    if kind == "dict":
        return {decode(key, array): decode(entry, array) for key, entry in parts}
    return _READERS[kind](*(decode(part, array) for part in parts))
