"""What every result of a fit is computed from."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.formula.recipe import Recipe
from gmrfkit.laplace.engine import Approximation
from gmrfkit.model.identification import identify
from gmrfkit.model.model import Response, Term
from gmrfkit.model.system import System
from gmrfkit.posterior.approximate.means import Outcomes
from gmrfkit.posterior.approximate.mixtures import Mixtures
from gmrfkit.posterior.approximate.multiples import Multiples
from gmrfkit.posterior.marginal import Marginal


class Posterior:
    """A model and its approximation, with the marginals of its terms."""

    def __init__(self, recipe: Recipe, approximation: Approximation, threads: int) -> None:
        self.recipe, self.model, self.approximation, self.threads = recipe, recipe.model, approximation, threads
        self.terms = {term.name: term for term in self.model.terms}

    def __reduce__(self) -> tuple[Any, ...]:
        return Posterior, (self.recipe, self.approximation, self.threads)

    @cached_property
    def system(self) -> System:
        """Always with the built-in back end, so that a seed gives the same draws wherever a fit is opened."""
        return System(self.model, identify(self.model, quiet=True), "builtin", self.threads)

    @cached_property
    def mixtures(self) -> Mixtures:
        return Mixtures.of(self.approximation)

    @property
    def predictors(self) -> Mixtures:
        return self.mixtures[self.model.predictor]

    @cached_property
    def hyper_marginals(self) -> dict[str, Marginal]:
        model, densities = self.model, sorted(self.approximation.hyper_densities.items())
        return {
            model.hyper_names[slot]: Marginal._tabulate(*density).transform(model.hypers[slot].scale)
            for slot, density in densities
        }

    def factors(self, term: Term) -> Array | None:
        return self.model.factors(term, self.approximation.thetas)

    def mixtures_of(self, term: Term) -> Mixtures | Multiples:
        model = self.model
        if (known := model.components[term.field].multiples) is not None and term.betas == (term.field,):
            beta = self.hyper_marginals.get(model.hyper_names[model.slots[term.field].start])
            if beta is not None:
                return Multiples(beta, known)
        mixtures, factors = self.mixtures[self.model.reported(term.field)], self.factors(term)
        return mixtures if factors is None else mixtures.times(factors)

    def sizes(self, response: Response) -> Array:
        """The `E`, `Ntrials` or `scale` of every row."""
        return self.recipe.sizes.get(response.likelihood.size_argument or "", np.ones(self.model.rows))

    def outcomes(self, rows: Array) -> Iterator[tuple[Array, Outcomes]]:
        """These rows, likelihood by likelihood."""
        model = self.model
        for number, response in enumerate(model.responses):
            if len(own := rows[model.row_response[rows] == number]):
                predictors = self.predictors if len(own) == model.rows else self.predictors[own]
                thetas = self.approximation.thetas[:, model.slots[response.name]]
                yield own, Outcomes(response.likelihood, predictors, self.sizes(response)[own], thetas)
