"""What a call asks of its results beyond the usual tables. It changes no number."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_numbers


@dataclass(frozen=True)
class Outputs:
    """The fields are saved with a fit.

    Attributes
    ----------
    columns
        For "all" tables, and for "fixed" and "predictor", the options `quantiles` and `cdf`.
    lincomb
        Combinations, as `Fit.linear_combinations` takes them.
    idle
        The arguments and keys that were given, and steer only R-INLA's own program.
    """

    columns: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    lincomb: dict[Any, dict[str, Any]] = field(default_factory=dict)
    idle: tuple[str, ...] = ()

    def of_table(self, own: Mapping[str, list[float]]) -> tuple[list[float], list[float]]:
        """The probabilities and the thresholds for a table with these options of its `own`."""
        chosen = {**self.columns.get("all", {}), **own}
        return chosen.get("quantiles", []), chosen.get("cdf", [])


def further_columns(options: Mapping[str, Any]) -> dict[str, list[float]]:
    """`quantiles` and `cdf`, if they are among the `options`."""
    given = [key for key in ("quantiles", "cdf") if options.get(key) is not None]
    found = {key: list(dict.fromkeys(as_numbers(options[key], key).tolist())) for key in given}
    if not all(0 < p < 1 for p in found.get("quantiles", ())):
        raise ModelError(f"quantiles must be probabilities between 0 and 1, not {found['quantiles']}.")
    if not all(abs(value) < float("inf") for value in found.get("cdf", ())):
        raise ModelError(f"cdf must be finite numbers, not {found['cdf']}.")
    return found
