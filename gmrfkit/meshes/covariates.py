"""Covariates that are known at every place: from a raster, a table of points, or a function."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, some
from gmrfkit.meshes import sphere
from gmrfkit.meshes.geometry import System, is_geometry, is_polygonal, lonlat_order, point_coordinates, read_points

_FURTHEST = 3.0  # from a place to the nearest point of a table, in the table's own wide gaps


@dataclass(frozen=True)
class Raster:
    """`values` has a row for each of `xs`. Numbers are interpolated; codes among `levels` are the nearest cell's."""

    xs: Array
    ys: Array
    values: Array
    levels: pd.Index | None = None

    def at(self, points: Array) -> Array:
        """NaN beyond the cells. Cells without a value are passed over."""
        places, total, weight = [], np.zeros(len(points)), np.zeros(len(points))
        is_out = np.zeros(len(points), bool)
        for axis, x in zip((self.xs, self.ys), points.T, strict=True):
            low = (np.searchsorted(axis, x) - 1).clip(0, len(axis) - 2)
            share = (x - axis[low]) / (axis[low + 1] - axis[low])
            is_out |= ~(np.abs(share - 0.5) <= 1 + 1e-9)
            places.append([(low, 1 - share.clip(0, 1) + 1e-12), (low + 1, share.clip(0, 1) + 1e-12)])
        for i, across in places[0]:
            for j, up in places[1]:
                own = np.where(np.isnan(values := self.values[i, j]), 0, across * up)
                if self.levels is None:
                    total, weight = total + own * np.nan_to_num(values), weight + own
                else:
                    total, weight = np.where(own > weight, values, total), np.maximum(own, weight)
        is_out |= ~(weight > 0)
        return np.where(is_out, np.nan, total / (np.where(is_out, 1, weight) if self.levels is None else 1))


