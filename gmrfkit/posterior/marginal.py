"""One posterior density."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.runtime.memory import require_memory

COLUMNS = ["mean", "sd", "q0.025", "q0.5", "q0.975", "mode"]
PROBABILITIES = np.array([0.025, 0.5, 0.975])


class Marginal:
    """The posterior density of one quantity, tabulated on a fine grid. `Fit.marginal` returns it.

    Attributes
    ----------
    x : ndarray
        The grid, which holds all but a negligible part of the mass.
    density : ndarray
        The density at `x`.

    Examples
    --------
    >>> import gmrfkit as gk
    >>> import numpy as np
    >>> fit = gk.inla("y ~ belt", gk.datasets.load("vandrivers"), family="poisson")
    >>> ratio = fit.marginal("belt").transform(np.exp)
    >>> ratio.ppf([0.025, 0.975]).round(2)
    array([0.44, 0.65])
    """

    def __init__(self, x: Array, density: Array, cumulative: Array, mass: Array) -> None:
        self.x, self.density, self._cumulative, self._mass = x, density, cumulative, mass

    @classmethod
    def _tabulate(cls, x: Array, density: Array) -> Marginal:
        """From a smooth density, known up to a factor, on a smooth grid."""
        mass = density * np.gradient(x)
        total, mass = mass.sum(), mass / mass.sum()
        cumulative = np.cumsum(mass) - mass / 2 - np.gradient(mass) / 12  # Euler and Maclaurin's correction
        return cls(x, density / total, np.maximum.accumulate(cumulative.clip(0, 1)), mass)

    @property
    def mean(self) -> float:
        return float(self._mass @ self.x)

    @property
    def sd(self) -> float:
        return float(np.sqrt(self._mass @ (self.x - self.mean) ** 2))

    @property
    def mode(self) -> float:
        """The top of the bulk. A change of scale can make a far tail denser still, right at a bound."""
        for tail in (0.1, 1e-3):
            low, high = np.searchsorted(self._cumulative, [tail, 1 - tail]).clip(max=len(self.x) - 1)
            top = low + int(np.argmax(self.density[low : high + 1]))
            if low < top < high:
                break
        (a, b, c), (p, q, r) = (
            self.x[np.clip([top - 1, top, top + 1], 0, len(self.x) - 1)],
            self.density.take([top - 1, top, top + 1], mode="clip"),
        )
        bend = (b - a) * (q - r) + (c - b) * (q - p)
        return float(
            b + ((c - b) ** 2 * (q - p) - (b - a) ** 2 * (q - r)) / (2 * bend)
            if q >= max(p, r) and 0 < bend < np.inf
            else b
        )

    def pdf(self, x: Any) -> Any:
        return np.interp(x, self.x, self.density, left=0, right=0)

    def cdf(self, x: Any) -> Any:
        return np.interp(x, self.x, self._cumulative, left=0, right=1)

    def ppf(self, q: Any) -> Any:
        """The quantiles at the probabilities `q`."""
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"probabilities must be between 0 and 1, not {q}.")
        return np.interp(q, self._cumulative, self.x)

    def rvs(self, size: Any = None, seed: Any = None, *, random_state: Any = None) -> Any:
        """Independent draws. `random_state` is SciPy's name for `seed`."""
        count = float(np.prod(1 if size is None else size, dtype=float))
        require_memory(24 * count, f"{count:,.0f} draws", "Take fewer")
        return self.ppf(np.random.default_rng(random_state if seed is None else seed).random(size))

    def hpd(self, level: float = 0.95) -> tuple[float, float]:
        """The shortest interval that holds `level` of the mass."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level}.")
        below = np.linspace(0, 1 - level, 2001)
        low, high = self.ppf(below), self.ppf((below + level).clip(max=1))
        best = int(np.argmin(high - low))
        return float(low[best]), float(high[best])

    def expect(self, function: Callable[[Any], Any] = lambda x: x) -> float:
        """The posterior mean of function(x)."""
        return float(self._mass @ _apply(function, self.x))

    def transform(self, function: Callable[[Any], Any]) -> Marginal:
        """The marginal of function(x), for a function that only rises or only falls."""
        y = _apply(function, self.x)
        steps = np.diff(y)
        if not np.isfinite(y).all() or not ((steps >= 0).all() or (steps <= 0).all()) or y[0] == y[-1]:
            raise ValueError(
                f"the function must be finite and monotone from {self.x[0]:.4g} to {self.x[-1]:.4g}. "
                "For any other, use expect(), or apply it to rvs()."
            )
        slope = np.abs(np.gradient(y) / np.gradient(self.x))
        density = np.divide(self.density, slope, out=np.zeros(len(y)), where=slope > 0)
        if y[0] < y[-1]:
            return Marginal(y, density, self._cumulative, self._mass)
        return Marginal(y[::-1], density[::-1], 1 - self._cumulative[::-1], self._mass[::-1])

    def _row(self) -> list[float]:
        return [self.mean, self.sd, *self.ppf(PROBABILITIES), self.mode]

    def __repr__(self) -> str:
        return f"Marginal({', '.join(f'{name}={value:.4g}' for name, value in zip(COLUMNS, self._row(), strict=True))})"


def _apply(function: Callable[[Any], Any], x: Array) -> Array:
    with np.errstate(all="ignore"):
        try:
            return np.broadcast_to(np.asarray(function(x), dtype=float), x.shape)
        except (TypeError, ValueError):  # a function of one number, such as math.exp
            return np.array([function(value) for value in x], dtype=float)
