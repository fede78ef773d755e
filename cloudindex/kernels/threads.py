"""Runs kernels, which release the GIL, on threads.

An interrupt can reach the calling thread on entering a Python function, at the end of a loop's turn, and after any
call. It cannot come between plain assignments, or inside a kernel that has been loaded. The team relies on that.
"""

import os
import threading
import time
from _thread import start_new_thread
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
from numba import types

from cloudindex.kernels.background import Task, is_main_thread, ordered_map
from cloudindex.kernels.calls import call_entry
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import address, increase, pause, peek, pointer, publish

__all__ = ["batched", "ordered_map", "run_interruptibly", "run_parallel", "thread_team"]

Item = TypeVar("Item")
Result = TypeVar("Result")

# Places on a team's board. There is a cache line for the kernels, which claim their tasks from the first counter,
# one that the caller writes, and one that the helpers write.
COUNTER = 0
JOB = 8
CLOSED = 9
ENTRY, ARGUMENTS, TURN = 10, 11, 12  # Of a job that a kernel hands out, which helpers take without the GIL.
ENTERED = 16
LEFT = 17
INSIDE, FAILED = 18, 19
BOARD_SIZE = 24

SPINS = 4096  # A few milliseconds. After that a waiting thread naps.
NAP_MICROSECONDS = 500
MOST_IDLE = 0.25  # Seconds without a job, after which helpers leave. Beside such a pause, waking them costs nothing.
LONG_CALL = 1_000_000  # Points, whose tree takes about a fifth of a second.

_yield_core = types.ExternalFunction("sched_yield", types.int32())
_sleep = types.ExternalFunction("usleep", types.int32(types.uint32))
_current = threading.local()


class _Pool:
    """The threads that help teams, started on demand, at most one for each core."""

    def __init__(self) -> None:
        self._requests: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._unstarted = os.cpu_count() or 1
        self._idle: set[int] = set()

    def request(self, helpers: int, work: Callable[[], None]) -> None:
        """Have that many threads call `work`, as they become free."""
        with suppress(RuntimeError):  # No new threads while the interpreter shuts down.
            for _ in range(min(helpers + self._requests.qsize() - len(self._idle), self._unstarted)):
                self._unstarted -= 1
                start_new_thread(self._serve, ())
        for _ in range(helpers):
            self._requests.put(work)

    def _serve(self) -> None:
        thread = threading.get_ident()
        while True:
            self._idle.add(thread)
            work = self._requests.get()
            self._idle.remove(thread)
            work()


@cache
def _pool() -> _Pool:
    # Loads both kernels. A team that had to load one while it waits for its helpers could be interrupted there.
    board = np.zeros(BOARD_SIZE, np.int64)
    board[CLOSED] = True
    _await_job(board, 0, False)
    _await_helpers(board)
    return _Pool()


# A forked child inherits the pool but none of its threads.
os.register_at_fork(after_in_child=_pool.cache_clear)


@inline
def _idle(spin: int) -> None:
    """Wait for about a microsecond. A system call at every turn would slow a thread on the same core by a third."""
    for _ in range(32):
        pause()
    if spin % 32 == 31:
        _yield_core()


@kernel
def _await_job(board: np.ndarray, seen: int, leaving: bool) -> bool:
    """Wait until the caller is inside the kernel of a new job, and so has let go of the GIL. Meanwhile help `share`."""
    if leaving:
        increase(board, LEFT, 1)
    turn = spin = 0
    while spin < SPINS:
        if peek(board, CLOSED) or (peek(board, JOB) != seen and peek(board, COUNTER) > 0):
            return True
        if peek(board, TURN) != turn:
            turn = peek(board, TURN)
            increase(board, INSIDE, 1)  # First, so that the caller either waits for it or has taken the job away.
            entry = peek(board, ENTRY)
            if entry and not call_entry(entry, np.int64(board.ctypes.data), board[ARGUMENTS]):
                board[FAILED] = True
            increase(board, INSIDE, -1)
            spin = 0
        _idle(spin)
        spin += 1
    _sleep(NAP_MICROSECONDS)
    return False


@inline
def _await_leaving(board: Any) -> None:
    """Wait until every helper that has entered a job has left it."""
    spin = 0
    while peek(board, LEFT) != peek(board, ENTERED) or peek(board, INSIDE):
        if spin < SPINS:
            _idle(spin)
        else:
            _sleep(NAP_MICROSECONDS)
        spin += 1


@kernel
def _await_helpers(board: np.ndarray) -> None:
    _await_leaving(board)


