"""One fit from end to end: find the hyperparameters' mode, integrate over them, improve the marginals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, some
from gmrfkit.laplace import warnings
from gmrfkit.laplace.conflicts import conflicts
from gmrfkit.laplace.integration.ccd import composite, empirical_bayes, joined
from gmrfkit.laplace.integration.design import Integration, central_intervals
from gmrfkit.laplace.integration.grid import grid
from gmrfkit.laplace.integration.importance import sampled
from gmrfkit.laplace.integration.slices import sliced, star
from gmrfkit.laplace.integration.tails import blended, missed_tails
from gmrfkit.laplace.kinks import sharpened
from gmrfkit.laplace.propagation.search import Outcome, corrected_peaks, without_laplace
from gmrfkit.laplace.search.bfgs import Peak, climb, data_scale_start, given_start, measure_peak
from gmrfkit.laplace.search.conditional import Conditional, approximate
from gmrfkit.laplace.search.explorer import Explorer, Node, summarise
from gmrfkit.laplace.search.multimodality import all_peaks
from gmrfkit.laplace.search.newton import LOOSE, NoMode
from gmrfkit.laplace.search.scoring import ROUGH_START, can_score, score, without_noise
from gmrfkit.laplace.strategies import improve
from gmrfkit.model.model import Model
from gmrfkit.model.system import System
from gmrfkit.priors.hyperparameters import Scale
from gmrfkit.runtime.executors import Remote
from gmrfkit.runtime.progress import Progress
from gmrfkit.runtime.threads import spread

INTEGRATIONS = ("auto", "grid", "ccd", "eb")
_AFFORDABLE = 2e7  # flops of a factorisation, below which "auto" falls back on the grid for three or four
_WORTH_A_STAR = 1.5e6
_MOST_ON_A_GRID, _MOST_IN_A_DESIGN = 6, 20
_WORTH_SAMPLING = 1e8  # flops of a factorisation, of which importance sampling takes one or two thousand
_GRID_MEMORY = 4e9  # bytes


@dataclass(frozen=True)
class Approximation:
    """The posterior as a mixture over integration points (rows) for each quantity (columns): x, then the rows of A.

    `densities` replace the mixtures of some quantities. `hyper_densities` are by place in theta, and like those of the
    `derived_densities` on the internal scale. Each is a grid and its values.

    A corrected fit also has its sites' `slopes` at each point, the rows' effective `thirds` (derivatives) at the mode,
    and the terms whose `clusters` it took whole.
    """

    mode: Array
    thetas: Array
    weights: Array
    means: Array
    sds: Array
    skews: Array
    curvatures: Array
    densities: dict[int, tuple[Array, Array]]
    hyper_densities: dict[int, tuple[Array, Array]]
    derived_densities: dict[str, tuple[Array, Array, Scale]]
    log_evidence: float
    method: dict[str, str | int]
    warnings: tuple[str, ...]
    slopes: Array = field(default_factory=lambda: np.empty((0, 0)))
    thirds: Array = field(default_factory=lambda: np.empty(0))
    clusters: tuple[str, ...] = ()

    @property
    def is_corrected(self) -> bool:
        return self.slopes.size > 0

    @property
    def lacks_correction(self) -> bool:
        """Whether the correction matters, and was not made."""
        return self.method.get("correction") == "left out"


def fit(
    system: System, strategy: str, int_strategy: str, progress: Progress, remote: Remote | None = None
) -> Approximation:
    model, explorer = system.model, Explorer(system, progress, remote)
    if int_strategy == "grid" and len(model.free) > _MOST_ON_A_GRID:
        raise ModelError(
            f"a grid in {len(model.free)} hyperparameters is too large (the limit is {_MOST_ON_A_GRID}). Use "
            'int_strategy="ccd".'
        )
    scaled = data_scale_start(model)
    peaks = find_peaks(
        explorer, scaled, 1e-7 if int_strategy == "eb" else 2e-3, system.is_huge and int_strategy == "auto"
    )
    peaks, node, centre, outcome = _corrected_if_needed(explorer, peaks, scaled, strategy)
    strategy = "corrected" if outcome.peaks else "auto" if strategy == "corrected" else strategy
    sites = peaks[0].point.sites
    is_wide = len(model.free) > _MOST_IN_A_DESIGN
    integration = _on_a_star(explorer, node, peaks) if int_strategy == "auto" and not is_wide else None
    if integration is None:
        if not peaks[0].is_measured:
            peaks[0] = measure_peak(explorer, peaks[0].point, peaks[0].covariance)
            node, centre = _centre(system, peaks[0])
        integration = sampled(explorer, peaks[0], None) if is_wide and int_strategy == "auto" else None
        integration = integration or _integrate(explorer, node, peaks, int_strategy)
    if int_strategy == "auto" and _is_worth_sampling(system, peaks, integration):
        better = sampled(explorer, peaks[0], integration)
        integration = better if better and not better.warning else integration
    integration = sharpened(model, integration)
    found = list(warnings.about_hyperparameters(model, peaks, integration, int_strategy in ("grid", "ccd")))
    quantities = np.arange(model.size + model.height)
    skews = np.zeros((1, len(quantities)))
    densities: dict[int, tuple[Array, Array]] = {}
    if centre is not None:
        skews, densities = improve(explorer, centre, integration.nodes, integration.weights, strategy, quantities)
        found += warnings.about_field(centre, skews[integration.weights.argmax() if len(skews) > 1 else 0], strategy)
        found += warnings.about_correction(centre, outcome.shift, outcome.failed, strategy)
    spreads = np.sqrt(peaks[0].covariance.diagonal())
    densities_of_hypers = [
        integration.marginal(values, sd) for values, sd in zip(integration.cloud.T, spreads, strict=True)
    ]
    at_odds = conflicts(explorer, peaks, scaled, central_intervals(densities_of_hypers))
    found += warnings.about_priors(model, scaled, model.expand(node.theta), spreads, node.mean, node.sd, at_odds)
    thetas = model.expand(np.array([node.theta for node in integration.nodes]))
    curvatures = np.array([one.curvature for one in integration.nodes])
    slopes = np.array([one.slope for one in integration.nodes])
    means, sds = _drained(integration.nodes, system.threads)
    return Approximation(
        mode=model.expand(node.theta),
        thetas=thetas,
        weights=integration.weights,
        means=means,
        sds=sds,
        skews=skews,
        curvatures=curvatures,
        densities=densities,
        hyper_densities=dict(zip(model.free.tolist(), densities_of_hypers, strict=True)),
        derived_densities=dict(_derived(model, integration)),
        log_evidence=integration.log_evidence,
        method={
            "strategy": "exact" if system.is_quadratic else strategy,
            "int_strategy": integration.strategy if len(model.free) else "none",
            "asked": int_strategy,
            "points": len(thetas),
            "evaluations": len(explorer.evaluations),
            "backend": system.backend,
            "threads": system.threads,
            **outcome.method,
        },
        warnings=tuple(found),
        slopes=slopes,
        thirds=centre.mode.state.derivatives[2] if centre and sites else np.empty(0),
        clusters=sites.terms if sites else (),
    )


def find_peaks(explorer: Explorer, scaled: Array, tolerance: float = 2e-3, roughly: bool = False) -> list[Peak]:
    """The modes of the hyperparameters, from the start at the data's scale.

    If `roughly`, the first may go unmeasured, with the covariance that scoring suggests.
    """
    system, d = explorer.system, len(scaled)
    explorer.progress.stage("searching for the hyperparameters' mode", ahead=8 + 2 * d if roughly else 12 + 5 * d)
    is_scored = bool(d) and system.is_costly and not system.is_quadratic and can_score(system.model)
    start = [
        _first(system, without_noise(system.model, scaled), ROUGH_START) if is_scored else _first(system, scaled, LOOSE)
    ]
    explorer.progress.step()
    if not d:
        return [Peak(start[0].point, np.empty((0, 0)), True)]
    point, covariance, known = (
        score(explorer, start, 0.1 if roughly else 3.0) if is_scored else (start.pop().point, None, None)
    )
    if roughly and known is not None and covariance is not None:
        return all_peaks(explorer, Peak(point, covariance, True, known, is_measured=False), scaled)
    del known
    return all_peaks(explorer, measure_peak(explorer, *climb(explorer, point, covariance), tolerance), scaled)


def _corrected_if_needed(
    explorer: Explorer, peaks: list[Peak], scaled: Array, strategy: str
) -> tuple[list[Peak], Node, Conditional | None, Outcome]:
    """The modes to fit, `_centre` of the first, and what came of the correction."""
    system = explorer.system
    try:
        node, centre = _centre(system, peaks[0])
    except ArithmeticError:
        outcome = without_laplace(explorer, peaks, scaled) if strategy in ("auto", "corrected") else Outcome()
        if not outcome.peaks:
            raise ModelError(
                "Laplace's approximation breaks down at the hyperparameters' mode, as when outliers give an effect two "
                "modes. Use gk.mcmc" + ("." if outcome.failed else ", or leave strategy= out.")
            ) from None
    else:
        mean = node.mean[: system.model.size]
        outcome = Outcome() if centre is None else corrected_peaks(explorer, peaks, centre, mean, scaled, strategy)
        if not outcome.peaks:
            return peaks, node, centre, outcome
    return outcome.peaks, *_centre(system, outcome.peaks[0]), outcome


def _centre(system: System, peak: Peak) -> tuple[Node, Conditional | None]:
    """The node at the mode, and the factor there if the marginals will need it."""
    conditional = peak.conditional(system)
    return summarise(conditional), None if system.is_quadratic else conditional


def _drained(nodes: list[Node], threads: int) -> Array:
    """The nodes' means and sds. Each node is let go once it is copied, since together they are most of the memory."""
    moments = np.empty((2, len(nodes), len(nodes[0].mean)))
    waiting = dict(enumerate(nodes))
    nodes.clear()

    def copy(number: int) -> None:
        node = waiting.pop(number)
        moments[0, number], moments[1, number] = node.mean, node.sd

    spread(copy, range(len(waiting)), threads)
    return moments


