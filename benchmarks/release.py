"""The checkout against another install of cloudindex, in turns, on the same index."""

import json
import os
import re
import subprocess
import sys
from argparse import Namespace
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import cloudindex
from benchmarks.common import index_and_queries, table, warm
from benchmarks.halves import half_of
from benchmarks.poses import NOISE, noisy
from benchmarks.views import upright
from cloudindex.base.shapes import turned
from cloudindex.index import snapshot_of

RUNS = {
    "search": 200,
    "batch": 6,
    "graph": 1,
    "k = 100": 50,
    "forward": 100,
    "exact": 50,
    "rigid": 50,
    "noisy copy": 50,
    "upright scan": 50,
    "upright half": 30,
    "chamfer": 200,
    "build": 5,
    "open": 50,
    "new process": 7,
    "first process": 3,
}
WARMING = {
    "search": 200,
    "exact": 10,
    "graph": 0,
    "rigid": 20,
    "noisy copy": 10,
    "upright scan": 10,
    "upright half": 5,
    "first process": 0,
}  # Runs, where one is not the right number.
BUILT = 4000  # Files.
TIMER = Path(__file__).with_name("timer.py")


def write_inputs(arguments: Namespace, index: cloudindex.Index, queries: list[np.ndarray]) -> None:
    rng = np.random.default_rng(arguments.seed)
    inputs = {
        "given": queries,
        "turned": [turned(query, rng) for query in queries],
        "upright": [upright(query, rng) for query in queries],
        "halves": [upright(half_of(query, rng), rng) for query in queries],
        "copies": [turned(noisy(index[name], NOISE, rng), rng) for name in rng.choice(index.ids, len(queries))],
    }
    for name, clouds in inputs.items():
        np.savez(arguments.scratch / name, *clouds)
    if re.search(arguments.only or "", "build"):
        (arguments.scratch / "files").mkdir()
        for number, name in enumerate(index.ids[:: len(index) // BUILT or 1][:BUILT]):
            np.save(arguments.scratch / "files" / str(number), rng.permutation(index[name]))


def ask(timer: subprocess.Popen, job: str, number: int) -> Any:
    print(json.dumps([job, number]), file=timer.stdin, flush=True)
    return json.loads(timer.stdout.readline())


def run(arguments: Namespace) -> None:
    if not arguments.baseline:
        sys.exit("Give --baseline, the Python of an environment that has the release.")
    index, queries = index_and_queries(arguments)
    warm(index)
    write_inputs(arguments, index, list(queries.values()))
    words = "-P", TIMER, arguments.scratch, snapshot_of(index).storage.name, str(arguments.threads)
    pipes, rows = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}, []
    with ExitStack() as stack:
        timers = [
            stack.enter_context(subprocess.Popen([python, *words], env=os.environ | {"PYTHONPATH": path}, **pipes))
            for python, path in [(arguments.baseline, ""), (sys.executable, str(TIMER.parents[1]))]
        ]
        for job, count in RUNS.items():
            if not re.search(arguments.only or "^(?!graph)", job):  # The graph takes minutes, so it must be asked for.
                continue
            times, results = np.empty((2, count)), ([], [])
            numbers = np.linspace(0, len(queries), count, endpoint=False).astype(int).tolist()
            # Untimed, these load the kernels and map the pages that the timed runs will read.
            for timer, number in product(timers, numbers[: WARMING.get(job, 1)]):
                ask(timer, job, number)
            for turn, number in enumerate(numbers):
                for side in turn % 2, 1 - turn % 2:  # The second finds the query's clouds in the CPU's cache.
                    times[side, turn], result = ask(timers[side], job, number)
                    results[side].append(result)
            theirs, ours = np.median(times, axis=1)
            # Two searches leave a cloud in slightly different poses.
            slack = 1.01 if job.startswith(("rigid", "noisy", "upright")) else 1 + 1e-6
            old, new = (np.concatenate([np.atleast_2d(own) for own in side]) for side in results)
            as_near = [np.mean(own <= slack * other[:, -1:], axis=1) for own, other in ((new, old), (old, new))]
            shares = [f"{share.mean():.4f}, {share.min():.2f}" for share in as_near]
            rows.append([job, theirs, ours, theirs / ours, times[0].sum() / times[1].sum(), *shares])
    header = ["Job", "Baseline, median ms", "Checkout", "Speed", "Speed in total"]
    table([*header, "Results as near as the baseline's last: mean, worst", "The other way round"], rows)
