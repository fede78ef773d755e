"""Interrupts calls at random moments: `python -m tools.interrupts --count 10000`.

A child process interrupts searches, builds, changes, comparisons and searches for duplicates, a third of them twice.
It passes if each interrupt comes out as a KeyboardInterrupt, the answers stay right, no thread goes on working, and
the process exits promptly with 0.
"""

import argparse
import faulthandler
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import cloudindex

THREADS = 2
TWICE = 1 / 3  # The share of calls that get a second interrupt.
SECOND_WITHIN = 3e-4  # Seconds, so that it lands in the cleaning up after the first.
SOONEST = 1e-5  # Seconds. A timer of 0 is switched off.
CHECK_EVERY = 10  # Interrupts of one call between checks of its answer, which take longer than they do.
HANG = 300  # Seconds that one call may take, with its first compile.
SETTLE = 1.0  # Seconds after which all threads must be asleep.
MOST_BUSY = 0.05  # Of a core, by then.
EXIT_WITHIN = 10  # Seconds


def make_calls(folder: Path) -> dict[str, Callable[[], Any]]:
    """Calls on small inputs, each of which always gives the same answer."""
    rng = np.random.default_rng(0)
    clouds = {f"{number:02}": rng.random((600, 3), np.float32) for number in range(24)}
    clouds["copy"] = clouds["00"] + np.float32(1e-3)
    many = {str(number): rng.random((40, 3), np.float32) for number in range(70)}  # Enough for several threads.
    query, first, second = (rng.random((points, 3), np.float32) for points in (2000, 12_000, 12_000))
    predicted = {name: cloud[::2] for name, cloud in clouds.items()}
    index = cloudindex.build(clouds, folder / "small", threads=THREADS)
    cloudindex.build({"large": rng.random((100_000, 3), np.float32), "near": query + 0.01}, folder / "large")
    changing = cloudindex.build(many, folder / "changing", threads=THREADS)

    def found(matches: Any) -> Any:
        return list(matches.ids), matches.distances.tolist()

    def build() -> Any:
        return found(cloudindex.build(many, folder / "built", overwrite=True, threads=THREADS).search(many["7"]))

    def add() -> Any:
        changing.add({"extra": query}, replace=True)
        return found(changing.search(query))

    return {
        "search": lambda: found(index.search(query)),
        "open and search": lambda: found(cloudindex.open(folder / "large", threads=THREADS).search(query, 2)),
        "build": build,
        "add": add,
        "compare one pair": lambda: cloudindex.compare(first, second, threads=THREADS).chamfer,
        "compare many": lambda: cloudindex.compare(predicted, clouds, threads=THREADS).chamfer,
        "duplicates": lambda: list(index.duplicates(0.05)),
    }


class Interrupter:
    """Raises KeyboardInterrupt from a timer's signal, which can be set more finely than Ctrl-C can be sent."""

    def __init__(self) -> None:
        self._remaining = 0
        self._raised = 0
        self._last: BaseException | None = None
        signal.signal(signal.SIGALRM, self._handle)

    def _handle(self, *details: object) -> None:
        if self._remaining:
            self._remaining -= 1
            self._raised += 1
            raise KeyboardInterrupt

    def outcome(self, call: Callable[[], Any], delay: float, second_delay: float | None) -> str:
        """What became of a call that was to be interrupted once or twice."""
        self._raised = 0
        try:
            try:
                self._remaining = 1 if second_delay is None else 2
                signal.setitimer(signal.ITIMER_REAL, delay, second_delay or 0)
                call()
            finally:
                self._remaining = 0
                signal.setitimer(signal.ITIMER_REAL, 0)
        except KeyboardInterrupt as error:
            self._last = error  # As an interactive session does. Its traceback keeps all the frames alive.
            return "interrupted" if self._raised == 1 else "interrupted twice"
        except BaseException as error:
            traceback.print_exc()
            return type(error).__name__
        return "lost" if self._raised else "finished first"


def interrupt_often(call: Callable[[], Any], count: int, rng: np.random.Generator) -> Counter[str]:
    """The outcomes of a call, until `count` of them have been interrupted."""
    interrupter = Interrupter()
    outcomes = Counter[str]()
    faulthandler.dump_traceback_later(HANG, exit=True)
    expected = call()
    for done in range(0, count, CHECK_EVERY):
        faulthandler.dump_traceback_later(HANG, exit=True)
        started = time.perf_counter()
        if call() != expected:
            outcomes["wrong answer"] += 1
        duration = time.perf_counter() - started
        for _ in range(min(CHECK_EVERY, count - done)):
            outcome = "finished first"
            while outcome == "finished first":
                second_delay = SOONEST + rng.random() * SECOND_WITHIN if rng.random() < TWICE else None
                outcome = interrupter.outcome(call, SOONEST + rng.random() * duration, second_delay)
                duration *= 0.9 if outcome == "finished first" else 1
            outcomes[outcome] += 1
    if call() != expected:
        outcomes["wrong answer"] += 1
    return outcomes


def run_child(folder: Path, count: int, seed: int) -> bool:
    """Whether all went well up to the exit."""
    faulthandler.enable()
    rng = np.random.default_rng(seed)
    calls = make_calls(folder)
    total = Counter[str]()
    for name, call in calls.items():
        outcomes = interrupt_often(call, -(-count // len(calls)), rng)
        print(f"{name}: {dict(outcomes)}", flush=True)
        total += outcomes
    time.sleep(SETTLE)
    before = time.process_time()
    time.sleep(SETTLE)
    busy = (time.process_time() - before) / SETTLE
    print(f"In all: {dict(total)}. Afterwards the threads use {busy:.1%} of a core.")
    for name in "built", "changing":
        cloudindex.open(folder / name).verify()
    print("Exiting.", flush=True)
    return set(total) <= {"interrupted", "interrupted twice"} and busy < MOST_BUSY


def watch_child(count: int, seed: int) -> int:
    """Run the child, and time its exit."""
    folder = tempfile.mkdtemp()
    command = [sys.executable, "-m", "tools.interrupts", f"--count={count}", f"--seed={seed}", f"--child={folder}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            for line in child.stdout:
                if line == "Exiting.\n":
                    break
                print(line, end="", flush=True)
            started = time.perf_counter()
            code = child.wait(EXIT_WITHIN)
        finally:
            child.kill()
            shutil.rmtree(folder)
    print(f"The process exited with {code} after {time.perf_counter() - started:.1f} s.")
    return code


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="How many calls to interrupt.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        sys.exit(not run_child(arguments.child, arguments.count, arguments.seed))
    sys.exit(watch_child(arguments.count, arguments.seed) != 0)


if __name__ == "__main__":
    main()
