"""The modes of the corrected density, where it differs from Laplace's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.laplace.corrections import corrected_mean
from gmrfkit.laplace.propagation.trial import (
    Trial,
    cautious_sites,
    first_sites,
    is_correctable,
    is_plain_regression,
    trial,
)
from gmrfkit.laplace.search.bfgs import Peak, climb, measure_peak
from gmrfkit.laplace.search.conditional import Conditional, Point
from gmrfkit.laplace.search.explorer import Explorer
from gmrfkit.laplace.search.multimodality import add_peak, climbed, ranked, switched_off
from gmrfkit.laplace.search.newton import TIGHT
from gmrfkit.model.model import Model
from gmrfkit.model.system import Setting

_IN_REACH = 9.0  # in log density, below the mode
_WORTH_A_WARNING = 0.5  # sds of the hyperparameters


class Outcome(NamedTuple):
    """The corrected `peaks`, if the fit is to use them.

    If it is not: `shift` is how far Laplace's are off, if that matters, and `evidence` what its log evidence lacks.
    """

    peaks: list[Peak] | None = None
    shift: float = 0.0
    failed: bool = False
    evidence: float = 0.0

    @property
    def method(self) -> dict[str, str | int]:
        """What a fit's diagnostics say of a correction that was not made."""
        said: dict[str, str | int] = {"correction": "left out"} if self.shift or self.failed else {}
        return said | ({"mlik lacks": f"{self.evidence:.1f}"} if abs(self.evidence) > 0.25 else {})


def corrected_peaks(
    explorer: Explorer, peaks: list[Peak], centre: Conditional, mean: Array, scaled: Array, strategy: str
) -> Outcome:
    model, best = explorer.system.model, peaks[0]
    if not is_correctable(model) or (is_plain_regression(model) and strategy != "corrected"):
        return Outcome(failed=strategy == "corrected")
    first = trial(centre, mean)
    if first is None:
        return without_laplace(explorer, peaks, scaled) if strategy in ("auto", "corrected") else Outcome()
    shift = first.shift(best.covariance)
    if strategy not in ("auto", "corrected"):
        return Outcome(shift=shift if shift > _WORTH_A_WARNING else 0.0, evidence=first.evidence)
    if strategy == "auto" and not first.matters(best.covariance):
        if (elsewhere := _trial_elsewhere(explorer, peaks, scaled)) is None:
            return Outcome(evidence=first.evidence)
        first = first.with_terms_of(elsewhere)
    if found := _searched(explorer, first.start, best.covariance, peaks, scaled):
        return Outcome(found)
    again = without_laplace(explorer, peaks, scaled)
    return again if again.peaks else Outcome(shift=shift, failed=True, evidence=first.evidence)


def without_laplace(explorer: Explorer, peaks: list[Peak], scaled: Array) -> Outcome:
    """Where a likelihood bends the wrong way, Laplace's density can have a misleading spike. This starts afresh."""
    if not is_correctable(explorer.system.model):
        return Outcome(failed=True)
    found = _searched(explorer, cautious_sites(Setting(explorer.system, scaled), peaks[0].point), None, peaks, scaled)
    return Outcome(found, failed=not found)


def _searched(
    explorer: Explorer, start: Point, covariance: Array | None, uncorrected: list[Peak], scaled: Array
) -> list[Peak] | None:
    explorer.progress.stage("correcting the approximation", ahead=8 + 5 * len(scaled))
    if (point := explorer.point(start.theta, start)) is None:
        return None
    if not len(scaled):
        return [Peak(point, np.empty((0, 0)), True)]
    peak = measure_peak(explorer, *climb(explorer, point, covariance, 0.02), 0.02)
    is_usable = peak.converged or not uncorrected[0].converged
    if not is_usable or (peak.known is None and explorer.point(peak.point.theta, peak.point, TIGHT) is None):
        return None
    return _with_other_modes(explorer, peak, uncorrected, scaled)


def _elsewhere(model: Model, peaks: list[Peak], scaled: Array) -> list[Array]:
    """Laplace's other modes. The correction vanishes with a variance, so failing those, any that is off is put on."""
    theta = peaks[0].point.theta
    off = switched_off(model, theta, scaled)
    return [peak.point.theta for peak in peaks[1:]] or [np.where(off, scaled, theta)] * bool(off.any())


def _with_other_modes(explorer: Explorer, first: Peak, uncorrected: list[Peak], scaled: Array) -> list[Peak]:
    assert first.point.sites is not None
    model, peaks = explorer.system.model, [first]
    for theta in _elsewhere(model, uncorrected, scaled):
        there = explorer.conditional(theta, uncorrected[0].point)
        point = there and explorer.point(theta, first_sites(there, corrected_mean(there), first.point.sites.terms))
        if point and (ended := climbed(explorer, peaks, point, None)):
            add_peak(explorer, peaks, *ended)
    return ranked(model, peaks)


def _trial_elsewhere(explorer: Explorer, peaks: list[Peak], scaled: Array) -> Trial | None:
    best = peaks[0]
    for theta in _elsewhere(explorer.system.model, peaks, scaled):
        there = explorer.conditional(theta, best.point)
        if there is None or there.point.log_density < best.point.log_density - 2 * _IN_REACH:
            continue
        found = trial(there, corrected_mean(there))
        if (
            found
            and found.evidence > 0.3
            and found.start.log_density + found.evidence > best.point.log_density - _IN_REACH
        ):
            return found
    return None
