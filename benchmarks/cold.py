"""Searches of an index that is not in the file cache. Linux only."""

import gc
import os
import resource
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import cloudindex
from benchmarks.common import index_and_queries, table, timed
from cloudindex.index import snapshot_of


def evict(folder: Path) -> None:
    """Pages that a process has mapped stay, so no index may be open."""
    gc.collect()
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def cold_and_warm(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, float, float]:
    """The megabytes read, the milliseconds, and those of a second call."""
    blocks = resource.getrusage(resource.RUSAGE_SELF).ru_inblock
    cold, _ = timed(call, *arguments, **keywords)
    blocks = resource.getrusage(resource.RUSAGE_SELF).ru_inblock - blocks
    return blocks * 512 / 1e6, cold, timed(call, *arguments, **keywords)[0]


def run(arguments: Namespace) -> None:
    index, named = index_and_queries(arguments)
    folder, queries, rows = Path(snapshot_of(index).storage.name), list(named.values()), []
    del index
    for job, count, exact in ("search", 40, False), ("search, exact", 3, True):
        found = []
        for number in range(count):
            evict(folder)
            index = cloudindex.open(folder, threads=arguments.threads)
            place = number * len(queries) // count
            index.search(queries[place - len(queries) // 2])  # The first also reads what every search needs.
            found.append(cold_and_warm(index.search, queries[place], exact=exact))
            del index
        read, cold, warm = np.median(found, axis=0)
        rows.append([job, read, np.max(found, axis=0)[0], cold, warm, cold / warm])
    evict(folder)
    read, cold, warm = cold_and_warm(cloudindex.open(folder, threads=arguments.threads).verify)
    rows.append(["verify", read, read, cold, warm, cold / warm])
    table(["Job", "MB read", "The most", "Cold, ms", "Warm, ms", "Ratio"], rows)
