"""Interrupts at chosen moments. `python -m tools.interrupts` tries random ones, in whole calls."""

import gc
import itertools
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from numba.core import caching, event

from cloudindex.kernels import threads
from cloudindex.kernels.background import run_shielded
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.threads import ordered_map, run_parallel, thread_team
from cloudindex.store import folder
from cloudindex.store.mapping import _sizes, map_file
from cloudindex.store.transaction import transaction
from tests.reference import ROOT

PATIENCE = 30  # Seconds, after which a thread counts as stuck.

ABANDONED = """
import itertools
from cloudindex.kernels.threads import ordered_map, thread_team

thread_team(2).__enter__()
results = ordered_map(abs, itertools.count(), 2)
next(results)
raise KeyboardInterrupt
"""


def interrupts_of(call):
    """Interrupt a call at each function entry and after each call of a built-in in turn, as CPython can."""
    for moment in itertools.count():
        moments = itertools.count()

        def interrupt(frame, kind, _, moment=moment, moments=moments):
            # Numba reports a kernel as a function, but only its return is followed by a check for signals.
            is_kernel = frame.f_code is threads._await_helpers.py_func.__code__
            if kind in (("return",) if is_kernel else ("call", "c_return")) and next(moments) == moment:
                raise KeyboardInterrupt

        gc.disable()  # Hypothesis has a callback on each collection, in which an interrupt would be swallowed.
        try:
            try:
                sys.setprofile(interrupt)
                call()
                sys.setprofile(None)
            finally:
                gc.enable()
        except KeyboardInterrupt as error:
            yield error
        else:
            assert next(moments) <= moment, "the interrupt was lost"
            assert moment > 0
            return


def python_calls(call):
    """The names of the Python functions that run within a call."""
    names = []
    sys.setprofile(lambda frame, kind, _: names.append(frame.f_code.co_name) if kind == "call" else None)
    call()
    sys.setprofile(None)
    return names


def on_main_thread():
    return threading.current_thread() is threading.main_thread()


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_a_second_interrupt_does_not_end_the_wait_for_helpers(ctrl_c):
    inside = threading.Event()
    finished = []

    def job(counter):
        counter[0] = 1
        if on_main_thread():
            assert inside.wait(PATIENCE)
            raise KeyboardInterrupt
        inside.set()
        time.sleep(0.05)
        press_ctrl_c()
        time.sleep(0.05)
        finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        run_parallel(2, job)
    assert finished


def test_helpers_leave_the_job_and_then_the_team_after_an_interrupt_at_any_moment(monkeypatch):
    monkeypatch.setattr(threads, "MOST_IDLE", 0.02)
    working = []

    def job(counter):
        counter[0] = 1
        if on_main_thread():
            time.sleep(0.005)
        else:
            working.append(True)
            time.sleep(0.01)
            working.pop()

    def search():
        with thread_team(2):
            run_parallel(2, job)

    search()
    for _ in interrupts_of(search):
        assert not working

    # A helper that stayed with an abandoned team would be missing here.
    pool = threads._pool()
    size = os.cpu_count()
    everyone = threading.Barrier(size + 1)
    pool.request(size, everyone.wait)
    everyone.wait(PATIENCE)


def test_a_map_leaves_no_thread_behind_after_an_interrupt_at_any_moment():
    def workers():
        frames = sys._current_frames().values()
        return {frame.f_locals.get("self") for frame in frames if frame.f_code.co_name == "_work"}

    before = workers()
    kept = list(interrupts_of(lambda: list(ordered_map(abs, range(12), 2))))
    deadline = time.monotonic() + PATIENCE
    while workers() - before and time.monotonic() < deadline:
        time.sleep(0.01)
    assert kept and not workers() - before


def test_an_interrupted_map_does_not_wait_for_a_shielded_call(ctrl_c):
    released = threading.Event()
    finished = []

    def compile_slowly():
        press_ctrl_c()
        finished.append(released.wait(PATIENCE))

    with pytest.raises(KeyboardInterrupt):
        list(ordered_map(lambda item: item or run_shielded(compile_slowly), range(2), 2))
    assert not finished
    released.set()


def test_the_lock_is_free_after_an_interrupt_at_any_moment_of_a_change(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "PATIENCE", 0)
    storage = folder.Folder(tmp_path / "index")

    def change():
        with transaction(storage, building=True):
            pass

    change()
    for _ in interrupts_of(change):
        change()


def test_an_interrupted_compile_goes_on(ctrl_c):
    double = kernel(lambda value: 2 * value)
    double._cache = caching.NullCache()
    compiles = []

    class Interrupting(event.Listener):
        def on_start(self, started):
            if started.data["dispatcher"] is double:
                compiles.append(True)
                if len(compiles) == 1:
                    press_ctrl_c()

        def on_end(self, ended):
            pass

    with event.install_listener("numba:compile", Interrupting()):
        with pytest.raises(KeyboardInterrupt):
            double(1)
        assert double(2) == 4
    assert len(compiles) == 1


def test_no_python_runs_where_an_interrupt_would_be_mishandled(tmp_path):
    """Numba ignores an error while it returns arrays, and Python ignores one in a finalizer."""

    @kernel
    def two_arrays():
        return np.zeros(2), np.ones(3)

    assert [array.tolist() for array in two_arrays()] == [[0, 0], [1, 1, 1]]
    assert set(python_calls(two_arrays)) <= {"two_arrays"}

    (tmp_path / "file").write_bytes(b"abc")
    maps = [map_file(tmp_path / "file", 3)]
    address = maps[0].ctypes.data
    assert address in _sizes
    assert python_calls(maps.clear) == []
    assert address not in _sizes


def test_an_abandoned_team_and_map_do_not_hold_up_the_exit():
    done = subprocess.run([sys.executable, "-c", ABANDONED], cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == -signal.SIGINT
    assert done.stderr.endswith("KeyboardInterrupt\n")
