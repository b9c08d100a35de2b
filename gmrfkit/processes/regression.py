"""The posterior of a process given pairs of inputs and outputs, with all that is Gaussian integrated out."""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Random
from gmrfkit.priors.densities import LOG_2PI
from gmrfkit.processes.process import CHUNK, Basis, Process, Table, cholesky, correlations
from gmrfkit.runtime.jit import kernel


def _divided(factor: Array, sides: Array, transposed: bool = False) -> Array:
    return lapack.dtrtrs(factor, sides, lower=1, trans=int(transposed))[0]


def _root(covariance: Array) -> Array:
    """A square root of a covariance of about unit size, which is singular but for rounding."""
    try:
        return cholesky(covariance + 1e-7 * np.eye(len(covariance)))
    except ArithmeticError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(values.clip(min=0))


def log_normal(basis: Basis, residuals: Array, leftover: Array) -> Array:
    """The log density of each row of `residuals`, which hold the noise and the `leftover` share of the process."""
    variances = 1 + leftover[..., None] * basis.ratios
    return basis.log_determinant - ((residuals @ basis.into) ** 2 / variances + np.log(variances) + LOG_2PI).sum(-1) / 2


def scatter_about(basis: Basis, means: Array, variances: Array, rng: Random) -> Array:
    """Draws about `means`, with `variances` in the basis."""
    return means + (np.sqrt(variances) * rng.standard_normal(means.shape)) @ basis.back


class TableRegression:
    """Through a look-up table, at a cost that is linear in the number of points.

    The weights are the mean's coefficients, and then the table's values less that mean, whitened.
    """

    def __init__(
        self, process: Process, theta: Array, inputs: Array, outputs: Array, like: TableRegression | None = None
    ) -> None:
        """`like` lends its table if it has the same rates, and its features if it has these very inputs too."""
        self.process, self.basis, self._inputs, rates = process, process.basis(theta), inputs, process.rates(theta)
        self.table: Table = like.table if like and (like.table.rates == rates).all() else Table(process, rates)
        if like and like.table is self.table and np.array_equal(like._inputs, inputs):
            self.chunks: list[tuple[Array, Array]] = like.chunks
        else:
            self.chunks = [self.table.features(inputs[at : at + CHUNK]) for at in range(0, len(inputs), CHUNK)]
        residuals = (outputs - process.regressors(inputs) @ process.prior_mean) @ self.basis.into
        count, total = (
            self.chunks[0][0].shape[1],
            len(inputs) * (2 * self.basis.log_determinant - process.size * LOG_2PI),
        )
        self._parts = []
        for column, ratio, scale in zip(residuals.T, self.basis.ratios, self.basis.scales, strict=True):
            sds = np.full(count, math.sqrt(ratio))
            sds[: len(process.prior_variance)] = np.sqrt(scale * process.prior_variance)
            gram, sides = np.zeros((count, count)), np.zeros(count)
            for number, (features, leftover) in enumerate(self.chunks):
                roots = (1 + ratio * leftover) ** -0.5
                scaled, own = features * roots[:, None], column[number * CHUNK : (number + 1) * CHUNK] * roots
                gram += scaled.T @ scaled
                sides += own @ scaled
                total += 2 * np.log(roots).sum() - own @ own
            gram *= sds * sds[:, None]
            gram.flat[:: count + 1] += 1
            factor = cholesky(gram)
            lean = _divided(factor, sides * sds)
            total += lean @ lean - 2 * np.log(factor.diagonal()).sum()
            self._parts.append((sds, factor, lean))
        self.log_likelihood = float(total) / 2

    def weights(self, rng: Random) -> Array:
        """A draw, with a column for each output."""
        white = [
            sds * _divided(factor, lean + rng.standard_normal(len(sds)), True) for sds, factor, lean in self._parts
        ]
        weights = np.column_stack(white) @ self.basis.back
        weights[: len(self.process.prior_mean)] += self.process.prior_mean
        return weights


