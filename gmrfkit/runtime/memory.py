"""Refusing, before it is tried, what cannot fit in memory."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from gmrfkit.errors import ModelError

_ALWAYS_FITS = 2e8  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> float:
    """The least of the machine's memory, a container's limit and the process's own, as far as they can be found."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))  # 0 if it fails
        limits.append(1024 * kilobytes.value)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


@contextlib.contextmanager
def within_limits() -> Iterator[None]:
    """For what no check has foreseen."""
    try:
        yield
    except RecursionError:
        raise ModelError("the formula nests too deeply, or has too long a chain of operators in one term.") from None
    except MemoryError:
        raise ModelError(
            "this is past the limit of this machine's memory. Check n=, nrep= and the like, or take fewer rows."
        ) from None


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise ModelError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory, and there are {limit / 1e9:.1f}. {remedy}."
        )
