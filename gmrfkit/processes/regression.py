"""The posterior of a process given pairs of inputs and outputs, with all that is Gaussian integrated out."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gmrfkit.arrays import Array
from gmrfkit.linalg.elementary import logarithm
from gmrfkit.model.blocks import Random
from gmrfkit.priors.densities import LOG_2PI
from gmrfkit.processes.covariance import chained, root
from gmrfkit.processes.process import CHUNK, Basis, Features, Process, Table, cholesky, correlation_slopes, correlations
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
    found, size = np.full(leftover.shape, basis.log_determinant - len(basis.ratios) * LOG_2PI / 2), len(basis.ratios)
    white = basis.into.T @ residuals.reshape(-1, size).T if size > 1 else basis.into * residuals.ravel()
    _subtract_squares(white, leftover.ravel(), basis.ratios, found.reshape(-1))
    return found


@kernel
def _subtract_squares(white: Array, leftover: Array, ratios: Array, found: Array) -> None:
    for j in range(len(ratios)):
        for i in range(len(found)):
            variance = 1 + leftover[i] * ratios[j]
            found[i] -= (white[j, i] ** 2 / variance + logarithm(variance)) / 2 if variance < 1e300 else math.inf


def scatter_about(basis: Basis, means: Array, variances: Array, rng: Random) -> Array:
    """Draws about `means`, with `variances` in the basis."""
    return means + (np.sqrt(variances) * rng.standard_normal(means.shape)) @ basis.back


class Slopes(NamedTuple):
    """Of a regression's log likelihood: in its inputs, in its outputs, and in its theta."""

    inputs: Array
    outputs: Array
    theta: Array


class Regression:
    """In the basis, each output has the covariance C = ratio A + scale H V H' + I, where A holds correlations."""

    def __init__(self, process: Process, theta: Array, inputs: Array, outputs: Array) -> None:
        self.process, self.basis, self.rates, self._theta = process, process.basis(theta), process.rates(theta), theta
        self.inputs, self.outputs, self._residuals = inputs, outputs, self._whitened(process, inputs, outputs)
        self.log_likelihood = len(inputs) * (self.basis.log_determinant - process.size * LOG_2PI / 2)

    def _whitened(self, process: Process, inputs: Array, outputs: Array) -> Array:
        return (outputs - process.regressors(inputs) @ process.prior_mean) @ self.basis.into

    def _through_covariances(self, with_rates: bool) -> tuple[Array, Array, Array, float, Array]:
        """The residuals times inv(C), the traces of inv(C), and what C adds to the slopes in the inputs, in the log
        of the first ratio and in the log rates.
        """
        raise NotImplementedError

    def slopes(self, with_rates: bool = False) -> Slopes:
        """Those in the rates cost more, and are left out unless they are asked for."""
        process, basis = self.process, self.basis
        pulls, traces, inputs, in_ratio, in_rates = self._through_covariances(with_rates)
        outputs, among = -pulls @ basis.into.T, pulls.T @ pulls
        inputs -= outputs @ (process.prior_mean[1:].T / process.unit)
        if process.size == 1:
            return Slopes(inputs, outputs, np.array([(traces[0] - among[0, 0]) / 2, -in_ratio, *in_rates]))
        # With several outputs, the scales are the ratios, so that (C - I) / ratio is the same for all of them.
        noise = among - np.diag(traces)
        signal = (pulls.T @ self._residuals - noise - len(pulls) * np.eye(process.size)) / basis.ratios
        factors = [root(self._theta[section], process.size) for section in process.sections[:2]]
        parts = [
            chained(factor, basis.into @ own @ (basis.into.T @ factor))
            for factor, own in zip(factors, (noise, signal), strict=True)
        ]
        return Slopes(inputs, outputs, np.concatenate([*parts, in_rates]))


