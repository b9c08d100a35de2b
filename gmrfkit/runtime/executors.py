"""Work on other processes or machines, with one large object that is sent to each of them once."""

from __future__ import annotations

import contextlib
import hashlib
import secrets
import signal
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from gmrfkit.errors import ModelError, held_warnings
from gmrfkit.runtime.threads import single_threaded_blas

_MOST_HELD = 2  # objects that a worker keeps after their fits have ended
_held: OrderedDict[str, Any] = OrderedDict()
_at_home: dict[str, Any] = {}
_lock = threading.Lock()


class _Deposit(NamedTuple):
    """A parcel as a file, from which each worker on this machine fetches it once. A pool cannot address its workers."""

    path: str
    digest: bytes

    def fetch(self) -> bytes | None:
        with contextlib.suppress(OSError):
            if hashlib.sha256(parcel := Path(self.path).read_bytes()).digest() == self.digest:
                return parcel
        return None


def _call(
    key: str, parcel: bytes | _Deposit | None, function: Callable[..., Any], arguments: Sequence[Any]
) -> tuple[bool, Any]:
    """Runs on a worker. The first of the two results is false if the object has yet to be sent there."""
    with single_threaded_blas():
        with _lock, held_warnings():
            if key not in _at_home and key not in _held:
                if (parcel := parcel.fetch() if isinstance(parcel, _Deposit) else parcel) is None:
                    return False, None
                _held[key] = cloudpickle.loads(parcel)
                while len(_held) > _MOST_HELD:
                    _held.popitem(last=False)
            shared = _at_home[key] if key in _at_home else _held[key]
        with single_threaded_blas():  # again, for a BLAS that came with the object
            return True, function(shared, *arguments)


def _unchanged(parcel: bytes) -> bytes:
    return parcel


def check_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ModelError(
            f"executor must be a concurrent.futures executor or a Dask client, not a {type(executor).__name__}."
        )


def own_pool(workers: int) -> Any:
    """Processes that stay for the next run, need no guard in the user's script, and leave Ctrl-C to their parent."""
    import loky

    return loky.get_reusable_executor(workers, timeout=30, initializer=_ignore_interrupts)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class Remote:
    """Calls ``function(shared, *arguments)`` on an executor. Whatever a broken executor loses is done here instead."""

    def __init__(self, executor: Any, shared: Any) -> None:
        self._key, self._shared, self._client = secrets.token_hex(8), shared, None
        self._pending: dict[Future[Any], tuple[Any, Callable[..., Any], Sequence[Any], int]] = {}
        self._executor, self._files = executor, contextlib.ExitStack()
        if hasattr(executor, "get_executor"):  # Dask moves a result to each worker once, and remakes one that is lost
            self._client, self._executor = executor, executor.get_executor(pure=False)
        _at_home[self._key] = shared

    @cached_property
    def _parcel(self) -> Any:
        try:
            parcel = cloudpickle.dumps(self._shared)
        except Exception as error:
            raise BrokenExecutor from error
        return parcel if self._client is None else self._client.submit(_unchanged, parcel, pure=False)

    @cached_property
    def _deposit(self) -> _Deposit | None:
        parcel = self._parcel
        try:
            path = Path(self._files.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))) / self._key
            path.write_bytes(parcel)
        except OSError:
            return None
        return _Deposit(str(path), hashlib.sha256(parcel).digest())

    def submit(self, ticket: Any, function: Callable[..., Any], *arguments: Any, misses: int = 0) -> None:
        """A call goes bare, as a thread needs no more; after a miss with the deposit, and then with the parcel."""
        try:
            parcel = self._parcel if misses > 1 or self._client is not None else self._deposit if misses else None
            future = self._executor.submit(_call, self._key, parcel, function, arguments)
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        self._pending[future] = ticket, function, arguments, misses

    def results(self) -> Iterator[tuple[Any, Any]]:
        """Each ticket with its result, as they come, including those that are submitted meanwhile."""
        while self._pending:
            done = wait(self._pending, 0.5, FIRST_COMPLETED).done
            for future in [future for future in self._pending if future in done]:
                ticket, function, arguments, misses = self._pending.pop(future)
                try:
                    is_done, result = future.result()
                except Exception as error:
                    if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
                        raise
                    is_done, result = True, function(self._shared, *arguments)
                if is_done:
                    yield ticket, result
                else:
                    self.submit(ticket, function, *arguments, misses=misses + 1)

    def map(self, function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> list[Any]:
        """The results in the order of the `calls`, each of which is a tuple of arguments."""
        for number, arguments in enumerate(calls):
            self.submit(number, function, *arguments)
        found = dict(self.results())
        return [found[number] for number in range(len(calls))]

    def close(self) -> None:
        for future in self._pending:
            future.cancel()
        _at_home.pop(self._key, None)
        self._files.close()
