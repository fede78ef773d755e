"""Scans that overlap in part: `register` against Open3D, both judged by the error of the pose, and `search`.

`--scans` is an .npz of scans that lie in their common frame. Those named `scene/a` pair only within their scene.
`--cut` is the `max_distance`. The collection supplies the scans of other things, which are scaled to the same size.
"""

import re
from argparse import Namespace
from collections.abc import Iterator
from itertools import combinations, islice
from typing import Any

import numpy as np

import cloudindex
from benchmarks import peers
from benchmarks.common import one_core, table, timed
from benchmarks.poses import clouds_of
from cloudindex.base.cloud import transformed
from cloudindex.base.shapes import KINDS, depth_view, shape, turned

OTHERS = 500
RIGHT = 2.5  # The greatest mean error of a right pose, in cutoffs. For scenes it is twice that.
BANDS = {"over 30%": (0.3, 1), "10 to 30%": (0.1, 0.3)}
Scans = dict[str, np.ndarray]


def overlap(a: np.ndarray, b: np.ndarray, cutoff: float) -> float:
    return float(np.mean(cloudindex.nearest_points(a, b, metric="l2")[0] <= cutoff))


def size_of(points: np.ndarray) -> float:
    return float(np.sqrt(points.var(axis=0).sum()))


def is_right(transform: np.ndarray, moved: np.ndarray, truth: np.ndarray, limit: float) -> bool:
    return bool(np.linalg.norm(transformed(moved, transform) - truth, axis=1).mean() < limit)


def registering(scans: Scans, cutoff: float, arguments: Namespace) -> Iterator[list[Any]]:
    """Open3D's features are made once for each scan, outside its time."""
    from benchmarks.open3d_peer import described, registered

    rng = np.random.default_rng(arguments.seed)
    limit = RIGHT * cutoff * (2 if any("/" in name for name in scans) else 1)
    moved = {name: turned(points, rng) for name, points in scans.items()}
    voxel = 0.06 * np.mean(list(map(size_of, scans.values())))
    pairs = [(a, b) for a, b in combinations(scans, 2) if a.rpartition("/")[0] == b.rpartition("/")[0]]
    shares = [min(overlap(scans[a], scans[b], cutoff), overlap(scans[b], scans[a], cutoff)) for a, b in pairs]
    cloudindex.register(*(scans[name] for name in pairs[0]), max_distance=cutoff)
    with one_core():
        fixed, moving = ({name: described(points, voxel) for name, points in own.items()} for own in (scans, moved))
        for band, (low, high) in BANDS.items():
            runs = []
            for a, b in (pair for pair, share in zip(pairs, shares, strict=True) if low < share <= high):
                ms, found = timed(cloudindex.register, scans[a], moved[b], metric="l2", max_distance=cutoff)
                their_ms, theirs = timed(registered, fixed[a], moving[b], voxel, cutoff)
                right = [is_right(own, moved[b], scans[b], limit) for own in (found.transform, theirs)]
                runs.append([*right, ms, their_ms, timed(described, scans[a], voxel)[0] * 2])
            if runs:
                yield [band, len(runs), *np.sum(runs, axis=0)[:2], *np.median(runs, axis=0)[2:]]


def searching(scans: Scans, cutoff: float, arguments: Namespace) -> list[Any]:
    """Scans that cover over 60% of the query are left out."""
    rng = np.random.default_rng(arguments.seed)
    if arguments.collection:
        others = [points for _, points in islice(clouds_of(arguments.collection), OTHERS)]
    else:
        others = [depth_view(shape(rng.choice(list(KINDS)), 40_000, rng), rng) for _ in range(OTHERS)]
    size = np.mean(list(map(size_of, scans.values())))
    stored = {name: turned(points, rng) for name, points in scans.items()}
    stored |= {f"other {n}": turned(points * (size / size_of(points)), rng) for n, points in enumerate(others)}
    index = cloudindex.build(stored, arguments.scratch / "scans", metric="l2", threads=arguments.threads)
    runs = []
    for query in scans.values():
        covering = [name for name, points in scans.items() if overlap(query, points, cutoff) > 0.6]
        ms, (best, *_) = timed(index.search, query, 5, align="rigid", max_distance=cutoff, exclude=covering)
        runs.append(
            [best.id in scans and is_right(best.transform, stored[best.id], scans[best.id], RIGHT * cutoff), ms]
        )
    return [len(runs), len(others), np.sum(runs, axis=0)[0], np.median(runs, axis=0)[1]]


def run(arguments: Namespace) -> None:
    rng = np.random.default_rng(arguments.seed)
    if arguments.scans:
        scans = dict(np.load(arguments.scans))
    else:
        surface = shape("airplane", 400_000, rng)
        views = (depth_view(surface * (1, 1, side), rng, 200) * (1, 1, side) for side in (1, -1) * 4)
        scans = {str(number): view + rng.normal(0, 0.001, view.shape) for number, view in enumerate(views)}
    cutoff = arguments.cut or 0.02
    unit = np.median([timed(peers.scipy_pair, *np.split(shape("chair", 16_384, rng), 2))[0] for _ in range(9)])
    print(f"A SciPy pair of 8,192 points took {unit:.1f} ms.")
    if re.search(arguments.only or "", "register"):
        header = ["Overlap", "Pairs", "Right", "Open3D", "ms", "Open3D, ms", "Its features for both, ms"]
        table(header, registering(scans, cutoff, arguments))
    if re.search(arguments.only or "", "search"):
        table(["Queries", "Other scans", "First is in place", "Median ms"], [searching(scans, cutoff, arguments)])
