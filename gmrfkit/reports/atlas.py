"""The maps that a fit can draw by itself, since its graphs came from polygons."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.formula.terms import LatentTerm
from gmrfkit.latent.component import innermost
from gmrfkit.reports.maps import choropleth

_MOST_TIMES = 12


def has_risks(fit: Any) -> bool:
    """Whether it is of counts, with expected ones."""
    (first, *others), recipe = fit._model.responses, fit._recipe
    is_count = first.likelihood.size_argument == "E" and first.likelihood.link.name == "log"
    return bool(is_count and not others and ("E" in recipe.by_row or np.any(fit._model.offset)))


def risks_of(fit: Any, threshold: float) -> pd.DataFrame | None:
    return fit.relative_risk(threshold) if has_risks(fit) else None


def maps(fit: Any, risks: pd.DataFrame | None) -> Iterator[tuple[str, Any]]:
    """Figures, by name: each areal term's effect, and the rows' risks or fitted values. Few times get a panel each."""
    terms = [
        term for term in fit._recipe.assembly.terms if getattr(term.options.get("graph"), "_shapes", None) is not None
    ]
    for term in terms:
        table, component = fit.random[term.name], innermost(fit._model.components[term.name])
        table = table.xs(component.parts[0], level="part") if component.parts else table
        others = [name for name in table.index.names if name != term.index_name]
        table = table[["mean"]].reset_index()
        if len(others) < 2 and term.index_name in table:
            times = table[others[0]] if others else None
            yield term.name, _map(fit, term, table["mean"], table[term.index_name], times, f"f({term.name})")
    if not terms or fit._model.width > 1 or len(fit._model.responses) > 1:
        return
    term = max(terms, key=lambda term: len(term.roles))
    areas, times = _labels(fit, term, "index"), _times(fit, term)
    keys = pd.DataFrame({"area": areas, "time": 0 if times is None else times})
    if keys.isna().any(axis=None):
        return
    if keys.duplicated().any():  # strata, which are averaged over by their expected counts
        of, threshold = ("fitted", None) if risks is None else ("relative_risk", risks.attrs["threshold"])
        table = fit.aggregate([keys["area"].to_numpy(), keys["time"].to_numpy()], of=of, threshold=threshold)
        areas, times = table.index.get_level_values(0), None if times is None else table.index.get_level_values(1)
    else:
        table = fit.fitted if risks is None else risks
    if risks is None:
        yield "fitted", _map(fit, term, table["mean"], areas, times, "fitted mean", "linear")
        return
    yield "risk", _map(fit, term, table["mean"], areas, times, "relative risk")
    label = f"P(relative risk > {risks.attrs['threshold']:g})"
    yield "exceedance", _map(fit, term, table["exceedance"], areas, times, label, "probability")


def _labels(fit: Any, term: LatentTerm, role: str) -> Array:
    index = fit._recipe.assembly.reading.terms[term.name].indices[role]
    return pd.Series(index.distinct).reindex(index.codes).to_numpy()


def _times(fit: Any, areal: LatentTerm) -> Array | None:
    """The areal term's second index, or else that of a term in time which tells an area's rows apart."""
    if len(areal.roles) > 1:
        return _labels(fit, areal, areal.roles[1])
    areas = _labels(fit, areal, "index")
    for term in fit._recipe.assembly.terms if pd.Index(areas).has_duplicates else ():
        times = _labels(fit, term, "index")
        if (
            term.model.lower() in ("rw1", "rw2", "ar1", "ar")
            and not pd.MultiIndex.from_arrays([areas, times]).has_duplicates
        ):
            return times
    return None


def _map(fit: Any, term: LatentTerm, values: Any, areas: Any, times: Any, label: str, scale: str = "auto") -> Any:
    shapes = term.options["graph"]._shapes.set_axis(innermost(fit._model.components[term.name]).nodes.labels)
    table = pd.DataFrame({"value": np.asarray(values), "area": np.asarray(areas)})
    if times is not None:
        table["time"] = np.asarray(times)
        every = table["time"].drop_duplicates().sort_values()
        table = table[table["time"].isin(every.iloc[np.linspace(0, len(every) - 1, _MOST_TIMES).round().astype(int)])]
    axes = choropleth(
        shapes, table, "value", area="area", time=None if times is None else "time", label=label, scale=scale
    )
    return np.ravel(axes)[0].figure
