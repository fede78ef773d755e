"""Beyond three dimensions: scans against SciPy's trees, and unclustered vectors against a NumPy scan."""

import re
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

import cloudindex
from benchmarks.common import medians, table

Rows = Iterator[list[Any]]


def scan(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Hills, whose further columns vary smoothly over them, with noise."""
    ground = rng.random((count, 2))
    waves = 0.4 * np.sin(ground @ np.random.default_rng(0).uniform(-8, 8, (2, dimension - 2)))
    return np.column_stack([ground * 10, waves + rng.normal(0, 0.02, waves.shape)]).astype(np.float32)


def scans(arguments: Namespace) -> Rows:
    """SciPy builds each tree once, and searches on all threads."""
    rng = np.random.default_rng(0)

    def theirs(a: np.ndarray, others: list[np.ndarray], both: bool = True) -> list[float]:
        own = cKDTree(a, balanced_tree=False) if both else None
        forward = (cKDTree(b, balanced_tree=False).query(a, workers=arguments.threads)[0].mean() for b in others)
        backward = (own.query(b, workers=arguments.threads)[0].mean() if own else 0 for b in others)
        return [there + back for there, back in zip(forward, backward, strict=True)]

    for dimension, count in (4, 10_000), (4, 100_000), (4, 1_000_000), (6, 100_000), (9, 100_000), (16, 100_000):
        a, b, c = (scan(count, dimension, rng) for _ in range(3))
        index = cloudindex.build({"b": b, "c": c}, arguments.scratch / "scans", metric="l2", overwrite=True)
        jobs = [
            (partial(cloudindex.chamfer, a, b, metric="l2"), partial(theirs, a, [b])),
            (partial(cloudindex.nearest_points, a, b, metric="l2"), partial(theirs, a, [b], False)),
            (partial(cloudindex.pairwise, [a], [b, c], metric="l2"), partial(theirs, a, [b, c])),
            (partial(index.search, a, 2), partial(theirs, a, [b, c])),
        ]
        np.testing.assert_allclose(jobs[2][0]()[0], jobs[2][1](), rtol=1e-5)
        times = [medians({"ours": ours, "theirs": peer}, [()] * 3) for ours, peer in jobs]
        yield [f"{count:,} x {dimension}", times[0]["ours"], *(own["theirs"] / own["ours"] for own in times)]


def vectors(arguments: Namespace) -> Rows:
    """The scan has its squared norms ready, and works in pieces that fit the cache."""
    rng, count, size = np.random.default_rng(0), 4000, 32
    for dimension in 128, 768:
        clouds = rng.standard_normal((count, size, dimension), np.float32)
        named = {str(number): cloud for number, cloud in enumerate(clouds)}
        index = cloudindex.build(named, arguments.scratch / "vectors", metric="l2", overwrite=True)
        flat, squares = clouds.reshape(-1, dimension), np.einsum("cpa,cpa->cp", clouds, clouds).ravel()

        def by_numpy(query: np.ndarray, flat: np.ndarray = flat, squares: np.ndarray = squares) -> np.ndarray:
            parts = []
            for start in range(0, len(flat), 256 * size):
                lengths = (-2 * query) @ flat[start : start + 256 * size].T
                lengths += squares[start : start + 256 * size]
                lengths += (query * query).sum(axis=1)[:, None]
                forward = np.sqrt(lengths.reshape(len(query), -1, size).min(axis=2)).mean(axis=0)
                parts.append(forward + np.sqrt(lengths.min(axis=0)).reshape(-1, size).mean(axis=1))
            return np.sort(np.concatenate(parts))[:10]

        queries = [(query,) for query in rng.standard_normal((20, size, dimension), np.float32)]
        # Not in turns: each library's waiting threads would slow the other.
        calls = by_numpy, index.search, partial(index.search, exact=True)
        theirs, *ours = (medians({"call": call}, queries)["call"] for call in calls)
        found = np.mean([index.search(*query).distances <= by_numpy(*query)[-1] * (1 + 1e-5) for query in queries])
        yield [f"{count:,} x {size} x {dimension}", theirs, *(theirs / own for own in ours), f"{found:.4f}"]


def near_neighbours(arguments: Namespace) -> Rows:
    rng = np.random.default_rng(0)
    for points, others, jitter in (100, 5000, 1), (20_000, 20_000, 1), (20_000, 20_000, 0.02):
        b = rng.standard_normal((others, 128), np.float32)
        a = b[:points] + jitter * rng.standard_normal((points, 128), np.float32)
        calls = {str(eps): partial(cloudindex.nearest_points, metric="l2", eps=eps) for eps in (0, 0.5)}
        times = medians(calls, [(a, b)] * 3)
        yield [f"{points:,} against {others:,}, jitter {jitter}", times["0"], times["0.5"] / times["0"]]


def run(arguments: Namespace) -> None:
    for header, rows in [
        (["Scans", "chamfer, ms", "Speed against cKDTree", "nearest_points", "pairwise", "Rerank"], scans),
        (["Vectors", "NumPy scan, ms", "Speed of search against it", "With exact=True", "Recall@10"], vectors),
        (["Near neighbours", "Exact, ms", "Cost of eps=0.5 against it"], near_neighbours),
    ]:
        if re.search(arguments.only or "", rows.__name__):
            table(header, rows(arguments))
