"""Data, timing and tables."""

import os
import platform
import re
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_features

import cloudindex
from cloudindex.base.cloud import transformed
from cloudindex.base.shapes import shapes
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.sources import named_clouds

POINTS, QUERIES = 8192, 200
IN_PLACE = 0.1  # The greatest mean error of a right pose, as a share of the cloud's radius.


def hardware() -> str:
    cpu = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    features = os.environ.get("NUMBA_CPU_FEATURES", get_host_cpu_features().flatten())
    vectors = ", AVX-512" if "+avx512f" in features else ", AVX2" if "+avx2" in features else ""
    versions = f"Python {platform.python_version()}, Numba {numba.__version__}"
    return f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores{vectors}, {versions}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        return value if isinstance(value, str) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """Milliseconds, and the result."""
    started = time.perf_counter()
    result = function(*arguments, **keywords)
    return (time.perf_counter() - started) * 1000, result


def medians(functions: dict[str, Callable[..., Any]], cases: Sequence[tuple[Any, ...]]) -> dict[str, float]:
    """Each function's median milliseconds. They take turns, so that a busy moment slows all alike."""
    for function in functions.values():
        function(*cases[0])
    times = [[timed(function, *case)[0] for function in functions.values()] for case in cases]
    return dict(zip(functions, np.median(times, axis=0).tolist(), strict=True))


def recall(answers: list[cloudindex.Matches], limits: list[float]) -> float:
    """The share of results that are within their query's true k-th distance."""
    return float(np.mean([matches.distances <= limit for matches, limit in zip(answers, limits, strict=False)]))


def is_in_place(transform: np.ndarray, moved: np.ndarray, home: np.ndarray) -> bool:
    """Whether a transform takes points back to where they came from, which no method's own objective decides."""
    error = np.linalg.norm(transformed(moved, transform) - home, axis=1).mean()
    return bool(error < IN_PLACE * np.linalg.norm(home - home.mean(axis=0), axis=1).max())


@contextmanager
def one_core() -> Iterator[None]:
    """Where the system allows it, hold the calls that have no `threads` option to one thread."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:
        os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


def collection(arguments: Namespace, points: int = POINTS) -> Path:
    """The user's folder, or one of generated shapes."""
    if arguments.collection is None:
        arguments.collection = arguments.scratch / "shapes"
        for name, cloud in shapes(arguments.clouds + QUERIES, points, seed=0):
            (arguments.collection / name).parent.mkdir(parents=True, exist_ok=True)
            np.save(arguments.collection / f"{name}.npy", cloud)
    return arguments.collection


def index_and_queries(arguments: Namespace) -> tuple[cloudindex.Index, dict[str, np.ndarray]]:
    """The collection's index, and queries that are not in it."""
    path = arguments.index if arguments.queries and arguments.index else arguments.scratch / "index.zarr"
    if not path.exists():
        cloudindex.build(collection(arguments), path, threads=arguments.threads, progress=True)
    index = cloudindex.open(path, threads=arguments.threads)
    if arguments.queries:
        return index, dict(named_clouds(arguments.queries, "queries", ReadOptions()))
    rng = np.random.default_rng(0)
    queries = {
        name: rng.permutation(index[name]) for name in rng.permutation(index.ids)[: min(QUERIES, len(index) // 5)]
    }
    index.remove(queries)
    return index, queries


def warm(index: cloudindex.Index) -> None:
    """Read the index once, so that the system has it in memory."""
    index.verify()
