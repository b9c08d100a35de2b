"""Where the labels of an index lie along a line, for the models that have one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import EntryError, ModelError, some, warn
from gmrfkit.inputs.clocks import AnyClock, Codes, choose_clock, common_step
from gmrfkit.inputs.natural_order import natural_order
from gmrfkit.inputs.times import NUMBERS, read_times


@dataclass(frozen=True)
class Axis:
    """Labels in `order`, one step apart; or else times, which a `clock` counts.

    Attributes
    ----------
    spelling
        Of the times, if they are text.
    is_numbered
        Whether a step is a distance of 1 whatever the times are, as for a factor's levels.
    """

    order: pd.Index | None = None
    clock: AnyClock | None = None
    spelling: str | None = None
    is_numbered: bool = False

    def ticks(self, labels: pd.Index) -> Array:
        assert self.clock is not None
        return self.clock.ticks(read_times(labels, self.spelling)[0])

    def times(self, ticks: Array) -> pd.Index:
        assert self.clock is not None
        return self.clock.times(ticks)

    def unit(self, ticks: Array) -> Any:
        assert self.clock is not None
        return (self.is_numbered and common_step(ticks)) or self.clock.unit(ticks)


def choose_axis(labels: pd.Index, name: str, leeway: str, *, is_factor: bool, is_ordered: bool) -> Axis:
    """Numbers and dates are times. As in R-INLA, a factor's levels and numbers held as text stand at 1, 2, ...

    Levels that are sorted as text have most likely been sorted by a program, so that their order means nothing.
    """
    is_in_order = is_ordered or (is_factor and not labels.is_monotonic_increasing)
    try:
        times, spelling = read_times(labels)
    except ModelError as error:
        places = None if is_ordered else natural_order(labels.tolist())
        if is_in_order and places is not None and (np.abs(np.diff(places)) != 1).any():
            warn(
                f"the levels of {name} are taken in the order that they have ({some(labels, 4)}), and not as "
                f"{some(labels[places], 4)}. Say which is meant, with factor({name}, levels=c(...))."
            )
        if is_in_order:
            return Axis(labels)
        if places is None:
            raise _without_order(labels, name, error) if is_factor else error from None
        if not is_factor:
            raise ModelError(f"{error} For the order {some(labels[places], 3)}, write factor({name}).") from None
        return Axis(labels[places])
    axis = Axis(None, choose_clock(times, leeway), spelling)
    if not is_factor and (spelling != NUMBERS or isinstance(axis.clock, Codes)):
        return axis
    ticks = axis.ticks(labels)
    order = np.arange(len(ticks)) if is_in_order else np.argsort(ticks, kind="stable")
    gaps = np.diff(ticks[order])
    is_even = np.ptp(gaps) <= 0.05 * np.abs(gaps).min() * (ticks.dtype.kind == "f") if len(gaps) else True
    if is_even and (gaps > 0).all():
        return Axis(None, axis.clock, spelling, is_numbered=True)  # a forecast can go on in these steps
    if not is_even:
        warn(
            f"{name} is {'a factor' if is_factor else 'text'}, so its levels ({some(labels[order], 4)}) are one step "
            f"apart, as in R-INLA, although they are not evenly spaced. For their own spacing, index by "
            f"as.{'numeric' if times.dtype.kind in 'if' else 'Date'}(as.character({name})); for even steps, by "
            f"as.numeric(factor({name}))."
        )
    return Axis(labels[order])


def _without_order(labels: pd.Index, name: str, error: ModelError) -> ModelError:
    odd = getattr(error, "entries", ())
    rest = labels[~labels.isin(odd)]
    if odd and len(rest) > 2 and natural_order(rest.tolist()):
        return EntryError.of(odd, f"its levels are in order but for {some(odd)}. Correct or drop those rows.")
    return ModelError(
        f"the levels {some(labels, 4)} have no order but the alphabet's. Put them in order, with factor(x, "
        f"levels=c(...)); or make {name} an ordered categorical."
    )
