"""`control.mode`: values from which the hyperparameters start, or at which they are held."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, about, some
from gmrfkit.model.model import Model
from gmrfkit.priors.hyperparameters import Settings


@dataclass(frozen=True)
class GivenMode:
    """Internal values in the order of `Fit.hyper`, or with their `names`. Without any, those of `initial=`."""

    theta: Array | None
    names: tuple[str, ...] = ()
    fixed: bool = False

    def settings(self, model: Model) -> dict[str, list[Settings]]:
        """For the hyperparameters of each owner."""
        hypers, free = list(model.hypers), sorted(model.free)
        for slot, value in zip(free, self._values(model, free), strict=True):
            with about(f"control_mode: {model.hyper_names[slot]}"):
                hypers[slot] = replace(hypers[slot].configured({"initial": value}), fixed=self.fixed)
        return {name: [Settings.of(hyper) for hyper in hypers[own]] for name, own in model.slots.items()}

    def _values(self, model: Model, free: list[int]) -> Array:
        wanted = [model.hyper_names[slot] for slot in free]
        if self.theta is None:
            return np.array([model.hypers[slot].initial for slot in free])
        if set(wanted) <= set(self.names):
            return self.theta[[self.names.index(name) for name in wanted]]
        if len(self.theta) != len(wanted):
            raise ModelError(
                f"control_mode gives {len(self.theta)} values, but the model has {len(wanted)} free hyperparameters: "
                f"{some(wanted, 12, quoted=False)}. Give one for each, in that order."
            )
        return self.theta
