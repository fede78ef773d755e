"""Short runs of every kind of search for poses, by which `tools.sensitivity` judges a change.

A job lists its calls. Each gives the distance that it reached, and whether its result is right.
"""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

import cloudindex
from benchmarks import crops, halves, symmetric, views
from benchmarks.bodies import BODIES, FEATURES, part
from benchmarks.common import is_in_place
from benchmarks.overlaps import is_right, overlap
from benchmarks.poses import clouds_of, noisy
from cloudindex.base.cloud import transformed
from cloudindex.base.shapes import turned

Calls = Iterator[Callable[[], tuple[float, bool]]]
Random = np.random.Generator


def _index(arguments: Namespace, name: str, clouds: Any, metric: Any = "l2") -> cloudindex.Index:
    if not (path := arguments.scratch / f"{name}.zarr").exists():
        cloudindex.build(clouds, path, metric=metric)
    return cloudindex.open(path, threads=arguments.threads)


def _some(folder: Path, count: int, rng: Random) -> list[tuple[str, np.ndarray]]:
    clouds = list(clouds_of(folder / "queries"))
    return [clouds[place] for place in rng.permutation(len(clouds))[:count]]


def _search(index: cloudindex.Index, query: np.ndarray, source: str | None, **options: Any) -> tuple[float, bool]:
    matches = index.search(query, **{"align": "rigid"} | options)
    return matches.distances.mean(), source in (None, matches.ids[0])


def _register(fixed: np.ndarray, home: np.ndarray, moving: np.ndarray, slack: float, **options: Any) -> Any:
    truth = cloudindex.chamfer(fixed, home, metric="l2", direction=options.get("direction", "both"))
    distance = cloudindex.register(fixed, moving, metric="l2", **options).distance
    return distance, distance <= slack * truth


def new_shapes(arguments: Namespace, rng: Random) -> Calls:
    index = _index(arguments, arguments.whole.name, arguments.whole / "collection", "l1")
    for _, points in _some(arguments.whole, 40, rng):
        yield partial(_search, index, turned(points, rng), None)


def noisy_copies(arguments: Namespace, rng: Random) -> Calls:
    index = _index(arguments, arguments.whole.name, arguments.whole / "collection", "l1")
    for name in rng.choice(index.ids, 30).tolist():
        yield partial(_search, index, turned(noisy(index[name], 0.01, rng), rng), name)


def pairs(arguments: Namespace, rng: Random) -> Calls:
    for _, points in _some(arguments.whole, 80, rng):
        fixed, home = np.array_split(noisy(rng.permutation(points)[:4096], 0.01, rng), 2)
        yield partial(_register, fixed, home, turned(home, rng), 1.02)


def symmetric_parts(arguments: Namespace, rng: Random) -> Calls:
    for body in BODIES:
        draws = [part(body, feature, seed) for feature in FEATURES for seed in (1, 2)]
        samplings = [(draw(symmetric.POINTS, rng), draw(symmetric.POINTS, rng)) for draw in draws]
        stored = {str(number): symmetric.moved(home, rng) for number, (_, home) in enumerate(samplings)}
        index = _index(arguments, body, stored)
        for (name, moving), (fixed, home) in zip(stored.items(), samplings, strict=True):
            is_freer = int(name) % 4 == 0
            yield partial(_register, fixed, home, moving, symmetric.WITHIN, scale=is_freer, mirror=is_freer)
            yield partial(_search, index, fixed, name, k=1)


def halves_of_things(arguments: Namespace, rng: Random) -> Calls:
    for half, whole in (halves.pair(kind, seed, rng) for kind in halves.KINDS for seed in range(10)):
        yield partial(_register, half, whole, turned(whole, rng), halves.WITHIN, direction="forward")
        yield partial(_register, whole, half, turned(half, rng), halves.WITHIN, direction="backward")