@helper
def share(start: int, entry: int, arguments: int) -> None:
    """`run_parallel` within a kernel: call a kernel by its address, with any team whose board starts there."""
    board = pointer(start, np.int64)
    board[COUNTER] = 0
    board[ARGUMENTS] = arguments
    publish(board, ENTRY, entry)
    increase(board, TURN, 1)
    succeeded = call_entry(entry, start, arguments)
    publish(board, ENTRY, 0)
    _await_leaving(board)
    if publish(board, FAILED, 0) or not succeeded:
        raise MemoryError


@kernel
def _share(board: int, entry: int, arguments: int) -> None:
    share(board, entry, arguments)


class _Team:
    """Helpers that stay awake between jobs. Waking a thread can take longer than a stage of a search.

    An interrupt can keep the caller from closing its team, so idle helpers close it too. That is always safe, since
    the caller does whatever tasks no helper takes.
    """

    def __init__(self, helpers: int) -> None:
        self._helpers = helpers
        self._board = np.zeros(BOARD_SIZE, np.int64)
        self.address = address(self._board)
        self._job: tuple[Callable[..., None], tuple[Any, ...]] | None = None
        self._errors: list[BaseException] = []
        self._entering = threading.Lock()  # Only helpers take it.

    def __enter__(self) -> "_Team":
        _pool().request(self._helpers, self._help)
        _current.team = self
        return self

    def __exit__(self, *error: object) -> None:
        self._board[CLOSED] = True

    def is_open(self) -> bool:
        return not self._board[CLOSED]

    def _help(self) -> None:
        seen = 0
        entered = False
        while self._next_job(seen, entered):
            # Counted before it looks at the job, so that the caller either waits for it or has taken the job away.
            with self._entering:
                self._board[ENTERED] += 1
            entered = True
            seen = int(self._board[JOB])
            self._join_job()

    def _next_job(self, seen: int, leaving: bool) -> bool:
        """Leave the last job and wait for another. False once the team is closed."""
        since, turn = time.monotonic(), self._board[TURN]
        while not _await_job(self._board, seen, leaving):
            leaving = False
            if turn != self._board[TURN]:
                since, turn = time.monotonic(), self._board[TURN]
            elif time.monotonic() > since + MOST_IDLE:
                self._board[CLOSED] = True
        return self.is_open()

    def _join_job(self) -> None:
        if job := self._job:
            function, arguments = job
            try:
                function(self._board, *arguments)
            except BaseException as error:
                self._errors.append(error)

    def run(self, function: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        """The caller works too and waits only for helpers that joined in, so a busy pool cannot deadlock."""
        try:
            self._board[COUNTER] = 0
            self._job = function, arguments
            self._board[JOB] += 1
            function(self._board, *arguments)
        finally:
            # Helpers hold addresses of memory that the caller is about to free. No interrupt can cut these two
            # statements short, as long as no other call comes before the kernel.
            self._job = None
            _await_helpers(self._board)
        if self._errors:
            raise self._errors.pop()


def thread_team(threads: int) -> AbstractContextManager[object]:
    """Keep the same helpers for all the calls of `run_parallel` within."""
    return nullcontext() if threads == 1 else _Team(threads - 1)


def run_parallel(threads: int, function: Callable[..., None], *arguments: Any) -> None:
    """Call the kernel function(counter, *arguments) on several threads, which share a loop over `tasks`."""
    if threads == 1:
        function(np.zeros(1, np.int64), *arguments)
    elif (team := getattr(_current, "team", None)) and team.is_open():
        team.run(function, arguments)
    else:
        with _Team(threads - 1) as team:
            team.run(function, arguments)


def current_board(threads: int) -> int:
    """Where the board for `share` is: that of this thread's open team, or one that no helper watches."""
    if threads > 1 and (team := getattr(_current, "team", None)) and team.is_open():
        return team.address
    if not hasattr(_current, "alone"):
        _current.alone = _Team(0)
    return _current.alone.address


def run_entry(threads: int, entry: int, arguments: int) -> None:
    """`run_parallel` for a kernel that is called by its address."""
    has_team = threads == 1 or current_board(threads) != current_board(1)
    with nullcontext() if has_team else _Team(threads - 1):
        _share(current_board(threads), entry, arguments)


def run_interruptibly(points: int, function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that cannot be cut into short kernels. For many points it runs aside, so that Ctrl-C is seen.

    It is then left to finish unheeded, so its arguments must own all memory that it touches.
    """
    if points < LONG_CALL or not is_main_thread():
        return function(*arguments)
    return Task(function, *arguments).start().result()


def batched(items: Iterable[Item], size: Callable[[Item], int], most_bytes: int, most: int) -> Iterator[list[Item]]:
    """Consecutive items in lists that end once they reach either limit."""
    run = []
    total = 0
    for item in items:
        run.append(item)
        total += size(item)
        if total >= most_bytes or len(run) >= most:
            yield run
            run = []
            total = 0
    if run:
        yield run
