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
        self._found: dict[str, tuple[Any, int]] = {}

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            for library in _libraries("sksparse.cholmod" in sys.modules):  # it brings a BLAS of its own
                self._found.setdefault(library.filepath, (library, library.get_num_threads()))
                _set_threads(library, 1)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                while not self._users and self._found:
                    _set_threads(*self._found.popitem()[1])


def _set_threads(library: Any, count: int) -> None:
    """threadpoolctl 3.8 heeds only the first thread that asks, but fits begin and end in any."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@cache
def _libraries(_with_cholmod: bool) -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


single_threaded_blas = _BlasLimit()
