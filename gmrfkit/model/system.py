"""A model's sparse linear system Q(theta) + A'DA, analysed once for all values of theta and D."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse, even_slices
from gmrfkit.latent.precision import Stretch
from gmrfkit.linalg.constraints import Solver, Subspace
from gmrfkit.linalg.gram import Gram
from gmrfkit.linalg.kriging import ConstrainedFactor
from gmrfkit.linalg.pattern import Pattern
from gmrfkit.linalg.product import Operator
from gmrfkit.model.model import Model, Response
from gmrfkit.runtime.threads import Result, spread, together

# With less work than this in a factorisation, time goes to Python, and threads only queue for the GIL.
_THREADS_FROM = 1_500_000
_COSTLY, _HUGE = 1e7, 5e9
_ROOM = 1.5e9  # bytes, for the factors of the points that are evaluated side by side
_SLAB = 60_000  # rows, whose temporaries then stay in the processor's cache


class System:
    """What all factorisations of a fit share.

    Attributes
    ----------
    work
        Roughly the flops of one factorisation. Choices of method depend on it, and never on a clock.
    is_costly, is_huge
        Whether it is worth some arithmetic to save a factorisation; and whether each one takes seconds.
    at_once
        How many points to evaluate side by side. Further threads work within those.
    """

    def __init__(self, model: Model, subspace: Subspace, backend: str = "auto", threads: int = 1) -> None:
        self.model, self.subspace = model, subspace
        design, start = model.design_pattern, model.expand(np.zeros(len(model.free)))
        helpers = threads if design.nnz > _SLAB else 1
        of_rows = [partial(_lower_pairs, design, rows) for rows in even_slices(model.height, min(helpers, 4))]
        own, *pairs = together([model.precision.lower_entries, *of_rows], helpers)
        self.pattern = pattern = Pattern(model.size, *map(np.concatenate, zip(own[:2], *pairs, strict=True)))
        self.solver, _, self.scatter, self.gram, self._design = together([
            lambda: Solver(pattern, subspace, blocks=_blocks(model)),
            lambda: _warm_up(model, start) if helpers > 1 else None,
            lambda: model.precision.on(pattern, own).shared(threads),
            lambda: Gram(design, pattern, threads),
            lambda: Operator.of(design).with_values(model.design_values(start)).shared(threads),
        ], helpers)  # fmt: skip
        symbolic, border = self.solver.symbolic, len(self.solver.border)
        self.solve_work = 8.0 * symbolic.entries + 4 * border * model.size + 4 * design.nnz
        self.work = (
            symbolic.flops + (4 + border / 4) * self.solve_work + 10 * float(np.sum(np.diff(design.indptr) ** 2))
        )
        self.work += 100 * (model.size + model.height)
        self.is_costly, self.is_huge = self.work > _COSTLY, self.work > _HUGE
        self.at_once = max(1, int(_ROOM / (16 * symbolic.entries + 24 * border * model.size)))
        self.threads = threads if self.work > _THREADS_FROM else 1
        self.backend = self.solver.using(backend, self.threads).backend
        self.is_quadratic = all(response.likelihood.is_quadratic for response in model.responses)
        self._slabs = {response.name: _in_slabs(response) for response in model.responses}
        first, *others = (slab for slabs in self._slabs.values() for slab in slabs)
        self.is_one_slab = not others and len(first.rows) == model.height and first.weights is None
        self._constants: dict[str, float] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker makes its own analysis, which is the same, and has one thread."""
        return System, (self.model, self.subspace, self.backend)

    def over_rows(self, response: Response, work: Callable[[Response], Result]) -> list[Result]:
        """`work` on each slab of a response's rows."""
        return spread(work, self._slabs[response.name], self.threads)

    def constant(self, response: Response, theta: Array) -> float:
        """`Response.constant`, which is computed once if it cannot change."""
        if response.name in self._constants:
            return self._constants[response.name]
        total = sum(self.over_rows(response, lambda slab: slab.constant(theta)))
        if all(hyper.fixed for hyper in response.likelihood.hypers):
            self._constants[response.name] = total
        return total

    def design(self, theta: Array) -> Operator:
        return self._design.with_values(self.model.design_values(theta)) if self.model.design_varies else self._design

    def values(self, coefficients: Array, design: Operator, curvature: Array) -> Array:
        """Those of Q + A'DA on `pattern`."""
        values = self.scatter.transposed_times(coefficients)
        self.gram.add_to(values, design.values, curvature)
        return values

    def factor(self, coefficients: Array, design: Operator, curvature: Array) -> ConstrainedFactor:
        return self.solver(self.values(coefficients, design, curvature))