def _derived(model: Model, integration: Integration) -> Iterator[tuple[str, tuple[Array, Array, Scale]]]:
    for name, component in model.components.items():
        if component.derived(model.expand(integration.cloud[:1])[:, model.slots[name]]):
            for key, (values, scale) in component.derived(
                model.expand(integration.cloud)[:, model.slots[name]]
            ).items():
                if np.ptp(values) > 1e-9:
                    yield f"{name}.{key}", (*integration.marginal(values), scale)


def _first(system: System, scaled: Array, tolerance: float) -> Conditional:
    """At the user's initial values where there are any; failing that, at the data's scale, and then more cautiously."""
    model = system.model
    cautious = scaled - 5 * np.array([model.hypers[slot].is_precision for slot in model.free])
    for start in (given_start(model, scaled), scaled, cautious):
        try:
            return approximate(system, start, tolerance=tolerance)
        except ArithmeticError as error:
            if isinstance(error, NoMode) and error.direction is not None:
                raise ModelError(
                    f"the data cannot identify {some(model.describe(error.direction), quoted=False)}: the likelihood "
                    "rises without end that way, as when all counts are zero, and the prior is flat. Give it a proper "
                    "prior, such as control_fixed={'prec.intercept': 0.01}."
                ) from None
    raise ModelError(
        "the model cannot be computed at its starting values: its precision matrix is singular in double precision, or "
        "a prior is not finite there. Check fixed precisions for extreme values, rescale the covariates, or give "
        "initial=."
    )


