"""Finding the modes of g's hyperparameters, and jumps between them (after Tjelmeland and Hegstad, 2001)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.model.model import Model
from gmrfkit.processes.paths import Path

_REACH = 18.0  # how far a search may go from the initial values
_SEARCH = {"ftol": 1e-5, "maxiter": 40, "eps": 1e-4}  # rough, since the chain does the rest
_NEGLIGIBLE = 25.0  # a mode that is so much lower in log density is dropped


class ModeJump(Block):
    """What a smooth g takes for noise, a rough g may explain, and a walk does not cross from one to the other.

    A chain starts in a mode of the marginal likelihood of its first states, by that mode's mass. A jump maps the
    neighbourhood of one mode onto that of another.
    """

    def __init__(self, model: Model, path: Path) -> None:
        self._path, self._learning, self._key = path, path.learning, f"{path.name}.modes"
        self._hypers = model.hypers
        self._rates = path.learning.rate_slots
        self._slots = [slot for slot in path.learning.slots if model.hypers[slot].is_precision] + self._rates

    def scatter(self, state: State, rng: Random) -> None:
        """The first states too, since the search needs them."""
        state.x, state.eta = self._path.moved(state, self._path.guess(rng))
        if not self._rates:
            return
        heights, centres, widths = self._modes(state)
        if not len(heights):
            return
        state.extra[self._key] = np.array([centres, widths])
        chosen = np.argmax(heights + np.log(widths).sum(axis=1) + rng.gumbel(size=len(heights)))
        drawn, state.theta = rng.normal(centres[chosen], widths[chosen]), state.theta.copy()
        for slot, value in zip(self._slots, drawn, strict=True):
            if "initial" not in self._hypers[slot].given:
                state.theta[slot] = value

    def _modes(self, state: State) -> tuple[Array, Array, Array]:
        """Their log densities, centres and conditional sds, from searches that start ever rougher in each input."""
        from scipy import optimize  # it is slow to import

        pairs, slots, last = self._learning.pairs(state, state.x, state.eta), self._slots, None
        units = len(pairs[0]) * np.log(self._path.extent.spread).sum()  # the search's tolerance must not depend on them

        def depth(values: Array) -> float:
            nonlocal last
            theta = state.theta.copy()
            theta[slots] = values
            try:
                last, log_density = self._learning.learnt(pairs, last, theta)
            except (ArithmeticError, np.linalg.LinAlgError):
                return 1e100
            return -log_density - units if math.isfinite(log_density) else 1e100

        first = np.array([self._hypers[slot].initial for slot in slots])
        bounds = [(value - _REACH, value + _REACH) for value in first]
        found: list[tuple[float, Array, Array]] = []
        for start in self._starts(first):
            best = optimize.minimize(depth, start, method="L-BFGS-B", bounds=bounds, options=_SEARCH)
            if best.fun < 1e100 and all((np.abs(best.x - centre) > 2 * sds).any() for _, centre, sds in found):
                found.append((-best.fun, best.x, _widths(depth, best.x, best.fun)))
        found = [mode for mode in found if mode[0] > max(mode[0] for mode in found) - _NEGLIGIBLE]
        heights, centres, widths = (np.array([mode[part] for mode in found]) for part in range(3))
        return heights, centres, widths

    def _starts(self, first: Array) -> list[Array]:
        """The prior's centre, a g that is rough in the states, and a ladder of time scales that the table resolves."""
        process, slots, starts = self._path.process, np.array(self._slots), [first]
        clock = self._learning.own.start + process.sections[2].start if process.time_varying else -1
        starts.append(first + 2.5 * (np.isin(slots, self._rates) & (slots != clock)))
        if clock in slots and process.grid is not None:
            finest = -2 * math.log(np.ptp(process.grid[:, 0]) / len(process.grid) or 1.0)
            for log_rate in np.linspace(-2 * math.log(len(self._path.times)), finest, 4):
                starts.append(np.where(slots == clock, log_rate, first - 2.0 * np.isin(slots, self._rates)))
        return starts

    def update(self, state: State, rng: Random) -> None:
        if (modes := state.extra.get(self._key, np.empty((2, 0)))).shape[1] < 2:
            return
        (source, goal), (old, new) = modes[:, rng.permutation(modes.shape[1])[:2]]
        # The noises are as narrow in every mode, and follow states that are no longer the first.
        factors, theta = np.where(np.isin(self._slots, self._rates), new / old, 1.0), state.theta.copy()
        theta[self._slots] = goal + factors * (theta[self._slots] - source)
        self._learning.propose(state, rng, theta, self.log_jacobian(factors))

    @staticmethod
    def log_jacobian(factors: Array) -> float:
        return float(np.log(factors).sum())


def _widths(depth: Callable[[Array], float], centre: Array, least: float) -> Array:
    steps = 0.3 * np.eye(len(centre))
    curvatures = np.array([depth(centre + step) + depth(centre - step) - 2 * least for step in steps]) / 0.3**2
    return curvatures.clip(0.25, 1e4) ** -0.5
