"""Building against loading and a KD-tree for every file, and the cost of a new process."""

import os
import subprocess
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

import cloudindex
from benchmarks.common import collection, medians, table, timed
from cloudindex.collection.info import describe
from cloudindex.index import snapshot_of
from cloudindex.readers.folders.walk import walk


@contextmanager
def peak_memory() -> Iterator[list[float]]:
    """The most MB that the process held beside mapped files. It is known on Linux only."""
    peak, done, status = [0.0], threading.Event(), Path("/proc/self/status")

    def watch() -> None:
        while status.exists() and not done.wait(0.05):
            peak[0] = max(peak[0], int(status.read_text().split("RssAnon:")[1].split()[0]) / 1024)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield peak
    finally:
        done.set()


def run(arguments: Namespace) -> None:
    listing, path = walk(collection(arguments)), arguments.scratch / "index.zarr"
    files = [listing.root / file.name for file in listing.files]
    cloudindex.build(files[0], path)

    def read_all() -> None:  # Both start with the files in memory.
        for file in files:
            file.read_bytes()

    read_all()
    with peak_memory() as peak:
        ours, index = timed(cloudindex.build, listing.root, path, overwrite=True, threads=arguments.threads)
    read_all()
    peer, _ = timed(
        lambda: [cKDTree(np.load(file) if file.suffix == ".npy" else cloudindex.read_cloud(file)).n for file in files]
    )
    raw = describe(snapshot_of(index))["points"]["total"] * snapshot_of(index).manifest.dimension * 4
    disk = sum(file.stat().st_size for file in path.rglob("*"))

    def python(*words: Any, **variables: str) -> Any:
        # An installed package has its bytecode, so a checkout gets to keep its own.
        variables |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(arguments.scratch / "bytecode")}
        return lambda: subprocess.run(
            [sys.executable, *words], check=True, capture_output=True, env=os.environ | variables
        )

    search = "-m", "cloudindex", "search", path, files[0]
    starts = medians({"ours": python(*search), "imports": python("-c", "import numba, zarr")}, [()] * 9)
    first, _ = timed(python(*search, NUMBA_CACHE_DIR=str(arguments.scratch / "kernels")))
    rows = [
        [
            f"build, {arguments.threads} threads, s",
            ours / 1000,
            "np.load and cKDTree, one thread",
            peer / 1000,
            ours / peer,
        ],
        ["index on disk, MB", disk / 1e6, "raw float32 points", raw / 1e6, disk / raw],
        [
            "search in a new process, s",
            starts["ours"] / 1000,
            "importing Numba and Zarr",
            starts["imports"] / 1000,
            starts["ours"] / starts["imports"],
        ],
    ]
    table(["What", "Ours", "Against", "Theirs", "Ratio"], rows)
    print(
        f"\n{index}\nPeak memory of the build: {peak[0]:.0f} MB. "
        f"The first search, with compiling: {first / 1000:.1f} s."
    )
