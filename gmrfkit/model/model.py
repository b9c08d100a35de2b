"""A latent Gaussian model, as the engines see it: eta = A(theta) x + offset, a prior for x, and likelihoods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.latent.component import Component, Constraints
from gmrfkit.latent.precision import Precision, block_diagonal
from gmrfkit.likelihoods.likelihood import Likelihood, Observations
from gmrfkit.priors.densities import LOG_2PI
from gmrfkit.priors.hyperparameters import Hyper, Parametrised

FIXED = "fixed effects"
_COMPLEX_STEP = 1e-30
_PRIOR_STEP = 1e-5  # a prior may be the user's own function, so it gets real differences


@dataclass(frozen=True)
class Term:
    """One addend of the linear predictor: `design` times the field called `field`, times each of `betas`.

    A term that is not a copy has its own name as `field`. `betas` name owners, for their first hyperparameter.
    `index` holds, for the fit's rows and then for any to predict, each row's place among some labels, and those.
    """

    name: str
    field: str
    design: Sparse
    labels: pd.Index
    betas: tuple[str, ...] = ()
    description: str = ""
    index: tuple[tuple[Array, pd.Index], ...] = ()
    notes: tuple[str, ...] = ()  # for the summary


@dataclass(frozen=True)
class Episodes:
    """How the `cutpoints` of a baseline hazard, the term `field`, cut the times of some `subjects`.

    Each episode is `of` a subject, by its place among them, and in an `interval`. For each row of the data, `first`
    is the field's node for the first interval of its stratum, or -1.
    """

    subjects: Response
    of: Array
    interval: Array
    field: str
    cutpoints: Array
    first: Array

    @cached_property
    def starts(self) -> Array:
        """Where each subject's episodes begin."""
        return np.flatnonzero(np.diff(self.of, prepend=-1))


@dataclass(frozen=True)
class Response:
    """A likelihood and the rows that it observes. `weights` multiply their log densities.

    If it has `episodes`, those are its observations, and its rows of A lie below the data's.
    """

    name: str
    likelihood: Likelihood
    rows: Array
    data: Observations
    weights: Array | None = None
    columns: tuple[str, ...] = ()  # the names of the rows of `data.y`, if it has several
    episodes: Episodes | None = None

    @property
    def whole(self) -> Response:
        """As the user gave it, with an observation for each subject."""
        return self if self.episodes is None else self.episodes.subjects

    @property
    def data_rows(self) -> Array:
        """The row of the data that each observation comes from."""
        return self.rows if self.episodes is None else self.episodes.subjects.rows[self.episodes.of]

    def by_subject(self, values: Array) -> Array:
        """Sums over each subject's observations, which are the last axis."""
        return values if self.episodes is None else np.add.reduceat(values, self.episodes.starts, axis=-1)

    @cached_property
    def at(self) -> Array | slice:
        """`rows`, as a slice where that is possible."""
        whole = len(self.rows) > 0 and self.rows[-1] - self.rows[0] + 1 == len(self.rows)
        return slice(self.rows[0], self.rows[-1] + 1) if whole else self.rows

    def subset(self, chosen: Array | slice) -> Response:
        weights, episodes = None if self.weights is None else self.weights[chosen], self.episodes
        if episodes is not None:
            episodes = replace(episodes, of=episodes.of[chosen], interval=episodes.interval[chosen])
        return replace(self, rows=self.rows[chosen], data=self.data.subset(chosen), weights=weights, episodes=episodes)

    def constant(self, theta: Array, data: Observations | None = None) -> float:
        """The part of its log likelihood that does not depend on eta. `data` take the place of its own."""
        data = data or self.data
        each = self.weighted(self.likelihood.constant(data, theta))
        return float(each.sum() if np.ndim(each) else each * len(data.size))

    def weighted(self, values: Any) -> Any:
        return values if self.weights is None else self.weights * values