def _warm_up(model: Model, theta: Array) -> None:
    """Normalisers and priors may begin with factorisations of their own, for which a thread is free now."""
    with contextlib.suppress(ArithmeticError), np.errstate(all="ignore"):
        model.log_normaliser(theta)
        model.log_prior(theta)


def _blocks(model: Model) -> Array | None:
    """Those of the largest component."""
    name = max(model.components, key=lambda name: model.components[name].size)
    if (own := model.components[name].bundles) is None:
        return None
    blocks = np.full(model.size, -1)
    blocks[model.nodes[name]] = own
    return blocks


def _lower_pairs(design: Sparse, rows: slice) -> tuple[Array, Array]:
    """The lower triangle of the pattern of A'A, for some rows of A."""
    starts = design.indptr[rows.start : rows.stop + 1]
    columns = design.indices[starts[0] : starts[-1]]
    shape = len(starts) - 1, design.shape[1]
    ones = sp.csr_array((np.ones(len(columns), np.float32), columns, starts - starts[0]), shape)
    pairs = sp.tril(ones.T @ ones, format="coo")
    return pairs.row, pairs.col


def _in_slabs(response: Response) -> list[Response]:
    if len(response.rows) <= _SLAB:
        return [response]
    return [response.subset(slab) for slab in even_slices(len(response.rows), len(response.rows) / _SLAB)]


class Setting:
    """The model at one value of the free hyperparameters."""

    def __init__(self, system: System, free: Array) -> None:
        self.system, self.model, self.free = system, system.model, free
        self.theta = self.model.expand(free)
        self.design = system.design(self.theta)
        self.coefficients = self.model.coefficients(self.theta)
        self.responses = [(response, self.theta[self.model.slots[response.name]]) for response in self.model.responses]

    def factor(self, curvature: Array) -> ConstrainedFactor:
        return self.system.factor(self.coefficients, self.design, curvature)

    def predictor(self, x: Array) -> Array:
        eta = self.design @ x
        eta += self.model.offset
        return eta

    def stretch(self, x: Array) -> Stretch:
        return self.model.precision.stretch(self.coefficients, x)

    def best_fit(self, curvature: Array, guess: Array) -> Array:
        """The field's mode if each row's eta were seen to be its `guess`, with `curvature` as the precision."""
        sides = self.design.transposed_times(curvature * (guess - self.model.offset))
        sides += self.model.precision.linear_term(self.coefficients)
        return self.factor(curvature).solve(sides, self.system.subspace.target)

    def likelihood(self, eta: Array) -> tuple[float, Sequence[Array]]:
        """The log likelihood without its constant, and each row's first three derivatives, which are only to read."""
        if self.system.is_one_slab:
            ((response, theta),) = self.responses
            value, *rest = response.likelihood.derivatives(response.data, eta, theta)
            return float(value.sum()), [
                part if getattr(part, "ndim", 0) else np.full(len(eta), part, float) for part in rest
            ]
        total, derivatives = 0.0, list(np.zeros((3, len(eta))))

        def add(theta: Array, slab: Response) -> float:
            value, *rest = slab.likelihood.derivatives(slab.data, eta[slab.at], theta)
            for row, part in zip(derivatives, rest, strict=True):
                row[slab.at] += slab.weighted(part)
            return float(slab.weighted(value).sum())

        for response, theta in self.responses:
            total += sum(self.system.over_rows(response, partial(add, theta)))
        return total, derivatives

    def log_constant(self) -> float:
        """The part of log p(y, x, theta) that does not depend on x."""
        total = self.model.log_prior(self.theta) + self.model.log_normaliser(self.theta)
        return total + sum(self.system.constant(response, theta) for response, theta in self.responses)
