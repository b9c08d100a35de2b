"""Maps of a field in continuous space."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some, unknown
from gmrfkit.inputs.options import as_choice
from gmrfkit.meshes.covariates import axes_among
from gmrfkit.meshes.geometry import MARK, Points, is_geometry, read_points
from gmrfkit.meshes.mesh import Mesh, aspect
from gmrfkit.reports.labels import as_typed, value_label
from gmrfkit.reports.maps import MOST_PANELS, colour_scale, panels


def surface(
    where: Any,
    table: Any = None,
    value: str = "mean",
    *,
    time: str | None = None,
    scale: str = "auto",
    label: str | None = None,
    threshold: float | None = None,
    columns: int | None = None,
    cmap: Any = None,
    ax: Any = None,
) -> Any:
    """Colour a field by a value, in one panel for each time, on one scale.

    Parameters
    ----------
    where : DataFrame or Mesh
        The pixels that were predicted, such as `Mesh.pixels` gives, or any points. Or a mesh, for its term's table.
    table : DataFrame or array
        What `predict` gave for those rows, or a table of `fit.random`, or a value for each row. By default `where`.
    value : str
        The column to show: "mean", "sd", a quantile, or "exceedance" if `predict` had a `threshold`.
    time : str, optional
        A column or an index level of either table. By default the group of a term's table.
    scale : {"auto", "linear", "log", "ratio", "probability", "difference"}
        As for `choropleth`, which also has the other arguments. "auto" never takes "ratio".

    Returns
    -------
    Axes, or with `time` an array of them

    Examples
    --------
    >>> import gmrfkit as gk
    >>> fit = gk.inla('log(zinc) ~ f(x, y, model="matern")', gk.datasets.load("meuse"))
    >>> pixels = fit.mesh().pixels(60)
    >>> ax = gk.surface(pixels, fit.predict(pixels, threshold=6.5), "exceedance")
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ModelError('maps need Matplotlib. Install the extra "plot" of gmrfkit.') from None
    table, value = (None, table) if isinstance(table, str) else (table, value)
    table = where if table is None else table
    given = table
    if not isinstance(table, pd.DataFrame):
        if np.ndim(table) != 1:
            raise ModelError("table must be a table of results, or one value for each row.")
        table = pd.Series(table).to_frame(value := str(getattr(table, "name", None) or value))
    if isinstance(where, Mesh) and time is None and table.index.nlevels == 2:
        time = table.index.names[0]
    points, label = _points(where), label or value_label(value, given, threshold)
    if not isinstance(where, Mesh) and len(table) != len(where):
        raise ModelError(f"there are {len(where):,} places, but the table has {len(table):,} rows. Give theirs.")
    if isinstance(where, pd.DataFrame) and where.index.is_unique and where.index.isin(table.index).all():
        table = table.loc[where.index]
    values = _column(value, table, where).to_numpy(float, na_value=np.nan)
    codes, times = (
        (np.zeros(len(values), int), [None]) if time is None else _column(time, table, where).factorize(sort=True)
    )
    if len(times) > MOST_PANELS:
        raise ModelError(f"{len(times)} times are too many to map (the limit is {MOST_PANELS}). Select some.")
    if isinstance(where, Mesh):
        if (np.bincount(codes) != len(where.vertices)).any():
            raise ModelError(f"the table needs a row for each of the {len(where.vertices):,} vertices at each time.")
        cells = where.triangles[where._is_drawn & (True if where._inner is None else where._inner)]
        shown = values[np.argsort(codes, kind="stable")].reshape(len(times), -1)[:, np.unique(cells)]
        spanned = points.coordinates[np.unique(cells)]
    else:
        shown, spanned = values, points.coordinates
    if not np.isfinite(shown).any():
        raise ModelError(f"{value} has no finite value to show.")
    norm, default_map, ticks = _colours(shown, value, scale)
    stretch, (across, up) = aspect(spanned, bool(points.system.lonlat)), np.ptp(spanned, axis=0)
    axes, style = (
        panels(len(times), stretch * up / (across or up or 1), columns, ax),
        {"norm": norm, "cmap": cmap or default_map},
    )
    for number, (panel, moment) in enumerate(zip(axes, times, strict=True)):
        own = codes == number
        if isinstance(where, Mesh):
            panel.tripcolor(*points.coordinates.T, cells, values[own], shading="gouraud", rasterized=True, **style)
            panel.set(xlim=np.sort(spanned[:, 0])[[0, -1]], ylim=np.sort(spanned[:, 1])[[0, -1]])
        else:
            _draw(panel, points.coordinates[own], values[own], style)
        panel.set_aspect(stretch)
        panel.tick_params(labelsize="small")
        panel.locator_params(nbins=4)
        if time is not None:
            panel.set_title(f"{time} {moment}".removesuffix(" 00:00:00"), fontsize="medium")
        as_typed(panel)
    bar = axes[0].figure.colorbar(plt.cm.ScalarMappable(**style), ax=list(axes), label=label, shrink=0.8, ticks=ticks)
    as_typed(bar.ax)
    return axes[0] if time is None else axes


