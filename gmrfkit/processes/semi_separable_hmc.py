"""Hamiltonian moves of the states and the variances together (semi-separable HMC; Zhang and Sutton, 2014)."""

from __future__ import annotations

import math

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Block, Random, State
from gmrfkit.model.model import Model
from gmrfkit.processes.collapsed import Collapsed, Point
from gmrfkit.processes.covariance import root
from gmrfkit.processes.paths import Path
from gmrfkit.sampling.adaptation import chance

_AIM = 0.7
_TRUST = 4.0  # the first guess of the masses' slopes counts as this many sweeps, a unit apart in theta
_STEPS = 40  # of a trajectory, on average


def kinetic_energy(momentum: Array, masses: Array) -> float:
    """With the normalising constant, since the masses change."""
    return float((momentum**2 / masses + np.log(masses)).sum()) / 2


class Hamiltonian(Block):
    """With the functions integrated out.

    A small noise holds the states tightly, and they it. So the states' log mass is linear in the log precisions, and
    follows their curvature. Its determinant then cancels the normalising constants, and a trajectory can run the
    length of that funnel at a constant energy. The masses come from squared slopes, whose mean is the curvature.

    A trajectory's reach grows with its length, so it makes one long one in each `period` of sweeps.

    It tunes the log of the `step`; the log masses' `levels` and `slopes`, from their regression's `moments`; their
    `shape` in time; and the `inertia` of theta. `count` holds the sweeps learnt from, and the trajectories.
    """

    def __init__(self, model: Model, path: Path, period: int) -> None:
        self._path, self.period, self.steps, self._target = path, period, _STEPS, Collapsed(model, path)
        slots = self._target.slots
        self._typical = np.array([model.hypers[slot].initial for slot in slots])
        self._limits = np.array([model.hypers[slot].scale.farthest for slot in slots])
        self._is_precision = np.array([model.hypers[slot].is_precision for slot in slots], dtype=bool)
        self._guess = np.zeros((path.shape[0], len(slots)))
        every = np.arange(len(model.hypers))
        noises = np.concatenate([every[one.own][: len(one.response.columns) or 1] for one in path.evidence])
        is_noise = np.isin(slots, noises) & self._is_precision
        # In a linear model the curvature is the product of the two precisions, times a variance that the data fix.
        share = 1.0 if is_noise.sum() == 1 else 0.5
        self._guess += share * (slots == path.learning.own.start + np.arange(path.shape[0])[:, None])
        self._guess[:, is_noise] = share / max(is_noise.sum(), 1)
        names = "step", "count", "moments", "slopes", "levels", "shape", "inertia"
        self._keys = {name: f"{path.name}.hmc.{name}" for name in names}

    def start(self, state: State, rng: Random) -> None:
        (dimension, count), size, keys = self._path.shape, len(self._typical), self._keys
        first = {
            "step": np.array([-1.5]),
            "count": np.zeros(2),
            "moments": np.zeros((1 + size + dimension,) * 2),
            "slopes": self._guess.copy(),
            "levels": (dimension == 1) * state.theta[self._path.learning.own.start]
            + 1
            - self._guess @ self._gap(state.theta),
            "shape": np.ones((dimension, count)),
            "inertia": np.full(size, count / 2),
        }
        # With further rows, the rates may have joined the slots.
        if keys["inertia"] not in state.extra or len(state.extra[keys["inertia"]]) != size:
            state.extra |= {keys[name]: value for name, value in first.items()}
        shape = state.extra[keys["shape"]]
        state.extra[keys["shape"]] = np.pad(shape, ((0, 0), (0, count - shape.shape[1])), constant_values=1.0)

    def _gap(self, theta: Array) -> Array:
        return theta[self._target.slots] - self._typical

    def _axes(self, theta: Array) -> Array:
        """Along which the masses lie. Several dimensions may be sheared at will, and their noise shows how they are."""
        process = self._path.process
        return root(theta[self._path.learning.own], process.size) if process.size > 1 else np.eye(1)

    def _forces(self, state: State, point: Point, axes: Array) -> tuple[Array, Array]:
        in_states, in_theta = self._target.slopes(state, point)
        return axes.T @ in_states, in_theta

    def update(self, state: State, rng: Random) -> None:
        is_due = state.sweep % self.period == 0
        if not is_due and not (state.is_tuning and state.sweep % 3 == 0):
            return
        target, own = self._target, {name: state.extra[key] for name, key in self._keys.items()}
        here = target.current(state)
        axes = self._axes(state.theta)
        forces = self._forces(state, here, axes)
        if state.is_tuning:
            self._learn(own, self._gap(here.theta), *forces)
        if not is_due:
            return
        step = math.exp(own["step"][0] + 0.3 * rng.standard_normal())
        steps = int(rng.integers(self.steps // 2, self.steps * 3 // 2 + 1))
        try:
            there, log_ratio = self._trajectory(state, rng, here, axes, forces, step, steps)
        except (ArithmeticError, np.linalg.LinAlgError):
            there, log_ratio = here, -math.inf
        if rng.random() < (odds := chance(log_ratio)):
            target.adopt(state, there, rng)
        if state.is_tuning:
            own["count"][1] += 1
            own["step"][0] = min(own["step"][0] + 1.5 * (odds - _AIM) / (own["count"][1] + 3) ** 0.6, 0.0)

    def _trajectory(
        self, state: State, rng: Random, here: Point, axes: Array, forces: tuple[Array, Array], step: float, steps: int
    ) -> tuple[Point, float]:
        """Its end, and the energy that it lost."""
        path, target = self._path, self._target
        slopes, levels, shape, inertia = (
            state.extra[self._keys[key]] for key in ("slopes", "levels", "shape", "inertia")
        )
        count, shape = path.shape[1], 0.3 + 0.7 * shape  # a mass that is too small would hold back all the steps
        inertia = 1 + inertia + count / 2 * (slopes**2).sum(axis=0)

        def masses(gap: Array) -> Array:
            return shape * np.exp(levels + slopes @ gap)[:, None]

        def energy(point: Point) -> float:
            kinetic = kinetic_energy(momentum, masses(gap)) + kinetic_energy(swing, inertia)
            return kinetic - target.log_density(state, point)

        there, states, gap = here, path.of(here.x), self._gap(here.theta)
        momentum = np.sqrt(masses(gap)) * rng.standard_normal(path.shape)
        swing = np.sqrt(inertia) * rng.standard_normal(len(gap))
        first = energy(here)
        for _ in range(steps):
            momentum, swing = momentum + step / 2 * forces[0], swing + step / 2 * forces[1]
            gap = gap + step / 2 * swing / inertia
            velocity = momentum / masses(gap)
            states = states + step * axes @ velocity
            swing = swing + step / 2 * ((velocity * momentum).sum(axis=1) - count) @ slopes
            gap = gap + step / 2 * swing / inertia
            theta = here.theta.copy()
            theta[target.slots] = self._typical + gap
            if not (np.abs(theta[target.slots]) <= self._limits).all():
                return here, -math.inf
            there = target.at(state, theta, *path.moved(state, states), here)
            forces = self._forces(state, there, axes)
            momentum, swing = momentum + step / 2 * forces[0], swing + step / 2 * forces[1]
        return there, first - energy(there)

    def _learn(self, own: dict[str, Array], gap: Array, in_states: Array, in_theta: Array) -> None:
        """Running means in which a sweep counts by its number, and the regression of the log curvature on theta."""
        squares, size, count = in_states**2, len(gap), own["count"][0] + 1
        means = squares.mean(axis=1)
        row = np.concatenate([[1], gap * self._is_precision, np.log(means)])
        if not (np.isfinite(row).all() and np.isfinite(in_theta).all()):
            return
        own["count"][0] = count
        own["moments"] += min(3 / count, 1.0) * (np.outer(row, row) - own["moments"])
        own["shape"] += 3 / (count + 30) * (squares / means[:, None] - own["shape"])
        own["inertia"] += 3 / (count + 10) * (np.minimum(in_theta**2, 20 * (1 + own["inertia"])) - own["inertia"])
        centre = own["moments"][0, 1:] / own["moments"][0, 0]
        scatter = count / 3 * (own["moments"][1:, 1:] - np.outer(own["moments"][0, 1:], centre))
        sides = scatter[:size, size:] + _TRUST * self._guess.T
        own["slopes"][:] = np.linalg.solve(scatter[:size, :size] + _TRUST * np.eye(size), sides).T.clip(0, 1)
        own["levels"][:] = centre[size:] - own["slopes"] @ centre[:size]
