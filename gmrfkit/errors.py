"""What gmrfkit raises and warns with, and the wording that its messages share."""

from __future__ import annotations

import difflib
import itertools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class ModelError(ValueError):
    """A fault in the model or the data. The message names the term or column, and the remedy."""


class ConvergenceWarning(UserWarning):
    """A result that may not be trustworthy. The message says why, and what to change."""


_given: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str) -> None:
    """Give a `ConvergenceWarning` that points at the user's line rather than at ours."""
    if (given := _given.get()) is not None:
        given.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("gmrfkit.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def announced(messages: Iterable[str]) -> tuple[str, ...]:
    """The distinct `messages`, each of which has been given as a warning."""
    distinct = tuple(dict.fromkeys(messages))
    for message in distinct:
        warn(message)
    return distinct


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` instead of giving them."""
    given: list[str] = []
    token = _given.set(given)
    try:
        yield given
    finally:
        _given.reset(token)


def unknown(kind: str, name: object, known: Iterable[object]) -> ModelError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = sorted({str(candidate) for candidate in known})
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.55)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    choices = f" The choices are: {some(names, 40, quoted=False)}." if names else ""
    return ModelError(f"unknown {kind} {name!r}.{hint}{choices}")


def some(values: Iterable[Any], most: int = 8, quoted: bool = True) -> str:
    """The first few of `values`, as text for a message."""
    listed = list(values)
    shown = [_show(value, quoted) for value in listed[:most]]
    return ", ".join(shown) + (f" and {len(listed) - most} more" if len(listed) > most else "")


def _show(value: Any, quoted: bool) -> str:
    if isinstance(value, str):
        return repr(str(value)) if quoted else value
    return f"{value:.10g}" if isinstance(value, float) else str(value)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put `subject` in front of any `ModelError` raised inside, so that every message names its term."""
    try:
        yield
    except ModelError as error:
        error.args = (f"{subject}: {error}",)
        raise


def rows_named(labels: Any, chosen: Any) -> str:
    """The rows of an index that a mask chooses, as text for a message."""
    return f"row{'s' * bool(chosen.sum() > 1)} {some(labels[chosen], 4)}"


class EntryError(ModelError):
    """About some `entries` of a column, from code that does not know their rows. `naming_rows` adds those."""

    entries: Sequence[Any] = ()

    @classmethod
    def of(cls, entries: Iterable[Any], message: str) -> EntryError:
        error = cls(message)
        error.entries = list(itertools.islice(entries, 1))
        return error


@contextmanager
def naming_rows(labels: Any, columns: Callable[[], Mapping[str, Any]]) -> Iterator[None]:
    """Say where among the `columns`, whose rows have these `labels`, the entry of an `EntryError` stands."""
    try:
        yield
    except EntryError as error:
        for entry in error.entries:
            for name, column in columns().items():
                found = [row for row, one in zip(labels, column, strict=False) if str(one) == str(entry)]
                if found and len(column) == len(labels):
                    where = f"row{'s' * (len(found) > 1)} {some(found, 4)}"
                    error.args, error.entries = (f"{error} {name} is {some([entry])} in {where}.",), ()
                    raise
        raise
