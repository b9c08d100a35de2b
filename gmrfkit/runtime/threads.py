"""Spreading independent work over threads, with results that do not depend on their number."""

from __future__ import annotations

import itertools
import operator
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Team:
    """The threads that one call of `spread` may keep busy, together with the calls inside it."""

    def __init__(self, spare: int) -> None:
        self._spare, self._lock, self.is_interrupted = spare, threading.Lock(), False

    def hire(self, wanted: int) -> int:
        with self._lock:
            count = max(min(wanted, self._spare), 0)
            self._spare -= count
        return count

    def release(self, count: int) -> None:
        with self._lock:
            self._spare += count


_team: ContextVar[_Team | None] = ContextVar("team", default=None)


@cache
def _pool() -> ThreadPoolExecutor:
    """Its threads start when they are needed and then stay, since starting one takes longer than much of its work."""
    return ThreadPoolExecutor(1024, thread_name_prefix="gmrfkit")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def heed_interrupt() -> None:
    """Only the main thread hears Ctrl-C. Long work that may have been spread calls this now and then."""
    if (team := _team.get()) is not None and team.is_interrupted:
        raise KeyboardInterrupt


def spread(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """`work` on each item, in the items' order. Inside work that is itself spread, it gets only threads left idle."""
    items = list(items)
    if threads == 1 or len(items) < 2:
        return [work(item) for item in items]
    team = _team.get() or _Team(threads - 1)
    if not (helpers := team.hire(min(threads, len(items)) - 1)):
        return [work(item) for item in items]
    numbers, handling = itertools.count(), np.geterr()
    results: list[Any] = [None] * len(items)
    errors: dict[int, Exception] = {}

    def take_turns() -> None:
        _team.set(team)
        try:
            with np.errstate(**handling):
                while not (errors or team.is_interrupted) and (number := next(numbers)) < len(items):
                    try:
                        results[number] = work(items[number])
                    except Exception as error:
                        errors[number] = error
        finally:
            team.release(1)

    try:
        futures = [_pool().submit(copy_context().run, take_turns) for _ in range(helpers)]
        copy_context().run(take_turns)
        for future in futures:
            future.result()
    except BaseException:
        team.is_interrupted = True
        raise
    team.release(-1)  # this thread is at work again
    heed_interrupt()
    if errors:
        raise errors[min(errors)]
    return results


def together(tasks: Iterable[Callable[[], Any]], threads: int) -> list[Any]:
    """The results of some independent functions."""
    return spread(operator.call, tasks, threads)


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


@contextmanager
def without_openmp() -> Iterator[None]:
    """For this thread. CHOLMOD asks for four threads in each small loop, whatever the limit, which doubles its time."""
    before = [(library, library.omp_get_max_active_levels()) for library in _openmp_libraries()]
    for library, _ in before:
        library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for library, levels in before:
            library.omp_set_max_active_levels(levels)


@cache
def _openmp_libraries() -> list[Any]:
    found = (one.dynlib for one in ThreadpoolController().select(user_api="openmp").lib_controllers)
    return [library for library in found if hasattr(library, "omp_set_max_active_levels")]
