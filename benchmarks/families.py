"""Families of collections that are hard on a screen, and their judge. Tests, benchmarks and `hunt` share them.

A family draws `count` clouds of about `points` points, in the order in which people would store them.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import cloudindex
from cloudindex.base.metric import truncated
from cloudindex.base.shapes import KINDS, shape
from cloudindex.distance.objective import Objective
from cloudindex.index import snapshot_of
from cloudindex.search.parameters import SearchParameters

Rng = np.random.Generator
Family = Callable[[int, int, Rng], list[np.ndarray]]
DIRECTIONS = ("both", "forward", "backward")


def tidy(count: int, points: int, rng: Rng) -> list[np.ndarray]:
    return [shape(list(KINDS)[number * len(KINDS) // count], points, rng) for number in range(count)]


def messy(mess: Callable[[np.ndarray, Rng], np.ndarray]) -> Family:
    return lambda count, points, rng: [mess(cloud, rng) for cloud in tidy(count, points, rng)]


def with_strays(points: np.ndarray, rng: Rng) -> np.ndarray:
    return np.concatenate([points, rng.normal(size=(rng.integers(0, 4), 3)) * rng.choice([3, 30])])


def sizes(count: int, points: int, rng: Rng) -> list[np.ndarray]:
    exponents = rng.uniform(1, np.where(rng.random(count) < 0.01, 5, 3))
    return [shape(rng.choice(list(KINDS)), int(10**exponent), rng) for exponent in exponents]


def bumps(count: int, points: int, rng: Rng) -> list[np.ndarray]:
    """One sampling of one shape, with a small bump somewhere: the differences are far below a grid's cells."""
    base = shape(rng.choice(list(KINDS)), points, rng)
    heights = (
        np.exp(-np.square(base - centre).sum(axis=1, keepdims=True) / 0.01) for centre in rng.choice(base, count)
    )
    return [(base + height * rng.normal(0, 0.03, 3)).astype(np.float32) for height in heights]


