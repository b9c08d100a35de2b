"""The wait for kernels that are not in the cache: it is shared with a second process, and announced if it is long."""

from __future__ import annotations

import atexit
import contextlib
import gc
import os
import subprocess
import sys
import time
from typing import Any

from numba.core import caching, event

from gmrfkit.runtime.threads import available_cores

_FIRST = "_eliminate"  # the first kernel of every fit: if that is missing, all are
_HELPER = "gmrfkit.api.precompilation"
_NOTICEABLE = 4.0  # seconds


class Compilation(event.Listener):
    """Numba raises its event only when a function is missing from the cache, and for one thread at a time."""

    def __init__(self) -> None:
        self._depth, self._began, self._spent = 0, 0.0, 0.0
        self._is_said = self._is_shared = self._was_collecting = False

    def on_start(self, started: Any) -> None:
        if not _is_ours(started):
            return
        dispatcher, self._depth = started.data["dispatcher"], self._depth + 1
        if self._depth > 1:
            return
        # Numba makes many small objects, and collecting them meanwhile takes a fifth of its time.
        self._began, self._was_collecting = time.monotonic(), gc.isenabled()
        gc.disable()
        is_cold = dispatcher.py_func.__name__ == _FIRST
        if not self._is_said and (is_cold or self._spent > _NOTICEABLE):
            self._is_said, which = (
                True,
                "its kernels for this machine" if is_cold else "the kernels for this kind of model",
            )
            print(f"gmrfkit: compiling {which} (once, some seconds) ...", file=sys.stderr, flush=True)
        if is_cold and not self._is_shared and not isinstance(dispatcher._cache, caching.NullCache):
            self._is_shared = True
            _start_helper()

    def on_end(self, ended: Any) -> None:
        if not _is_ours(ended):
            return
        self._depth -= 1
        if not self._depth:
            self._spent += time.monotonic() - self._began
            if self._was_collecting:
                gc.enable()


def _is_ours(happened: Any) -> bool:
    return str(happened.data["dispatcher"].py_func.__module__).startswith("gmrfkit.")


def _start_helper() -> None:
    """It fills the cache with the kernels that a fit needs last. Without it, this process compiles those too."""
    if available_cores() < 2 or not sys.executable or getattr(sys, "frozen", False):
        return
    environment, quiet = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}, subprocess.DEVNULL
    with contextlib.suppress(OSError):
        helper = subprocess.Popen(
            [sys.executable, "-P", "-m", _HELPER], env=environment, stdin=quiet, stdout=quiet, stderr=quiet
        )
        atexit.register(_end, helper)


def _end(helper: subprocess.Popen[bytes]) -> None:
    helper.kill()
    helper.wait()
