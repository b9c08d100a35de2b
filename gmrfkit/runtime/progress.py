"""Progress of a long computation, on standard error."""

from __future__ import annotations

import math
import sys
import threading
import time

from gmrfkit.runtime.threads import heed_interrupt


class Progress:
    """One line that is rewritten in a terminal or a notebook, and an occasional line in a log.

    `mode` is True, False, or "auto", which stays quiet for the first seconds.
    """

    def __init__(self, mode: bool | str = False) -> None:
        self._started, self._lock = time.monotonic(), threading.Lock()
        self._live = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
        self._interval = 0.2 if self._live else 10.0
        self._due = {True: 0.0, False: float("inf"), "auto": 2.0 if self._live else 5.0}[mode]
        self._stage, self._done, self._total, self._ahead, self._width = "", 0, 0, 0, 0
        self._began = self._started

    def stage(self, name: str, total: int = 0, ahead: int = 0) -> None:
        """It has `total` steps, if that is known. If not, `ahead` may guess at the steps until the whole is done."""
        self._stage, self._done, self._total, self._ahead, self._began = name, -1, total, ahead, time.monotonic()
        self.step()

    def step(self, count: int = 1) -> None:
        heed_interrupt()
        with self._lock:
            self._done, now = self._done + count, time.monotonic()
            if (elapsed := now - self._started) >= self._due:
                self._due = elapsed + self._interval
                done = f" {self._done} of {self._total}" if self._total else f", step {self._done}" * (self._done > 0)
                line = f"gmrfkit: {self._stage}{done} ({elapsed:.0f} s{self._left(now - self._began)})"
                self._write(f"\r{line:<{self._width}}" if self._live else f"{line}\n")
                self._width = len(line)

    def _left(self, spent: float) -> str:
        """At the pace of this stage so far. Steps that run side by side end together, so one alone tells little."""
        if not 1 < self._done < (steps := self._total or self._ahead):
            return ""
        seconds = spent * (steps - self._done) / self._done
        return f", about {math.ceil(seconds)} s left" if seconds < 120 else f", about {seconds / 60:.0f} min left"

    def close(self) -> None:
        if self._live and self._width:
            self._write(f"\r{'':<{self._width}}\r")

    @staticmethod
    def _write(text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)
