"""One-sided scans, moved at random, against the shapes that they show. Each query is named as its shape."""

import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

import cloudindex
from benchmarks import peers
from benchmarks.common import is_in_place, one_core, table, timed, warm
from benchmarks.poses import clouds_of
from cloudindex.base.cloud import normalized
from cloudindex.base.shapes import turned

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]
Rows = Iterator[list[Any]]


def upright(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    cos, sin = np.cos(angle), np.sin(angle)
    return points @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) + rng.normal(size=3)


def as_it_is(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return points


def with_strays(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """5% of the points lie anywhere in a box that is half as large again as the scan's."""
    margin = np.ptp(points, axis=0) / 4
    return np.vstack(
        [points, rng.uniform(points.min(axis=0) - margin, points.max(axis=0) + margin, (len(points) // 19, 3))]
    )


def with_floor(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A tenth of the points are floor, which reaches 0.15 beyond the scan."""
    floor = rng.uniform(points.min(axis=0) - 0.15, points.max(axis=0) + 0.15, (len(points) // 9, 3))
    floor[:, 2] = points[:, 2].min() + rng.normal(0, 0.005, len(floor))
    return np.vstack([points, floor])


def uneven(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """100,000 points, ten times as dense at one end as at the other, with five holes."""
    along = points @ rng.normal(size=3)
    weights = 10 ** (along / np.ptp(along))
    for centre in points[rng.choice(len(points), 5)]:
        weights[np.linalg.norm(points - centre, axis=1) < 0.1] = 0
    return points[rng.choice(len(points), 100_000, p=weights / weights.sum())] + rng.normal(0, 0.005, (100_000, 3))


CASES: dict[str, tuple[Change, Change, bool]] = {
    "upright": (as_it_is, upright, False),
    "upright, scaled": (as_it_is, upright, True),
    "any rotation": (as_it_is, turned, False),
    "any rotation, scaled": (as_it_is, turned, True),
    "upright, with strays": (with_strays, upright, False),
    "upright, with a floor": (with_floor, upright, False),
    "upright, uneven": (uneven, upright, False),
}


def trial(index: cloudindex.Index, queries: dict[str, np.ndarray], case: str) -> list[Any]:
    """Only the source counts as a success. A failure is the search's fault if the source is nearer than its answer."""
    (spoil, move, scale), rng = CASES[case], np.random.default_rng(0)
    options: dict[str, Any] = {
        "direction": "forward",
        "align": "upright" if move is upright else "rigid",
        "scale": scale,
    }
    index.search(next(iter(queries.values())), **options)
    found = []
    for name, points in queries.items():
        scan, factor = spoil(points, rng), np.exp(rng.uniform(np.log(0.5), np.log(20))) if scale else 1
        ms, matches = timed(index.search, move(scan, rng) * factor, **options)
        source = cloudindex.chamfer(scan, index[name], metric="l2", direction="forward") * factor
        unit = timed(peers.scipy_pair, rng.permutation(index[name]), rng.permutation(index[matches.ids[4]]))[0]
        found.append(
            [
                matches.ids[0] == name,
                matches.ids[0] != name and matches.distances[0] > source,
                name in matches.ids,
                ms,
                unit,
            ]
        )
    (first, missed, listed), (ms, unit) = np.mean(found, axis=0)[:3], np.median(found, axis=0)[3:]
    return [case, len(index), f"{first:.2f}", f"{listed:.2f}", f"{missed:.2f}", ms, ms / unit, np.max(found, axis=0)[3]]


def simulated(arguments: Namespace, index: cloudindex.Index, queries: dict[str, np.ndarray]) -> Rows:
    yield from (trial(index, queries, case) for case in CASES if re.search(arguments.only or "", case))
    if arguments.scans and re.search(arguments.only or "", "real"):
        real = dict(clouds_of(arguments.scans / "collection"))
        # The other shapes get the real models' mean radius, so that size tells nothing.
        radius = np.mean([np.linalg.norm(own - own.mean(axis=0), axis=1).max() for own in real.values()])
        others = islice(clouds_of(arguments.collection), 0, 500 * (len(index) // 500), len(index) // 500)
        models = chain(real.items(), ((name, normalized(points, "sphere") * radius) for name, points in others))
        mixed = cloudindex.build(models, arguments.scratch / "real", metric="l2", threads=arguments.threads)
        yield ["real scans", *trial(mixed, dict(clouds_of(arguments.scans / "queries")), "any rotation")[1:]]


def others(index: cloudindex.Index, queries: dict[str, np.ndarray], threads: int) -> Rows:
    """Open3D moves the scan onto the model, which suits it better than the other way round."""
    from benchmarks.open3d_peer import timed_registration

    rng, runs = np.random.default_rng(0), []
    with one_core():
        for name, points in list(queries.items())[:40]:
            scan = turned(points, rng)
            ours, found = timed(cloudindex.register, scan, index[name], metric="l2", direction="forward")
            theirs, transform = timed_registration(index[name], scan)
            placed = [is_in_place(own, scan, points) for own in (np.linalg.inv(found.transform), transform)]
            runs.append([*placed, ours, theirs, timed_registration(index[rng.choice(index.ids)], scan)[0]])
    means, medians = np.mean(runs, axis=0), np.median(runs, axis=0)
    yield ["register puts a scan in place on its source", f"{means[0]:.1%} in {medians[2]:.0f} ms"]
    yield ["Open3D does", f"{means[1]:.1%} in {medians[3]:.0f} ms"]
    loop = means[4] * len(index) / threads / 1000
    yield ["A loop of Open3D over the collection, if its threads scale perfectly", f"{loop:.0f} s"]
    plane = np.column_stack([rng.uniform(-0.3, 0.3, (2300, 2)), rng.normal(0, 0.005, 2300)])
    ms = timed(index.search, turned(plane, rng), direction="forward", align="rigid", scale=True)[0]
    yield ["A bare plane, in any rotation and scale", f"{ms:.0f} ms"]


def run(arguments: Namespace) -> None:
    if not (arguments.collection and arguments.queries):
        sys.exit("Give a collection with z up, and --queries: views in their shapes' frames, each named as its shape.")
    path = arguments.index or arguments.scratch / "views"
    if not path.exists():
        cloudindex.build(arguments.collection, path, metric="l2", threads=arguments.threads)
    index, queries = cloudindex.open(path, threads=arguments.threads), dict(clouds_of(arguments.queries))
    warm(index)
    header = [
        "Scans",
        "Shapes",
        "Source first",
        "In the ten",
        "Missed, though nearest",
        "Median ms",
        "SciPy pairs",
        "Slowest ms",
    ]
    table(header, simulated(arguments, index, queries))
    if re.search(arguments.only or "", "others"):
        table(["What", "Result"], others(index, queries, arguments.threads))
