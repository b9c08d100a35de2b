"""Maps of a table's values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some, unknown
from gmrfkit.graphs.sources import is_map
from gmrfkit.inputs.labels import as_labels, match
from gmrfkit.inputs.options import as_choice
from gmrfkit.reports.labels import as_typed, value_label

MOST_PANELS = 100


def choropleth(
    polygons: Any,
    table: pd.DataFrame,
    value: str = "mean",
    *,
    area: str | None = None,
    time: str | None = None,
    scale: str = "auto",
    label: str | None = None,
    threshold: float | None = None,
    columns: int | None = None,
    cmap: Any = None,
    ax: Any = None,
) -> Any:
    """Colour each area by a value, in one panel for each time, on one scale. Areas without a value are hatched.

    Parameters
    ----------
    polygons : GeoDataFrame
        The areas. Their labels are in the column called `area` if there is one, and otherwise in the index.
    table : DataFrame
        Such as ``data.join(fit.relative_risk())``, or a table of `fit.random`.
    value : str
        The column of `table` to show.
    area, time : str, optional
        Columns or index levels of `table`. By default the areas are its index, and there is one panel.
    scale : {"auto", "ratio", "probability", "difference", "linear"}
        "ratio" is logarithmic and centred on 1, and "difference" is centred on 0. "auto" takes "probability" for
        `exceedance`, and either of those two if the values lie on both sides of its centre.
    label : str, optional
        For the colour bar.
    threshold : float, optional
        That of an `exceedance`, for the colour bar. A fit's own table carries it, but a join loses it.
    columns : int, optional
        The number of panels in a row.
    cmap : optional
        A Matplotlib colour map.
    ax : Axes or array of Axes, optional
        One for each panel.

    Returns
    -------
    Axes, or with `time` an array of them
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ModelError('maps need Matplotlib. Install the extra "geo" of gmrfkit.') from None
    if not is_map(polygons):
        raise ModelError(f"polygons must be a GeoDataFrame, not a {type(polygons).__name__}.")
    label = label or value_label(value, table, threshold)
    times, values = _by_panel(polygons, table, value, area, time)
    norm, default_map, ticks = colour_scale(
        values, value, as_choice(scale, "scale", ("auto", "ratio", "probability", "difference", "linear"))
    )
    west, south, east, north = polygons.total_bounds
    axes = panels(len(times), (north - south) / (east - west), columns, ax)
    colours = plt.cm.ScalarMappable(norm, cmap or default_map)
    for panel, moment, row in zip(axes, times, values, strict=True):
        known, edges = ~np.isnan(row), {"edgecolor": "0.35", "linewidth": min(0.4, 3 / math.sqrt(len(row)))}
        if known.any():
            polygons.geometry[known].plot(ax=panel, color=colours.to_rgba(row[known]), **edges)
        if not known.all():
            polygons.geometry[~known].plot(ax=panel, color="white", hatch="////", **edges)
        panel.set_axis_off()
        panel.set_title("" if time is None else str(moment).removesuffix(" 00:00:00"), fontsize="medium")
        as_typed(panel)
    bar = axes[0].figure.colorbar(colours, ax=list(axes), label=label, shrink=0.8, ticks=ticks, format="%g")
    bar.minorticks_off()
    as_typed(bar.ax)
    return axes[0] if time is None else axes


def panels(count: int, shape: float, columns: int | None, ax: Any) -> Array:
    """The axes in `ax`, or new ones for maps whose height is `shape` times their width."""
    import matplotlib.pyplot as plt

    if ax is None:
        shape = min(max(shape, 0.3), 2.0)
        across = min(columns or math.ceil(math.sqrt(count * shape * 1.3)), count)
        down, width = math.ceil(count / across), max(7 / across / max(shape, 1), 2.2)
        _, grid = plt.subplots(
            down,
            across,
            figsize=(across * width + 1.3, down * (width * shape + 0.4)),
            squeeze=False,
            layout="constrained",
        )
        for spare in grid.ravel()[count:]:
            spare.remove()
        ax = grid.ravel()[:count]
    axes = np.ravel(ax)
    if len(axes) != count:
        raise ModelError(f"there are {count} panels, but ax has {len(axes)} axes.")
    return axes


def _by_panel(
    polygons: Any, table: pd.DataFrame, value: str, area: str | None, time: str | None
) -> tuple[pd.Index, Array]:
    """The times, and a row of values for each, in the order of the polygons."""

    def column(name: str) -> pd.Index:
        if name not in table.columns and name not in table.index.names:
            raise unknown("column of the table", name, [*table.columns, *filter(None, table.index.names)])
        return pd.Index(table[name]) if name in table.columns else table.index.get_level_values(name)

    area = area or table.index.name
    if area is None and table.index.nlevels > 1:
        raise ModelError(
            f"name the level of the index that has the areas, with area=. The levels are {some(table.index.names)}."
        )
    wanted = table.index if area is None else column(area)
    known = as_labels(polygons[area] if area in getattr(polygons, "columns", ()) else polygons.index)
    if not known.is_unique:
        raise ModelError(f"the map has {some(known[known.duplicated()].unique())} more than once. Dissolve it by area.")
    places = match(known, as_labels(wanted))
    if (places < 0).any():
        raise ModelError(
            f"the table has {some(wanted[places < 0].unique(), 12)}, not among the map's areas ({some(known, 4)})."
        )
    panels, times = (np.zeros(len(table), int), pd.Index([0])) if time is None else column(time).factorize(sort=True)
    if (twice := pd.Index(panels * len(known) + places).duplicated()).any() or (panels < 0).any():
        raise ModelError(
            f"the table needs one row for each area and time, unlike {some(wanted[twice | (panels < 0)].unique(), 3)}. "
            "Give time=, or select rows."
        )
    if len(times) > MOST_PANELS:
        raise ModelError(f"{len(times)} times are too many to map (the limit is {MOST_PANELS}). Select some.")
    values = np.full((len(times), len(known)), np.nan)
    values[panels, places] = column(value).to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(values).any():
        raise ModelError(f"{value} has no finite value to show.")
    return times, values


def colour_scale(values: Array, name: str, scale: str) -> tuple[Any, str, Array | None]:
    """The norm, the colour map and the ticks."""
    from matplotlib import colors

    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if scale == "auto" and name != "sd":
        scale = (
            "probability"
            if name == "exceedance"
            else "ratio"
            if 0 < low < 1 < high
            else "difference"
            if low < 0 < high
            else scale
        )
    if scale == "ratio":
        if low <= 0:
            raise ModelError(f'scale="ratio" needs values above 0, but {name} has {low:g}.')
        reach = max(high, 1 / low, 1.01)
        ticks = np.array([float(f"{tick:.{2 + (reach < 1.2)}g}") for tick in np.geomspace(1 / reach, reach, 41)[1::19]])
        halves = [float(f"{tick:.{2 + (reach < 1.2)}g}") for tick in (reach**-0.5, reach**0.5)]
        return colors.LogNorm(1 / reach, reach), "RdBu_r", np.unique([*ticks, *halves])
    if scale == "difference":
        return colors.CenteredNorm(0, max(high, -low)), "RdBu_r", None
    return (
        (colors.Normalize(0, 1), "YlOrRd", None)
        if scale == "probability"
        else (colors.Normalize(low, high), "viridis", None)
    )
