"""A survival response that is made outside a formula."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Surv:
    """Times to an event, as R-INLA's `inla.surv`. Name it on the left of a formula, alone or in a list.

    Parameters
    ----------
    time : array
        Of the event or of the censoring, or where an interval starts. A row in which it is NaN is predicted.
    event : array, optional
        0 if the event came after `time`, 1 if at it, 2 if before it, and 3 if between it and `time2`.
    time2 : array, optional
        Where an interval ends.
    truncation : array, optional
        When a subject came under observation, if later than 0.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> relapse = gk.Surv([3.0, 5.5, 8.0, 9.0, 12.0], event=[1, 1, 0, 1, 0])
    >>> fit = gk.inla("relapse ~ 1", {"relapse": relapse}, family="exponentialsurv")
    >>> print(f"{fit.survival(times=[5])['q0.5'].iloc[0]:.1f}")
    0.7
    """

    time: Any
    event: Any = 1
    time2: Any = None
    truncation: Any = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.time)


def survival_in(value: Any) -> Surv | None:
    """The value if it is one, or else the first in a list of responses."""
    return next((one for one in (value if isinstance(value, list | tuple) else [value]) if isinstance(one, Surv)), None)
