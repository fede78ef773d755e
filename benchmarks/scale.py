"""Search time as a collection grows tenfold, and after many single adds."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cloudindex
from benchmarks.common import medians, table, timed, warm
from cloudindex.base.cloud import normalized
from cloudindex.base.shapes import shapes
from cloudindex.index import snapshot_of
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.sources import named_clouds

POINTS, ADDS = 1024, 1000


def variations(bases: list[np.ndarray], start: int, end: int) -> Iterator[tuple[str, np.ndarray]]:
    """Stretched subsets of the base clouds, each different."""
    rng = np.random.default_rng(start)
    for number in range(start, end):
        base = bases[number % len(bases)]
        points = base.take(rng.permutation(len(base))[:POINTS], axis=0) * np.exp(rng.uniform(-0.3, 0.3, 3)).astype(
            base.dtype
        )
        yield str(number), normalized(points, "sphere")


def load(folder: object, count: int, seed: int) -> list[np.ndarray]:
    clouds = named_clouds(folder, "folder", ReadOptions()) if folder else shapes(count, 2 * POINTS, seed)
    return [points[:: max(len(points) // (2 * POINTS), 1)].copy() for _, points in clouds]


def run(arguments: Namespace) -> None:
    size, bases = arguments.clouds, load(arguments.collection, min(arguments.clouds, 20_000), 0)
    queries = [points for _, points in variations(load(arguments.queries, 200, 1), 0, 200)]

    def build(name: str, count: int, folder: Path | None = arguments.index) -> cloudindex.Index:
        """With `--index`, the two plain indexes are kept in that folder for later runs."""
        path = (folder or arguments.scratch) / f"{name}-{count}"
        if path.exists():
            return cloudindex.open(path, threads=arguments.threads)
        return cloudindex.build(variations(bases, 0, count), path, threads=arguments.threads, progress=True)

    indexes = {f"{size:,} clouds": build("small", size), f"{10 * size:,} clouds": build("large", 10 * size)}
    grown = indexes[f"{size:,}, the last {ADDS:,} added singly"] = build("grown", size - ADDS, None)
    adds = [timed(grown.add, [cloud])[0] for cloud in variations(bases, size - ADDS, size)]
    for index in indexes.values():
        warm(index)
    times = medians({name: index.search for name, index in indexes.items()}, [(query,) for query in queries] * 2)
    recalls = {name: cloudindex.evaluate(index, queries, count=100).recall for name, index in indexes.items()}
    rows = [
        [name, len(snapshot_of(indexes[name]).segments), ms, ms / next(iter(times.values())), f"{recalls[name]:.4f}"]
        for name, ms in times.items()
    ]
    table([f"Index, {POINTS:,} points a cloud", "Segments", "p50 ms", "Ratio", "Recall@10"], rows)
    print(
        f"\nOne add: {np.mean(adds[:100]):.0f} ms on average over the first hundred, "
        f"{np.mean(adds[-100:]):.0f} ms over the last."
    )
