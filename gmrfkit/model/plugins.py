"""The contract of a component or likelihood that is not Gaussian given theta: its blocks, and its own results."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Protocol

import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.model.blocks import Block, Evidence, Random
from gmrfkit.model.model import Model, Response, Term
from gmrfkit.model.system import System
from gmrfkit.priors.hyperparameters import Parametrised

Panels = dict[str, Callable[[Any], None]]  # by name, the functions that each draw on one axes


class Sampled(Protocol):
    """The draws of a finished run, as a plug-in's results see them. Values have a row for each draw."""

    model: Model
    draws: Mapping[str, Array]
    columns: tuple[str, ...]

    @property
    def each(self) -> list[dict[str, Array]]: ...

    def __len__(self) -> int: ...

    def thinned(self) -> Sampled: ...

    def term(self, term: Term, places: Any = ...) -> Array: ...

    def predictors(self, rows: Array) -> Array: ...

    def own_thetas(self, response: Response) -> Array: ...

    def chunks(self, count: int) -> list[Array]: ...

    def summarise(self, values: Array, labels: pd.Index) -> pd.DataFrame: ...


class Results:
    """What a plug-in adds to a sampled fit. The fit hands a call such as `classes()` to the results that have it.

    Attributes
    ----------
    overview
        The names of those of its `panels` that `fit.plot()` shows.
    """

    overview: Sequence[str] = ()

    def __init__(self, name: str, sampled: Sampled) -> None:
        self.name, self.sampled = name, sampled

    def parameters(self) -> dict[str, Array]:
        """The draws of further unknowns, by name: those that are neither hyperparameters nor nodes of a term."""
        return {}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that the command line writes, by the name of the file."""
        return {}

    def panels(self, part: str | None) -> Panels:
        return {}


class Plugin(Parametrised):
    """A component or likelihood that brings its own blocks. Only `gk.mcmc` takes it.

    Attributes
    ----------
    width
        How many predictors it makes or needs in each row of the data; None if any number will do.
    term_defaults, intercept_precision
        For a likelihood under which flat priors would leave the posterior improper: options of `f()` by model,
        and the precision that an intercept has instead of 0.
    identifies_predictor
        False if only priors fix the predictor's scale, so that convergence is judged on the fitted values.
    without_mlik
        Why the marginal likelihood cannot be estimated with it, if so.
    memory
        Plain values that `prepare` took from the data or from defaults. It is empty for a new fit, and is handed back
        before `prepare` for a prediction, an update or a saved fit. The settings of `hypers` are kept without it.
    """

    width: int | None = 1
    term_defaults: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    intercept_precision = 0.0
    identifies_predictor = True
    without_mlik = ""
    memory: dict[str, Any]
    _settings: Sequence[Mapping[str, Any]] = ()

    def configure(self, options: Mapping[str, Any]) -> None:
        """The defaults are not known before `prepare`, so the user's settings wait for `apply_settings`."""
        self._settings = [*self._settings, options]

    def apply_settings(self) -> None:
        for options in self._settings:
            super().configure(options)

    def prepare(self, model: Model, name: str, rows: int) -> None:
        """Set `hypers`, with defaults that may follow the first `rows` rows of the data."""
        self.apply_settings()

    def start(self, variance: float) -> list[float]:
        """`prepare` has already put the initial values on the data's scale."""
        return [hyper.initial for hyper in self.hypers]

    def definition(self) -> list[Array | str]:
        """What the draws depend on beside its hyperparameters, so that a checkpoint of another run can be told."""
        return []

    def evidence(self, model: Model, response: Response) -> Evidence:
        """For a likelihood."""
        return Evidence(model, response)

    def blocks(self, model: Model, name: str, evidence: Sequence[Evidence]) -> Sequence[Block]:
        raise NotImplementedError

    def field_blocks(self, model: Model, name: str, system: System) -> Sequence[Block]:
        """Further moves of the Gaussian field, with which a sweep begins. The baseline samplers go without them."""
        return ()

    def results(self, name: str, sampled: Sampled) -> Results:
        return Results(name, sampled)

    def warnings(self, model: Model, name: str, draws: Mapping[str, Array]) -> Iterator[str]:
        """Warnings about a finished run."""
        return iter(())

    def signals(
        self, model: Model, name: str, draws: Sequence[Mapping[str, Array]], etas: Array, rows: Array, rng: Random
    ) -> Array:
        """For a likelihood: what its density takes in place of the predictors of some `rows`, in each draw."""
        return etas

    def continued(self, name: str, draw: Mapping[str, Array], theta: Array, x: Array, rng: Random) -> Array:
        """For a component that a prediction has made longer: its whole field, given the fit's `x` in one draw."""
        raise NotImplementedError


def plugins(model: Model) -> dict[str, Plugin]:
    return {name: owner for name, owner in model.owners.items() if isinstance(owner, Plugin)}