class ExactRegression:
    """With the covariance of all the points: in the basis, ratio A + scale H V H' + I for each output."""

    def __init__(self, process: Process, theta: Array, inputs: Array, outputs: Array, like: object = None) -> None:
        self.process, self.basis, self.rates = process, process.basis(theta), process.rates(theta)
        self.inputs, self.outputs = inputs, outputs
        self._regressors = process.regressors(inputs) * np.sqrt(process.prior_variance)
        self._correlations, linear = correlations(inputs, inputs, self.rates), self._regressors @ self._regressors.T
        self._residuals = self._whitened(inputs, outputs)
        self._factors, total = [], len(inputs) * (2 * self.basis.log_determinant - process.size * LOG_2PI)
        for column, ratio, scale in zip(self._residuals.T, self.basis.ratios, self.basis.scales, strict=True):
            covariance = ratio * self._correlations + scale * linear
            covariance.flat[:: len(inputs) + 1] += 1
            self._factors.append(factor := cholesky(covariance))
            white = _divided(factor, column)
            total -= white @ white + 2 * np.log(factor.diagonal()).sum()
        self.log_likelihood = float(total) / 2

    def _whitened(self, inputs: Array, outputs: Array) -> Array:
        return (outputs - self.process.regressors(inputs) @ self.process.prior_mean) @ self.basis.into

    @cached_property
    def _inverses(self) -> Array:
        halves = [lapack.dtrtri(factor, lower=1)[0] for factor in self._factors]
        return np.array([half.T @ half for half in halves])

    @property
    def _pulls(self) -> Array:
        return (self._inverses @ self._residuals.T[:, :, None])[:, :, 0]

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The function's means at new inputs, and its variances in the basis."""
        process, regressors = self.process, self.process.regressors(inputs)
        scaled, shared = regressors * np.sqrt(process.prior_variance), correlations(self.inputs, inputs, self.rates)
        means, variances = np.empty((2, len(inputs), process.size))
        for j, (factor, ratio, scale) in enumerate(
            zip(self._factors, self.basis.ratios, self.basis.scales, strict=True)
        ):
            white = _divided(factor, ratio * shared + scale * self._regressors @ scaled.T)
            means[:, j] = _divided(factor, self._residuals[:, j]) @ white
            variances[:, j] = ratio + scale * (scaled**2).sum(axis=1) - (white**2).sum(axis=0)
        return regressors @ process.prior_mean + means @ self.basis.back, variances.clip(min=0)

    def values(self, rng: Random) -> Array:
        """A joint draw of the function at its own points: the outputs less a draw of their noise."""
        eye = np.eye(len(self.inputs))
        noise = [_root(eye - inverse) @ rng.standard_normal(len(eye)) for inverse in self._inverses]
        return self.outputs - (self._pulls + noise).T @ self.basis.back

    def slopes(self) -> Array:
        """Of the log likelihood, in the last input of each point."""
        process, last, total = self.process, self.inputs[:, -1], np.zeros(len(self.inputs))
        bend = -2 * self.rates[-1] * (last[:, None] - last) * self._correlations
        line = self._regressors[:, -1] * math.sqrt(process.prior_variance[-1]) / process.unit[-1]
        drifts = process.prior_mean[-1] @ self.basis.into / process.unit[-1]
        for j, (inverse, pull) in enumerate(zip(self._inverses, self._pulls, strict=True)):
            change = self.basis.ratios[j] * bend + self.basis.scales[j] * line
            total += pull * (change @ pull + drifts[j]) - np.einsum("ij,ij->i", inverse, change)
        return total

    def movable(self) -> ExactRegression:
        """A copy for `move_points` to change, which then serves for nothing else."""
        other = copy.copy(self)
        other.inputs, other._regressors = self.inputs.copy(), self._regressors.copy()
        other._inverses, other._residuals = self._inverses.copy(), self._residuals.T.copy().T
        return other

    def move_points(self, points: Array, proposed: Array, thresholds: Array) -> Array:
        """One after another, move each of the `points` to its `proposed` inputs if the log likelihood gains more than
        its threshold. Each costs two rank-one updates. Returns which moved.
        """
        process, moved = self.process, np.zeros(len(points), bool)
        scaled = process.regressors(proposed) * np.sqrt(process.prior_variance)
        shared = np.array([correlations(proposed, self.inputs, self.rates), scaled @ self._regressors.T])
        among = np.array([correlations(proposed, proposed, self.rates), scaled @ scaled.T])
        residuals = self._whitened(proposed, self.outputs[points])
        mix = np.array([self.basis.ratios, self.basis.scales])
        _move_points(self._inverses, self._residuals.T, points, residuals, shared, among, mix, thresholds, moved)
        self.inputs[points[moved]], self._regressors[points[moved]] = proposed[moved], scaled[moved]
        return moved


@kernel
def _move_points(
    inverses: Array,
    residuals: Array,
    points: Array,
    proposed: Array,
    shared: Array,
    among: Array,
    mix: Array,
    thresholds: Array,
    moved: Array,
) -> None:
    """Compares each point's density given all the others, where it is and where it would go."""
    outputs, count = residuals.shape
    solved, column, old, variances = np.empty((outputs, count)), np.empty(count), np.empty(count), np.empty(outputs)
    for number in range(len(points)):
        i, gain = points[number], 0.0
        for j in range(outputs):
            inverse, pivot = inverses[j], inverses[j, i, i]
            pull = along = 0.0
            for a in range(count):
                column[a] = mix[0, j] * shared[0, number, a] + mix[1, j] * shared[1, number, a]
            column[i] = 0.0
            for a in range(count):
                pull += inverse[i, a] * residuals[j, a]
                along += inverse[i, a] * column[a]
            gap, variance = proposed[number, j], 1 + mix[0, j] + mix[1, j] * among[1, number, number]
            for a in range(count):
                total = -inverse[i, a] * along / pivot
                for b in range(count):
                    total += inverse[a, b] * column[b]
                solved[j, a] = total = 0.0 if a == i else total
                gap -= total * residuals[j, a]
                variance -= total * column[a]
            solved[j, i], variances[j] = -1.0, variance
            gain += (pull * pull / pivot - gap * gap / variance - math.log(variance * pivot)) / 2
        if gain > thresholds[number]:
            moved[number] = True
            for later in range(number + 1, len(points)):
                shared[0, later, i], shared[1, later, i] = among[0, later, number], among[1, later, number]
            for j in range(outputs):
                inverse, new, residuals[j, i] = inverses[j], solved[j], proposed[number, j]
                for a in range(count):
                    old[a] = inverse[i, a]
                for a in range(count):
                    leaving, coming = old[a] / old[i], new[a] / variances[j]
                    for b in range(count):
                        inverse[a, b] += coming * new[b] - leaving * old[b]


def function_draw(process: Process, theta: Array, known: Array | ExactRegression, inputs: Array, rng: Random) -> Array:
    """The function at each input, given a table's weights or an exact regression. Each point has its own draw."""
    if isinstance(known, ExactRegression):
        return scatter_about(known.basis, *known.predict(inputs), rng)
    basis, (means, leftover) = process.basis(theta), Table(process, process.rates(theta)).evaluate(inputs, known)
    return scatter_about(basis, means, leftover[:, None] * basis.ratios, rng)
