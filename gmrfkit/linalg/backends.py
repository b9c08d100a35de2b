"""The choice between the two back ends."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_choice
from gmrfkit.linalg import cholmod
from gmrfkit.linalg.builtin.schedule import Schedule
from gmrfkit.linalg.builtin.supernodal import SupernodalFactor
from gmrfkit.linalg.builtin.symbolic import Symbolic
from gmrfkit.linalg.factor import Factor

BACKENDS = ("auto", "cholmod", "builtin")
VARIABLE = "GMRFKIT_BACKEND"


def default_backend(backend: str) -> str:
    """What "auto" stands for in this process's environment, if anything."""
    if backend != "auto" or not (given := os.environ.get(VARIABLE, "").strip()):
        return backend
    return as_choice(given, f"the environment variable {VARIABLE}", BACKENDS)


def choose_backend(backend: str, symbolic: Symbolic, threads: int = 1) -> tuple[str, Callable[[Array], Factor]]:
    """The name of the back end to use, and its function from a vector of values to a factor.

    "auto" is the built-in one, which is the faster on maps and about as fast on bands (docs/performance.md).
    """
    schedule = Schedule.of(symbolic, threads)
    if backend != "cholmod":
        return "builtin", partial(SupernodalFactor.compute, schedule)
    if cholmod.library() is None:
        raise ModelError(
            f'backend="cholmod" (or {VARIABLE}=cholmod) needs SuiteSparse and scikit-sparse, which is not installed. '
            'Run `make setup` in a clone of gmrfkit, or use backend="builtin".'
        )
    return backend, cholmod.Cholmod(schedule)
