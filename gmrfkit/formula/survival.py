"""Reading `inla.surv(...)`, and the `gk.Surv` that a name may stand for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, held_warnings, unknown, warn
from gmrfkit.formula.evaluation import Reader
from gmrfkit.formula.syntax import Call, Name, Node, text
from gmrfkit.inputs.columns import as_column, as_numeric
from gmrfkit.inputs.options import spelled
from gmrfkit.inputs.survival import Surv, survival_in

_ARGUMENTS = ("time", "event", "time2", "truncation")
_NAMES = ("inla.surv", "Surv", "gk.Surv", "gmrfkit.Surv")


def survival_arguments(node: Node) -> dict[str, Node] | None:
    """By name, with the time first, if the node is a call of `inla.surv`."""
    if not (isinstance(node, Call) and spelled(node.function).rpartition("::")[2] in _NAMES):
        return None
    with about(text(node)):
        for key in node.keywords.keys() - set(_ARGUMENTS):
            if key in ("subject", "cure", "type", "origin"):
                raise ModelError(f"{key}= is not implemented. It takes {', '.join(_ARGUMENTS)}.")
            raise unknown("argument", key, _ARGUMENTS)
        rest = [key for key in _ARGUMENTS if key not in node.keywords]
        given = dict(zip(rest, node.arguments, strict=False)) | node.keywords
        if "time" not in given or len(node.arguments) > len(rest):
            raise ModelError(f"it takes {', '.join(_ARGUMENTS)}, each once, and needs the first.")
    return {key: given[key] for key in _ARGUMENTS if key in given and text(given[key]) not in ("NULL", "None")}


def survival_columns(node: Node, reader: Reader) -> dict[str, Any] | None:
    """The responses that a node stands for, by name, if one of them is a time to an event."""
    name = text(node)
    if (arguments := survival_arguments(node)) is not None:
        values = {key: reader.column(one) for key, one in arguments.items()}
        return {name: _stacked(values, name, reader.labels, not name.startswith("inla"))}
    if not isinstance(node, Name):
        return None
    try:
        with held_warnings():  # any other value is read again
            value = reader.table[name] if name in reader.table else reader.argument(name, name)
    except ModelError:
        return None
    if survival_in(value) is None:
        return None
    found = {}
    for key, one in {name: value}.items() if isinstance(value, Surv) else enumerate(value, 1):
        label = name if key == name else f"entry {key} of {name}"
        if isinstance(one, Surv):
            values = {part: reader.table.aligned(getattr(one, part), f"{label}'s {part}") for part in _ARGUMENTS}
            found[label] = _stacked(values, label, reader.labels, True)
        else:
            found[label] = as_numeric(reader.table.aligned(one, label), f"the response {label}", reader.labels)
    return found


def _stacked(given: Mapping[str, Any], name: str, labels: pd.Index, may_be_survivals: bool) -> Array:
    """A row for each of the four arguments. R's package survival has a `Surv` too, whose conventions differ."""
    values = {"event": 1, "time2": np.nan, "truncation": 0} | {k: v for k, v in given.items() if v is not None}
    ends = pd.Series(as_column(values["time2"], f"the time2 of {name}", len(labels)))
    is_endless = (ends == np.inf).fillna(False).to_numpy(bool)
    values["time2"] = ends.mask(is_endless) if is_endless.any() else values["time2"]
    time, event, time2, entry = (as_numeric(values[key], f"the {key} of {name}", labels) for key in _ARGUMENTS)
    codes = set(np.unique(event[~np.isnan(time)]).tolist())
    if may_be_survivals and codes == {1, 2}:
        warn(
            f"the events of {name} are all 1 or 2, and 2 is taken as left-censored. If it means a death, as in R's "
            "package survival, give the event as status == 2; if not, write inla.surv."
        )
    if codes <= {0, 1, 2} and not np.isnan(time2).all() and may_be_survivals:
        warn(
            f"time2 is ignored in {name}, since no event is coded 3. For a start and a stop, write "
            "Surv(stop, event, truncation=start)."
        )
    return np.array([time, np.where(is_endless & (event == 3), 0, event), time2, entry])
