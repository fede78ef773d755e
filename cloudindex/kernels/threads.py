"""Runs kernels, which release the GIL, on threads."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
from numba import types

from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import increment, pause, peek

Item = TypeVar("Item")
Result = TypeVar("Result")

# Counters that a team shares, each on its own cache line. Kernels claim their tasks from the first.
COUNTER, JOB, LEFT = 0, 8, 16
CLOSED = -1
SPINS = 4096  # A few milliseconds. After that a waiting thread naps.
NAP = 0.0005
LONG_CALL = 1_000_000  # Points, whose tree takes about a fifth of a second.

_yield_core = types.ExternalFunction("sched_yield", types.int32())
_current = threading.local()


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="cloudindex")


# A forked child inherits the pool but none of its threads.
os.register_at_fork(after_in_child=_helpers.cache_clear)


@inline
def _idle(spin: int) -> None:
    """Wait for about a microsecond. A system call at every turn would slow a thread on the same core by a third."""
    for _ in range(32):
        pause()
    if spin % 32 == 31:
        _yield_core()


@kernel
def _await_job(board: Any, seen: int, leaving: bool) -> bool:
    """Wait until the caller is inside the kernel of a new job, and so has let go of the GIL."""
    if leaving:
        increment(board, LEFT)
    for spin in range(SPINS):
        job = peek(board, JOB)
        if job == CLOSED or (job != seen and peek(board, COUNTER) > 0):
            return True
        _idle(spin)
    return False


@kernel
def _await_helpers(board: Any, entered: int) -> bool:
    for spin in range(SPINS):
        if peek(board, LEFT) == entered:
            return True
        _idle(spin)
    return False


class _Team:
    """Helpers that stay awake between jobs. Waking a thread can take longer than a stage of a search."""

    def __init__(self, helpers: int) -> None:
        self._board = np.zeros(24, np.int64)
        self._job: tuple[Callable[..., None], tuple[Any, ...]] | None = None
        self._entered, self._errors, self._lock = 0, list[BaseException](), threading.Lock()
        with suppress(RuntimeError):  # No new threads while the interpreter shuts down.
            for _ in range(helpers):
                _helpers().submit(self._help)

    def _help(self) -> None:
        seen, job = 0, None
        while seen != CLOSED:
            if not _await_job(self._board, seen, job is not None):
                job = None
                time.sleep(NAP)
                continue
            with self._lock:
                seen, job = int(self._board[JOB]), self._job
                self._entered += job is not None
            try:
                if job:
                    job[0](self._board, *job[1])
            except BaseException as error:
                self._errors.append(error)

    def run(self, function: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        """The caller works too and waits only for helpers that joined in, so a busy pool cannot deadlock."""
        with self._lock:
            self._board[COUNTER], self._job = 0, (function, arguments)
            self._board[JOB] += 1
        try:
            function(self._board, *arguments)
        finally:
            # Even after Ctrl-C: helpers hold addresses of memory that the caller is about to free.
            with self._lock:
                self._job = None
            while self._board[LEFT] != self._entered and not _await_helpers(self._board, self._entered):
                time.sleep(NAP)
        if self._errors:
            raise self._errors.pop()

    def close(self) -> None:
        with self._lock:
            self._board[JOB], self._job = CLOSED, None


@contextmanager
def thread_team(threads: int) -> Iterator[None]:
    """Keep the same helpers for all the calls of `run_parallel` within."""
    if threads == 1 or getattr(_current, "thread_team", None):
        yield
        return
    _current.thread_team = own = _Team(threads - 1)
    try:
        yield
    finally:
        _current.thread_team = None
        own.close()


def run_parallel(threads: int, function: Callable[..., None], *arguments: Any) -> None:
    """Call the kernel function(counter, *arguments) on several threads, which take tasks by `next_task(counter)`."""
    if threads == 1:
        function(np.zeros(1, np.int64), *arguments)
    elif team := getattr(_current, "thread_team", None):
        team.run(function, arguments)
    else:
        with thread_team(threads):
            _current.thread_team.run(function, arguments)


def run_interruptibly(points: int, function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that cannot be cut into short kernels. For many points it runs aside, so that Ctrl-C is seen.

    It is then left to finish unheeded, so its arguments must own all memory that it touches.
    """
    if points < LONG_CALL or threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    outcome = Future[Result]()

    def work() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="cloudindex", daemon=True).start()
    return outcome.result()


def batched(items: Iterable[Item], size: Callable[[Item], int], most_bytes: int, most: int) -> Iterator[list[Item]]:
    """Consecutive items in lists that end once they reach either limit."""
    run, total = [], 0
    for item in items:
        run.append(item)
        total += size(item)
        if total >= most_bytes or len(run) >= most:
            yield run
            run, total = [], 0
    if run:
        yield run


def ordered_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Like `map`, on threads, reading only a few items ahead."""
    items = iter(items)
    first = list(islice(items, 2))
    if threads == 1 or len(first) < 2:
        yield from map(function, chain(first, items))
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="cloudindex")
    waiting: deque[Future[Result]] = deque()
    try:
        for item in chain(first, items):
            waiting.append(pool.submit(function, item))
            if len(waiting) > 4 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
