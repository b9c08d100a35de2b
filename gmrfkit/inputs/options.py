"""Reading the options that users give, in R's spelling or Python's."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, unknown


def spelled(name: object) -> str:
    """The one spelling of an option's name: `.` and `_` are the same."""
    return str(name).replace("_", ".")


def squashed(name: object) -> str:
    """As R-INLA compares the names of models, priors and hyperparameters: without case, dots, underscores or spaces."""
    return re.sub(r"[._\s]", "", str(name)).lower()


def as_options(value: Any, what: str, known: Collection[str] | None = None) -> dict[str, Any]:
    """A mapping with its keys in the one spelling, all of them among `known`. None stands for no options."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return {}
    if not isinstance(value, Mapping):
        raise ModelError(f"{what} must be a dict or a list(name=value, ...), not {_brief(value)}.")
    options: dict[str, Any] = {}
    for key, entry in value.items():
        if spelled(key) in options:
            raise ModelError(f"{what} gives {spelled(key)!r} twice. Keep one.")
        if known is not None and spelled(key) not in known:
            raise unknown(f"option of {what}", key, known)
        options[spelled(key)] = entry
    return {key: entry for key, entry in options.items() if entry is not None}


def as_flag(value: Any, what: str) -> bool:
    if isinstance(value, bool | np.bool_ | numbers.Real) and value in (0, 1):
        return bool(value)
    raise ModelError(f"{what} must be TRUE or FALSE, not {_brief(value)}.")


def as_number(value: Any, what: str, least: float = -math.inf) -> float:
    if isinstance(value, np.ndarray | list | tuple) and np.size(value) == 1:
        value = np.ravel(value)[0]
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ModelError(f"{what} must be one finite number, not {_brief(value)}.")
    if value < least:
        raise ModelError(f"{what} must be at least {least:g}, not {float(value):g}.")
    return float(value)


def as_integer(value: Any, what: str, least: int = 0) -> int:
    number = as_number(value, what, least)
    if not number.is_integer():
        raise ModelError(f"{what} must be a whole number, not {number:g}.")
    return int(number)


def as_numbers(value: Any, what: str) -> Array:
    """A flat array of floats, in which NA is NaN."""
    try:
        return np.asarray(value, dtype=float).ravel()
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be numbers, not {_brief(value)}.") from None


def as_choice(value: Any, what: str, choices: Collection[str]) -> str:
    """The one of `choices` that `value` names, in any of its spellings."""
    if isinstance(value, str) and value in choices:
        return value
    for choice in choices:
        if isinstance(value, str) and squashed(value) == squashed(choice):
            return choice
    raise unknown(what, value, choices)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 and "\n" not in text else f"a {type(value).__name__}"
