"""`duplicates` with no threshold, in any pose and unit.

With `--truth`, a table of `a`, `b` and `deviation` says which files of the collection are copies. Without it, copies
and dented copies are planted: each is another sampling of a mesh, or the other half of a dense cloud.
`--only twins` takes a folder of families, each with the meshes `a`, `a_copy` and another part `b`.
`--only scaling` times ever more clouds instead, and `--only many` 300 samplings of one shape.
"""

import csv
from argparse import Namespace
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

import cloudindex
from benchmarks.common import table, timed
from cloudindex.base.shapes import shape, shapes, turned
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.sources import named_clouds

COPY = 0.01  # The greatest deviation of a copy in the table, in root-mean-square radii.
DENTED = 0.01  # The share of the points that a dent moves.
DENT = 0.08  # Its greatest depth, in root-mean-square radii.
PLANTED = 100
MANY = 300
ANY_POSE: dict[str, Any] = {"align": "rigid", "scale": True}


def same_pairs(index: cloudindex.Index, **options: Any) -> tuple[float, set[frozenset[str]]]:
    index.duplicates(other=[index[index.ids[0]]], **options)
    ms, pairs = timed(index.duplicates, **options)
    return ms / 1000, {frozenset(pair[:2]) for pair in pairs if pair.verdict != "similar"}


def against_table(arguments: Namespace) -> Iterator[list[Any]]:
    index = cloudindex.build(arguments.collection, arguments.scratch / "library", threads=arguments.threads)
    seconds, same = same_pairs(index, **ANY_POSE)
    found: dict[bool, list[bool]] = {True: [], False: []}
    with open(arguments.truth) as file:
        for row in csv.DictReader(file, delimiter="\t"):
            ids = frozenset(name if name in index else name.rpartition(".")[0] for name in (row["a"], row["b"]))
            found[float(row["deviation"]) < COPY].append(ids in same)
    yield ["Copies found", f"{sum(found[True])} of {len(found[True])}"]
    yield ["Different parts called the same", f"{sum(found[False])} of {len(found[False])}"]
    yield [f"Seconds for {len(index):,} clouds", seconds]


def twins(arguments: Namespace) -> Iterator[list[Any]]:
    index = cloudindex.build(arguments.collection, arguments.scratch / "library", threads=arguments.threads)
    seconds, same = same_pairs(index, **ANY_POSE)
    copies = {frozenset([name, f"{name}_copy"]) for name in index.ids if f"{name}_copy" in index}
    yield ["Copies found", f"{len(same & copies)} of {len(copies)}"]
    yield ["Other parts called the same", len(same - copies)]
    yield [f"Seconds for {len(index):,} meshes", seconds]


def many(arguments: Namespace) -> Iterator[list[Any]]:
    rng = np.random.default_rng(arguments.seed)
    samplings = rng.permutation(shape("chair", MANY * 1024, rng)).reshape(MANY, -1, 3)
    index = cloudindex.build(samplings, arguments.scratch / "many", threads=arguments.threads)
    index.duplicates(other=samplings[:1])
    ms, pairs = timed(index.duplicates)
    yield ["Seconds to find the pairs", ms / 1000]
    yield ["Seconds for the report", timed(pairs.report, arguments.scratch / "many.html")[0] / 1000]
    yield ["Clouds that can go", f"{len(pairs.redundant)} of {MANY - 1}"]
    yield ["Seconds for all other verdicts", timed(repr, pairs)[0] / 1000]


def dented(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    apart = np.linalg.norm(points - rng.choice(points), axis=1)
    apart /= np.quantile(apart, DENTED)
    normal = np.linalg.eigh(np.cov(points[apart < 1].T))[1][:, 0]
    return points + np.outer((1 - apart**2).clip(0), normal) * DENT * np.sqrt(points.var(axis=0).sum())


def planted(arguments: Namespace) -> Iterator[list[Any]]:
    rng = np.random.default_rng(arguments.seed)
    reading = ReadOptions(mesh_points=1 << 18)
    source = arguments.collection
    clouds = {}
    for name, points in named_clouds(source, "collection", reading) if source else shapes(200, 16_384, seed=0):
        first, second = np.array_split(rng.permutation(points)[:16_384].astype(np.float64), 2)
        clouds[name] = first
        for kind, own in ("copy", second), ("dented", dented(second, rng)):
            clouds[f"{name}|{kind}"] = turned(own, rng) * rng.choice([0.001, 1, 25.4])
    index = cloudindex.build(clouds, arguments.scratch / "planted", threads=arguments.threads)
    seconds, same = same_pairs(index, **ANY_POSE)
    names = [name for name in clouds if "|" not in name]
    for title, kind in ("Copies found", "copy"), ("Dented copies called the same", "dented"):
        yield [title, f"{sum({name, f'{name}|{kind}'} in same for name in names)} of {len(names)}"]
    others = {tuple(sorted({name.partition("|")[0] for name in pair})) for pair in same}
    yield [
        "Other parts called the same",
        "; ".join(map(" = ".join, sorted(own for own in others if own[1:]))) or "none",
    ]
    yield [f"Seconds for {len(index):,} clouds", seconds]


def scaling(arguments: Namespace) -> Iterator[list[Any]]:
    """Clouds of 1,024 points, with copies planted that are turned, mirrored and rescaled."""
    rng = np.random.default_rng(arguments.seed)
    source = arguments.collection
    clouds = list(
        islice(
            named_clouds(source, "collection", ReadOptions()) if source else shapes(10**6, 1024, 0), arguments.clouds
        )
    )
    for count in len(clouds) // 10, len(clouds):
        chosen = {name: points[:1024] for name, points in (clouds[row] for row in rng.permutation(len(clouds))[:count])}
        copies = {f"{name}|copy": turned(chosen[name] * -3, rng) for name in islice(chosen, PLANTED)}
        index = cloudindex.build(
            chosen | copies, arguments.scratch / str(count), normalize="sphere", threads=arguments.threads
        )
        seconds, same = same_pairs(index, threshold=arguments.cut, mirror=True, **ANY_POSE)
        found = sum({name, name.partition("|")[0]} in same for name in copies)
        yield [f"{count:,} clouds", f"{seconds:.1f} s; {found} of {len(copies)} planted copies, {len(same):,} in all"]


def run(arguments: Namespace) -> None:
    job = {"scaling": scaling, "twins": twins, "many": many}.get(
        arguments.only, against_table if arguments.truth else planted
    )
    table(["What", "Result"], job(arguments))
