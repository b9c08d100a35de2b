"""The unknown functions of a Gaussian-process state-space model, as tables and pictures."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, unknown
from gmrfkit.inputs.options import as_numbers
from gmrfkit.latent.nodes import Line
from gmrfkit.model.model import Model
from gmrfkit.model.plugins import Panels, Results, Sampled
from gmrfkit.processes.defaults import state_names


def _dynamics(model: Model) -> dict[str, Any]:
    """The `gp_state` terms."""
    return {name: one for name, one in model.components.items() if hasattr(one, "iterated")}


class FunctionResults(Results):
    """Of g, for a `gp_state`, or of f, for an observation."""

    def __init__(self, name: str, sampled: Sampled) -> None:
        super().__init__(name, sampled)
        owner: Any = sampled.model.owners[name]
        self._owner = owner
        self._is_state, self.overview = name in sampled.model.components, (f"curve:{name}",)
        self._parts = (
            pd.Index(owner.parts, name="part") if self._is_state else pd.Index(sampled.columns, name="response")
        )

    def curve(self, x: Any, t: Any = None) -> pd.DataFrame:
        return self._function(x, t, composite=False)

    def composite(self, x: Any, t: Any = None) -> pd.DataFrame:
        return self._function(x, t, composite=True)

    def parameters(self) -> dict[str, Array]:
        """The coefficients of the mean on (1, t, x) as they are, not standardised; and the initial states."""
        sampled, process, lags = self.sampled, self._owner.process, getattr(self._owner, "lags", 1)
        standard, states = self._owner.mean_coefficients(sampled, self.name), state_names(sampled.model.width, lags)
        slopes = standard[:, 1:] / process.unit[:, None]
        betas = np.concatenate([(standard[:, 0] - process.origin @ slopes)[:, None], slopes], axis=1)
        found = {
            f"beta{j + 1 if process.size > 1 else ''}.{name}": betas[:, k, j]
            for j in range(process.size)
            for k, name in enumerate(["intercept", *["time"] * process.time_varying, *states])
        }
        if self._is_state:
            paths = sampled.draws["x"][:, sampled.model.nodes[self.name]].reshape(len(sampled), process.size, -1)
            initial = paths[:, :, lags - 1 :: -1].swapaxes(1, 2).reshape(len(sampled), -1).T
            names = [f"x0.{name}" if process.size > 1 else name.replace("state", "x0") for name in states]
            found |= dict(zip(names, initial, strict=True))
        return found

    def _inputs(self, composite: bool) -> int:
        """How many states the function takes: one for each dimension and lag."""
        dynamics = next(iter(_dynamics(self.sampled.model).values()), self._owner)
        process = (dynamics if composite else self._owner).process
        return len(process.origin) - process.time_varying

    def panels(self, part: str | None) -> Panels:
        kinds = ("curve", "composite")[: 1 + bool(_dynamics(self.sampled.model))]
        return {f"{kind}:{self.name}": partial(self._draw, kind, part) for kind in kinds}

    def _function(self, x: Any, t: Any, composite: bool) -> pd.DataFrame:
        """At each `x`. A composite starts from x at time 0, and applies g up to time t."""
        sampled, model, owner, rng = self.sampled, self.sampled.model, self._owner, np.random.default_rng(0)
        dimension, points = self._inputs(composite), as_numbers(x, "x")
        if not len(points) or not np.isfinite(points).all() or (dimension > 1 and np.shape(x)[-1:] != (dimension,)):
            raise ModelError("x must be finite numbers" + f", in {dimension} columns" * (dimension > 1) + ".")
        states, step = points.reshape(-1, dimension).T, _step(model, t)
        starts = [states] * len(sampled)
        if composite:
            key, dynamics = next(iter(_dynamics(model).items()), ("", None))
            if dynamics is None or step < 1 or step != round(step):
                raise ModelError("a composite function needs a gp_state term, and one of its times as t.")
            times = np.arange(1.0, step + 1)
            starts = [
                dynamics.iterated(draw["theta"][model.slots[key]], draw[f"{key}.weights"], states, times, 0.0, rng)[-1]
                for draw in sampled.each
            ]
        if composite and self._is_state:
            values = np.array(starts)
        else:
            inputs = (owner.process.inputs(np.array(step), start) for start in starts)
            values = np.array(
                [owner.function(model, self.name, *pair, rng).T for pair in zip(sampled.each, inputs, strict=True)]
            )
        labels = pd.Index(points, name="x") if dimension == 1 else pd.RangeIndex(states.shape[1], name="point")
        labels = pd.MultiIndex.from_product([self._parts, labels]) if len(self._parts) else labels
        return sampled.summarise(values.reshape(len(sampled), -1), labels)

    def _draw(self, kind: str, part: str | None, ax: Any) -> None:
        """The median over the range of one state, with any others, and any further lags, at their means.

        `part` chooses the output, and so that state.
        """
        model, parts = self.sampled.model, list(self._parts)
        if parts and part is not None and part not in parts:
            raise unknown(f"part of {self.name}", part, parts)
        number, few = parts.index(part) if part in parts else 0, self.sampled.thinned()
        states = few.term(model.term(self.name)) if self._is_state else few.predictors(np.arange(model.rows))
        states = states.reshape(len(few), model.width, -1)
        along, means = number % model.width, states.mean(axis=(0, 2))
        points = np.tile(np.resize(means, self._inputs(kind == "composite")), (60, 1))
        low, high = np.quantile(states[:, along], [0.002, 0.998])
        points[:, along] = np.linspace(low, high, 60)
        table = getattr(self, kind)(points).iloc[60 * number : 60 * (number + 1)]
        ax.fill_between(points[:, along], table["q0.025"], table["q0.975"], alpha=0.25, linewidth=0)
        ax.plot(points[:, along], table["q0.5"])
        if kind == "composite":  # a few draws of g, applied again and again, run off to any size
            seen = states if self._is_state else few.draws[f"{self.name}.values"]
            ax.set_ylim(_view(table, seen[:, number]))
        letter = ("g" if self._is_state else "f") + "*" * (kind == "composite")
        timed = ", at the last time" * (self._owner.process.time_varying or kind == "composite")
        state = "initial state" if kind == "composite" else "state"
        ax.set(
            xlabel=f"{state} {along + 1}" if model.width > 1 else state,
            ylabel=letter + (f", {parts[number]}" if parts else "") + timed,
        )


def _view(table: pd.DataFrame, seen: Array) -> tuple[float, float]:
    """The band, as far as it is near the values that were `seen`; and the medians anyway."""
    low, high = np.quantile(seen, [0.002, 0.998])
    bottom = min(max(table["q0.025"].min(), 2 * low - high), table["q0.5"].min())
    top = max(min(table["q0.975"].max(), 2 * high - low), table["q0.5"].max())
    return bottom - (margin := (top - bottom or 1.0) / 20), top + margin


def _step(model: Model, t: Any) -> float:
    """A time in the user's own labels as the step, from 1, that the processes see. By default the last."""
    timed = [*_dynamics(model).values(), *(one for one in model.components.values() if isinstance(one.nodes, Line))]
    if not timed:
        return 0.0
    if not isinstance(nodes := timed[0].nodes, Line):
        return len(nodes) if t is None else 1.0 + nodes.locate(pd.Index([t]))[0]
    return 1.0 + float(nodes.positions[-1] if t is None else nodes.position_of(pd.Index([t]))[0])