def _is_worth_sampling(system: System, peaks: list[Peak], integration: Integration) -> bool:
    """A gamma prior ends a long tail in a mode of its own, which sampling from the first would not find."""
    priors = {system.model.hypers[slot].prior.name for slot in system.model.free}
    has_rival = "loggamma" in priors or any(other.log_mass > peaks[0].log_mass - 3 for other in peaks[1:])
    return (
        bool(integration.warning)
        and integration.strategy != "sampled"
        and system.work < _WORTH_SAMPLING
        and not has_rival
    )


def _on_a_star(explorer: Explorer, centre: Node, peaks: list[Peak]) -> Integration | None:
    """With the fewest points, if factorisations are costly and the posterior is plain enough."""
    system, d, peak = explorer.system, len(centre.theta), peaks[0]
    has_rival = any(other.log_mass > peak.log_mass - 3 for other in peaks[1:])
    if (
        has_rival
        or system.work < _WORTH_A_STAR
        or d < (1 if system.is_huge else 3)
        or not (found := star(explorer, centre, peak))
    ):
        return None
    if d > 1:
        integration = _along_tails(explorer, centre, peak, *found)
        return None if integration.warning and integration.strategy == "star" else integration
    return None if found[0].warning or missed_tails(explorer, peak, found[0]) else found[0]


def _integrate(explorer: Explorer, centre: Node, peaks: list[Peak], int_strategy: str) -> Integration:
    d, work = len(centre.theta), explorer.system.work
    if int_strategy == "eb" or not d:
        return empirical_bayes(centre, peaks[0])
    room = int(_GRID_MEMORY / (4 * centre.mean.nbytes))
    if int_strategy == "grid":
        step = 0.75 if d <= 2 else 0.8 if d == 3 else 1.2 if d == 4 else 1.5
        return grid(explorer, centre, peaks, step, 10.0 if d <= 3 else 8.0, min(30_000, room))
    if int_strategy == "ccd":
        others = [peak for peak in peaks[1:] if peak.log_mass > peaks[0].log_mass - 7]
        centres = [centre, *(_centre(explorer.system, peak)[0] for peak in others)]
        parts = [composite(explorer, *pair)[0] for pair in zip(centres, [peaks[0], *others], strict=True)]
        return joined(parts, [peaks[0], *others]) if others else parts[0]
    if d > 2 or explorer.system.is_costly:
        integration, uneven = composite(explorer, centre, peaks[0])
        if d > 2 and any(peak.log_mass > peaks[0].log_mass - 3 for peak in peaks[1:]):
            return integration  # a walk would only stray into the other mode, of which the fit warns
        if d > 2:
            integration = _along_tails(explorer, centre, peaks[0], integration, uneven)
        elif missed_tails(explorer, peaks[0], integration):
            integration = replace(integration, warning="their posterior has a long tail")
        if not integration.warning or d > (4 if work < _AFFORDABLE else 2):
            return integration
    return grid(explorer, centre, peaks[:1], (0.8, 1.2, 1.2, 1.5)[d - 1], 7.0 if d == 1 else 6.0, min(500 * d, room))


def _along_tails(explorer: Explorer, centre: Node, peak: Peak, design: Integration, uneven: int) -> Integration:
    """The composite `design`; or walks along its most `uneven` hyperparameter, and along each tail that it misses."""
    walks = {uneven: walk} if design.warning and (walk := sliced(explorer, centre, peak, uneven, design)) else {}
    for j in missed_tails(explorer, peak, walks.get(uneven, design)):
        if j not in walks and (walk := sliced(explorer, centre, peak, j, design)):
            walks[j] = walk
    return blended(walks, peak) if len(walks) > 1 else next(iter(walks.values()), design)