def one_sided(arguments: Namespace, rng: Random) -> Calls:
    index = _index(arguments, "views", arguments.views / "collection")
    for spoil, move, scale in list(views.CASES.values())[:6]:
        align = "upright" if move is views.upright else "rigid"
        for name, points in _some(arguments.views, 16, rng):
            scan = move(spoil(points, rng), rng)
            yield partial(_search, index, scan, name, k=3, direction="forward", align=align, scale=scale)


def upright_halves(arguments: Namespace, rng: Random) -> Calls:
    index = _index(arguments, arguments.whole.name, arguments.whole / "collection", "l1")
    stored = [(name, index[name]) for name in rng.choice(index.ids, 10).tolist()]
    for name, points in [*stored, *((None, points) for _, points in _some(arguments.whole, 10, rng))]:
        yield partial(_search, index, views.upright(halves.half_of(points, rng), rng), name, **halves.UPRIGHT)


def overlaps(arguments: Namespace, rng: Random) -> Calls:
    def join(fixed: np.ndarray, home: np.ndarray, moving: np.ndarray) -> tuple[float, bool]:
        found = cloudindex.register(fixed, moving, metric="l2", max_distance=arguments.cut)
        return found.distance, is_right(found.transform, moving, home, 2.5 * arguments.cut)

    for a, b in combinations(np.load(arguments.scans).values() if arguments.scans else (), 2):
        share = min(overlap(a, b, arguments.cut), overlap(b, a, arguments.cut))
        for fixed, home in [(a, b), (b, a)] * 2 if 0.1 < share <= 0.3 else [(a, b)] * (share > 0.3):
            yield partial(join, fixed, home, turned(home, rng))


def _identify(index: cloudindex.Index, name: str, both: np.ndarray, align: Any) -> tuple[float, bool]:
    model = index[name]
    best = index.identify(both[len(model) :], align=align)[0]
    return best.distance, best.id == name and is_in_place(best.transform, model, both[: len(model)])


def simulated_crops(arguments: Namespace, rng: Random) -> Calls:
    index = _index(arguments, "crops", arguments.crops / "collection")
    for name, crop in _some(arguments.crops, 50, rng):
        yield partial(_identify, index, name, views.upright(np.vstack([index[name], crop]), rng), "upright")


def real_crops(arguments: Namespace, rng: Random) -> Calls:
    for scene in arguments.scenes:
        models, found = crops.real(Namespace(scans=scene, collection=arguments.crops / "collection"), rng)
        index = _index(arguments, scene.stem, models)
        for name, crop, pose in found:
            yield partial(
                _identify, index, name, turned(np.vstack([transformed(index[name], pose), crop]), rng), "rigid"
            )


def duplicates(arguments: Namespace, rng: Random) -> Calls:
    def find(name: str, copy: np.ndarray, threshold: float | None) -> tuple[float, bool]:
        found = {pair.a: pair.distance for pair in index.duplicates(threshold, [copy], align="rigid")}
        return found.get(name, 1) + 1e-3, name in found

    shapes = {name: rng.permutation(points) for name, points in _some(arguments.whole, 40, rng)}
    shapes |= {f"ball{seed}": part("sphere", "bumps", seed)(6000, rng) for seed in range(20)}
    index = _index(arguments, "halved", {name: points[::2] for name, points in shapes.items()})
    for name, points in shapes.items():
        yield partial(find, name, turned(points[1::2], rng), None)
        yield partial(find, name, turned(np.vstack([points[::2], points[: len(points) // 50 : 2]]), rng), 1e-4)
        yield partial(find, name, turned(noisy(points[::2], 0.001, rng), rng), 0.005)


JOBS = {
    job.__name__: job
    for job in (
        new_shapes,
        noisy_copies,
        pairs,
        symmetric_parts,
        halves_of_things,
        one_sided,
        upright_halves,
        overlaps,
        simulated_crops,
        real_crops,
        duplicates,
    )
}