class TableRegression(Regression):
    """Through a look-up table, at a cost that is linear in the number of points.

    The weights are the mean's coefficients, and then the table's values less that mean, whitened.
    """

    def __init__(
        self, process: Process, theta: Array, inputs: Array, outputs: Array, like: TableRegression | None = None
    ) -> None:
        """`like` lends its table if it has the same rates, and its features if it has these very inputs too."""
        super().__init__(process, theta, inputs, outputs)
        is_alike = like is not None and like.rates.tobytes() == self.rates.tobytes()
        self.table: Table = like.table if like and is_alike else Table(process, self.rates)
        self._places = [slice(at, at + CHUNK) for at in range(0, len(inputs), CHUNK)]
        if like and is_alike and like.inputs.tobytes() == inputs.tobytes():
            self._chunks: list[Features] = like._chunks
        else:
            self._chunks = [self.table.features(inputs[at]) for at in self._places]
        count, total, self._parts = self._chunks[0].values.shape[1], 0.0, []
        for column, ratio, scale in zip(self._residuals.T, self.basis.ratios, self.basis.scales, strict=True):
            sds = np.full(count, math.sqrt(ratio))
            sds[: len(process.prior_variance)] = np.sqrt(scale * process.prior_variance)
            gram, sides, scaled = np.eye(count), np.zeros(count), []
            for at, features in zip(self._places, self._chunks, strict=True):
                rows = np.empty(features.values.shape)
                total += _scale(features.values, features.leftover, ratio, sds, column[at].copy(), rows, sides)
                gram += rows.T @ rows
                scaled.append(rows)
            factor = cholesky(gram)
            lean = _divided(factor, sides)
            total += lean @ lean - 2 * np.log(factor.diagonal()).sum()
            self._parts.append((sds, factor, lean, scaled))
        self.log_likelihood += float(total) / 2

    def _through_covariances(self, with_rates: bool) -> tuple[Array, Array, Array, float, Array]:
        pulls, sums = np.empty(self._residuals.T.shape), np.zeros((self.process.size, 2))
        slopes, count = [np.zeros(one.values.shape) for one in self._chunks], len(self.process.prior_mean)
        for j, (ratio, (sds, factor, lean, scaled)) in enumerate(zip(self.basis.ratios, self._parts, strict=True)):
            mean, column = _divided(factor, lean, True), self._residuals[:, j].copy()
            for at, features, rows, own in zip(self._places, self._chunks, scaled, slopes, strict=True):
                solved = lapack.dpotrs(factor, rows.T, lower=1)[0].T
                given = features.leftover, ratio, sds, count, column[at], mean
                sums[j] += _feature_slopes(rows, solved, *given, pulls[j, at], own)
        each = zip(self._places, self._chunks, slopes, strict=True)
        found = [self.table.slopes(self.inputs[at], features, own, with_rates) for at, features, own in each]
        inputs, rates = zip(*found, strict=True)
        return pulls.T, sums[:, 0], np.concatenate(inputs), sums[0, 1], sum(rates[1:], rates[0])

    def weights(self, rng: Random) -> Array:
        """A draw, with a column for each output."""
        white = [
            sds * _divided(factor, lean + rng.standard_normal(len(sds)), True) for sds, factor, lean, _ in self._parts
        ]
        weights = np.column_stack(white) @ self.basis.back
        weights[: len(self.process.prior_mean)] += self.process.prior_mean
        return weights


@kernel
def _scale(values: Array, leftover: Array, ratio: float, sds: Array, column: Array, rows: Array, sides: Array) -> float:
    """Fills in the `rows` of a regression whose noise and weights have unit variance, and adds to its `sides`.

    Returns twice the log density of the `column` of residuals under the noise alone, but for its constant.
    """
    total = 0.0
    for i in range(len(values)):
        variance = 1 + ratio * leftover[i]
        weight = 1 / math.sqrt(variance)
        own = column[i] * weight
        for k in range(len(sds)):
            rows[i, k] = values[i, k] * sds[k] * weight
        for k in range(len(sds)):
            sides[k] += own * rows[i, k]
        total -= math.log(variance) + own * own
    return total


