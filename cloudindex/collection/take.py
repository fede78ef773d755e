"""Stored clouds as one array, each drawn evenly to the same number of points."""

import zlib
from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError


def _drawn(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """One point from each of `count` equal runs. Points are stored in spatial order, so the runs cover the shape."""
    whole, rest = divmod(count, len(points))
    edges = np.arange(rest + 1) * len(points) // max(rest, 1)
    rows = np.concatenate([np.arange(whole * len(points)) % len(points), rng.integers(edges[:-1], edges[1:])])
    return points.take(rng.permutation(rows), axis=0)


def take(snapshot: Snapshot, ids: Any, count: int | None, seed: int) -> np.ndarray:
    """The clouds of an array of ids, in its shape."""
    ids = getattr(ids, "ids", ids)  # Of results.
    names = np.array(list(ids) if isinstance(ids, Iterator | Set) else ids, object)
    if any(isinstance(name, list | tuple | np.ndarray) for name in names.flat):
        raise ArgumentError("The rows of ids differ in length. Take each row by itself.")
    rows, places = np.unique(np.array(snapshot.selector.rows_of(names.flat, "ids"), np.int64), return_inverse=True)
    counts = snapshot.column("counts")[rows]
    if count is None and len(rows) and counts.min() < counts.max():
        raise ArgumentError(
            f"These clouds have from {counts.min():,} to {counts.max():,} points, so they do not fit one array. "
            f"Draw the same number from each, as with points={counts.min()}."
        )
    taken = np.zeros((names.size, count or counts.max(initial=0), snapshot.manifest.dimension), np.float32)
    by_cloud = np.split(places.argsort(), np.bincount(places).cumsum())
    for row, cloud, own_places in zip(rows.tolist(), snapshot.clouds(rows.tolist()), by_cloud, strict=False):
        if count:
            name = snapshot.ids[row].encode(errors="surrogatepass")
            cloud = _drawn(cloud, count, np.random.default_rng([seed, zlib.crc32(name)]))
        taken = taken.astype(np.result_type(taken, cloud), copy=False)
        taken[own_places] = cloud
    return taken.reshape(*names.shape, *taken.shape[1:])
