"""What a sampled mixture says of each row's class."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_integer, as_number
from gmrfkit.model.plugins import Panels, Results, Sampled


class MixtureResults(Results):
    overview = ("classes",)

    def __init__(self, name: str, sampled: Sampled) -> None:
        super().__init__(name, sampled)
        self._response = sampled.model.response(name)
        mixture: Any = self._response.likelihood
        self._mixture = mixture
        self._numbers = pd.RangeIndex(1, mixture.k + 1, name="component")

    def classes(self) -> pd.DataFrame:
        return self._probabilities.copy()

    def weights(self) -> pd.DataFrame:
        """A table for each component in turn."""
        sampled, labels, parts = self.sampled, self.sampled.model.row_labels, []
        for rows in sampled.chunks(len(labels)):
            parts.append([sampled.summarise(own, labels[rows]) for own in np.exp(self._log_weights(rows))])
        table = pd.concat([part for own in zip(*parts, strict=True) for part in own])
        return table.set_axis(pd.MultiIndex.from_product([self._numbers, labels.to_flat_index()]))

    def runs(self, component: int | None = None, threshold: float = 0.5, shortest: int = 1) -> pd.DataFrame:
        count = self._mixture.k
        if (number := count if component is None else as_integer(component, "component", 1)) > count:
            raise ModelError(f"component must be from 1 to {count}, not {component}.")
        if not 0 <= as_number(threshold, "threshold") < 1:
            raise ModelError(f"threshold is a probability, and must be from 0 to below 1, not {threshold}.")
        chances = self._probabilities[number]
        edges = np.flatnonzero(np.diff(np.concatenate([[0], chances.to_numpy() > threshold, [0]]))).reshape(-1, 2)
        edges = edges[edges[:, 1] - edges[:, 0] >= as_integer(shortest, "shortest", 1)]
        ends: dict[str, Any] = {"first": list(chances.index[edges[:, 0]]), "last": list(chances.index[edges[:, 1] - 1])}
        means = np.array([chances.iloc[begin:end].mean() for begin, end in edges], dtype=float)
        return pd.DataFrame(ends | {"length": edges[:, 1] - edges[:, 0], "probability": means})

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"classes": self.classes(), "runs": self.runs()}

    def panels(self, part: str | None) -> Panels:
        return {"classes": self._draw_classes}

    def _log_weights(self, rows: Array) -> Array:
        """By component, draw and row."""
        etas = self.sampled.predictors(rows)
        return self._mixture.log_weights(etas if etas.ndim == 2 else etas.transpose(1, 0, 2))

    @cached_property
    def _probabilities(self) -> pd.DataFrame:
        """The mean over the draws of the class probabilities, which has less noise than a count of drawn classes."""
        sampled, model, response = self.sampled, self.sampled.model, self._response
        means, log_precisions = sampled.own_thetas(response).reshape(len(sampled), -1, 2).T[..., None]
        y, found = np.full(model.rows, np.nan), np.empty((model.rows, self._mixture.k))
        y[response.rows] = response.data.y
        for rows in sampled.chunks(model.rows):
            misfits = np.nan_to_num(log_precisions - np.exp(log_precisions) * (y[rows] - means) ** 2) / 2
            found[rows] = special.softmax(self._log_weights(rows) + misfits, axis=0).mean(axis=1).T
        return pd.DataFrame(found, model.row_labels, self._numbers)

    def _draw_classes(self, ax: Any) -> None:
        """The observations in the colour of their likeliest class, over the components' means."""
        response, count = self._response, self._mixture.k
        likeliest = self._probabilities.to_numpy()[response.rows].argmax(axis=1)
        for j in range(count):
            ax.plot(response.rows[likeliest == j], response.data.y[likeliest == j], ".", color=f"C{j}", markersize=4)
            mean = np.median(self.sampled.own_thetas(response)[:, 2 * j])
            ax.axhline(mean, color=f"C{j}", linewidth=0.8, label=f"component {j + 1}")
        ax.legend(frameon=False, fontsize="small", ncols=min(count, 3), loc="lower center", bbox_to_anchor=(0.5, 1))
        ax.set(xlabel="row", ylabel="response")