@kernel
def _feature_slopes(
    rows: Array,
    solved: Array,
    leftover: Array,
    ratio: float,
    sds: Array,
    count: int,
    column: Array,
    mean: Array,
    pulls: Array,
    slopes: Array,
) -> tuple[float, float]:
    """For one output, whose weights have this `mean`, and a covariance that takes the `rows` to `solved`.

    Fills in the `pulls`, and adds to the `slopes` in the features, of which all but `count` also set the leftover.
    Returns these rows' parts of the trace of inv(C), and of the slope in the log ratio.
    """
    trace = in_ratio = 0.0
    for i in range(len(rows)):
        weight, fit, leverage = 1 / math.sqrt(1 + ratio * leftover[i]), 0.0, 0.0
        for k in range(len(sds)):
            fit += rows[i, k] * mean[k]
            leverage += rows[i, k] * solved[i, k]
        pulls[i] = pull = (column[i] * weight - fit) * weight
        diagonal = (1 - leverage) * weight**2
        bend = (pull * pull - diagonal) / weight
        for k in range(len(sds)):
            own = pull * mean[k] - solved[i, k] * weight - (bend * rows[i, k] if k >= count else 0.0)
            slopes[i, k] += own * sds[k]
            in_ratio += own * rows[i, k] / (2 * weight) if k >= count else 0.0
        trace, in_ratio = trace + diagonal, in_ratio + ratio * bend * weight / 2
    return trace, in_ratio


class ExactRegression(Regression):
    """With the covariance of all the points."""

    def __init__(self, process: Process, theta: Array, inputs: Array, outputs: Array, like: object = None) -> None:
        super().__init__(process, theta, inputs, outputs)
        self._regressors = process.regressors(inputs) * np.sqrt(process.prior_variance)
        self._correlations, linear = correlations(inputs, inputs, self.rates), self._regressors @ self._regressors.T
        self._factors = []
        for column, ratio, scale in zip(self._residuals.T, self.basis.ratios, self.basis.scales, strict=True):
            covariance = ratio * self._correlations + scale * linear
            covariance.flat[:: len(inputs) + 1] += 1
            self._factors.append(factor := cholesky(covariance))
            white = _divided(factor, column)
            self.log_likelihood -= float(white @ white / 2 + np.log(factor.diagonal()).sum())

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

    def coefficients(self, rng: Random) -> Array:
        """A draw of those of the mean, with a column for each output."""
        process, white = self.process, []
        for factor, column, scale in zip(self._factors, self._residuals.T, self.basis.scales, strict=True):
            seen = _divided(factor, math.sqrt(scale) * self._regressors)
            _, values, vectors = np.linalg.svd(np.vstack([seen, np.zeros((seen.shape[1],) * 2)]), full_matrices=False)
            noise = (np.sqrt((1 - values**2).clip(min=0)) * rng.standard_normal(len(values))) @ vectors
            white.append(np.sqrt(scale * process.prior_variance) * (_divided(factor, column) @ seen + noise))
        return process.prior_mean + np.column_stack(white) @ self.basis.back

    def _through_covariances(self, with_rates: bool) -> tuple[Array, Array, Array, float, Array]:
        process, basis, pulls = self.process, self.basis, self._pulls
        weighted = (pulls.T * basis.ratios) @ pulls - np.einsum("j,jab->ab", basis.ratios, self._inverses)
        weighted *= self._correlations
        each = pulls[:, :, None] * (pulls @ self._regressors)[:, None] - self._inverses @ self._regressors
        linear = np.einsum("j,jab->ab", basis.scales, each) * np.sqrt(process.prior_variance)
        inputs, rates = correlation_slopes(self.inputs, self.inputs, self.rates, weighted)
        traces = self._inverses.trace(axis1=1, axis2=2)
        return pulls.T, traces, inputs + linear[:, 1:] / process.unit, weighted.sum() / 2, rates / 2 * with_rates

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
        residuals = self._whitened(process, proposed, self.outputs[points])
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
