"""A run that is under way, as a file from which it goes on to the same draws."""

from __future__ import annotations

import hashlib
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from gmrfkit.errors import ModelError, warn
from gmrfkit.files import archive
from gmrfkit.model.model import Model
from gmrfkit.model.plugins import plugins
from gmrfkit.sampling.chains import Run, Schedule


def _fingerprint(model: Model) -> str:
    theta, digest = model.expand(np.linspace(0.3, 0.4, len(model.free))), hashlib.sha256()
    design, constraints = model.design(theta), model.constraints
    parts: list[Any] = [model.offset, theta, constraints.target, model.precision.shift, model.log_normaliser(theta)]
    for matrix in (design, constraints.matrix, model.precision.matrix(model.coefficients(theta))):
        parts += [matrix.indptr, matrix.indices, matrix.data]
    for one in model.responses:
        parts += [one.name, one.likelihood.link.name, one.rows, one.data.y, one.data.size, one.weighted(1.0)]
        parts += [] if one.data.extra is None else [one.data.extra]
        parts += [one.likelihood.variant] * bool(one.likelihood.variant)
    for name, hyper in zip(model.hyper_names, model.hypers, strict=True):
        parts += [name, hyper.prior.name, hyper.prior.param, hyper.initial]
        parts += [hyper.prior(hyper.initial)] if hyper.prior.name.startswith("function") else []
    for plugin in plugins(model).values():
        parts += plugin.definition()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else np.asarray(part, dtype=float).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """`settings` are the arguments, other than the model and the number of draws, that the draws depend on."""

    def __init__(self, path: str | os.PathLike[str], seconds: float, model: Model, settings: dict[str, Any]) -> None:
        self._path, self._seconds, self._written = path, seconds, time.monotonic()
        self._settings = {"model or data": _fingerprint(model), **settings}
        self._is_begun, self._is_failing, self._saved = False, False, -1  # the last: the sweeps that the file holds

    def read(self, schedule: Schedule) -> Run | None:
        """The run so far, if the file exists."""
        if not Path(self._path).expanduser().exists():
            return None
        (version, content), name = archive.read(self._path), repr(os.fspath(self._path))
        if "checkpoint" not in content:
            raise ModelError(f"{name} is a saved fit, not a checkpoint. Give another path.")
        if version < archive.VERSION:
            raise ModelError(
                f"the checkpoint {name} was written by an earlier gmrfkit, whose samplers would give other draws. "
                "Finish the run with that version; or start anew, with another path or after removing the file."
            )
        for key, value in self._settings.items():
            if content["checkpoint"].get(key) != value:
                raise ModelError(
                    f"the checkpoint {name} is of a run with another {key}. Give another path, or remove it."
                )
        if max(state["sweep"] for state in content["states"]) > schedule.sweeps:
            raise ModelError(f"the checkpoint {name} has gone beyond {schedule.draws} draws. Raise draws=.")
        run = Run(schedule, content["states"])
        for chain, (state, draws) in enumerate(zip(content["states"], content["draws"], strict=True)):
            run.record(chain, state, draws)
        return run

    def write(self, run: Run, when_due: bool = False) -> None:
        """A run writes as it begins, then `when_due`, and as it ends. Only the first of those can raise an error."""
        if when_due and time.monotonic() < self._written + self._seconds:
            return
        draws = [
            {name: all[chain, :count] for name, all in run.draws.items()} for chain, count in enumerate(run.counts)
        ]
        content = {"checkpoint": self._settings, "states": run.states, "draws": draws}
        is_first, is_last, self._is_begun = not self._is_begun, self._is_begun and not when_due, True
        if is_first and os.path.exists(os.path.expanduser(self._path)):  # the run was read from it
            self._saved = run.swept
        try:
            # The chains stand still meanwhile, so a lock that has outlasted one wait gets no other until the end.
            archive.write(self._path, content, patience=2.0 if is_last else 0.0 if self._is_failing else 0.5)
            self._is_failing, self._saved = False, run.swept
        except (ModelError, KeyboardInterrupt) as error:
            is_interrupt = isinstance(error, KeyboardInterrupt)
            if not is_last and (is_interrupt or (is_first and not isinstance(error, archive.LockedFileError))):
                raise
            self._is_failing = True
            if is_last and self._saved != run.swept:
                warn(
                    f"the checkpoint is out of date, with {max(self._saved, 0):,} of the run's {run.swept:,} sweeps: "
                    f"{'writing it was interrupted.' if is_interrupt else error} The fit has all the draws; keep "
                    "them with fit.save()."
                )
        self._written = time.monotonic()
