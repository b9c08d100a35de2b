"""The priors of a model's free hyperparameters, where one prior may be that of several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.priors.hyperparameters import Hyper

_GRID = np.linspace(-1, 1, 4001)


@dataclass(frozen=True)
class PriorGroup:
    """`slots` are the places in theta that the prior is for. It goes by the `name` of the `first` of them."""

    name: str
    slots: tuple[int, ...]
    first: Hyper = field(compare=False)
    count: int = 1  # with the fixed ones

    @property
    def is_stated(self) -> bool:
        """Whether its parameters are the user's."""
        return "param" in self.first.given or ("prior" in self.first.given and not self.first.prior.param)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Internal values, a row for each draw."""
        prior = self.first.prior
        if self.first.has_joint_prior:
            if len(self.slots) < self.count or not hasattr(prior.log_density, "draw"):
                raise ModelError(f"the joint prior {prior} of {self.name} cannot be drawn from when a part is fixed.")
            return prior.log_density.draw(count, rng)
        grid = np.sinh(_GRID * np.arcsinh(1e5 if self.first.scale.low == -np.inf else 80.0))
        grid = grid + self.first.initial * (self.first.scale.low == -np.inf)
        log_density = np.array([prior(theta) for theta in grid.tolist()])
        density = np.nan_to_num(np.exp(log_density - np.nanmax(log_density)))
        if max(density[0], density[-1]) > 0.01:
            raise ModelError(
                f"the prior {prior} of {self.name} is flat, or as good as flat, so it cannot be drawn from. Give it a "
                "proper one, such as pc.prec."
            )
        below = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(grid)))
        return np.interp(rng.random((count, 1)) * below[-1], below, grid)


def prior_groups(names: Sequence[str], hypers: Sequence[Hyper]) -> list[PriorGroup]:
    """From all of a model's hyperparameters. Those of one owner that have a joint prior are one group."""
    members: dict[tuple[str, bool], list[int]] = {}
    for slot, (name, hyper) in enumerate(zip(names, hypers, strict=True)):
        owner = name.removesuffix(f".{hyper.name}") if hyper.has_joint_prior else name
        members.setdefault((owner, hyper.has_joint_prior), []).append(slot)
    return [
        PriorGroup(names[slots[0]], free, hypers[slots[0]], len(slots))
        for slots in members.values()
        if (free := tuple(slot for slot in slots if not hypers[slot].fixed))
    ]
