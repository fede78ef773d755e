"""Kills a writer at random moments, with readers running, and checks that nothing is lost.

The writer follows a fixed script of adds, replacements, removals and compactions, and reports each
commit. After a kill the index must be in the last reported state or the next one.
"""

import argparse
import multiprocessing
import random
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import cloudindex

NAMES = 40
State = dict[str, int]
"""For each id, the step that wrote it."""


def cloud(name: str, step: int) -> np.ndarray:
    points = np.random.default_rng([int(name), step]).random((300, 3), np.float32)
    points[0] = -step  # The least coordinate tells readers the step.
    return points


def action(step: int, before: State) -> tuple[str, list[str]]:
    rng = random.Random(step)
    kind = rng.choices(["add", "remove", "compact"], [6, 3 * (len(before) > 5), 1])[0]
    return kind, rng.sample(sorted(before), 2) if kind == "remove" else [str(n) for n in rng.sample(range(NAMES), 3)]


def script(steps: int) -> list[State]:
    """The state after each step."""
    states = [{"0": 0}]
    for step in range(1, steps):
        kind, names = action(step, states[-1])
        kept = {name: written for name, written in states[-1].items() if kind == "compact" or name not in names}
        states.append(kept | dict.fromkeys(names if kind == "add" else [], step))
    return states


def state_of(index: cloudindex.Index) -> State:
    """The state that an index shows, with every point checked."""
    state = {name: int(-index[name].min()) for name in index.ids}
    for name, step in state.items():
        assert np.array_equal(np.sort(index[name], axis=0), np.sort(cloud(name, step), axis=0)), name
    name = random.choice(index.ids)
    assert list(index.search(index[name], 1)) == [(name, 0)]
    return state


def write(path: Path, states: list[State], committed: Any) -> None:
    index = cloudindex.open(path)
    for step in range(committed.value + 1, len(states) - 1):
        kind, names = action(step, states[step - 1])
        if kind == "add":
            index.add({name: cloud(name, step) for name in names}, replace=True)
        elif kind == "remove":
            index.remove(names)
        else:
            index.compact()
        committed.value = step


def read(path: Path, states: list[State], committed: Any, stop: Any, reads: Any) -> None:
    while not stop.is_set():
        first = committed.value
        index = cloudindex.open(path)
        last = committed.value + 1
        time.sleep(0.03)  # Lets the writer delete what this reader has open.
        assert state_of(index) in states[first : last + 1]
        with reads.get_lock():
            reads.value += 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    kills = parser.parse_args().kills
    states, context = script(100 * kills), multiprocessing.get_context("fork")
    committed, reads, stop = context.RawValue("q", 0), context.Value("q", 0), context.Event()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stress.zarr")
        state_of(cloudindex.build({"0": cloud("0", 0)}, path))  # Also loads the kernels, for all children.
        readers = [
            context.Process(target=read, args=(path, states, committed, stop, reads), daemon=True) for _ in range(2)
        ]
        for reader in readers:
            reader.start()
        for _ in range(kills):
            writer = context.Process(target=write, args=(path, states, committed))
            writer.start()
            time.sleep(random.uniform(0.01, 0.3))
            writer.kill()
            writer.join()
            assert writer.exitcode == -9, "the writer failed by itself"
            index = cloudindex.open(path)
            index.verify()
            committed.value += states[committed.value : committed.value + 2].index(state_of(index))
        stop.set()
        for reader in readers:
            reader.join()
            assert reader.exitcode == 0, "a reader failed"
    print(f"{kills} kills, {committed.value} commits, {reads.value} concurrent reads: nothing lost.")


if __name__ == "__main__":
    main()