def _points(where: Any) -> Points:
    if isinstance(where, Mesh):
        found = Points(where._places, where._system)
    elif isinstance(where, pd.DataFrame) and MARK not in where.attrs and not is_geometry(where):
        found = read_points(where if where.shape[1] == 2 else where[axes_among(list(where.columns), ())], "where")
    else:
        found = read_points(where, "where")
    if found.coordinates.shape[1] != 2:
        raise ModelError("a surface needs two coordinates. For a field on a line, use fit.plot.")
    return found


def _column(name: str, *tables: Any) -> pd.Index:
    frames = [table for table in tables if isinstance(table, pd.DataFrame)]
    for table in frames:
        if name in table.columns or name in table.index.names:
            return pd.Index(table[name]) if name in table.columns else table.index.get_level_values(name)
    if name == "exceedance":
        raise ModelError("the table has no exceedance. Ask predict for it, with threshold=.")
    raise unknown("column of the table", name, [key for table in frames for key in table.columns])


def _colours(values: Array, name: str, scale: str) -> tuple[Any, str, Array | None]:
    from matplotlib.colors import LogNorm

    scale = as_choice(scale, "scale", ("auto", "linear", "log", "ratio", "probability", "difference"))
    low, high = np.nanmin(values), np.nanmax(values)
    if scale == "log":
        if low <= 0:
            raise ModelError(f'scale="log" needs values above 0, but {name} has {low:g}.')
        return LogNorm(low, high), "viridis", None
    return colour_scale(values, name, "linear" if scale == "auto" and low > 0 and name != "exceedance" else scale)


def _draw(ax: Any, points: Array, values: Array, style: dict[str, Any]) -> None:
    """As cells if the points are on a grid, and otherwise as dots."""
    (xs, i), (ys, j) = (np.unique(axis, return_inverse=True) for axis in points.T)
    if (twice := pd.Index(i * len(ys) + j).duplicated()).any():
        raise ModelError(f"there are several values at ({some(points[twice][0])}). Give time=, or select rows.")
    if min(len(xs), len(ys)) < 2 or len(xs) * len(ys) > max(len(points) ** 1.6, 4 * len(points)):
        ax.scatter(*points.T, c=values, s=min(30, 40_000 / len(points)), linewidths=0, **style)
        return
    # A row or a column without a pixel, as between islands, stays empty.
    edges, places = [], []
    for axis, own in ((xs, i), (ys, j)):
        step = np.diff(axis).min()
        steps = (axis - axis[0]) / step
        is_even = np.allclose(steps, steps.round(), atol=0.01) and steps[-1] < 20 * len(axis)
        edges.append(axis[0] + step * np.arange(round(steps[-1]) + 1) if is_even else axis)
        places.append(steps.round().astype(int)[own] if is_even else own)
    cells = np.full((len(edges[1]), len(edges[0])), np.nan)
    cells[places[1], places[0]] = values
    ax.pcolormesh(*edges, cells, shading="nearest", rasterized=True, **style)
