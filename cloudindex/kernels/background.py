"""Python calls on other threads, started and awaited so that an interrupt at any moment leaves nothing locked.

`Thread.start`, futures and conditions are written in Python, and an interrupt inside them can leave their locks
held. Here the calling thread uses only locks and queues that are written in C. No such thread holds up the exit,
apart from the waits in `_finish_at_exit`.
"""

import atexit
import os
import sys
import threading
from _thread import start_new_thread
from collections import deque
from collections.abc import Callable, Generator, Iterable
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

READ_AHEAD = 4  # Items a thread. More would even out slow items better, and hold more results in memory.
POLL = 0.05  # Seconds between a waiting thread's looks at whether it is to stop. Too short for people to notice.

_current = threading.local()


def is_main_thread() -> bool:
    """Whether this is the only thread that signals interrupt."""
    return threading.get_ident() == threading.main_thread().ident


class Task(Generic[Result]):
    """A call that one thread makes and another awaits."""

    _result: Result

    def __init__(self, function: Callable[..., Result], *arguments: Any) -> None:
        self._function = function
        self._arguments = arguments
        self._errors: list[BaseException] = []
        self._is_finished = False
        self._unfinished = threading.Lock()
        self._unfinished.acquire()

    def run(self) -> None:
        try:
            self._result = self._function(*self._arguments)
        except BaseException as error:
            self._errors.append(error)
        self._arguments = ()
        self._is_finished = True
        self._unfinished.release()

    def start(self) -> "Task[Result]":
        """Run on a new thread, or on this one if there can be none, as while the interpreter shuts down."""
        try:
            start_new_thread(self.run, ())
        except RuntimeError:
            self.run()
        return self

    def result_unless_cancelled(self) -> Result:
        """Like `result`, but a worker stops waiting once its map has stopped. The call then goes on unheeded."""
        return self.result(check_cancelled if getattr(_current, "workers", None) else None)

    def result(self, meanwhile: Callable[[], None] | None = None) -> Result:
        """Wait for the call, and return or raise what it did.

        It waits in turns, since a signal that arrives just before a wait begins does not end that wait.
        """
        while not self._is_finished:
            if not self._unfinished.acquire(timeout=POLL) and meanwhile:
                meanwhile()
        if self._errors:
            raise self._errors.pop()
        return self._result


_shielded: dict[int, threading.Lock] = {}  # For each thread in a shielded call, a lock that it holds until the end.
_cancelled: set[int] = set()


def run_shielded(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call code that an interrupt would leave broken. The caller can be interrupted, and the call then goes on.

    The exit waits for it, so a long one should call `check_cancelled` now and then.
    """

    def call() -> Result:
        thread = threading.get_ident()
        running = threading.Lock()
        with running:
            _shielded[thread] = running
            try:
                return function(*arguments)
            finally:
                _shielded.pop(thread, None)
                _cancelled.discard(thread)

    return Task(call).start().result_unless_cancelled()


def check_cancelled() -> None:
    """End a long call that is only being waited for: a shielded one by the exit, or an item by its stopped map."""
    workers = getattr(_current, "workers", None)
    if threading.get_ident() in _cancelled or (workers and workers.stopped):
        raise SystemExit


class _Workers:
    """The threads of one map. They leave once `tasks` holds None, and skip all tasks once `stopped` is set."""

    def __init__(self, threads: int) -> None:
        self.tasks: SimpleQueue[Task[Any] | None] = SimpleQueue()
        self.stopped = False
        self._threads = threads
        self._process = os.getpid()
        self._busy: list[threading.RLock] = []  # Reentrant: a worker's garbage collection may close its own map.

    def submit(self, task: Task[Result]) -> Task[Result]:
        self.tasks.put(task)
        if len(self._busy) < self._threads:
            self._busy.append(threading.RLock())
            start_new_thread(self._work, (self._busy[-1],))
        return task

    def _work(self, busy: Any) -> None:
        _current.workers = self
        while task := self.tasks.get():
            with busy:
                if not self.stopped:
                    task.run()
            del task  # With its result, which may be large.
        self.tasks.put(None)

    def wait(self) -> None:
        """Wait for the tasks that have begun, unless their threads are gone."""
        if self._process == os.getpid() and not sys.is_finalizing():
            for busy in self._busy:
                with busy:
                    pass


_open_maps: set[_Workers] = set()  # Of the main thread, where the traceback of an interrupt can keep one open.


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = READ_AHEAD
) -> Generator[Result, None, None]:
    """Like `map`, on threads, reading only a few items ahead.

    If it ends early it waits for the items that have begun. A second interrupt ends that wait, so `function` must
    own all memory that it touches.
    """
    items = iter(items)
    first = list(islice(items, 2))
    if threads == 1 or len(first) < 2:
        yield from map(function, chain(first, items))
        return
    workers = _Workers(threads)
    waiting: deque[Task[Result]] = deque()
    try:
        if is_main_thread():
            _open_maps.add(workers)
        for item in chain(first, items):
            waiting.append(workers.submit(Task(function, item)))
            if len(waiting) > ahead * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        # Not a method, whose entry an interrupt could prevent.
        workers.stopped = True
        workers.tasks.put(None)
        _open_maps.discard(workers)
        workers.wait()


@atexit.register
def _finish_at_exit() -> None:
    """A thread that is inside a library, such as LLVM or HDF5, while that is unloaded may crash the process."""
    maps = list(_open_maps)
    for workers in maps:
        workers.stopped = True
    shielded = _shielded.copy()
    _cancelled.update(shielded)
    for running in shielded.values():
        with running:
            pass
    for workers in maps:
        workers.wait()
    _cancelled.clear()


os.register_at_fork(after_in_child=_shielded.clear)
