"""Nearly symmetric parts, each family on its own: a turned resampling must end within 2% of the true pose's distance.

A collection may be given: a folder of meshes, or of dense clouds whose two halves are independent samplings.
"""

import re
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import cloudindex
from benchmarks.bodies import BODIES, FEATURES, part
from benchmarks.common import is_in_place, one_core, table, timed
from cloudindex.base.cloud import normalized
from cloudindex.base.shapes import turned
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.sources import named_clouds

POINTS = 4000
WITHIN = 1.02
Pairs = list[tuple[np.ndarray, np.ndarray]]


def families(arguments: Namespace) -> Iterator[tuple[str, Pairs]]:
    """Each family's parts, as two samplings in one pose."""
    rng = np.random.default_rng(arguments.seed)
    if arguments.collection:
        clouds = named_clouds(arguments.collection, "the collection", ReadOptions(mesh_points=16_384))
        halves = (np.array_split(normalized(points, "sphere"), 2) for _, points in clouds)
        yield arguments.collection.name, [(first, second) for first, second in halves]
        return
    for body in BODIES:
        for feature in FEATURES:
            if re.search(arguments.only or "", f"{body} {feature}"):
                parts = [part(body, feature, 1000 * arguments.seed + number) for number in range(arguments.count or 12)]
                yield f"{body}, {feature}", [(draw(POINTS, rng), draw(POINTS, rng)) for draw in parts]


def moved(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if points.shape[1] == 3:
        return turned(points, rng)
    angle = rng.uniform(0, 2 * np.pi)
    return points @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) + rng.normal(size=2)


def trial(pairs: Pairs, arguments: Namespace, freer: bool) -> np.ndarray:
    """For each pair: the ratios to the true pose's distance of `search` and `register`, and their milliseconds."""
    rng = np.random.default_rng(arguments.seed)
    stored = {str(number): moved(second, rng) for number, (_, second) in enumerate(pairs)}
    index = cloudindex.build(
        stored, arguments.scratch / "parts", metric="l2", overwrite=True, threads=arguments.threads
    )
    options: dict[str, Any] = {"align": "rigid", "scale": freer, "mirror": freer}
    results = []
    for (first, second), cloud in zip(pairs, stored.values(), strict=True):
        factor = np.exp(rng.uniform(-2, 2)) if freer else 1
        query = moved(first * factor * np.where(freer & (np.arange(first.shape[1]) == 0), -1, 1), rng)
        truth = cloudindex.chamfer(first, second, metric="l2") * factor
        search_ms, matches = timed(index.search, query, 3, **options)
        register_ms, found = timed(cloudindex.register, query, cloud, metric="l2", **options)
        results.append([matches.distances[0] / truth, found.distance / truth, search_ms, register_ms])
    return np.array(results)


def against_open3d(pairs: Pairs, rng: np.random.Generator) -> str:
    """The share that `register` and Open3D each put in place, and their median milliseconds on one thread."""
    from benchmarks.open3d_peer import timed_registration

    runs = []
    with one_core():
        for first, second in pairs:
            cloud = turned(second, rng)
            ours, found = timed(cloudindex.register, first, cloud, metric="l2")
            both = (ours, found.transform), timed_registration(first, cloud)
            runs.append([[is_in_place(transform, cloud, second), ms] for ms, transform in both])
    shares, times = np.mean(runs, axis=0)[:, 0], np.median(runs, axis=0)[:, 1]
    return "; ".join(f"{share:.2f} in {ms:.0f} ms" for share, ms in zip(shares, times, strict=True))


def run(arguments: Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, pairs in families(arguments):
            plain, freer = trial(pairs, arguments, False), trial(pairs, arguments, True)
            ratios = np.hstack([plain[:, :2], freer[:, :2]]).T
            shares = [f"{np.mean(own <= WITHIN):.2f}, {own.max():.2f}" for own in ratios]
            is_compared = arguments.peers and pairs[0][0].shape[1] == 3
            peer = against_open3d(pairs, np.random.default_rng(0)) if is_compared else ""
            yield [name, len(pairs), *shares, *np.median(plain[:, 2:], axis=0), peer]

    print("\nEach cell has the share within 2% of the true pose's distance, and the worst ratio.")
    header = ["Family", "Parts", "search", "register", "search, scale and mirror", "register, the same"]
    table([*header, "search, ms", "register, ms", "In place: register; Open3D"], rows())
