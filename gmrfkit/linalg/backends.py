"""The choice between the two back ends."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.linalg import cholmod
from gmrfkit.linalg.factor import Factor, SupernodalFactor
from gmrfkit.linalg.schedule import Schedule
from gmrfkit.linalg.symbolic import Symbolic

BACKENDS = ("auto", "cholmod", "builtin")
_CHOLMOD_FROM = 1500  # flops for each entry of the factor


def choose_backend(backend: str, symbolic: Symbolic, threads: int = 1) -> tuple[str, Callable[[Array], Factor]]:
    """The name of the back end to use, and its function from a vector of values to a factor.

    CHOLMOD holds the GIL, and its factor has to be copied out for the selected inverse. So "auto" takes it only
    on one thread, and where the factor is dense enough to repay the copy (docs/performance.md has the figures).
    """
    if backend == "auto":
        repays = threads == 1 and symbolic.flops > _CHOLMOD_FROM * symbolic.entries
        backend = "cholmod" if repays and cholmod.library() is not None else "builtin"
    schedule = Schedule.of(symbolic, threads)
    if backend == "builtin":
        return backend, partial(SupernodalFactor.compute, symbolic, schedule=schedule)
    if cholmod.library() is None:
        raise ModelError(
            'backend="cholmod" needs SuiteSparse and scikit-sparse, which is not installed. '
            'Run `make setup` in a clone of gmrfkit, or use backend="builtin".'
        )
    return backend, cholmod.Cholmod(symbolic, schedule)