class Model:
    """The field x is all the components end to end; theta is all the hyperparameters, fixed ones too.

    The components and the free hyperparameters are laid out by name, so that the order in which the terms were
    written cannot change a number. Below the data's rows, A has rows for any episodes, and then for the
    components' `readout`s.

    Attributes
    ----------
    owners
        All that has hyperparameters, by name, in the order in which they are reported.
    row_response
        For each row, the number of the response whose link and mean it takes.
    width
        How many predictors each row of the data has. A holds the first of every row, then the second, and so on.
    free
        The places in theta of the hyperparameters that are not fixed.
    """

    def __init__(
        self,
        owners: dict[str, Parametrised],
        terms: Sequence[Term],
        responses: Sequence[Response],
        offset: Array,
        row_labels: pd.Index,
        row_response: Array,
    ) -> None:
        self.owners, self.terms, self.responses = owners, terms, responses
        self.row_labels, self.row_response, self.rows = row_labels, row_response, len(row_labels)
        self._given_rows = len(offset)
        self.width = (len(offset) - sum(len(one.rows) for one in responses if one.episodes)) // self.rows
        fields = sorted({term.field for term in terms}, key=lambda name: (name == FIXED, name))
        self.components = {name: owner for name in fields if isinstance(owner := owners[name], Component)}
        self.nodes = _slices({name: component.size for name, component in self.components.items()})
        self.pieces = _slices({name: component.precision.count for name, component in self.components.items()})
        self.precision = Precision.joined([component.precision for component in self.components.values()])
        self.size = self.precision.size

        self.slots = _slices({name: len(owner.hypers) for name, owner in owners.items()})
        self.hypers: list[Hyper] = [hyper for owner in owners.values() for hyper in owner.hypers]
        self.hyper_owners = [name for name, owner in owners.items() for _ in owner.hypers]
        self.hyper_names = [
            f"{owner}.{hyper.name}" for owner, hyper in zip(self.hyper_owners, self.hypers, strict=True)
        ]
        by_owner = sorted(range(len(self.hypers)), key=self.hyper_owners.__getitem__)
        self.free = np.array([slot for slot in by_owner if not self.hypers[slot].fixed], dtype=np.int64)
        self._initial = np.array([hyper.initial for hyper in self.hypers], dtype=float)

        readouts = self._lay_out_readouts()
        self.height = len(offset) + sum(readout.shape[0] for readout in readouts.values())
        self.offset = np.concatenate([offset, np.zeros(self.height - len(offset))])
        self._lay_out_design(readouts)

    def response(self, name: str) -> Response:
        return next(response for response in self.responses if response.name == name)

    def term(self, name: str) -> Term:
        return next(term for term in self.terms if term.name == name)

    def _lay_out_readouts(self) -> dict[str, Sparse]:
        """The rows that A needs for the components' readouts: those that do more than pick a node."""
        rows, needed = self._given_rows, {}
        self._reported: dict[str, Array] = {}
        self._readout_row: dict[str, int] = {}
        for name, component in self.components.items():
            if (readout := component.readout) is not None:
                first = readout.indptr[:-1].clip(max=readout.nnz - 1)
                mixes = (np.diff(readout.indptr) != 1) | (readout.data[first] != 1)
                self._reported[name] = np.where(
                    mixes, self.size + rows + np.cumsum(mixes) - 1, self.nodes[name].start + readout.indices[first]
                )
                self._readout_row[name], needed[name] = rows, readout[mixes]
                rows += int(mixes.sum())
        return needed

    def _lay_out_design(self, readouts: dict[str, Sparse]) -> None:
        """One pattern for A, and its values as a sum over the distinct products of betas."""
        blocks = [(term.betas, 0, term.field, term.design) for term in sorted(self.terms, key=lambda term: term.name)]
        blocks += [((), self._readout_row[name], name, readout) for name, readout in readouts.items()]
        self._products = sorted({betas for betas, *_ in blocks})
        entries = [sp.coo_array(matrix) for *_, matrix in blocks]
        rows = np.concatenate([entry.row + block[1] for entry, block in zip(entries, blocks, strict=True)])
        columns = np.concatenate(
            [entry.col + self.nodes[block[2]].start for entry, block in zip(entries, blocks, strict=True)]
        )
        values = np.concatenate([entry.data for entry in entries]).astype(float)
        product = np.repeat([self._products.index(block[0]) for block in blocks], [entry.nnz for entry in entries])
        shape = self.height, self.size
        self._parts = [
            sp.csr_array((values * (product == k), (rows, columns)), shape) for k in range(len(self._products))
        ]
        self.design_pattern = self._parts[0]
        self.beta_slots = {self.slots[name].start for betas in self._products for name in betas}
        self.design_varies = not self.beta_slots.isdisjoint(self.free.tolist())

    def expand(self, free: Array) -> Array:
        """The whole of theta, from its free part."""
        theta = np.empty((*free.shape[:-1], len(self._initial)))
        theta[...] = self._initial
        theta[..., self.free] = free
        return theta

    def beta(self, betas: Sequence[str], theta: Array) -> Array:
        """The product of the named coefficients of copies."""
        slots = [self.slots[name].start for name in betas]
        return np.prod(
            [self.hypers[slot].scale(theta[..., slot]) for slot in slots] or [np.ones(theta.shape[:-1])], axis=0
        )

    def design(self, theta: Array) -> Sparse:
        pattern = self.design_pattern
        return sp.csr_array((self.design_values(theta), pattern.indices, pattern.indptr), pattern.shape)

    def design_values(self, theta: Array) -> Array:
        """The values of A on `design_pattern`."""
        return np.sum(
            [self.beta(betas, theta) * part.data for betas, part in zip(self._products, self._parts, strict=True)],
            axis=0,
        )

    def predictors(self, thetas: Array, fields: Array, rows: Array) -> Array:
        """Some rows of A x + offset, for each row of `thetas` and `fields`."""
        total = np.tile(self.offset[rows], (len(fields), 1))
        for betas, part in zip(self._products, self._parts, strict=True):
            own = part[rows]
            used = np.unique(own.indices)
            total += self.beta(betas, thetas)[:, None] * (own[:, used] @ fields[:, used].T).T
        return total

    def factors(self, term: Term, thetas: Array) -> Array | None:
        """What multiplies the field's reported values to make the term's, for each row of `thetas`."""
        own = self.components[term.field].report_factors(thetas[:, self.slots[term.field]])
        if not term.betas:
            return own
        return self.beta(term.betas, thetas)[:, None] * (1.0 if own is None else own)

    def design_derivative(self, theta: Array, slot: int) -> Array:
        return self.design_values(_nudged(theta, slot)).imag / _COMPLEX_STEP

    def coefficients(self, theta: Array) -> Array:
        """Those of `precision`."""
        return np.concatenate([c.coefficients(theta[self.slots[name]]) for name, c in self.components.items()])

    def log_normaliser(self, theta: Array) -> float:
        """Of the field's prior. A flat direction has density 1."""
        parts = (c.log_determinant(theta[self.slots[name]]) - c.rank * LOG_2PI for name, c in self.components.items())
        return float(sum(parts)) / 2

    def component_derivatives(self, theta: Array, slot: int) -> tuple[Array, float]:
        """The derivatives of `coefficients` and of `log_normaliser` in a hyperparameter of a component."""
        name = self.hyper_owners[slot]
        own, slopes = _nudged(theta, slot)[self.slots[name]], np.zeros(self.precision.count)
        slopes[self.pieces[name]] = self.components[name].coefficients(own).imag / _COMPLEX_STEP
        return slopes, np.imag(self.components[name].log_determinant(own)) / _COMPLEX_STEP / 2

    def log_prior(self, theta: Array) -> float:
        return sum(owner.log_prior(theta[self.slots[name]]) for name, owner in self.owners.items() if owner.hypers)

    def log_prior_derivative(self, theta: Array, slot: int) -> float:
        name = self.hyper_owners[slot]
        if type(self.owners[name]).log_prior is Parametrised.log_prior:  # each hyperparameter has a prior of its own
            prior, value = self.hypers[slot].prior, float(theta[slot])
            return float(prior(value + _PRIOR_STEP) - prior(value - _PRIOR_STEP)) / (2 * _PRIOR_STEP)
        step = _PRIOR_STEP * (np.arange(len(theta)) == slot)[self.slots[name]]
        own, log_prior = theta[self.slots[name]], self.owners[name].log_prior
        return (log_prior(own + step) - log_prior(own - step)) / (2 * _PRIOR_STEP)

    @cached_property
    def constraints(self) -> Constraints:
        each = [c.constraints or Constraints(sp.csr_array((0, c.size)), np.empty(0)) for c in self.components.values()]
        return Constraints(block_diagonal([own.matrix for own in each]), np.concatenate([own.target for own in each]))

    @cached_property
    def observed(self) -> Array:
        """The rows of A that some likelihood observes."""
        return self.widened(np.flatnonzero(np.bincount(np.concatenate([response.rows for response in self.responses]))))

    def widened(self, rows: Array) -> Array:
        """The rows of A that hold all the predictors of these rows of the data."""
        return (self.rows * np.arange(self.width)[:, None] + rows).ravel()

    def replaced(self, **changes: Any) -> Model:
        """A model like this one, laid out anew, but for some of the constructor's arguments."""
        names = "owners", "terms", "responses", "row_labels", "row_response"
        kept: dict[str, Any] = {name: getattr(self, name) for name in names}
        kept["offset"] = self.offset[: self._given_rows]
        return Model(**(kept | changes))

    @property
    def real_responses(self) -> list[Response]:
        """All but the faked zeros, of fixed precision, by which an augmented model states an equation."""

        def is_faked(response: Response) -> bool:
            likelihood = response.likelihood
            return likelihood.is_quadratic and likelihood.hypers[0].fixed and not response.data.y.any()

        return [response for response in self.responses if not is_faked(response)] or list(self.responses)

    def reported(self, field: str) -> Array | slice:
        """Where a field's reported values stand among all the quantities of a fit: x, and then the rows of A."""
        return self._reported.get(field, self.nodes[field])

    @property
    def predictor(self) -> slice:
        """Where the linear predictor stands among them."""
        return slice(self.size, self.size + self.width * self.rows)

    def describe(self, direction: Array) -> list[str]:
        """The terms and coefficients that take part in a direction of the field."""
        design = self.design(self._initial)
        reach = np.sqrt(np.bincount(design.indices, design.data**2, self.size))
        share = np.abs(direction) * np.where(reach > 0, reach, 1.0)
        involved = share > 1e-3 * share.max()
        names = [f"f({name})" for name in self.components if name != FIXED and involved[self.nodes[name]].any()]
        if FIXED in self.components:
            names += list(self.components[FIXED].nodes.labels[involved[self.nodes[FIXED]]])
        return names


def _slices(sizes: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values()), dtype=np.int64)
    return {name: slice(int(end) - size, int(end)) for (name, size), end in zip(sizes.items(), ends, strict=True)}


def _nudged(theta: Array, slot: int) -> Array:
    nudged = theta.astype(complex)
    nudged[slot] += 1j * _COMPLEX_STEP
    return nudged