@dataclass(frozen=True)
class Scattered:
    """The value at the nearest of some `points`, if that is near."""

    points: Array
    values: Array
    lonlat: bool
    levels: pd.Index | None = None

    def at(self, points: Array) -> Array:
        from scipy.spatial import KDTree

        known, wanted = (sphere.directions(one) if self.lonlat else one for one in (self.points, points))
        tree = KDTree(known)
        gaps, nearest = tree.query(wanted)
        usual = np.quantile(tree.query(known[:: 1 + len(known) // 2000], min(5, len(known)))[0][:, -1], 0.95)
        return np.where(gaps <= _FURTHEST * usual, self.values[nearest], np.nan)


def read_covariates(given: Any, axes: Sequence[str], system: System, wanted: Collection[str]) -> dict[str, Any]:
    """Those that are `wanted`, each a `Raster`, a `Scattered` or a function. `axes` may name their coordinates."""
    if given is None:
        return {}
    if _is_xarray(given) and not hasattr(given, "data_vars"):
        if given.name is None:
            raise ModelError("the raster has no name. Give it in a dict, as in covariates={'elevation': raster}.")
        given = {str(given.name): given}
    if hasattr(given, "columns"):
        table = (
            given if isinstance(given, pd.DataFrame) else pd.DataFrame({k: given[k].to_numpy() for k in given.columns})
        )
        names = [name for name in table.columns if name in wanted and name not in (*axes, "geometry")]
        with about("the table of covariates"):
            return {name: _of_table(table, name, axes, system) for name in names}
    if not isinstance(given, Mapping):
        raise ModelError(
            "covariates must be a table, an xarray Dataset, or a dict of tables, rasters and functions by name, as in "
            "{'elevation': height}."
        )
    found: dict[str, Any] = {}
    for name in (name for name in given if name in wanted):
        with about(f"the covariate {name}"):
            one = given[name]
            if _is_xarray(one):
                found[name] = _of_xarray(one, axes, system)
            elif isinstance(one, pd.DataFrame) and name in one:
                found[name] = _of_table(one, name, axes, system)
            elif callable(one):
                found[name] = one
            else:
                raise ModelError("it must be a function of x and y, an xarray raster, or a table with that column.")
    return found


def _is_xarray(value: Any) -> bool:
    return type(value).__module__.startswith("xarray")


def axes_among(names: Sequence[Any], axes: Sequence[str]) -> list[Any]:
    for pair in (axes, ("x", "y"), ("X", "Y")):
        if len(pair) == 2 and set(pair) <= set(names):
            return list(pair)
    for first in names:
        for second in names:
            if lonlat_order([first, second]) == [0, 1]:
                return [first, second]
    called = " and ".join(axes if len(axes) == 2 else "xy")
    raise ModelError(f"its coordinates must be called {called}, but it has {some(names)}. Rename them.")


def _coded(values: Any) -> tuple[Array, pd.Index | None]:
    column = pd.Series(values)
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan), None
    factor = pd.Categorical(column)
    return np.where(factor.codes < 0, np.nan, factor.codes), factor.categories


def _of_table(table: pd.DataFrame, name: str, axes: Sequence[str], system: System) -> Raster | Scattered:
    if is_geometry(table):
        system.joined(System.of(table), "the data", "the covariates")
        if is_polygonal(table):
            raise ModelError("polygons are not implemented here. Give a function of x and y, or a raster.")
        points = point_coordinates(table.geometry, "its geometry")
    else:
        points = table[axes_among(list(table.columns), axes)]
    points, (values, levels) = read_points(np.asarray(points), "it").coordinates, _coded(table[name])
    (xs, i), (ys, j) = (np.unique(axis, return_inverse=True) for axis in points.T)
    if len(np.unique(i * len(ys) + j)) < len(points):
        raise ModelError("it has several rows at one place, and covariates cannot change in time here. Keep one.")
    is_grid = min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 5 * len(points)
    if is_grid:
        cells = np.full((len(xs), len(ys)), np.nan)
        cells[i, j] = values
        return Raster(xs, ys, cells, levels)
    if (known := ~np.isnan(values)).sum() < 2:
        raise ModelError(f"{name} is known at fewer than two places. Check it.")
    return Scattered(points[known], values[known], bool(system.lonlat), levels)


def _of_xarray(raster: Any, axes: Sequence[str], system: System) -> Raster:
    if (crs := getattr(getattr(raster, "rio", None), "crs", None)) is not None:
        system.joined(System(crs.to_string(), bool(crs.is_geographic)), "the data", "the raster")
    raster = raster.squeeze(drop=True)
    names = axes_among(list(raster.dims), axes)
    if raster.ndim != 2 or not all(name in raster.coords for name in names):
        raise ModelError(f"it must have two dimensions with coordinates, not {some(raster.dims)}. Select one layer.")
    raster = raster.transpose(*names).sortby(names)
    values, levels = _coded(raster.to_numpy().ravel())
    xs, ys = (raster[name].to_numpy().astype(float) for name in names)
    return Raster(xs, ys, values.reshape(raster.shape), levels)


def covariates_at(sources: Mapping[str, Any], points: Array) -> dict[str, Any]:
    """A column for each."""
    columns: dict[str, Any] = {}
    for name, source in sources.items():
        values = source.at(points) if isinstance(source, Raster | Scattered) else source(*points.T.copy())
        if np.shape(values) != (len(points),):
            raise ModelError(f"the function for {name} must take arrays x and y, and return a value for each point.")
        if (lost := np.asarray(pd.isna(values))).any():
            raise ModelError(
                f"the covariate {name} has no value at {lost.sum():,} of {len(lost):,} places, such as "
                f"({some(points[lost][0])}). It must cover the whole region: extend it, or narrow the region."
            )
        levels = getattr(source, "levels", None)
        columns[name] = (
            getattr(values, "values", values)
            if levels is None
            else pd.Categorical.from_codes(values.astype(int), levels)
        )
    return columns