def near_copies(count: int, points: int, rng: Rng) -> list[np.ndarray]:
    bases = tidy(5, points, rng)
    return [
        (bases[n * 5 // count] + rng.normal(0, rng.uniform(0.002, 0.01), (points, 3))).astype(np.float32)
        for n in range(count)
    ]


def resamplings(count: int, points: int, rng: Rng) -> list[np.ndarray]:
    bases = tidy(4, 20 * points, rng)
    return [rng.choice(bases[n * 4 // count], points) for n in range(count)]


def lidar(count: int, points: int, rng: Rng) -> list[np.ndarray]:
    """Frames along a street, dense near the sensor and sparse far from it."""
    ground = rng.uniform((-50, -30, 0), (550, 30, 0), (50_000, 3))
    places = rng.uniform((-50, 4, 2), (550, 25, 2), (400, 3)) * np.where(rng.random((400, 1)) < 0.5, 1, (1, -1, 1))
    walls = places + rng.uniform(-1, 1, (130, 400, 3)) * rng.uniform((0.2, 0.3, 1), (5, 0.3, 3), (400, 3))
    street = np.concatenate([ground, walls.reshape(-1, 3)])
    street, frames = street[street[:, 0].argsort()], []
    for along in np.linspace(0, 500, count):
        seen = street[slice(*street[:, 0].searchsorted([along - 50, along + 50]))] - (along, 0, 1.7)
        chances = np.cumsum((np.einsum("ij,ij->i", seen, seen) + 4) ** -1.2)
        frames.append(seen[chances.searchsorted(rng.random(points) * chances[-1])] + rng.normal(0, 0.02, (points, 3)))
    return [frame.astype(np.float32) for frame in frames]


def walks(dimension: int) -> Family:
    """Thin curves, such as tracks and strokes."""
    return lambda count, points, rng: list(rng.normal(size=(count, points, dimension)).cumsum(axis=1, dtype=np.float32))


def voxels(count: int, points: int, rng: Rng) -> list[np.ndarray]:
    return [np.unique(np.round(cloud * 8).astype(np.int16), axis=0) for cloud in tidy(count, points, rng)]


def clumps(count: int, points: int, rng: Rng) -> list[np.ndarray]:
    """A few tight clumps far apart, at sites that all clouds share, in uneven numbers."""
    sites = rng.normal(size=(6, 3)) * 100
    chosen = (rng.choice(6, points, p=rng.dirichlet(np.full(6, 0.5))) for _ in range(count))
    return [
        (sites[own] + rng.normal(size=(6, 3))[own] + rng.normal(0, 0.3, (points, 3))).astype(np.float32)
        for own in chosen
    ]


def classes(dimension: int) -> Family:
    """Small sets of vectors, from 40 subclasses of 4 classes."""

    def draw(count: int, points: int, rng: Rng) -> list[np.ndarray]:
        size = max(points // 32, 2)
        topics = rng.normal(0, 3, (4, 1, dimension))[rng.integers(4, size=40)] + rng.normal(
            0, 0.3, (40, size, dimension)
        )
        return list(
            (topics[np.arange(count) * 40 // count] + rng.normal(0, 0.5, (count, size, dimension))).astype(np.float32)
        )

    return draw


def coloured(count: int, points: int, rng: Rng) -> list[np.ndarray]:
    """Shapes with a colour that shades from one end to the other."""
    clouds = tidy(count, points // 2, rng)
    return [np.column_stack([cloud, rng.random(3) * 0.3 + cloud[:, 2:] * 0.1]).astype(np.float32) for cloud in clouds]


FAMILIES: dict[str, Family] = {
    "tidy": tidy,
    "not normalised": messy(lambda points, rng: points * rng.uniform(0.5, 3) + rng.normal(size=3)),
    "mixed units": messy(lambda points, rng: points * rng.choice([1, 39.37, 1000])),
    "several sites": messy(lambda points, rng: points * 20.0 + np.array([5e5, 4e6, 0]) + rng.integers(4) * 1e5),
    "flat": messy(lambda points, rng: points * np.float32([1, 0, 1])),
    "one giant": messy(lambda points, rng: points * (1e6 if rng.random() < 0.001 else 1)),
    "stray points": messy(with_strays),
    "sizes": sizes,
    "halves": tidy,
    "small bumps": bumps,
    "near copies": near_copies,
    "resamplings": resamplings,
    "lidar frames": lidar,
    "voxels": voxels,
    "clumps": clumps,
    "1-D walks": walks(1),
    "2-D walks": walks(2),
    "5-D walks": walks(5),
    "6-D colours": coloured,
    "16-D classes": classes(16),
    "100-D classes": classes(100),
}


def draw(family: str, count: int, points: int, queries: int, rng: Rng) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """A collection, and queries of the same family that are not in it."""
    clouds = FAMILIES[family](count + queries, points, rng)
    asked = [clouds.pop(rng.integers(len(clouds))) for _ in range(queries)]
    return clouds, [cloud[cloud[:, 0] >= 0] for cloud in asked] if family == "halves" else asked


def store(
    clouds: list[np.ndarray], path: Path, metric: str, parts: int = 1, threads: int | None = None
) -> cloudindex.Index:
    """An index that was built from the first of `parts`, and grown by the others."""
    named = [(f"{number:06}", cloud) for number, cloud in enumerate(clouds)]
    step = -(-len(named) // parts)
    index = cloudindex.build(named[:step], path, metric=metric, overwrite=True, threads=threads)
    for start in range(step, len(named), step):
        index.add(named[start : start + step])
    return index


def full_scan(
    index: cloudindex.Index, query: np.ndarray, reduction: str = "mean", cutoff: float | None = None
) -> dict[str, np.ndarray]:
    """Every stored cloud's distance, in each direction."""
    snapshot, halves = snapshot_of(index), []
    for forward in True, False:
        objective = Objective(
            truncated(snapshot.backend.metric, cutoff), forward, not forward, summed=reduction == "sum"
        )
        parameters = SearchParameters(objective, threads=2)
        comparer = snapshot.backend.comparer(
            snapshot, snapshot.rows, query.astype(np.result_type(query, "f4")), parameters
        )
        halves.append(comparer.measure(snapshot.rows))
    return dict(zip(DIRECTIONS, [sum(halves), *halves], strict=True))


def recalls(
    index: cloudindex.Index, queries: list[np.ndarray], k: int = 10, reduction: str = "mean", cut: float | None = None
) -> Iterator[list[float]]:
    """For each query, the default search's recall in each direction. A result as near as the true k-th counts.

    With `cut`, `max_distance` is that many times the mean distance of a point in the k-th nearest cloud.
    """
    row_of = snapshot_of(index).row_of
    for query in queries:
        shares = []
        cutoff = None if cut is None else cut * index.search(query, k).distances[-1] / 2 or 1
        for direction, truth in full_scan(index, query, reduction, cutoff).items():
            matches = index.search(query, k, direction=direction, reduction=reduction, max_distance=cutoff)
            found = [row_of[name] for name in matches.ids]
            shares.append(float(np.sum(truth[found] <= np.sort(truth)[k - 1] * (1 + 1e-5)) / k))
        yield shares
