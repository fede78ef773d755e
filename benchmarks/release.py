"""The checkout against another install of cloudindex, in turns, on the same index."""

import json
import os
import re
import subprocess
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import index_and_queries, table, warm
from cloudindex.index import snapshot_of

RUNS = {
    "search": 400,
    "search, k = 100": 50,
    "search, forward": 100,
    "search, exact": 30,
    "duplicates, 50 clouds": 7,
    "chamfer": 200,
    "build": 7,
}
TIMER = Path(__file__).with_name("timer.py")


def ask(timer: subprocess.Popen, job: str, number: int) -> Any:
    print(json.dumps([job, number]), file=timer.stdin, flush=True)
    return json.loads(timer.stdout.readline())


def run(arguments: Namespace) -> None:
    if not arguments.baseline:
        sys.exit("Give --baseline, the Python of an environment that has the release.")
    index, queries = index_and_queries(arguments)
    warm(index)
    np.savez(arguments.scratch / "queries.npz", *queries.values())
    words = "-P", TIMER, arguments.scratch, snapshot_of(index).storage.name, str(arguments.threads)
    pipes, rows = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}, []
    with ExitStack() as stack:
        timers = [
            stack.enter_context(subprocess.Popen([python, *words], env=os.environ | {"PYTHONPATH": path}, **pipes))
            for python, path in [(arguments.baseline, ""), (sys.executable, str(TIMER.parents[1]))]
        ]
        for job, count in RUNS.items():
            if not re.search(arguments.only or "", job):
                continue
            times, results = np.empty((2, count)), ([], [])
            for timer in timers:
                ask(timer, job, 0)
            for turn in range(count):
                for side in turn % 2, 1 - turn % 2:  # The second finds the query's clouds in the cache.
                    times[side, turn], result = ask(timers[side], job, turn % len(queries))
                    results[side].append(result)
            theirs, ours = np.median(times, axis=1)
            last = np.array(results[0])[:, -1:]
            as_near = np.mean(np.array(results[1]) <= last + 1e-6 * abs(last))
            rows.append([job, theirs, ours, theirs / ours, f"{as_near:.4f}"])
    table(["Job", "Baseline, ms", "Checkout, ms", "Speed against it", "Results as near"], rows)
