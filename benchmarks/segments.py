"""Indexes of very many small segments: on a disk, on workers with little memory, and on a slow S3."""

import os
import re
import shutil
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil

import cloudindex
from benchmarks.common import index_and_queries, table, timed
from cloudindex.base.shapes import shapes
from cloudindex.index import snapshot_of
from cloudindex.indexing import write
from cloudindex.store import manifest as manifests

CLOUDS = 10  # In each segment.
DELAY = 0.025
Rows = Iterator[list[Any]]


def multiplied(source: Path, target: Path, segments: int) -> Path:
    """An index whose segments are hard links to those of another, in turn. Its ids repeat."""
    manifest = snapshot_of(cloudindex.open(source)).manifest
    entries = []
    for number in range(segments):
        entry = manifest.segments[number % len(manifest.segments)]
        entries.append(replace(entry, name=f"segment-{number:016x}"))
        shutil.copytree(source / entry.name, target / entries[-1].name, copy_function=os.link)
    (target / "zarr.json").write_bytes(manifests.encode(replace(manifest, segments=entries)))
    return target


def disk(arguments: Namespace) -> Rows:
    with mock.patch.object(write, "SEGMENT_CLOUDS", CLOUDS):
        small = cloudindex.build(shapes(500 * CLOUDS, 2048, seed=0), arguments.scratch / "small")
    queries, process = [points for _, points in shapes(12, 2048, seed=1)], psutil.Process()
    small.search(queries[0])
    del small
    for count in 2000, 5000, 20_000:
        path = multiplied(arguments.scratch / "small", arguments.scratch / f"many-{count}", count)
        before = process.memory_info().rss
        opening, index = timed(cloudindex.open, path, threads=arguments.threads)
        opened = (process.memory_info().rss - before) / count / 1000
        first, *later = (timed(index.search, query)[0] for query in queries)
        mapped = "yes" if snapshot_of(index).segments[0].mapped else "no"
        yield [count, mapped, opening / 1000, opened, first / 1000, np.median(later)]
        del index


def workers(arguments: Namespace) -> Rows:
    from distributed import Client, LocalCluster

    index, named = index_and_queries(arguments)
    queries, snapshot = list(named.values())[::5], snapshot_of(index)
    expected = index.search_many(queries[:4], exact=True)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    for limit in 0, "700MB":
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=limit, **options) as cluster,
            Client(cluster) as client,
        ):
            spread = cloudindex.open(snapshot.storage.name, executor=client)
            spread.search_many(queries)
            ms, (exact_ms, found) = (
                timed(spread.search_many, queries)[0],
                timed(spread.search_many, queries[:4], exact=True),
            )
            memory = max(client.run(lambda: psutil.Process().memory_info().rss).values())
            size = sum(segment.size for segment in snapshot.segments)
            yield [limit or "none", size / 1e6, ms / len(queries), exact_ms / 4, str(found == expected), memory / 1e6]


def bucket(arguments: Namespace) -> Rows:
    from benchmarks.local_s3 import local_s3

    with local_s3() as server, mock.patch.object(write, "SEGMENT_CLOUDS", CLOUDS):
        url, clouds = f"s3://{server.bucket}/index.zarr", dict(shapes(100 * CLOUDS, 512, seed=0))
        cloudindex.build(clouds, url).search(clouds["chair/0000"])
        server.meddle, before = lambda request, answer: time.sleep(DELAY) or answer(), server.requests
        opening, index = timed(cloudindex.open, url)
        yield [100, server.requests - before, opening / 1000, timed(index.search, clouds["chair/0000"])[0] / 1000]


def run(arguments: Namespace) -> None:
    for header, rows in [
        (["Segments", "Mapped", "open, s", "kB a segment", "First search, s", "Later ones, ms"], disk),
        (["Memory limit", "Index, MB", "ms a query", "With exact=True", "Same answers", "A worker's MB"], workers),
        (["Segments on S3, 25 ms a request", "Requests", "open, s", "First search, s"], bucket),
    ]:
        if re.search(arguments.only or "", rows.__name__):
            table(header, rows(arguments))
