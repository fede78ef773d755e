"""How soon Ctrl-C is noticed inside one pair of ten million points."""

import os
import signal
import threading
import time
from argparse import Namespace

import numpy as np

import cloudindex
from benchmarks.common import table, timed


def run(arguments: Namespace) -> None:
    rows = []
    for call, dimension in (cloudindex.chamfer, 3), (cloudindex.nearest_points, 3), (cloudindex.chamfer, 4):
        a, b = np.random.default_rng(0).random((2, 10_000_000, dimension), np.float32)
        call(a[:50_000], b[:50_000])
        whole, delays = timed(call, a, b)[0] / 1000, []
        for share in 0.05, 0.25, 0.45, 0.65:
            started = time.perf_counter()
            threading.Timer(share * whole, os.kill, (os.getpid(), signal.SIGINT)).start()
            try:
                call(a, b)
                time.sleep(whole)
            except KeyboardInterrupt:
                delays.append((time.perf_counter() - started - share * whole) * 1000)
        rows.append([f"{call.__name__}, {dimension}-D", whole, max(delays)])
    table(["Call", "Whole, s", "Longest of four delays, ms"], rows)
