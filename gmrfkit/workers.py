"""Spreading independent work over threads, with results that do not depend on their number."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spread(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """`work` on each item, in the items' order. Work that is itself spread does not spread further."""
    items = list(items)
    if threads == 1 or len(items) < 2 or threading.current_thread().name.startswith("gmrfkit"):
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(min(threads, len(items)), thread_name_prefix="gmrfkit")
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits only for the work under way


class _BlasLimit:
    """Holds BLAS to one thread while any fit runs: its threads would fight ours and reorder sums."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limits: dict[bool, Any] = {}

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            with_cholmod = "sksparse.cholmod" in sys.modules  # it brings a BLAS of its own
            if with_cholmod not in self._limits:
                self._limits[with_cholmod] = _controller(with_cholmod).limit(limits=1, user_api="blas")
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                while not self._users and self._limits:
                    self._limits.popitem()[1].restore_original_limits()


@cache
def _controller(_with_cholmod: bool) -> ThreadpoolController:
    return ThreadpoolController()


single_threaded_blas = _BlasLimit()
