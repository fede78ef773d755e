"""A context manager whose cleaning up an interrupt cannot skip.

With `contextlib.contextmanager`, an interrupt just after the generator yields, or just before it resumes, leaves it
suspended for as long as the traceback lives. In a notebook that can be hours, with a lock held all along.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from types import GeneratorType
from typing import Any, Generic, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class _Scope(Generic[Value]):
    """Closes the generator when the `with` statement lets go of `__exit__`, which it does however it ends."""

    def __init__(self, manager: Any) -> None:
        self._manager = manager
        self._watch: weakref.ref | None = None

    def __enter__(self) -> Value:
        return self._manager.__enter__()

    @property
    def __exit__(self) -> Callable[..., None]:
        leave = partial(self._leave)  # Unlike `self`, this is in no frame that a traceback could keep.
        # This calls `close` without a Python function, on entering which a second interrupt could prevent it.
        self._watch = weakref.ref(leave, partial(next, map(GeneratorType.close, [self._manager.gen])))
        return leave

    def _leave(self, *error: Any) -> None:
        self._manager.__exit__(*error)
        self._watch = None


def scoped(function: Callable[Arguments, Iterator[Value]]) -> Callable[Arguments, _Scope[Value]]:
    """Like `contextmanager`, for a generator that suppresses no exception, and only for `with` statements."""
    manager = contextmanager(function)

    @wraps(function)
    def scope(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> _Scope[Value]:
        return _Scope(manager(*arguments, **keywords))

    return scope
